"""The bases of all barostats."""

import math
from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np
import openmm
from openmm import unit

from openmm_geomint.algebra.builder import Builder
from openmm_geomint.algebra.combinators import (
    MOST_INTERVAL,
    RandomStride,
    Stride,
    Together,
    Trotter,
)
from openmm_geomint.algebra.pacing import PRESENT_STRIDE
from openmm_geomint.algebra.parts import Part
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.barostats.material import material_of
from openmm_geomint.barostats.pace import NOTES as PACE_NOTES
from openmm_geomint.barostats.pace import SHORT_STRIDE, Pace, PacedMove
from openmm_geomint.barostats.piston.coupling import Coupling, PistonKick, Steps, StrainAtSpeed
from openmm_geomint.barostats.piston.loads import Load
from openmm_geomint.barostats.piston.mass import CHECKS, TunePiston
from openmm_geomint.barostats.piston.piston import Piston
from openmm_geomint.barostats.piston.stress import Stress
from openmm_geomint.barostats.piston.warm_up import LimitPiston
from openmm_geomint.box import shapes
from openmm_geomint.box.stencil import DEFAULT_STRAIN_STEP
from openmm_geomint.inputs.bodies import SCALINGS
from openmm_geomint.inputs.quantities import (
    BATH_MASS,
    BOLTZMANN,
    ROOM_KT,
    Quantity,
    choice,
    count,
    kelvins,
    optional_positive,
    positive,
    pressures,
    tension,
)
from openmm_geomint.inputs.system import SystemFacts, is_barostat

DEFAULT_TIME = 1.0
DEFAULT_INTERVAL = 20
# The stride of a settled box, by the number of the cell's components, each of which costs two force
# evaluations. A move then adds 2 to 12% to the steps' evaluations.
# Simulation makes 10 steps at a time, and a call that ends beside a move costs an evaluation, so
# these are odd multiples of 10, whose middles miss the ends of those calls.
_LONG_STRIDES = {1: 50, 2: 90}
_LONG_STRIDES_FOR_CHAINS = {1: 50, 2: 50}
_LONGEST_STRIDE = 90


