"""Averages a run, and judges whether it has settled and meets its targets."""

import math
from typing import Any

import numpy as np
from openmm import unit

from openmm_geomint.analysis.headers import CLOCKS
from openmm_geomint.analysis.log import read_columns
from openmm_geomint.analysis.overview.plot import Panel, outline
from openmm_geomint.analysis.overview.report import Reading, Summary
from openmm_geomint.analysis.overview.traces import Trace, Traces
from openmm_geomint.analysis.results import jackknife_error, ratio_of_sums
from openmm_geomint.analysis.settling import SHORTEST_SERIES, still_changes, varies
from openmm_geomint.analysis.state import SETTINGS, WATCHED, Log, TwoStates, as_table, file_names
from openmm_geomint.analysis.uncertainty import block_means, block_sums, samples_in, standard_error
from openmm_geomint.inputs.quantities import Quantity, kelvins, number
from openmm_geomint.inputs.system import Array
from openmm_geomint.observables import columns

_ENERGIES = (columns.TOTAL, columns.ENTHALPY, columns.CONSERVED, columns.WORK)
_READ = {*CLOCKS, *SETTINGS, *WATCHED, *_ENERGIES, columns.LOG_WEIGHT}
_FEWEST_SAMPLES = 8
_ERRORS_OFF_TARGET = 3
_PICOSECONDS_IN_A_NS = 1000


def summary(
    log: Any,
    temperature: Quantity | None = None,
    pressure: Quantity | None = None,
    *,
    discard: Quantity | str | None = None,
) -> Summary:
    """When a run settled, its means beside their targets, its drift, and a verdict.

    Print the result, test its `ok`, or call its `plot`. ``geomint summary run.csv`` does the same
    in a shell.

    Parameters
    ----------
    log, discard
        As for `density`.
    temperature, pressure
        The targets (K, bar), if the log does not hold them.

    Examples
    --------
    >>> kelvins = np.random.default_rng(1).normal(300, 5, size=1000)
    >>> found = summary({"Temperature (K)": kelvins}, 310)
    >>> found.settled, found.readings["temperature"].on_target, found.ok
    (True, False, False)
    """
    files = file_names(log)
    table = read_columns(files, _READ) if files else as_table(log)
    if temperature is not None:
        _add_target(table, columns.TARGET_TEMPERATURE, kelvins(temperature))
    if pressure is not None:
        _add_target(table, columns.TARGET_PRESSURE, number("pressure", pressure, unit.bar))
    clock, times = _clock(table)
    state, fault = _settled_state(table, discard)
    start = state.start if state else 0
    traces = Traces(table, start)
    if not (averaged := traces.averaged()):
        raise ValueError("The log has no temperature, energy, pressure or volume to summarise.")

    readings = {}
    panels = []
    for trace in averaged:
        mean = _mean(trace, state) if state else None
        panels.append(_panel(trace, times, start, mean, (mean.value, mean.value) if mean else None))
        if mean:
            readings[trace.name] = mean
    if conserved := traces.conserved():
        drift = line = None
        if state and clock == "ps" and len(times) - start > 2:
            drift, line = _drift(conserved, times, start)
            readings["drift of the conserved energy"] = drift
        panels.append(_panel(conserved, times, start, drift, line))
    return Summary(
        source=_source(files),
        rows=len(times),
        discarded=start,
        clock=clock,
        first=float(times[0]),
        start=float(times[start]),
        last=float(times[-1]),
        settled=not fault,
        readings=readings,
        verdict=_verdict(fault, readings),
        panels=panels,
    )


def _add_target(table: Any, column: str, given: float) -> None:
    if column not in table:
        table[column] = given
    elif not np.isclose(logged := table[column].iloc[-1], given):
        raise ValueError(f"The log has {logged:g} for {column!r}, but {given:g} is given.")


