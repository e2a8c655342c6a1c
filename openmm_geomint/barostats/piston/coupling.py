"""How a barostat acts on the particles, and the two flows of the MTK piston.

With A = sum_k E_k p_k/W_k, for the box h, the bodies' centres R and all velocities v,

dh/dt = h A,   dR/dt = R A,   dv/dt = -v sum_k a_k p_k/W_k,
dp_k/dt = a_k sum(m v^2) - dU/d(eps_k) - tr(E_k) P_ext V
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.combinators import Composite, Stride
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.respa import Level
from openmm_geomint.algebra.statements import Block, actions, count_steps
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.barostats.piston.loads import Load
from openmm_geomint.barostats.piston.mass import TunePiston, thermal_energy
from openmm_geomint.barostats.piston.piston import Piston, Reading, ScaleBox, Strain
from openmm_geomint.barostats.piston.virial import MeasureVirial
from openmm_geomint.thermostats.placement import Particles


@dataclass
class Steps(Composite):
    """The particles' time steps, already written, and what a barostat needs to know of them."""

    block: Block
    temperature: Variable | None
    outer_kicks: tuple[Level, ...] = ()
    """The plain half kicks with which each step begins and ends, if nothing lies outside."""
    particles: Particles | None = None

    @classmethod
    def of(cls, builder: Builder, particles: Particles) -> "Steps":
        with builder.capture() as block:
            builder.apply(particles, Time())
        outer_kicks = particles.outer_kicks(builder)
        return cls(tuple(block), builder.variables.get("kT"), outer_kicks, particles)

    @property
    def period(self) -> int:
        """The number of time steps in the block."""
        return count_steps(self.block) or 1

    @property
    def shortest_period(self) -> int:
        """The same, unless the thermostat's interval follows the stride."""
        return 1 if self.particles and self.particles.follows else self.period

    def advance(self, builder: Builder, t: Time) -> None:
        builder.add(*self.block)

    def around(self, stride: type[Stride], move: Propagator, interval: int) -> Propagator:
        """These steps, with the move once in each `interval` of them."""
        return stride(self, move, interval)


@dataclass
class Work:
    """The strains of one move, and the net forces that were measured between them."""

    strains: list[dict[str, str]] = field(default_factory=list)
    forces: dict[str, str] = field(default_factory=dict)
    kT: str = ""

    @property
    def expression(self) -> str:
        terms = (f"{self.forces[name]}*{eps}" for s in self.strains for name, eps in s.items())
        return " + ".join(terms)


class Coupling:
    """What a `Barostat` has to work with. Strains and forces go by the cell's `components`."""

    def __init__(
        self, builder: Builder, barostat: str, piston: Piston, load: Load, steps: Steps, stride: str
    ) -> None:
        self._builder = builder
        self._barostat = barostat
        self.load = load
        self.piston = piston
        self.temperature = steps.temperature
        self.virial = MeasureVirial.of(builder, piston, steps.outer_kicks)
        self.stride = stride
        """An expression for the number of time steps for each move."""
        self._work: Work | None = None

    @property
    def components(self) -> list[str]:
        """The names of the cell's strains. An isotropic cell has one, "eps", which is ln(V)/3."""
        return list(self.piston.strains)

    @property
    def momenta(self) -> dict[str, str]:
        """The variables of a `PistonBarostat`'s momenta, each with an expression for its mass."""
        return {f"p_{name}": f"({w!r}*piston_mass)" for name, w in self.piston.weights.items()}

    @property
    def kT(self) -> str:
        """The variable that holds the temperature. It is a ValueError if there is none."""
        if self.temperature is None:
            raise ValueError(
                f"{self._barostat} takes its temperature from the thermostat. Add one, or use "
                "MTKBarostat for constant enthalpy."
            )
        return self.temperature.name

    def strain(self, amounts: Mapping[str, str]) -> None:
        """Strain the box and the molecules' centres by these expressions, and scale velocities."""
        builder = self._builder
        piston = self.piston
        amounts = self.counted({name: amounts[name] for name in piston.strains})
        action = Strain(piston) if builder.maxwellian else ScaleBox(piston)
        builder.declare(Variable("box_volume"))
        builder.call(action, *amounts.values(), outputs=("box_volume",))
        if not builder.maxwellian:
            # What scaling the velocities would have taken from them, on average.
            builder.declare(Variable("ideal_work", energy="ideal_work", log_metric="ideal_work/kT"))
            drag = " + ".join(f"{piston.drags[name]!r}*{eps}" for name, eps in amounts.items())
            builder.assign("ideal_work", f"ideal_work - dof*kT*({drag})")
        self.load.book_work(builder, amounts)

    def counted(self, amounts: dict[str, str]) -> dict[str, str]:
        """These strains, which now count in the move's work. `strain` counts its own."""
        if self._work:
            amounts = {name: self._builder.let(amount) for name, amount in amounts.items()}
            self._work.strains.append(amounts)
        return amounts

    def forces(self, tune: TunePiston | None = None) -> dict[str, str]:
        """Measure the force on each component: 3V (P_int - P_ext) for an isotropic cell.

        Only the first call after a strain costs force evaluations. Afterwards the variable
        ``box_volume`` holds the volume.
        """
        builder = self._builder
        builder.declare(Variable("box_volume"))
        on_bodies = [action for action in actions(builder.so_far) if action.bodies]
        last = on_bodies[-1] if on_bodies else None
        kinetic, outward = self.virial.read(builder)
        self.load.look(builder)
        forces = {
            name: f"({outward[name]} - {self.load.force(builder, name, strain)})"
            for name, strain in self.piston.strains.items()
        }
        reading = Reading(kinetic, forces)
        if tune and last is not self.virial:
            # An odd stride opens with the second half of a move, which needs a mass the first time.
            tune.check(builder, reading, only_first=last is None)
        if self._work and last is not self.virial:
            self._work.forces = {name: builder.let(force) for name, force in forces.items()}
            self._work.kT = builder.let(thermal_energy(builder, reading))
        return forces

    @contextmanager
    def measuring_work(self) -> Iterator[Work]:
        """Keep what is needed to tell the work of the net force in the move written inside."""
        self._work = Work()
        yield self._work
        self._work = None


@dataclass
class StrainAtSpeed(Propagator):
    """The piston's drift: the box, the centres and the velocities follow its momenta."""

    coupling: Coupling
    label = "strain"

    def advance(self, builder: Builder, t: Time) -> None:
        velocity = self.coupling.piston.velocity
        self.coupling.strain({name: f"{t}*{velocity(name)}" for name in self.coupling.components})


@dataclass
class PistonKick(Propagator):
    """The piston's kick, by the difference between the inner and the outer pressure."""

    coupling: Coupling
    tune: TunePiston
    label = "piston kick"

    def advance(self, builder: Builder, t: Time) -> None:
        for name, force in self.coupling.forces(self.tune).items():
            builder.assign(f"p_{name}", f"p_{name} + {t}*{force}")