@dataclass
class Barostat(Part, ABC):
    """The base of a barostat, which moves the box once in some number of time steps.

    A subclass is a dataclass that defines `move`. If it defines ``__post_init__`` to check its
    settings, that must call the base's.

    Parameters
    ----------
    pressure
        The external pressure (bar). An anisotropic cell also takes one for each axis, and a
        flexible cell a symmetric 3x3 tensor, whose positive elements compress.
    time
        The barostat's time constant tau (ps).
    interval
        The number of time steps for each move of the box. By default the built-in barostats take 10
        while the box travels, and 50 or 90 once it has settled. With a given time or mass, and for
        other barostats, it is 20.
    scaling
        "molecules" scales their centres, "clusters" those of the groups that constraints join, and
        "atoms" each atom. "auto" takes molecules, but the smallest bodies for coarse-grained chains
        and polymers under the default interval, and atoms if `interval` is 1 without constraints.
    strain_step
        The step of the central difference that gives the virial.
    cell
        "isotropic", "semi-isotropic" (x and y together), "anisotropic" or "flexible" (triclinic).
        By default it is that of an idle Monte Carlo barostat in the System, or else isotropic.
    fixed_axes
        The axes that the cell holds, such as "xy" for x and y, or components: ["zz", "xy"].
    surface_tension
        For a semi-isotropic cell, summed over the interfaces (bar nm).
    temperature
        The barostat's own (K), which it needs only beside groups at different temperatures.
    """

    pressure: Quantity
    _: KW_ONLY
    time: Quantity | None = None
    interval: int | None = None
    scaling: str = "auto"
    strain_step: float = DEFAULT_STRAIN_STEP
    cell: str | None = None
    fixed_axes: shapes.Fixed = ""
    surface_tension: Quantity | None = None
    temperature: Quantity | None = None

    mtk: ClassVar[bool] = False
    """Whether the velocities are scaled as in the MTK equations, or inversely to the box."""
    counts_centre: ClassVar[bool] = False
    """Without `mtk`, whether they are also scaled for a centre of mass that is held still."""
    strides_far: ClassVar[bool] = False
    """Whether it can choose its own stride, which takes an inertia that follows the stride."""

    def __post_init__(self) -> None:
        self.fixed_axes = shapes.read_fixed_axes(self.shape, self.fixed_axes)
        if self.temperature is not None:
            self.temperature = kelvins(self.temperature)
        self.load = _read_load(self.shape, self.pressure, self.surface_tension)
        self.pressure = self.load.pressure
        self.surface_tension = self.load.surface_tension
        self.time = optional_positive("barostat_time", self.time, unit.picosecond)
        self.tau: float = self.time or DEFAULT_TIME
        if self.interval is not None:
            self.interval = count("barostat_interval", self.interval, most=MOST_INTERVAL)
        choice("scaling", self.scaling, ("auto", *SCALINGS))
        self.strain_step = positive("strain_step", self.strain_step, unit.dimensionless)
        if not 1e-8 <= self.strain_step <= 1e-2:
            raise ValueError(f"strain_step must be from 1e-8 to 0.01, but got {self.strain_step}.")

    @property
    def shape(self) -> str:
        """The kind of cell: the one that was given, or else the isotropic one."""
        return "isotropic" if self.cell is None else self.cell

    @property
    def chooses_inertia(self) -> bool:
        """Whether the script has left it to the barostat how fast the box responds."""
        return self.time is None

    @property
    def chooses_stride(self) -> bool:
        """A long stride is cheap, but safe only if the barostat chooses its own inertia."""
        return self.strides_far and self.interval is None and self.chooses_inertia

    @property
    def stride(self) -> int:
        """The number of time steps for each move of the box, or the most if it chooses them."""
        if not self.chooses_stride:
            return self.interval or DEFAULT_INTERVAL
        return _LONG_STRIDES.get(self._components, _LONGEST_STRIDE)

    @property
    def _components(self) -> int:
        return max(1, len(shapes.components(self.shape, self.fixed_axes)))

    def stride_for(self, facts: SystemFacts, period: int = 1) -> int:
        """The stride once the box has settled, for time steps that repeat after `period`."""
        if self.chooses_stride and material_of(facts).of_chains:
            shorter = _LONG_STRIDES_FOR_CHAINS.get(self._components, _LONGEST_STRIDE)
            if shorter % period == 0:
                return shorter
        return self.stride

    def with_stride(self, facts: SystemFacts, stride: int) -> "Barostat":
        """This barostat with a fixed stride, but with the other choices that it would have made."""
        return replace(self, interval=stride, scaling=self.scaling_for(facts))

    def following(self, system: openmm.System) -> "Barostat":
        """This barostat with the cell of the System's idle Monte Carlo one, if it has no cell."""
        idle = [f for f in system.getForces() if is_barostat(f) and not f.getFrequency()]
        if not idle or self.cell is not None:
            return self
        theirs = idle[0]
        named = shapes.cell_of(theirs)
        if named is None:
            raise ValueError(
                f"The System's {type(theirs).__name__} keeps the volume constant, and no barostat "
                "of ours does. Use its ZFree or ZFixed mode, or choose with cell=."
            )
        cell, fixed_axes = named
        if cell == "isotropic":
            return self
        changes: dict[str, Any] = {"cell": cell, "fixed_axes": fixed_axes}
        if cell == "semi-isotropic":
            changes["surface_tension"] = theirs.getDefaultSurfaceTension()
        # A single pressure that is one of its three, or their mean, stands for all three.
        along_axes = pressures(theirs.getDefaultPressure())
        candidates = np.append(along_axes, np.mean(along_axes))
        if np.ptp(along_axes) > 0 and np.isclose(self.pressure, candidates).any():
            changes["pressure"] = along_axes
        return replace(self, **changes)

    @abstractmethod
    def move(self, builder: Builder, coupling: Coupling) -> Propagator:
        """Declare the barostat's variables, and return its flow over the time of a stride."""

    def scheme(self, builder: Builder, steps: Steps) -> Propagator:
        """The particles' `steps` and the box's moves together."""
        stride = self.stride_for(builder.facts, steps.shortest_period)
        pace = self._pace(builder.facts, steps, stride)
        if pace:
            pace.declare(builder)
        coupling = self.couple(builder, steps, PRESENT_STRIDE if pace else str(stride))
        draws_before = builder.draws
        move = self.move(builder, coupling)
        if pace:
            move = PacedMove(move, coupling, pace, self.followers(coupling))
        parts = move.parts if isinstance(move, Trotter) else (move,)
        kind = RandomStride if builder.draws > draws_before else Stride
        return steps.around(kind, Trotter(*coupling.virial.take_kick, *parts), stride)

    def _pace(self, facts: SystemFacts, steps: Steps, long: int) -> Pace | None:
        """The policy for the stride, unless that is fixed. A move stands between whole periods."""
        if not self.chooses_stride or long % (2 * steps.period):
            return None
        short = math.lcm(SHORT_STRIDE, 2 * steps.shortest_period)
        return Pace(short, long, facts.dimensions)

    def followers(self, coupling: Coupling) -> dict[str, int]:
        """If it `strides_far`: the power of the stride that each of its variables goes as."""
        return {}

    def couple(self, builder: Builder, steps: Steps, stride: str) -> Coupling:
        """Declare the targets, and return what `move` has to work with."""
        facts = builder.facts
        builder.holds_box = not shapes.components(self.shape, self.fixed_axes, facts.dimensions)
        builder.roles.cell_is_default = self.cell is None
        # With every axis held, the piston is that of the free cell, and is never switched on.
        fixed = "" if builder.holds_box else self.fixed_axes
        scaling = self.scaling_for(facts)
        piston = Piston(
            facts, scaling, self.strain_step, self.shape, fixed, self.mtk, self.counts_centre
        )
        builder.declare(*self.load.variables)
        # With or without a policy, so that data saved at any stride loads at any other.
        builder.notes |= PACE_NOTES | self.load.notes
        steps = replace(steps, temperature=self._target(builder, steps.temperature))
        return Coupling(builder, type(self).__name__, piston, self.load, steps, stride)

    def _target(self, builder: Builder, shared: Variable | None) -> Variable | None:
        """The variable with the barostat's kT. `shared` is the thermostat's, if there is one."""
        if self.temperature is None:
            if builder.groups and shared is None:
                raise ValueError(
                    "The groups have different temperatures, so the barostat needs its own. Pass "
                    f"{type(self).__name__}(..., temperature=), such as the solvent's."
                )
            return shared
        kT = BOLTZMANN * self.temperature
        if builder.groups and shared is None:
            own = Variable("barostat_kT", kT)
            builder.declare(own)
            builder.roles.given.add(own.name)
            return own
        if shared is None or not math.isclose(kT, shared.initial, rel_tol=1e-9):
            raise ValueError(
                "A barostat has a temperature of its own only beside groups at different "
                "temperatures. Leave it out, and the barostat takes the thermostat's."
            )
        return shared

    def scaling_for(self, facts: SystemFacts) -> str:
        """The kind of body whose centres follow the box."""
        if self.scaling != "auto":
            return self.scaling
        if self.chooses_stride and material_of(facts).yields_within:
            return "clusters" if facts.constrained else "atoms"
        return "atoms" if self.interval == 1 and not facts.constrained else "molecules"


