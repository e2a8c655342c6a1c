"""The bases of all thermostats."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.parts import Part
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.respa import Level
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.inputs.quantities import BOLTZMANN, Quantity, indices, kelvins
from openmm_geomint.inputs.system import SystemFacts


@dataclass
class Bath(Part):
    temperature: Quantity

    def __post_init__(self) -> None:
        self.temperature = kelvins(self.temperature)

    def declare_target(self, builder: Builder) -> None:
        builder.declare(Variable("kT", BOLTZMANN * self.temperature))


@dataclass
class Thermostat(Bath, Propagator):
    """The base of a thermostat that acts on the velocities, between the kicks and drifts.

    A subclass is a dataclass that defines ``advance(builder, t)``, as any `Propagator` does. Its
    expressions may use the target ``kT``, which is declared for it. If it defines
    ``__post_init__`` to check its settings, that must call the base's.

    Parameters
    ----------
    temperature
        The bath's temperature (K).
    atoms
        The indices of the particles on which it acts; by default all. `GeometricIntegrator` takes
        a list of thermostats that have them.
    """

    _: KW_ONLY
    atoms: Sequence[int] | None = None

    exact: ClassVar[bool] = False
    """Whether one application is right over any time, so that a long one needs no substeps."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.atoms = None if self.atoms is None else indices("atoms", self.atoms)

    def default_interval(self, timestep: float) -> int:
        """Once in how many steps of this length (ps) it acts by default. The number must be odd."""
        seldom = self.response_time >= 9.995 * timestep and self.longest_wait >= 5 * timestep
        return 5 if seldom else 1

    @property
    def response_time(self) -> float:
        """In ps. With 0 it acts at every step."""
        return 0.0

    @property
    def longest_wait(self) -> float:
        """It may act as seldom as once in this time (ps)."""
        return self.response_time

    @property
    def only_scales(self) -> bool:
        """Whether it multiplies all velocities alike, and so cannot share energy among modes."""
        return False

    def enter(self, builder: Builder, t: Time) -> None:
        if self.atoms is not None:
            raise ValueError(
                "A thermostat with atoms= cannot be a part of a scheme of your own. Pass it, or a "
                "list of them, as the thermostat of a GeometricIntegrator."
            )
        self.declare_target(builder)
        self.advance(builder, t)


@dataclass
class WholeStepThermostat(Bath, ABC):
    """The base of a thermostat that alters the kicks or the drift, and so makes the whole step.

    A subclass is a dataclass that defines `step`. Its expressions may use the target ``kT``.

    Parameters
    ----------
    temperature
        The bath's temperature (K).
    """

    @abstractmethod
    def step(self, builder: Builder, t: Time, levels: tuple[Level, ...]) -> None:
        """Add one time step. `levels` holds RESPA's (force group, substeps), the slowest first."""

    def check_barostat(self) -> None:
        """Raise a ValueError if it cannot work beside a barostat."""


def require_separate_baths(setting: str, facts: SystemFacts, other: str) -> None:
    """For baths that act on each particle alone. `other` is what to use in their place."""
    if facts.constrained:
        raise ValueError(
            f"{setting} cannot work with constraints, which share degrees of freedom between "
            f"particles. Use {other}, or a flexible model."
        )
    if facts.removes_momentum:
        raise ValueError(
            f"{setting} does not conserve momentum, so the CMMotionRemover would drain energy. "
            "Remove it: createSystem(..., removeCMMotion=False)."
        )
