"""Statistics of time series, with errors that allow for correlation."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from openmm_geomint.analysis.results import Estimate, jackknife_error, join, ratio_of_sums, split
from openmm_geomint.analysis.ringing import amplitudes_in, least_error
from openmm_geomint.analysis.settling import settled_from, varies
from openmm_geomint.analysis.uncertainty import (
    MOST_BLOCKS,
    block_edges,
    block_sums,
    samples_in,
)
from openmm_geomint.errors import warn
from openmm_geomint.extras import require
from openmm_geomint.inputs.quantities import count
from openmm_geomint.inputs.system import Array

FEWEST_BLOCKS = 8
FEWEST_SAMPLES = 4 * FEWEST_BLOCKS
# Blocks of ten independent samples make the error about 2.5% too small, and of four, 6%.
_WANTED_IN_A_BLOCK = 10
_MOST_LONG_BLOCKS = 20
_MOST_COLUMNS_EXAMINED = 12
_SHORT_FOR_A_FLUCTUATION = 22


def mean(series: Any, *, blocks: int | None = None, discard: int | None = None) -> Estimate:
    """The mean along the first axis, in the unit of the series. See `estimate` for the options.

    Examples
    --------
    >>> print(mean(np.tile([1.0, 3.0], 100)).value)
    2.0
    """
    values, its_unit = split(series)
    start, (values,) = _settled([values], discard)
    spacing = inefficiency([values])
    if blocks is None:
        value, replicas = ratio_of_sums(*block_sums(values))
        found = _from_replicas(value, replicas, len(values) / spacing, linear=True)
    else:
        found = jackknife(lambda a: a.mean(axis=0), [values], spacing, blocks)
    return in_units(replace(found, discarded=start), its_unit)


def estimate(
    statistic: Callable[..., Any],
    *series: Any,
    blocks: int | None = None,
    discard: int | None = None,
) -> Estimate:
    """``statistic(*series)`` over the settled part of the run, with its error from a jackknife.

    The error allows for the memory of the series, and is widened for a short run. A run worth
    fewer than 32 independent samples also gets a warning.

    Parameters
    ----------
    statistic
        A smooth function of whole series, which returns a number or an array. It gets plain
        arrays, each in the unit that its series came in.
    series
        Of equal lengths, with time along the first axis.
    blocks
        A number of blocks that you know to be independent. The error is then the plain
        jackknife's, and there is no warning.
    discard
        The number of samples to leave out at the start. By default, those before
        `equilibration_end`.

    Examples
    --------
    >>> x, y = np.random.default_rng(1).normal(size=(2, 10_000))
    >>> covariance = estimate(lambda a, b: np.cov(a, b)[0, 1], x, x + y)
    >>> abs(covariance.value - 1) < 3 * covariance.error
    True
    """
    if not callable(statistic) or not series:
        raise TypeError("estimate takes a function, and then its series: estimate(np.var, x).")
    start, arrays = _settled([split(one)[0] for one in series], discard)
    found = jackknife(statistic, arrays, inefficiency(with_squares(arrays)), blocks)
    return replace(found, discarded=start)


def reweighted_mean(
    series: Any, log_weights: Any, *, blocks: int | None = None, discard: int | None = None
) -> Estimate:
    """<A w>/<w>, with w = exp(log_weights): the mean without a bias, or at another state.

    `effective_samples` is Kish's sum(w)^2/sum(w^2), divided by the statistical inefficiency. See
    `estimate` for the options.

    Examples
    --------
    >>> x = np.random.default_rng(1).normal(size=10_000)
    >>> shifted = reweighted_mean(x, 0.5 * x)
    >>> abs(shifted.value - 0.5) < 3 * shifted.error
    True
    """
    values, its_unit = split(series)
    start, (values, logs) = _settled([values, split(log_weights)[0]], discard)
    found = reweighted(weighted_mean, [values], logs, blocks)
    return in_units(replace(found, discarded=start), its_unit)


def equilibration_end(series: Any) -> int:
    """The index from which the series has settled, which is zero for one in equilibrium.

    Examples
    --------
    >>> noise = np.random.default_rng(1).normal(size=2000)
    >>> 100 < equilibration_end(noise + 20 * np.exp(-np.arange(2000) / 50)) < 500
    True
    """
    (values,) = checked([split(series)[0]])
    if values.ndim != 1:
        raise ValueError("equilibration_end takes a series of single numbers.")
    return settled_from([values])


def _settled(series: list[Array], discard: int | None) -> tuple[int, list[Array]]:
    """The number of samples that are left out, and the rest of each series."""
    if discard is None:
        start = settled_from(_columns(checked(series)))
    else:
        start = count("discard", discard, least=0, most=max(a.size for a in series))
    return start, checked([np.atleast_1d(a)[start:] for a in series])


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
    """`spacing` is the number of samples that are worth one independent one.

    Blocks that are given are taken to be independent.
    """
    size = len(series[0])
    if blocks is None:
        return _with_own_blocks(statistic, series, spacing)
    value = statistic(*series)
    replicas = leaving_out(statistic, series, count("blocks", blocks, least=2, most=size))
    error = np.std(replicas, axis=0) * math.sqrt(blocks - 1)
    return Estimate(join(value, None), join(error, None), float(size / spacing))


def _with_own_blocks(
    statistic: Callable[..., Any], series: list[Array], spacing: float
) -> Estimate:
    """The error allows for what the blocks cannot show: a short run, and a lasting amplitude."""
    size = len(series[0])
    amplitudes = min(map(amplitudes_in, filter(varies, _columns(series))), default=math.inf)
    samples = min(size / spacing, amplitudes)
    value = statistic(*series)
    replicas = leaving_out(statistic, series, min(size, MOST_BLOCKS))
    found = _from_replicas(value, replicas, samples, linear=False)
    if amplitudes == math.inf:
        return found
    error = np.maximum(found.error, least_error(statistic, series, amplitudes))
    return replace(found, error=join(error, None))


def leaving_out(statistic: Callable[..., Any], series: list[Array], blocks: int) -> Array:
    """The statistic with each block left out in turn."""
    replicas = [
        statistic(*(np.concatenate([a[:start], a[stop:]]) for a in series))
        for start, stop in pairwise(block_edges(len(series[0]), blocks))
    ]
    return np.array(replicas, dtype=float)


def _from_replicas(value: Any, replicas: Array, samples: float, *, linear: bool) -> Estimate:
    # pymbar stops at the first zero of the correlation, and so misses memory behind an oscillation.
    samples = min(samples, float(np.median(samples_in(replicas))))
    warn_if_short(samples)
    error = jackknife_error(replicas)
    if not linear:
        error = error * _widening_of_fluctuation(samples)
    return Estimate(join(value, None), join(error, None), float(samples))


def _widening_of_fluctuation(samples: float) -> float:
    """A short run that missed the large excursions shows a small fluctuation, and a small error.

    The factor is empirical: it restores the coverage of the variance of a Gaussian process.
    """
    return 1 + 1 / (1 + (samples / _SHORT_FOR_A_FLUCTUATION) ** 2)


def block_count(effective_samples: float) -> int:
    """How many blocks are long enough to be independent."""
    return int(np.clip(effective_samples / _WANTED_IN_A_BLOCK, FEWEST_BLOCKS, _MOST_LONG_BLOCKS))


def warn_if_short(effective_samples: float) -> None:
    if effective_samples < FEWEST_SAMPLES:
        warn(
            f"The run is worth only about {effective_samples:.0f} independent samples, so its "
            "error bar is wide and itself uncertain. Run for longer."
        )


def inefficiency(series: Iterable[Array]) -> float:
    """The largest statistical inefficiency among the columns of the series."""
    measure = require("pymbar.timeseries").statistical_inefficiency
    largest = 1.0
    for column in filter(varies, _columns(series)):
        scaled = (column - column.mean()) / np.ptp(column)
        largest = max(largest, float(measure(scaled, fast=True, mintime=0)))
    return largest


def _columns(series: Iterable[Array]) -> Iterator[Array]:
    """Series of single numbers, evenly chosen from those that a series of arrays holds."""
    for values in series:
        columns = values.reshape(len(values), -1).T
        yield from columns[:: math.ceil(len(columns) / _MOST_COLUMNS_EXAMINED)]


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
    return replace(found, value=join(value, its_unit), error=join(error, its_unit))
