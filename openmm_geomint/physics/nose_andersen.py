"""Nose-Andersen dynamics: equations 14 to 21 of Sergi and Ferrario (2001).

dV/dt = P_V/M_V,   dP_V/dt = (sum(P^2/M) - dU/d(eps))/(d V) - P_ext - P_V p_eta/M_eta

Centres follow the box and momenta scale inversely. One bath holds particles and piston together.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from openmm import unit

from openmm_geomint.algebra import combinators
from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.host import Cell
from openmm_geomint.algebra.propagator import Propagator, Traits
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.inputs.quantities import BATH_MASS, choice, number
from openmm_geomint.physics.barostat import Barostat
from openmm_geomint.physics.loads import Load
from openmm_geomint.physics.particles import POSITIONS, Particles
from openmm_geomint.physics.piston import Piston, PistonAction, Push
from openmm_geomint.physics.piston_mass import CHECKS, TunePiston
from openmm_geomint.physics.respa import Level, as_pairs, read_levels
from openmm_geomint.physics.thermostat import OneLink

_VOLUME_MASS = BATH_MASS / unit.nanometer**6


@dataclass
class AndersenPiston(Barostat):
    """`mass` is M_V (kJ/mol ps^2/nm^6). A time sets M_V = W/(d V)^2 at the starting volume."""

    def __post_init__(self) -> None:
        self.pressure = number("pressure", self.pressure, unit.bar)
        self._read(_VOLUME_MASS)


@dataclass
class NoseAndersen(OneLink, Propagator):
    _: KW_ONLY
    barostat: AndersenPiston
    position: str
    respa: Sequence[tuple[int, int]] | None

    def __post_init__(self) -> None:
        super().__post_init__()
        choice("thermostat_position", self.position, POSITIONS)
        self._levels = read_levels(self.respa)
        self.respa = as_pairs(self._levels)

    @property
    def _steps(self) -> int:
        return self.barostat.interval

    @property
    def _last_kicks(self) -> tuple[Level, ...]:
        return self._levels if self.position == "middle" else ()

    @property
    def _traits(self) -> Traits:
        return Traits(order=2)

    def _lower(self, builder: Builder, t: Time) -> None:
        barostat, facts = self.barostat, builder.facts
        piston = Piston(facts, barostat._scaling(facts), barostat.strain_step, mtk=False)
        link = self._declare(builder, " + p_volume^2/volume_mass", dof=1)
        power = 1 if barostat.time else 0
        builder.declare(
            *Load(barostat.pressure).variables,
            Variable(
                "p_volume",
                odd=True,
                energy="p_volume^2/(2*volume_mass)",
                temperature_power=(1 + power) / 2,
            ),
            # The mass needs the volume, and so is set at the first move. Until then P_V is 0.
            Variable("volume_mass", barostat.mass or 1.0, temperature_power=power),
            *map(Variable, CHECKS),
        )
        nominal = f"{piston.inertia * barostat._tau**2!r}*kT"
        automatic = not (barostat.time or barostat.mass)
        tune = _Tune(piston, nominal, automatic, barostat.interval, "kT", barostat.mass)
        kick = combinators.Sequence(tune, _Kick(piston, self._last_kicks))
        bath = link.propagator({"v": 1, "p_volume": 1}, substeps=1, stages=3)
        particles = Particles(self._levels, bath, self.position)
        slow = combinators.Trotter(_Grow(piston), kick)
        combinators.Stride(particles, slow, barostat.interval)._lower(builder, t)


class _Grow(PistonAction, Propagator):
    reads = writes = frozenset({"x", "v", "box"})

    def _lower(self, builder: Builder, t: Time) -> None:
        builder.call(self, f"{t}*p_volume/volume_mass", outputs=("box_volume",))

    def __call__(self, cell: Cell, *inputs: float) -> Sequence[float]:
        piston = self.piston
        strain = piston.strain([np.log1p(inputs[0] / cell.volume) / piston.dimensions])
        cell.deform(piston.bodies, strain)
        cell.scale_momenta(piston.bodies, -strain)
        return (cell.volume,)

    def __str__(self) -> str:
        return f"grow_box_with_{self.piston.bodies}"


@dataclass
class _Kick(Propagator):
    piston: Piston
    last_kicks: tuple[Level, ...]

    def _lower(self, builder: Builder, t: Time) -> None:
        push = builder.temporary()
        builder.call(Push(self.piston, self.last_kicks), "dt", outputs=(push,))
        inside = f"{push}/({self.piston.dimensions}*box_volume)"
        builder.assign("p_volume", f"p_volume + {t}*({inside} - pressure)")


@dataclass(frozen=True)
class _Tune(TunePiston):
    """The MTK piston's rules, for W = M_V (d V)^2 at the volume where it was last checked."""

    explicit_mass: float | None
    mass_variable = "volume_mass"

    @property
    def momenta(self) -> list[str]:
        return ["p_volume"]

    def _nominal(self, given: float, mass: float, age: float, volume: float) -> float:
        if self.explicit_mass or (age and not self.automatic):
            return self.explicit_mass or mass
        return given / self._per_mass(volume)

    def _per_mass(self, volume: float) -> float:
        return (self.piston.dimensions * volume) ** 2
