"""Statistics of time series, with errors that allow for correlation."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

import numpy as np

from openmm_geomint.analysis.results import Estimate, jackknife_error, join, split
from openmm_geomint.errors import warn
from openmm_geomint.extras import require
from openmm_geomint.inputs.quantities import count
from openmm_geomint.inputs.system import Array

FEWEST_BLOCKS, MOST_BLOCKS = 8, 20
# Blocks of ten independent samples make the error about 2.5% too small, and of four, 6%.
_WANTED_IN_A_BLOCK = 10
FEWEST_SAMPLES = 4 * FEWEST_BLOCKS
_MOST_COLUMNS_EXAMINED = 12


def mean(series: Any, *, blocks: int | None = None) -> Estimate:
    """The mean along the first axis, in the unit of the series. See `estimate` for the error.

    Examples
    --------
    >>> print(mean(np.tile([1.0, 3.0], 100)).value)
    2.0
    """
    values, its_unit = split(series)
    (values,) = checked([values])
    found = jackknife(lambda a: a.mean(axis=0), [values], inefficiency([values]), blocks)
    return in_units(found, its_unit)


def estimate(statistic: Callable[..., Any], *series: Any, blocks: int | None = None) -> Estimate:
    """``statistic(*series)``, with its error from a jackknife over blocks of the run.

    There are 8 to 20 blocks, each worth ten independent samples if the run is long enough. A
    run worth fewer than 32 in all gets a warning, because its error is then too small.

    Parameters
    ----------
    statistic
        A smooth function of whole series, which returns a number or an array. It gets plain
        arrays, each in the unit that its series came in.
    series
        Of equal lengths, with time along the first axis.
    blocks
        A number of blocks of your own, which also ends the warning.

    Examples
    --------
    >>> x, y = np.random.default_rng(1).normal(size=(2, 10_000))
    >>> covariance = estimate(lambda a, b: np.cov(a, b)[0, 1], x, x + y)
    >>> abs(covariance.value - 1) < 3 * covariance.error
    True
    """
    if not callable(statistic) or not series:
        raise TypeError("estimate takes a function, and then its series: estimate(np.var, x).")
    arrays = checked([split(one)[0] for one in series])
    return jackknife(statistic, arrays, inefficiency(with_squares(arrays)), blocks)


def reweighted_mean(series: Any, log_weights: Any, *, blocks: int | None = None) -> Estimate:
    """<A w>/<w>, with w = exp(log_weights): the mean without a bias, or at another state.

    `effective_samples` is Kish's sum(w)^2/sum(w^2), divided by the statistical inefficiency.

    Examples
    --------
    >>> x = np.random.default_rng(1).normal(size=10_000)
    >>> shifted = reweighted_mean(x, 0.5 * x)
    >>> abs(shifted.value - 0.5) < 3 * shifted.error
    True
    """
    values, its_unit = split(series)
    found = reweighted(weighted_mean, [values], split(log_weights)[0], blocks)
    return in_units(found, its_unit)


def equilibration_end(series: Any) -> int:
    """The index from which the series is worth the most independent samples, by pymbar.

    Examples
    --------
    >>> noise = np.random.default_rng(1).normal(size=2000)
    >>> 100 < equilibration_end(noise + 20 * np.exp(-np.arange(2000) / 50)) < 500
    True
    """
    (values,) = checked([split(series)[0]])
    if values.ndim != 1:
        raise ValueError("equilibration_end takes a series of single numbers.")
    # Trying every start would take quadratic time.
    starts = max(1, len(values) // 50)
    return int(require("pymbar.timeseries").detect_equilibration(values, nskip=starts)[0])


def weighted_mean(weights: Array, values: Array) -> Any:
    return np.tensordot(weights, values, 1) / weights.sum()


def reweighted(
    statistic: Callable[..., Any], series: list[Array], log_weights: Array, blocks: int | None
) -> Estimate:
    """``statistic(weights, *series)``."""
    log_weights, *series = checked([log_weights, *series])
    if log_weights.ndim != 1:
        raise ValueError("There must be one log-weight for each sample.")
    weights = np.exp(log_weights - log_weights.max())
    residuals = [(weights * (a - weighted_mean(weights, a)).T).T for a in series]
    kish = weights.sum() ** 2 / np.sum(weights**2)

    def from_logs(logs: Array, *arrays: Array) -> Any:
        return statistic(np.exp(logs - logs.max()), *arrays)

    spacing = inefficiency(residuals) * len(weights) / kish
    return jackknife(from_logs, [log_weights, *series], spacing, blocks)


def jackknife(
    statistic: Callable[..., Any], series: list[Array], spacing: float, blocks: int | None
) -> Estimate:
    """`spacing` is the number of samples that are worth one independent one."""
    size = len(series[0])
    if blocks is None:
        blocks = block_count(size / spacing)
        warn_if_short(size / spacing)
    edges = block_edges(size, count("blocks", blocks, least=2, most=size))
    replicas = [
        statistic(*(np.concatenate([a[:start], a[stop:]]) for a in series))
        for start, stop in pairwise(edges)
    ]
    error = jackknife_error(np.array(replicas, dtype=float))
    return Estimate(join(statistic(*series), None), join(error, None), float(size / spacing))


def block_count(effective_samples: float) -> int:
    return int(np.clip(effective_samples / _WANTED_IN_A_BLOCK, FEWEST_BLOCKS, MOST_BLOCKS))


def block_edges(size: int, blocks: int) -> list[int]:
    return [size * i // blocks for i in range(blocks + 1)]


def warn_if_short(effective_samples: float) -> None:
    if effective_samples < FEWEST_SAMPLES:
        warn(
            f"The run is worth only about {effective_samples:.0f} independent samples, so the "
            "error bar is likely too small. Run for longer, or cut off the equilibration."
        )


def inefficiency(series: Iterable[Array]) -> float:
    """The largest statistical inefficiency among the columns of the series."""
    measure = require("pymbar.timeseries").statistical_inefficiency
    largest = 1.0
    for values in series:
        columns = values.reshape(len(values), -1).T
        for column in columns[:: -(-len(columns) // _MOST_COLUMNS_EXAMINED)]:
            # What varies only in its last digits is a constant.
            if np.ptp(column) > 1e-13 * np.abs(column).max():
                scaled = (column - column.mean()) / np.ptp(column)
                largest = max(largest, float(measure(scaled, fast=True, mintime=0)))
    return largest


def with_squares(series: list[Array]) -> list[Array]:
    """The amplitude of a bath's oscillation is correlated for far longer than its phase."""
    return [*series, *((a - a.mean(axis=0)) ** 2 for a in series)]


def checked(series: list[Array]) -> list[Array]:
    lengths = [len(a) if a.ndim else 1 for a in series]
    if len(set(lengths)) > 1:
        raise ValueError(f"The series must have one length, but theirs are {lengths}.")
    if lengths[0] < FEWEST_BLOCKS:
        raise ValueError(f"An error bar needs {FEWEST_BLOCKS} samples or more, not {lengths[0]}.")
    for a in series:
        if not np.isfinite(a).all():
            first = np.argwhere(~np.isfinite(a))[0]
            raise ValueError(f"Sample {first[0]} is {a[tuple(first)]}. Did the run blow up?")
    return series


def in_units(found: Estimate, its_unit: Any, factor: float = 1.0) -> Estimate:
    value, error = factor * found.value, abs(factor) * found.error
    return Estimate(join(value, its_unit), join(error, its_unit), found.effective_samples)
