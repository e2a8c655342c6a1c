"""Random processes whose statistics are known in closed form."""

import numpy as np
from scipy.signal import lfilter


def autoregressive(memory, shape, seed=1):
    """Stationary along the first axis, with unit variance and a correlation of memory^n."""
    noise = np.random.default_rng(seed).normal(size=shape)
    noise[1:] *= np.sqrt(1 - abs(memory) ** 2)
    return lfilter([1], [1, -memory], noise, axis=0)


def ringing(memory, turn, shape):
    """Unit variance and a correlation of memory^n cos(turn n), like a bath's oscillation."""
    phase = (turn * np.arange(shape[0]))[:, None]
    a, b = (autoregressive(memory, shape, seed) for seed in (1, 2))
    return a * np.cos(phase) + b * np.sin(phase)


def assert_standard_normal(scores):
    """(estimate - truth)/error over many runs. The error is widened, so that two cover 95%."""
    one, two = np.mean(np.abs(scores) < 1), np.mean(np.abs(scores) < 2)
    print(f"{len(scores)} runs: {one:.1%} within one error, {two:.1%} within two")
    # One such error covers 73% of Student's t at 8 degrees of freedom. Allow three binomial errors.
    for found, expected in ((one, 0.73), (two, 0.9545)):
        assert abs(found - expected) < 0.01 + 3 * np.sqrt(expected * (1 - expected) / len(scores))
