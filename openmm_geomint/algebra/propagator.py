"""The base of everything that can be composed into a scheme."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from openmm_geomint.algebra.builder import Builder, Time


@dataclass(frozen=True)
class Traits:
    """What a method has by nature. For a scheme of your own, these are claims to be verified."""

    order: int | None = None
    """Of the error in the time step, if it is known."""
    momentum_reversible: bool = True
    """False if reversal must also flip a setting. Flipping every odd variable always works."""
    measure_preserving: bool = True
    """False if the Jacobian matches the metric only to the order of the method."""
    stochastic: bool = False
    """Whether it draws random numbers. A run then has no reverse, no Jacobian and no order."""


class Propagator(ABC):
    """exp(iL t) for some Liouville operator L, exactly or as a factorisation.

    Build schemes from the flows and combinators, which are its subclasses.
    """

    @abstractmethod
    def _lower(self, builder: Builder, t: Time) -> None:
        """Add the statements that advance the state by the time `t`."""

    @property
    def _steps(self) -> int | None:
        """For a stride, the number of time steps that it spans."""
        return None

    @property
    def _saved_steps(self) -> int:
        """The length of the stride that saved data depends on."""
        return self._steps or 1

    @property
    def _exact(self) -> bool:
        """Whether one application is right over any time, so that substeps gain nothing."""
        return False

    def _default_interval(self, timestep: float) -> int:
        """For a thermostat: once in how many steps it can act with no loss."""
        return 1

    def _check_timestep(self, timestep: float) -> None:  # noqa: B027 (most need no check)
        """Raise if this propagator cannot work at that step, in ps."""

    @property
    def _last_kicks(self) -> tuple[tuple[int | None, int], ...]:
        """The half kicks since the velocities were last thermal: force group and substeps."""
        return ()

    @property
    def _traits(self) -> Traits:
        return Traits()

    @property
    def _shears(self) -> bool:
        """Whether it tilts the box."""
        return False

    @property
    def _bias_group(self) -> int | None:
        """The force group whose energy reweighting takes out again."""
        return None


def require_propagator(name: str, value: object, *, stride: bool = False) -> Propagator:
    if not isinstance(value, Propagator):
        raise TypeError(
            f"{name} must be a propagator, such as Kick(), a Flow or NoseHooverChain(...), "
            f"but got {value!r}."
        )
    if value._steps is not None and not stride:
        raise ValueError(
            f"{name} cannot be a Stride, which spans several time steps. "
            "Make the Stride the outermost part of the scheme."
        )
    return value
