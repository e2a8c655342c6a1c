"""The error of a fluctuation in a series that rings for much of its length.

Such a series shows one amplitude, or a few, and shows each precisely. No block of it is unlike any
other, so only the narrow line in its spectrum tells how little is known of the mean amplitude.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from openmm_geomint.analysis.uncertainty import BELOW_TWO_SIGMA
from openmm_geomint.extras import require
from openmm_geomint.inputs.system import Array

# A line at a lower frequency is a slow relaxation, which the blocks do show.
_FEWEST_CYCLES = 6
# With more, the blocks show the scatter of the amplitudes too.
_MOST_AMPLITUDES = 16
_WIDEST_LINE = 1 / 4
_LOUDER = 1.01


def amplitudes_in(values: Array) -> float:
    """The number of independent amplitudes of a series that rings, if it is small, or infinity."""
    powers = np.abs(np.fft.rfft((values - values.mean()) / np.ptp(values))) ** 2
    # Each frequency's power is exponentially distributed, which doubles its mean square.
    frequencies = 2 * powers.sum() ** 2 / np.sum(powers**2)
    # Even a pure tone spreads over about three of them.
    amplitudes = max(1, frequencies - 2)
    # A short series has few frequencies, even if it is white noise.
    is_narrow = amplitudes < min(_MOST_AMPLITUDES, _WIDEST_LINE * len(powers))
    rings = is_narrow and powers.argmax() >= _FEWEST_CYCLES
    return float(amplitudes) if rings else math.inf


def least_error(statistic: Callable[..., Any], series: list[Array], amplitudes: float) -> Array:
    """Half the change in the statistic if the variances were as large as chance allows."""
    louder = [a + (_LOUDER - 1) * (a - a.mean(axis=0)) for a in series]
    slope = np.subtract(statistic(*louder), statistic(*series)) / (_LOUDER**2 - 1)
    lowest = require("scipy.special").gammaincinv(amplitudes, 1 - BELOW_TWO_SIGMA) / amplitudes
    return np.asarray(np.abs(slope) * (1 / lowest - 1) / 2)
