"""Makes one run of the rows that several jobs wrote, to one file or to many."""

from typing import Any

import numpy as np

from openmm_geomint.analysis.headers import CLOCKS
from openmm_geomint.box.lattice import LOWER, matrix, nearest_basis
from openmm_geomint.errors import warn
from openmm_geomint.inputs.system import Array
from openmm_geomint.observables import columns

# Each tilt, and the edge by which a change of basis moves it.
_TILTS_AND_EDGES = (("xy", "x"), ("xz", "x"), ("yz", "y"))


def as_one_run(table: Any, source: str, files: int = 1) -> Any:
    """The DataFrame in the order of the run, with clocks and tilts that never jump back.

    A row is left out only if a later job wrote that part of the run again.
    """
    clocks = [table[name].to_numpy(float) for name in CLOCKS if name in table]
    if clocks and len(seams := _seams(clocks)):
        if len(seams) > max(files, len(table) / 4):
            raise ValueError(
                f"The rows of {source} are not in the order of the run. Sort them by step."
            )
        table = _in_order(table, clocks, seams, source)
    if all(name in table for name in columns.CELL):
        table = _in_one_basis(table)
    return table


def _seams(clocks: list[Array]) -> Array:
    """The rows at which a clock goes back. A spreadsheet may have rounded times to equal ones."""
    return 1 + np.flatnonzero((np.diff(clocks[0]) <= 0) | (np.diff(clocks[-1]) < 0))


def _in_order(table: Any, clocks: list[Array], seams: Array, source: str) -> Any:
    first, *later = np.split(np.arange(len(table)), seams)
    # Each stage is the numbers of the rows that share a clock.
    stages = [first]
    for job in later:
        if _shares_clock(job, stages[-1], clocks) or _is_copy(job, stages[-1], table):
            stages[-1] = _merged(job, stages[-1], clocks[0])
        else:
            stages.append(job)
    rows = np.concatenate(stages)
    if len(rows) < len(table):
        warn(
            f"The run in {source} goes back to an earlier step, as after a restart. Of its "
            f"{len(table)} rows, the {len(table) - len(rows)} that were replaced are left out."
        )
    if len(stages) > 1:
        warn(
            f"The clock in {source} starts again, so its {len(stages)} parts are taken to follow "
            "each other, and their steps and times are counted on."
        )
    names = [name for name in CLOCKS if name in table]
    counted_on = {
        name: _counted_on([clock[stage] for stage in stages])
        for name, clock in zip(names, clocks, strict=True)
    }
    return table.iloc[rows].reset_index(drop=True).assign(**counted_on)


def _interval(clock: Array) -> float:
    """The usual gap between the first rows."""
    return float(np.median(np.diff(clock[:10]))) if len(clock) > 1 else 0.0


def _shares_clock(job: Array, stage: Array, clocks: list[Array]) -> bool:
    """Whether the job took up the stage's run part of the way through, or came wholly before it."""
    steps, times = clocks[0], clocks[-1]
    if steps[job[-1]] < steps[stage[0]]:
        return bool(times[job[-1]] < times[stage[0]])
    began = steps[job[0]] - _interval(steps[job])
    stage_began = steps[stage[0]] - _interval(steps[stage])
    if began < stage_began + _interval(steps[stage]) / 2 or steps[job[0]] <= steps[stage[0]]:
        return False
    if steps[job[0]] > steps[stage[-1]]:
        return bool(times[job[0]] >= times[stage[-1]])
    expected = np.interp(steps[job[0]], steps[stage], times[stage])
    return bool(abs(times[job[0]] - expected) <= _interval(times[stage]) / 2)


def _is_copy(job: Array, stage: Array, table: Any) -> bool:
    """Whether the job began again from the start, and wrote the same rows."""
    last = min(len(job), len(stage)) - 1
    again, before = table.select_dtypes("number").iloc[[job[last], stage[last]]].to_numpy(float)
    return bool(np.allclose(again, before, rtol=1e-6, equal_nan=True))


def _merged(job: Array, stage: Array, steps: Array) -> Array:
    """The job's rows, and those of the stage that lie outside the steps which the job covers."""
    new, old = steps[job], steps[stage]
    # The job's nearest rows on either side, which are one row if it has that very step.
    after = np.append(new, np.inf)[np.searchsorted(new, old, side="left")]
    before = np.append(-np.inf, new)[np.searchsorted(new, old, side="right")]
    replaced = after - before <= 1.5 * _interval(new)
    rows = np.concatenate([stage[~replaced], job])
    return rows[np.argsort(steps[rows], kind="stable")]


def _counted_on(stages: list[Array]) -> Array:
    """One clock, in which a stage that goes back follows the one before by its own interval."""
    parts = stages[:1]
    for clock in stages[1:]:
        end = parts[-1][-1]
        if clock[0] <= end:
            clock = clock - clock[0] + end + (_interval(clock) or _interval(parts[-1]) or 1)
        parts.append(clock)
    return np.concatenate(parts)


def _in_one_basis(table: Any) -> Any:
    """Each job starts from OpenMM's reduced box vectors, which may differ from the last job's."""
    jumps = np.zeros(max(len(table) - 1, 0), bool)
    for pair, axis in _TILTS_AND_EDGES:
        change = np.diff(table[columns.TILT[pair]].to_numpy(float))
        jumps |= np.abs(change) > table[columns.BOX[axis]].to_numpy(float)[1:] / 2
    if not jumps.any():
        return table
    cells = table[list(columns.CELL)].to_numpy(float, copy=True)
    starts = 1 + np.flatnonzero(jumps)
    for start, stop in zip(starts, [*starts[1:], len(cells)], strict=True):
        box = matrix(cells[start])
        change = np.round(nearest_basis(box, matrix(cells[start - 1])) @ np.linalg.inv(box))
        boxes = np.zeros((stop - start, 3, 3))
        boxes[:, LOWER[0], LOWER[1]] = cells[start:stop]
        cells[start:stop] = (change @ boxes)[:, LOWER[0], LOWER[1]]
    return table.assign(**dict(zip(columns.CELL, cells.T, strict=True)))
