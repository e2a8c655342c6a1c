"""The standard error of a mean over blocks of a run, whatever the memory between the blocks.

The blocks are expanded in cosines. The mean is the mode of zero frequency, so it scatters as the
slowest of the other modes do. An oscillation lies in faster modes, and does not disturb them.
"""

import numpy as np

from openmm_geomint.extras import require
from openmm_geomint.inputs.system import Array

MOST_BLOCKS = 64
# Under an exponential memory, the modes that hold this share of the variance have 90% of the
# power of the mean's mode, and there are about as many of them as this share of the samples.
_SLOW_SHARE = 1 / 3
# Faster modes than these would dilute a weak, slow memory that noise hides.
_SLOWEST_OF_ALL = 1 / 4
_FEWEST_MODES = 2
BELOW_TWO_SIGMA = 0.97725
# Skewness moves the quantile z of Student's t by (2 z^2 + 1)/6 of itself over sqrt(samples).
_SKEW_AT_TWO_SIGMA = 1.5


def block_edges(size: int, blocks: int) -> list[int]:
    return [size * i // blocks for i in range(blocks + 1)]


def block_sums(values: Array) -> tuple[Array, Array]:
    """The sums over consecutive blocks along the first axis, and the sizes of those blocks."""
    edges = block_edges(len(values), min(MOST_BLOCKS, len(values)))
    sizes = np.diff(edges).reshape(-1, *[1] * (values.ndim - 1))
    return np.add.reduceat(values, edges[:-1]), sizes


def block_means(values: Array) -> Array:
    sums, sizes = block_sums(values)
    return sums / sizes


def standard_error(blocks: Array) -> Array:
    """The error of the mean along the first axis, widened so that two cover 95% of chance."""
    modes, power = slow_modes(blocks)
    student = require("scipy.special").stdtrit(modes, BELOW_TWO_SIGMA)
    lopsided = _SKEW_AT_TWO_SIGMA * np.abs(_skewness(blocks)) * np.sqrt(_SLOW_SHARE / modes)
    return np.asarray(np.sqrt(power / len(blocks)) * (student + lopsided) / 2)


def samples_in(blocks: Array) -> Array:
    """Roughly how many independent samples the blocks hold, or infinity if they show no memory."""
    modes, power = slow_modes(blocks)
    has_memory = (modes <= max(_FEWEST_MODES, 0.6 * _most_modes(len(blocks)))) & (power > 0)
    total = len(blocks) * blocks.var(axis=0)
    return np.where(has_memory, total / np.where(has_memory, power, 1), np.inf)


def slow_modes(blocks: Array) -> tuple[Array, Array]:
    """The number of modes that are as slow as the mean, and their mean power."""
    running = np.cumsum(cosine_modes(blocks) ** 2, axis=0)
    within_share = np.sum(running <= _SLOW_SHARE * running[-1], axis=0)
    modes = np.clip(within_share + 1, _FEWEST_MODES, _most_modes(len(blocks)))
    power = np.take_along_axis(running, modes[None] - 1, axis=0)[0] / modes
    return modes, power


def cosine_modes(blocks: Array) -> Array:
    """The amplitudes, from the slowest on. Independent blocks give each their own variance."""
    modes: Array = require("scipy.fft").dct(blocks - blocks[0], axis=0, norm="ortho")
    return modes[1:]


def _most_modes(blocks: int) -> int:
    return min(blocks - 1, max(_FEWEST_MODES, int(_SLOWEST_OF_ALL * blocks)))


def _skewness(blocks: Array) -> Array:
    deviations = blocks - blocks.mean(axis=0)
    spread = deviations.std(axis=0)
    return np.asarray(np.mean((deviations / np.where(spread > 0, spread, 1)) ** 3, axis=0))
