"""What the thermostats have in common."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass

from openmm import unit

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.propagator import Traits
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.inputs.quantities import (
    BATH_MASS,
    BOLTZMANN,
    Quantity,
    kelvins,
    optional_positive,
)
from openmm_geomint.inputs.system import SystemFacts
from openmm_geomint.physics.chain import Chain
from openmm_geomint.physics.respa import Level

DEFAULT_TIME = 0.1
DEFAULT_INTERVAL = 5


@dataclass
class Thermostat:
    temperature: Quantity
    _: KW_ONLY
    time: Quantity | None = None

    def _read(self, instead: str, value: object) -> None:
        """Check the temperature and the time. `value` is the setting that may replace the time."""
        self.temperature = kelvins(self.temperature)
        self.time = optional_positive("thermostat_time", self.time, unit.picosecond)
        self._tau: float = self.time or DEFAULT_TIME
        self._timed = not value
        if self.time and value:
            raise ValueError(
                f"Give the thermostat a time or {instead}, not both: each sets the other."
            )

    @property
    def _target(self) -> Variable:
        return Variable("kT", BOLTZMANN * self.temperature)

    def _interval_for(self, timestep: float) -> int:
        """A stride, if the bath still acts at least twice in its own time."""
        slow = self._timed and self._tau >= 1.999 * DEFAULT_INTERVAL * timestep
        return DEFAULT_INTERVAL if slow else 1

    def _check_timestep(self, timestep: float) -> None:
        if self._timed and self._tau < timestep:
            raise ValueError(
                f"thermostat_time, {self._tau:g} ps, is shorter than the time step, {timestep:g} "
                f"ps. Use {20 * timestep:g} ps or more, or check the time step's unit."
            )


class WovenThermostat(Thermostat, ABC):
    """A thermostat that is no flow of its own, because it alters the kicks or the drift."""

    @abstractmethod
    def _weave(self, builder: Builder, t: Time, levels: tuple[Level, ...]) -> None:
        """Add one whole time step."""

    @property
    @abstractmethod
    def _sees_half_steps(self) -> bool:
        """Whether it is the velocities of the drift that it makes thermal."""

    @property
    def _traits(self) -> Traits:
        return Traits(order=2)

    def _check_barostat(self) -> None:
        """Raise if it cannot work beside a piston."""


@dataclass
class OneLink(Thermostat):
    """The variables of plain Nose-Hoover, ``eta1`` and ``p_eta1``."""

    _: KW_ONLY
    mass: Quantity | None = None

    def __post_init__(self) -> None:
        self.mass = optional_positive("thermostat_mass", self.mass, BATH_MASS)
        self._read("a mass", self.mass)

    def _declare(self, builder: Builder, others: str = "", dof: int = 0) -> Chain:
        """`others` is twice the kinetic energy of `dof` further degrees of freedom."""
        masses = (self.mass,) if self.mass else None
        dof += builder.facts.degrees_of_freedom
        link = Chain("eta", f"(sum(m*v*v){others})", dof, 1, self._tau, masses)
        builder.declare(self._target, *link.variables)
        return link


def require_separate_baths(coupling: str, facts: SystemFacts) -> None:
    if coupling != "global" and facts.constrained:
        raise ValueError(
            f"coupling={coupling!r} cannot work with constraints, which share degrees of "
            "freedom between particles. Use coupling='global', or a flexible model."
        )
    if coupling != "global" and facts.removes_momentum:
        raise ValueError(
            f"coupling={coupling!r} does not conserve momentum, so the CMMotionRemover "
            "would drain energy. Remove it: createSystem(..., removeCMMotion=False)."
        )