def _clock(table: Any) -> tuple[str, Array]:
    for column, name in ((columns.TIME, "ps"), (columns.STEP, "steps")):
        if column in table:
            return name, table[column].to_numpy(float)
    return "rows", np.arange(1.0, len(table) + 1)


def _source(files: list[str]) -> str:
    if len(files) > 3:
        return f"{files[0]} and {len(files) - 1} more"
    return ", ".join(files) or "The log"


def _settled_state(table: Any, discard: Quantity | str | None) -> tuple[Log | None, str]:
    """The rows to average, if there are any, and a sentence if they are not settled."""
    try:
        state = Log(table, discard)
    except TwoStates as error:
        return None, f"The run cannot be averaged. {error}"
    return state, _why_not_settled(state)


def _why_not_settled(state: Log) -> str:
    watched = {name: values for name, values in state.watched().items() if varies(values)}
    if len(state) < SHORTEST_SERIES:
        return "The log has too few rows to tell whether the run has settled. Run for longer."
    for name, values in watched.items():
        if still_changes(values):
            return f"The run has not settled: {name} is still changing. Run for longer."
    for name, values in watched.items():
        if samples_in(block_means(values)) < _FEWEST_SAMPLES:
            return (
                f"The run is too short to tell whether it has settled: {name} is worth fewer than "
                f"{_FEWEST_SAMPLES} independent samples. Run for longer."
            )
    return ""


def _mean(trace: Trace, state: Log) -> Reading:
    values = trace.values[state.start :]
    if len(values) == 1:
        return Reading(trace.unit, float(values[0]), math.nan)
    sums, counts = block_sums(values)
    if columns.LOG_WEIGHT in state:
        logs = state[columns.LOG_WEIGHT]
        # The floor keeps the jackknife finite if one block has all of the weight.
        weights = np.exp(np.maximum(logs - logs.max(), -30))
        sums, _ = block_sums(weights * values)
        counts, _ = block_sums(weights)
    value, replicas = ratio_of_sums(sums, counts)
    error = float(jackknife_error(replicas))
    if trace.target is None:
        return Reading(trace.unit, float(value), error)
    target = float(trace.target[-1])
    on_target = abs(value - target) <= _ERRORS_OFF_TARGET * error + trace.allowance
    return Reading(trace.unit, float(value), error, target, bool(on_target))


def _drift(trace: Trace, times: Array, start: int) -> tuple[Reading, tuple[float, float]]:
    """The rate, and the two ends of its line."""
    # The energy's error is a random walk, so it is its rises that are averaged.
    energies = block_means(trace.values[start:])
    middles = block_means(times[start:])
    step = np.mean(np.diff(middles))
    rates = np.diff(energies) / step
    rate = float(rates.mean())
    ends = energies[0] + rate * (times[[start, -1]] - middles[0])
    error = float(standard_error(rates))
    per_ns = _PICOSECONDS_IN_A_NS
    return Reading(f"{trace.unit}/ns", per_ns * rate, per_ns * error), (ends[0], ends[1])


def _panel(
    trace: Trace,
    times: Array,
    start: int,
    reading: Reading | None,
    line: tuple[float, float] | None,
) -> Panel:
    title = trace.name
    if reading:
        title += f": {reading} {reading.unit}"
    if reading and reading.on_target is False:
        title += ", OFF TARGET"
    rows = outline(trace.values)
    targets = None if trace.target is None else trace.target[rows]
    return Panel(title, trace.unit, times[rows], trace.values[rows], targets, times[start], line)


def _verdict(fault: str, readings: dict[str, Reading]) -> str:
    misses = "; ".join(
        f"the {name} is {one} {one.unit}, not {one.target:g}"
        for name, one in readings.items()
        if one.on_target is False
    )
    if fault:
        return f"{fault} So far it is also off target: {misses}." if misses else fault
    if misses:
        return f"The run has settled, but is off target: {misses}."
    if any(one.on_target for one in readings.values()):
        return "The run has settled, and is on target."
    return "The run has settled. Its log holds no target to compare with."
