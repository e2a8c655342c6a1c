"""Nose-Andersen dynamics: equations 14 to 21 of Sergi and Ferrario (2001).

dV/dt = P_V/M_V,   dP_V/dt = (sum(P^2/M) - dU/d(eps))/(d V) - P_ext - P_V p_eta/M_eta

Centres follow the box and velocities scale inversely. One bath holds particles and piston together.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from openmm import unit

from openmm_geomint.algebra.builder import BAROSTAT_OFF, Builder, Time
from openmm_geomint.algebra.combinators import Composite, Together, Trotter
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.respa import as_pairs, read_levels
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.barostats.base import BarostatWithMass
from openmm_geomint.barostats.piston.coupling import Coupling, Steps
from openmm_geomint.barostats.piston.mass import CHECKS, TunePiston, Tuning
from openmm_geomint.barostats.piston.piston import PistonAction
from openmm_geomint.barostats.piston.warm_up import LimitPiston
from openmm_geomint.box.cell import Cell
from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.quantities import BATH_MASS, choice
from openmm_geomint.thermostats.base import Thermostat
from openmm_geomint.thermostats.placement import POSITIONS, Particles
from openmm_geomint.thermostats.timed import OneLink

_NEARLY_IDEAL = 1.3


@dataclass
class NoseAndersen(OneLink, Composite):
    """The whole scheme: the particles, the piston, and the bath that they share."""

    _: KW_ONLY
    barostat: "AndersenPiston"
    position: str
    respa: Sequence[tuple[int, int]] | None

    def __post_init__(self) -> None:
        super().__post_init__()
        choice("thermostat_position", self.position, POSITIONS)
        self.respa = as_pairs(read_levels(self.respa))

    def advance(self, builder: Builder, t: Time) -> None:
        bath = _SharedLink(self.temperature, time=self.time, mass=self.mass)
        particles = Particles(read_levels(self.respa), bath, self.position)
        steps = Steps.of(builder, particles)
        builder.apply(self.barostat.scheme(builder, steps), t)


@dataclass
class AndersenPiston(BarostatWithMass):
    """A piston whose position is the volume.

    `mass` is M_V (kJ/mol ps^2/nm^6). A time sets M_V = W/(d V)^2 at the starting volume.
    """

    mass_unit = BATH_MASS / unit.nanometer**6
    counts_centre = True
    strides_far = True

    def move(self, builder: Builder, coupling: Coupling) -> Propagator:
        piston = coupling.piston
        # Only a mass that comes from a given time is proportional to the temperature.
        power = 1 if self.time else 0
        builder.declare(
            Variable(
                "p_volume",
                odd=True,
                energy="p_volume^2/(2*volume_mass)",
                temperature_power=(1 + power) / 2,
            ),
            # The mass needs the volume, and so is set at the first move. Until then P_V is 0.
            Variable("volume_mass", self.mass or 1.0, temperature_power=power),
            *map(Variable, (*CHECKS, "box_volume")),
        )
        nominal = f"{piston.inertia * self.tau**2!r}*kT"
        tune = _Tune(piston, nominal, self.chooses_inertia, coupling.stride, "kT", self.mass)
        # The bath acts in the time steps. With or without a limit, each kick is a half.
        centre: Propagator = Together()
        if builder.roles.stride_policy:
            centre = LimitPiston({"p_volume": "volume_mass"}, "kT", _volume_per_strain(coupling))
        return Trotter(_Drift(coupling), _Kick(coupling, tune), centre)

    def followers(self, coupling: Coupling) -> dict[str, int]:
        return {"volume_mass": 2, "p_volume": 1}


def _volume_per_strain(coupling: Coupling) -> str:
    return f"({coupling.piston.dimensions}*box_volume)"


class _SharedLink(OneLink, Thermostat):
    """One Nose-Hoover link for the particles and the piston together."""

    label = "bath"

    def advance(self, builder: Builder, t: Time) -> None:
        twice_piston_energy = f"select({BAROSTAT_OFF}, kT, p_volume^2/volume_mass)"
        link = self.link(builder, f" + {twice_piston_energy}", dof=1)
        before = builder.let("eta1")
        scaled: dict[str, int | str] = {"v": 1, "p_volume": f"select({BAROSTAT_OFF}, 0, 1)"}
        builder.apply(link.propagator(scaled, 1, stages=3), t)
        # While the box is held, the bath serves one degree of freedom less than eta1 counts.
        builder.assign("eta1", f"eta1 - select({BAROSTAT_OFF}, (eta1 - {before})/(dof + 1), 0)")


@dataclass
class _Drift(Propagator):
    """Changes the volume at the piston's speed."""

    coupling: Coupling
    label = "strain"

    def advance(self, builder: Builder, t: Time) -> None:
        growth = f"{t}*p_volume/volume_mass"
        builder.call(_Grow(self.coupling.piston), growth, outputs=("box_volume",))
        self.coupling.counted({"eps": f"{growth}/{_volume_per_strain(self.coupling)}"})


class _Grow(PistonAction):
    """Adds to the volume, and returns it."""

    reads = writes = frozenset({"x", "v", "box"})

    def __call__(self, cell: Cell, *inputs: float) -> Sequence[float]:
        piston = self.piston
        (growth,) = inputs
        amounts = [np.log1p(growth / cell.volume) / piston.dimensions]
        cell.deform(piston.strain(amounts), piston.speed_up(amounts))
        return (cell.volume,)

    def __str__(self) -> str:
        return f"grow_box_with_{self.piston.bodies}"


@dataclass
class _Kick(Propagator):
    coupling: Coupling
    tune: TunePiston
    label = "piston kick"

    def advance(self, builder: Builder, t: Time) -> None:
        force = self.coupling.forces(self.tune)["eps"]
        dV = _volume_per_strain(self.coupling)
        builder.assign("p_volume", f"p_volume + {t}*{force}/{dV}")


@dataclass(frozen=True)
class _Tune(TunePiston):
    """The MTK piston's rules, for W = M_V (d V)^2 at the volume where it was last checked."""

    explicit_mass: float | None
    mass_variable = "volume_mass"

    @property
    def momenta(self) -> list[str]:
        return ["p_volume"]

    def _nominal(self, given: float, at: Tuning) -> float:
        if self.explicit_mass:
            return self.explicit_mass
        if not self.automatic and at.present:
            return at.present  # A time sets the mass once, at the starting volume.
        return given / at.per_mass

    def _check_material(self, stiffness: float, force: float, kT: float) -> None:
        """Only a dense material damps the piston. The bath alone takes nanoseconds to stir it."""
        d = self.piston.dimensions
        ideal_force = d * self.piston.bodies.count * kT
        ideal_stiffness = (2 + d) * ideal_force
        # A stretched lattice can be as soft as a gas, but pulls hard on the piston.
        if stiffness < _NEARLY_IDEAL * ideal_stiffness and force < ideal_force:
            raise SimulationError(
                "This System is a gas, in which the Nose-Andersen piston keeps its energy for so "
                "long that the volume would have the wrong variance. Use MTKIntegrator, whose "
                "piston has a bath of its own. To run these equations anyway, give barostat_time."
            )

    def _per_mass(self, volume: float) -> float:
        return (self.piston.dimensions * volume) ** 2
