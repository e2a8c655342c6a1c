"""Means with error bars that allow for correlation."""

from typing import NamedTuple

import numpy as np

BLOCKS = 20
SIGMAS = 4


class Estimate(NamedTuple):
    value: float
    error: float

    def __str__(self):
        return f"{self.value:.5g} +- {self.error:.2g}"


def estimate(series, statistic=np.mean):
    """A jackknife over blocks, each of which must be much longer than the correlation time."""
    blocks = np.array_split(np.asarray(series), BLOCKS)
    left_out = [statistic(np.concatenate(blocks[:i] + blocks[i + 1 :])) for i in range(BLOCKS)]
    return Estimate(float(statistic(np.asarray(series))), np.std(left_out) * np.sqrt(BLOCKS - 1))


def mean_of_independent(values):
    return Estimate(np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values)))


def assert_agrees(name, found, expected, resolves):
    """`resolves` is the size of a fault that the comparison must be able to see."""
    expected = expected if isinstance(expected, Estimate) else Estimate(expected, 0)
    report = f"{name}: found {found}, expected {expected}"
    print(report)
    tolerance = SIGMAS * np.hypot(found.error, expected.error)
    assert abs(found.value - expected.value) < tolerance, report
    assert tolerance < resolves, f"too noisy to see {resolves}. {report}"


def sample(integrator, observe, samples, every, discard):
    """One row of observations for each sample, after `discard` steps."""
    integrator.step(discard)
    rows = []
    for _ in range(samples):
        integrator.step(every)
        rows.append(observe())
    return np.array(rows)
