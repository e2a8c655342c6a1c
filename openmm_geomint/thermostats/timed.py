"""The settings that the thermostats with a time constant share."""

from dataclasses import KW_ONLY, dataclass

from openmm import unit

from openmm_geomint.algebra.builder import Builder
from openmm_geomint.inputs.quantities import BATH_MASS, Quantity, optional_positive
from openmm_geomint.thermostats.base import Bath
from openmm_geomint.thermostats.chain import Chain

DEFAULT_TIME = 0.1


@dataclass
class Timed(Bath):
    _: KW_ONLY
    time: Quantity | None = None

    def read_time(self, instead: str = "", value: object = None) -> None:
        """`value` is the setting that may replace the time."""
        self.time = optional_positive("thermostat_time", self.time, unit.picosecond)
        self.tau: float = self.time or DEFAULT_TIME
        self.timed = not value
        if self.time and value:
            raise ValueError(
                f"Give the thermostat a time or {instead}, not both: each sets the other."
            )

    def declare_target(self, builder: Builder) -> None:
        super().declare_target(builder)
        if self.timed:
            builder.limit_timestep(self.tau)


@dataclass
class OneLink(Timed):
    """The variables of plain Nose-Hoover, ``eta1`` and ``p_eta1``."""

    _: KW_ONLY
    mass: Quantity | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.mass = optional_positive("thermostat_mass", self.mass, BATH_MASS)
        self.read_time("a mass", self.mass)

    def link(self, builder: Builder, others: str = "", dof: int = 0) -> Chain:
        """`others` is twice the kinetic energy of `dof` further degrees of freedom."""
        masses = (self.mass,) if self.mass else None
        dof += builder.facts.degrees_of_freedom
        link = Chain("eta", f"(sum(m*v*v){others})", dof, 1, self.tau, masses)
        builder.declare(*link.variables)
        return link
