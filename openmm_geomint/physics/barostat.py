"""What the barostats have in common."""

from dataclasses import KW_ONLY, dataclass

from openmm import unit

from openmm_geomint.algebra.combinators import MOST_INTERVAL
from openmm_geomint.inputs.bodies import SCALINGS
from openmm_geomint.inputs.quantities import Quantity, choice, count, optional_positive, positive
from openmm_geomint.inputs.system import SystemFacts

DEFAULT_TIME = 1.0
DEFAULT_INTERVAL = 20
DEFAULT_STRAIN_STEP = 5e-4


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