@dataclass
class BarostatWithMass(Barostat):
    """A barostat whose inertia may be given as a mass, instead of a time."""

    _: KW_ONLY
    mass: Quantity | None = None

    mass_unit: ClassVar[unit.Unit] = BATH_MASS

    def __post_init__(self) -> None:
        super().__post_init__()
        self.mass = optional_positive("barostat_mass", self.mass, self.mass_unit)
        if self.time and self.mass:
            raise ValueError("Give the barostat a time or a mass, not both: each sets the other.")

    @property
    def chooses_inertia(self) -> bool:
        return self.time is None and self.mass is None


@dataclass
class PistonBarostat(BarostatWithMass):
    """The base of a barostat that is the MTK piston with a heat bath of some kind.

    A subclass is a dataclass that defines `bath`. It has the parameters of `Barostat`.

    Parameters
    ----------
    time
        tau (ps), which sets the mass W = (dN + d) kT tau^2 for N molecules in d dimensions. By
        default it is 1 ps, and W is raised as far as the material's measured stiffness requires.
    mass
        W (kJ/mol ps^2), instead of `time`.
    """

    mtk = True

    @abstractmethod
    def bath(self, builder: Builder, coupling: Coupling) -> Propagator:
        """Declare the bath's variables, and return its flow on ``coupling.momenta``."""

    def move(self, builder: Builder, coupling: Coupling) -> Propagator:
        tune = self.declare_piston(builder, coupling)
        bath = self.bath(builder, coupling)
        if builder.roles.stride_policy and coupling.temperature:
            bath = Together(LimitPiston(coupling.momenta, coupling.kT), bath)
        return Trotter(StrainAtSpeed(coupling), PistonKick(coupling, tune), bath)

    def declare_piston(self, builder: Builder, coupling: Coupling) -> TunePiston:
        """Declare the piston's momenta and its mass, and return what sets that mass."""
        piston = coupling.piston
        target = coupling.temperature
        kT = target.name if target else repr(ROOM_KT)
        first_kT = target.initial if target else ROOM_KT
        # Only a mass that comes from a given time is proportional to the temperature.
        mass_power = 1 if self.time else 0
        # The measure of a flexible cell is counted once, with one of the momenta.
        metric = shapes.log_metric(self.shape, piston.dimensions)
        carrier = "eps_xy" if "eps_xy" in piston.strains else next(iter(piston.strains))
        for name in piston.strains:
            momentum = Variable(
                f"p_{name}",
                odd=True,
                energy=f"p_{name}*{piston.velocity(name)}/2",
                log_metric=metric if name == carrier else "0",
                temperature_power=(1 + mass_power) / 2,
            )
            builder.declare(momentum)
        first_mass = self.mass or piston.inertia * self.tau**2 * first_kT
        builder.declare(Variable("piston_mass", first_mass, temperature_power=mass_power))
        builder.declare(*map(Variable, (*CHECKS, "box_volume", "box_lag")))
        from_time = f"{piston.inertia * self.tau**2!r}*{kT}"
        nominal = repr(self.mass) if self.mass else from_time
        return TunePiston(piston, nominal, self.chooses_inertia, coupling.stride, kT)

    def followers(self, coupling: Coupling) -> dict[str, int]:
        return {"piston_mass": 2} | dict.fromkeys(coupling.momenta, 1)


def _read_load(cell: str, pressure: Quantity, surface_tension: Quantity | None) -> Load:
    given = pressures(pressure)
    rank = np.ndim(given)
    if rank == 1 and cell != "anisotropic":
        allowed = "one pressure or a 3x3 tensor" if cell == "flexible" else "one pressure"
        raise ValueError(
            f"A cell that is {cell} takes {allowed}. For three, use cell='anisotropic'."
        )
    if rank == 2 and cell != "flexible":
        raise ValueError("A pressure tensor needs cell='flexible'.")
    if cell == "semi-isotropic":
        return Load(given, 0.0 if surface_tension is None else tension(surface_tension))
    if surface_tension is not None:
        raise ValueError("A surface tension needs cell='semi-isotropic'.")
    return Stress(given) if rank == 2 else Load(given)
