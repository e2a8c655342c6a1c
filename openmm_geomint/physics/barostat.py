"""What the barostats have in common."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass

from openmm import unit

from openmm_geomint.algebra.builder import Builder
from openmm_geomint.algebra.combinators import MOST_INTERVAL
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.inputs.bodies import SCALINGS
from openmm_geomint.inputs.quantities import (
    BATH_MASS,
    BOLTZMANN,
    Quantity,
    choice,
    count,
    optional_positive,
    positive,
)
from openmm_geomint.inputs.system import SystemFacts
from openmm_geomint.physics import cell_shapes
from openmm_geomint.physics.loads import read_load
from openmm_geomint.physics.particles import Particles
from openmm_geomint.physics.piston import Piston
from openmm_geomint.physics.piston_mass import CHECKS, TunePiston

DEFAULT_TIME = 1.0
DEFAULT_INTERVAL = 20
DEFAULT_STRAIN_STEP = 5e-4
# Without a thermostat, this only turns a time into a mass.
_NOMINAL_KT = BOLTZMANN * 300


@dataclass
class Barostat:
    pressure: Quantity
    _: KW_ONLY
    time: Quantity | None = None
    interval: int = DEFAULT_INTERVAL
    scaling: str = "auto"
    mass: Quantity | None = None
    strain_step: float = DEFAULT_STRAIN_STEP

    def _read(self, mass_unit: unit.Unit) -> None:
        self.time = optional_positive("barostat_time", self.time, unit.picosecond)
        self._tau: float = self.time or DEFAULT_TIME
        self.interval = count("barostat_interval", self.interval, most=MOST_INTERVAL)
        choice("scaling", self.scaling, ("auto", *SCALINGS))
        self.mass = optional_positive("barostat_mass", self.mass, mass_unit)
        self.strain_step = positive("strain_step", self.strain_step, unit.dimensionless)
        if not 1e-8 <= self.strain_step <= 1e-2:
            raise ValueError(f"strain_step must be from 1e-8 to 0.01, but got {self.strain_step}.")
        if self.time and self.mass:
            raise ValueError("Give the barostat a time or a mass, not both: each sets the other.")

    def _scaling(self, facts: SystemFacts) -> str:
        if self.scaling != "auto":
            return self.scaling
        return "atoms" if self.interval == 1 and not facts.constrained else "molecules"


@dataclass
class CellBarostat(Barostat, ABC):
    """A barostat that works beside any thermostat, on a cell of any kind."""

    _: KW_ONLY
    cell: str = "isotropic"
    fixed_axes: str = ""
    surface_tension: Quantity | None = None

    def __post_init__(self) -> None:
        self.fixed_axes = cell_shapes.read_fixed_axes(self.cell, self.fixed_axes)
        self._load = read_load(self.cell, self.pressure, self.surface_tension)
        self.pressure, self.surface_tension = self._load.pressure, self._load.surface_tension
        self._read(BATH_MASS)

    @abstractmethod
    def _couple(self, builder: Builder, particles: Particles) -> Propagator:
        """The scheme in which this barostat acts on `particles`, whose variables are declared."""

    def _piston(self, facts: SystemFacts, mtk: bool = True) -> Piston:
        scaling = self._scaling(facts)
        return Piston(facts, scaling, self.strain_step, self.cell, self.fixed_axes, mtk)

    def _require_temperature(self, builder: Builder) -> None:
        if "kT" not in builder.variables:
            raise ValueError(
                f"{type(self).__name__} takes its temperature from the thermostat. Add one, or "
                "use MTKBarostat for constant enthalpy."
            )

    def _declare_piston(self, builder: Builder, piston: Piston) -> TunePiston:
        target = builder.variables.get("kT")
        kT = "kT" if target else repr(_NOMINAL_KT)
        factor = piston.inertia * self._tau**2
        mass = self.mass or factor * (target.initial if target else _NOMINAL_KT)
        power = 1 if self.time else 0
        momenta = [
            Variable(
                f"p_{name}",
                odd=True,
                energy=f"p_{name}*{piston.velocity(name)}/2",
                log_metric=cell_shapes.log_metric(name, piston.dimensions),
                temperature_power=(1 + power) / 2,
            )
            for name in piston.strains
        ]
        builder.declare(
            *self._load.variables,
            *momenta,
            Variable("piston_mass", mass, temperature_power=power),
            *map(Variable, (*CHECKS, "box_lag")),
        )
        nominal = repr(self.mass) if self.mass else f"{factor!r}*{kT}"
        return TunePiston(piston, nominal, not (self.time or self.mass), self.interval, kT)
