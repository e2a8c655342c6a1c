"""Finds the start of a series that does not belong with the rest."""

import math
from collections.abc import Iterable

import numpy as np

from openmm_geomint.analysis.uncertainty import block_means, cosine_modes, standard_error
from openmm_geomint.inputs.system import Array

SHORTEST_SERIES = 16
# In standard deviations. A cut that chance has caused would favour a quiet stretch of the run.
_FAR_OFF = 4.5
_BEYOND_DOUBT = 9
# A decay is found where it meets the noise, and needs as long again to vanish in it.
_MARGIN = 2
_MODES_BESIDE_A_TREND = 11
_MOST_SAMPLES = 100_000


def settled_from(series: Iterable[Array]) -> int:
    """The first sample at which all of these series of numbers have settled.

    It is zero for a series in equilibrium, and never over three quarters of the length.
    """
    return max(map(_settled_from, series), default=0)


def varies(values: Array) -> bool:
    """What varies only in its last digits is a constant."""
    return bool(np.ptp(values) > 1e-11 * np.abs(values).max())


def still_changes(values: Array) -> bool:
    """Whether either end of the series is unlike its other half, or a trend runs through it."""
    values = _shortened(values)
    slowest, *others = cosine_modes(block_means(values))[: 1 + _MODES_BESIDE_A_TREND]
    has_trend = abs(slowest) > _FAR_OFF * np.sqrt(np.mean(np.square(others)))
    return bool(has_trend) or _starts_off(values) or _starts_off(values[::-1])


def changes_for_good(values: Array) -> bool:
    """Whether the series ends, beyond any doubt, in another state than that of its first half."""
    if len(values) < SHORTEST_SERIES:
        return False
    values = _shortened(values)
    half = len(values) // 2
    return _distance(values[::-1][:half], values[:half], len(values) // 32) > _BEYOND_DOUBT


def _starts_off(values: Array) -> bool:
    """Whether a stretch at the start lies further from the later run than chance allows."""
    if len(values) < SHORTEST_SERIES:
        return False
    half = len(values) // 2
    if _distance(values[:half], values[half:]) > _FAR_OFF:
        return True
    # A change in the second half would hide any start. A quarter shows less of what chance does.
    first, *middle, _ = np.array_split(values, 4)
    return any(_distance(first, quarter) > _BEYOND_DOUBT for quarter in middle)


def _distance(head: Array, reference: Array, shortest: int = 1) -> float:
    """How far the worst stretch at the start of `head` is off, in its own standard deviations."""
    if len(reference) < SHORTEST_SERIES // 2 or not varies(reference):
        return 0.0
    error = standard_error(block_means(reference))
    spread = reference.std() + error
    lengths = len(head) >> np.arange(len(head).bit_length())
    lengths = lengths[(shortest <= lengths) & (lengths <= len(reference))]
    deviations = head - reference.mean()
    offsets = np.cumsum(deviations)[lengths - 1] / lengths
    by_memory = np.minimum(spread, error * np.sqrt(1 + len(reference) / lengths))
    by_chance = np.maximum(by_memory, _scatter_of_means(reference, lengths))
    # An oscillation that dies away has no offset.
    swings = np.sqrt(np.cumsum(deviations**2)[lengths - 1] / lengths)
    return float(max(np.max(np.abs(offsets) / by_chance), swings.max() / spread))


def _scatter_of_means(values: Array, lengths: Array) -> Array:
    """That of stretches of each length, which an oscillation raises above the error's share."""
    sums = np.concatenate([[0], np.cumsum(values - values.mean())])
    return np.array([np.sqrt(np.mean(np.diff(sums[::n]) ** 2)) / n for n in lengths])


def _shortened(values: Array) -> Array:
    """A very long series as the means of a few samples each, which is quicker and as telling."""
    group = math.ceil(len(values) / _MOST_SAMPLES)
    means: Array = values[: len(values) // group * group].reshape(-1, group).mean(axis=1)
    return means


def _settled_from(series: Array) -> int:
    values = _shortened(series)
    latest = 3 * len(values) // 4
    start = 0
    while start < latest and _starts_off(rest := values[start:]):
        # Means of blocks show a slow decay that the noise of single samples hides.
        blocks = block_means(rest)
        decay = _decay(rest) or _decay(blocks) * len(rest) // len(blocks)
        if not decay:
            break
        start += min(_MARGIN * decay, len(rest) // 2)
    return min(start, latest) * (len(series) // len(values))


def _decay(values: Array) -> int:
    """The cut, within the first half, that leaves the least variance for the length it takes.

    This is the marginal standard error rule, with one more power of the length that is left, so
    that it does not cut into a series in equilibrium for a small gain.
    """
    backwards = (values - values[len(values) // 2 :].mean())[::-1]
    left = np.arange(1.0, len(values) + 1)
    squares = np.cumsum(backwards**2) - np.cumsum(backwards) ** 2 / left
    cost = (squares / left**3)[::-1]
    return int(np.argmin(cost[: len(values) // 2 + 1]))
