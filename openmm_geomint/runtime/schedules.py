"""The script's orders for the coming steps: a ramp of the targets, and a driven strain.

They are counted in time steps. These classes do the arithmetic on the variables that hold them,
whether those are in a Store or in saved data.
"""

import math
from collections.abc import Mapping, Sequence

from openmm_geomint.algebra.targets import DRIVE, DRIVEN, STRAIN_LEFT, STRAIN_MADE, STRAIN_STEPS
from openmm_geomint.box.lattice import Triangle
from openmm_geomint.compiler.emit import RAMP_STEPS, TIMESTEP, ramp_end, ramp_slope
from openmm_geomint.runtime.store import Values

RAMP_STAIR = 10
# A stair costs force evaluations, so the longest is taken whose strain is small enough.
_STRAIN_STAIRS = (50, 10, 5, 2)
_LARGEST_STAIR = 2e-4
# A duration is rounded to whole steps, so the same order at two step sizes differs a little.
_SAME_RATE = 1e-3


class Ramp:
    """Each target moves towards its end at its slope, in stairs of a few steps."""

    def __init__(self, values: Values, targets: Sequence[str]) -> None:
        self._values = values
        self._targets = targets

    @property
    def left(self) -> int:
        return int(self._values[RAMP_STEPS])

    @property
    def ramped(self) -> list[str]:
        """The targets of the present or the last ramp."""
        return [name for name in self._targets if self._values[ramp_slope(name)]]

    @property
    def variables(self) -> list[str]:
        return [RAMP_STEPS, *map(ramp_end, self._targets), *map(ramp_slope, self._targets)]

    def start(self, steps: int, ends: Mapping[str, float]) -> None:
        """Replace any earlier ramp. The targets that `ends` leaves out stay as they are."""
        for name in self._targets:
            now = self._values[name]
            end = ends.get(name, now)
            self._values[ramp_end(name)] = end
            self._values[ramp_slope(name)] = (end - now) / steps
        self._values[RAMP_STEPS] = steps

    def release(self, target: str) -> None:
        """Take one target off the ramp."""
        self._values[ramp_slope(target)] = 0
        if not self.ramped:
            self._values[RAMP_STEPS] = 0

    def stair(self) -> tuple[dict[str, float], int]:
        """The targets on the present stair, and its remaining steps."""
        left = self.left
        after = _steps_after_stair(left, RAMP_STAIR)
        targets = {}
        for name in self.ramped:
            targets[name] = self._values[ramp_end(name)] - self._values[ramp_slope(name)] * after
        return targets, left - after

    def repeats(self, other: "Ramp") -> bool:
        """Whether this is the other ramp, at some point of its course or after its end."""

        def alike(name: str, tolerance: float) -> bool:
            return math.isclose(self._values[name], other._values[name], rel_tol=tolerance)

        same_ends = all(alike(ramp_end(name), 1e-9) for name in other.ramped)
        same_rates = all(alike(ramp_slope(name), _SAME_RATE) for name in other.ramped)
        return bool(other.ramped) and same_ends and same_rates

    def recount(self, ratio: float) -> None:
        """Keep the rate in time, now that each old step is `ratio` new ones."""
        for name in self._targets:
            self._values[ramp_slope(name)] /= ratio
        self._values[RAMP_STEPS] = _recounted(self.left, ratio)


class DrivenStrain:
    """The box goes from h to h (1 + s G) as s goes from 0 to 1, apart from the piston's moves."""

    def __init__(self, values: Values) -> None:
        self._values = values

    @property
    def left(self) -> int:
        return int(self._values[STRAIN_LEFT])

    @property
    def steps(self) -> float:
        """The whole length of the present or the last drive. It is 0 for an order to stop."""
        return self._values[STRAIN_STEPS]

    @property
    def total(self) -> Triangle:
        """G, of the present or the last drive."""
        return tuple(self._values[name] for name in DRIVEN)

    @property
    def made(self) -> float:
        """s, as far as the box has been strained."""
        return self._values[STRAIN_MADE]

    @made.setter
    def made(self, share: float) -> None:
        self._values[STRAIN_MADE] = share

    @property
    def variables(self) -> list[str]:
        return list(DRIVE)

    def start(self, steps: float, total: Triangle) -> None:
        self._values[STRAIN_STEPS] = steps
        self._values[STRAIN_LEFT] = math.ceil(steps)
        self.made = 0
        for name, element in zip(DRIVEN, total, strict=True):
            self._values[name] = element

    def next_stair(self, steps_made: int, may_wait: bool) -> tuple[float, float]:
        """s after the next stair, and the steps before it, once these further steps are made.

        Each stair stands in the middle of its steps, so the strain neither leads nor lags.
        If it `may_wait`, one that is due there comes a step later, unless it is a short one.
        """
        left = self.left - steps_made
        rate = max(map(abs, self.total)) / self.steps
        length = next((n for n in _STRAIN_STAIRS if n * rate <= _LARGEST_STAIR), 1)
        for after in range(_steps_after_stair(left, length), -1, -length):
            share = 1 - after / self.steps
            if share > self.made:
                wait = left - after - length + length // 2
                if wait == 0 and may_wait and length > _STRAIN_STAIRS[-1]:
                    return share, 1
                return share, max(0, wait)
        return 1, math.inf

    def count(self, steps: int) -> None:
        self._values[STRAIN_LEFT] = max(0, self.left - steps)

    def repeats(self, other: "DrivenStrain") -> bool:
        """Whether this is the other drive, at some point of its course or after its end."""
        pairs = zip(self.total, other.total, strict=True)
        same_strain = all(math.isclose(a, b, rel_tol=1e-9) for a, b in pairs)
        same_rate = math.isclose(self.steps, other.steps, rel_tol=_SAME_RATE)
        return other.steps > 0 and same_strain and same_rate

    def recount(self, ratio: float) -> None:
        """Keep the rate in time, now that each old step is `ratio` new ones."""
        self._values[STRAIN_STEPS] *= ratio
        self._values[STRAIN_LEFT] = _recounted(self.left, ratio)


def count_in(timestep: float, values: Values, targets: Sequence[str]) -> None:
    """Count both schedules in steps of this size, so that they keep their rates in time."""
    before = values[TIMESTEP]
    if before == timestep:
        return
    if before:
        Ramp(values, targets).recount(before / timestep)
        DrivenStrain(values).recount(before / timestep)
    values[TIMESTEP] = timestep


def _steps_after_stair(left: int, length: int) -> int:
    """The stairs are laid out from the end, so only the first can be short."""
    return (left - 1) // length * length


def _recounted(left: int, ratio: float) -> int:
    return max(1, round(left * ratio)) if left else 0
