"""Finds the start of a series that does not belong with the rest."""

from collections.abc import Iterable

import numpy as np

from openmm_geomint.analysis.uncertainty import block_means, standard_error
from openmm_geomint.inputs.system import Array

_FEWEST_SAMPLES = 16
# In standard deviations. A cut that chance has caused would favour a quiet stretch of the run.
_FAR_OFF = 4.5
# A decay is found where it meets the noise, and needs as long again to vanish in it.
_MARGIN = 2


def settled_from(series: Iterable[Array]) -> int:
    """The first sample at which all of these series of numbers have settled.

    It is zero for a series in equilibrium, and never over three quarters of the length.
    """
    return max(map(_settled_from, series), default=0)


def varies(values: Array) -> bool:
    """What varies only in its last digits is a constant."""
    return bool(np.ptp(values) > 1e-11 * np.abs(values).max())


def starts_off(values: Array) -> bool:
    """Whether a stretch at the start lies further from the second half than chance allows."""
    half = len(values) // 2
    late = values[half:]
    if len(values) < _FEWEST_SAMPLES or not varies(late):
        return False
    error = standard_error(block_means(late))
    spread = late.std() + error
    lengths = half >> np.arange(half.bit_length())
    deviations = values[:half] - late.mean()
    offsets = np.cumsum(deviations)[lengths - 1] / lengths
    by_memory = np.minimum(spread, error * np.sqrt(1 + len(late) / lengths))
    by_chance = np.maximum(by_memory, _scatter_of_means(late, lengths))
    # An oscillation that dies away has no offset.
    swings = np.sqrt(np.cumsum(deviations**2)[lengths - 1] / lengths)
    return bool((np.abs(offsets) > _FAR_OFF * by_chance).any() or swings.max() > _FAR_OFF * spread)


def _scatter_of_means(values: Array, lengths: Array) -> Array:
    """That of stretches of each length, which an oscillation raises above the error's share."""
    sums = np.concatenate([[0], np.cumsum(values - values.mean())])
    return np.array([np.sqrt(np.mean(np.diff(sums[::n]) ** 2)) / n for n in lengths])


def _settled_from(values: Array) -> int:
    latest = 3 * len(values) // 4
    start = 0
    while start < latest and starts_off(rest := values[start:]):
        # Means of blocks show a slow decay that the noise of single samples hides.
        blocks = block_means(rest)
        decay = _decay(rest) or _decay(blocks) * len(rest) // len(blocks)
        if not decay:
            break
        start += min(_MARGIN * decay, len(rest) // 2)
    return min(start, latest)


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
