"""Time correlations over every origin, by FFT, holding only a few lags' worth of frames."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from openmm import unit

from openmm_geomint.analysis.series import FEWEST_BLOCKS
from openmm_geomint.analysis.uncertainty import MOST_BLOCKS, block_edges
from openmm_geomint.extras import require
from openmm_geomint.inputs.quantities import Quantity, positive
from openmm_geomint.inputs.system import Array

_NUMBERS_AT_ONCE = 2_000_000


def longest_lag(frames: int, interval: float, max_time: Quantity | None) -> int:
    """In frames; by default a twentieth of the run."""
    if frames < FEWEST_BLOCKS:
        raise ValueError(f"A correlation needs {FEWEST_BLOCKS} frames or more, not {frames}.")
    if max_time is None:
        return max(1, frames // 20)
    time = positive("The longest lag", max_time, unit.picosecond)
    lag = max(1, int(np.ceil(time / interval - 1e-6)))
    if FEWEST_BLOCKS * lag > frames:
        raise ValueError(
            f"A lag of {time:g} ps needs a run at least eight times as long, but this one lasts "
            f"{frames * interval:g} ps. Choose a shorter lag, or run for longer."
        )
    return lag


def correlate(
    chunks: Iterable[Array], frames: int, lag: int, *, displacement: bool = False
) -> tuple[Array, Array]:
    """The sums of a(t).a(t + n), or of |a(t + n) - a(t)|^2, for n = 0 to `lag`, and their counts.

    Each chunk has time on its first axis, and the others are summed. There is a row for each block
    of origins. The blocks are stretches of time, since the atoms are not independent of each other.
    """
    blocks = min(frames, MOST_BLOCKS)
    sums, counts = np.zeros((2, blocks, lag + 1))
    stream = (chunk.reshape(len(chunk), -1) for chunk in chunks)
    held = next(stream)
    most_origins = max(lag, _NUMBERS_AT_ONCE // held.shape[1])
    for block, (first, last) in enumerate(pairwise(block_edges(frames, blocks))):
        for start in range(first, last, most_origins):
            origins = min(most_origins, last - start)
            needed = min(origins + lag, frames - start)
            parts, length = [held], len(held)
            while length < needed:
                parts.append(next(stream, held[:0]))
                if not len(parts[-1]):
                    raise ValueError("The trajectory has fewer frames than its header says.")
                length += len(parts[-1])
            held = np.concatenate(parts) if len(parts) > 1 else held
            pairs = np.clip(needed - np.arange(lag + 1), 0, origins)
            sums[block] += _window(held[:needed], origins, pairs, displacement)
            counts[block] += pairs
            held = held[origins:]
    # Lets the source finish its own checks.
    next(stream, None)
    return sums, counts


def _window(values: Array, origins: int, pairs: Array, displacement: bool) -> Array:
    """The sums over the first `origins` rows; `pairs` counts those that have a partner."""
    fft = require("scipy.fft")
    size = fft.next_fast_len(origins + len(pairs), real=True)
    spectrum, squares = np.zeros(size // 2 + 1, complex), np.zeros(len(values))
    width = max(1, _NUMBERS_AT_ONCE // size)
    for column in range(0, values.shape[1], width):
        a = np.ascontiguousarray(values[:, column : column + width].T)
        if displacement:
            a = a - a[:, :1]
            squares += np.sum(a * a, axis=0)
        spectrum += np.sum(fft.rfft(a[:, :origins], size).conj() * fft.rfft(a, size), axis=0)
    products: Array = fft.irfft(spectrum, size)[: len(pairs)]
    if not displacement:
        return products
    running = np.concatenate([[0], np.cumsum(squares)])
    lags = np.minimum(np.arange(len(pairs)), len(values))
    result: Array = running[pairs] + running[lags + pairs] - running[lags] - 2 * products
    result[0] = 0
    return result
