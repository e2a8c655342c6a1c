"""The intervals that are values of a run: the barostat's stride, and the thermostat's interval.

A program is compiled for the longest of each. Its expressions read the present ones from notes,
which are saved with the run.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

PRESENT_STRIDE = "_present_stride"
"""The number of time steps from one move of the box to the next."""
BATH_STEPS = "_bath_steps"
"""The number of time steps from one action of the thermostat to the next."""

# Each is odd, so that the thermostat can act in the middle step.
THERMOSTAT_INTERVALS = (25, 15, 5, 1)
# A long step lengthens a thermostat's default time to this many, so that it need not act in each.
LEAST_THERMOSTAT_STEPS = 5
# Friction that acts once in the time t makes diffusion too fast by (gamma t)^2/12: here by 0.5%.
MOST_DAMPING = 0.25

REDRAWS_LEFT = "_redraws_left"
"""How often the velocities are still to be drawn afresh, or UNEXAMINED before the first step."""
REDRAW_WAIT = "_redraw_wait"
"""The number of time steps until the next redraw."""
REDRAW_SEED = "_redraw_seed"
WARM_UP_HEAT = "_warm_up_heat"
"""The energy that the redraws have put in, less what the limits on a piston have taken out."""
UNEXAMINED = -1

NOTES = (PRESENT_STRIDE, BATH_STEPS, REDRAWS_LEFT, REDRAW_WAIT, REDRAW_SEED, WARM_UP_HEAT)
"""Every program has these, so that its saved data loads under any other intervals."""


class Values(Protocol):
    """A run's variables, by name."""

    def __getitem__(self, name: str) -> float: ...


class StridePolicy(ABC):
    """Chooses between a short and a long stride, at each move and when the script has acted.

    Each stride is an even number of steps, with the move in its middle.
    """

    short: int
    long: int

    @abstractmethod
    def has_settled(self, values: Values) -> bool:
        """Whether the box has stopped travelling."""

    @abstractmethod
    def after_other_stride(self) -> dict[str, float]:
        """The variables to set when a run has been loaded that had other strides."""

    @abstractmethod
    def after_change(self, values: Values) -> dict[str, float]:
        """The variables to set when a target has jumped, or the box has been released."""

    @abstractmethod
    def after_drives(self, drives: Sequence[tuple[int, float]]) -> dict[str, float]:
        """The variables to set when a ramp or a strain begins.

        `drives` has the steps and the strain of each one that is under way.
        """


@dataclass(frozen=True)
class ThermostatInterval:
    """The interval of a thermostat that follows the stride, and a friction that can be changed."""

    longest: int
    friction: str | None
    """The variable that holds the friction, if there is one."""

    def steps(self, stride: int, damping: float) -> int:
        """The interval at this stride. `damping` is the friction times the time step."""
        return next(n for n in self._dividing(stride) if n == 1 or n * damping <= MOST_DAMPING)

    def expression(self, stride: int) -> str:
        """The same, for a program that runs without Python."""
        damping = f"({self.friction}*dt)" if self.friction else "0"
        text = "1"
        for n in reversed(self._dividing(stride)[:-1]):
            text = f"select(step({MOST_DAMPING!r} - {n}*{damping}), {n}, {text})"
        return text

    def _dividing(self, stride: int) -> list[int]:
        shorter = [n for n in THERMOSTAT_INTERVALS if n < self.longest and self.longest % n == 0]
        return [n for n in (self.longest, *shorter) if stride % n == 0]
