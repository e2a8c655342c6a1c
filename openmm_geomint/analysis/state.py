"""The rows of a log that belong to one state in equilibrium."""

import os
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from openmm import unit

from openmm_geomint.analysis.jobs import as_one_run
from openmm_geomint.analysis.log import START_IS_CHOSEN, read_log, rows_within
from openmm_geomint.analysis.results import Curve, Estimate
from openmm_geomint.analysis.settling import changes_for_good, settled_from
from openmm_geomint.extras import require
from openmm_geomint.inputs.quantities import Quantity
from openmm_geomint.inputs.system import Array
from openmm_geomint.observables import columns

Result = TypeVar("Result", Estimate, Curve)
SETTINGS = (columns.TARGET_TEMPERATURE, columns.TARGET_PRESSURE, columns.DEGREES_OF_FREEDOM)
WATCHED = (
    columns.POTENTIAL,
    columns.TEMPERATURE,
    columns.VOLUME,
    columns.DENSITY,
    *columns.CELL,
    columns.PRESSURE,
    *(columns.TENSOR[2 * axis] for axis in "xyz"),
)
"""The columns that must have settled."""
# A box is held if it rests for this share of the rows, and this many times longer than usual.
_HELD_SHARE = 0.02
_HELD_RATIO = 20


class TwoStates(ValueError):
    """The rows belong to more than one state, so no average over them means anything."""


class Log:
    """The settled rows of one state, as columns by name, from files, a DataFrame or a dict."""

    def __init__(self, log: Any, discard: Quantity | str | None = None) -> None:
        self._table = as_table(log)
        self.start = 0 if discard is None else rows_within(self._table, discard)
        """The number of rows that are left out."""
        automatic = discard is None and not self._table.attrs.get(START_IS_CHOSEN)
        held = self._held_rows()
        self._refuse_changed_targets()
        if automatic and held and held.start == 0:
            self.start = held.stop
            held = self._held_rows()
        if held:
            raise self._two_states("The box is held for only a part of the run", held)
        if automatic:
            self.start += settled_from(self.watched().values())
            self._refuse_late_change()

    def __len__(self) -> int:
        return len(self._table) - self.start

    def __contains__(self, name: str) -> bool:
        return name in self._table and not np.isnan(self._rows(name)).all()

    def __getitem__(self, name: str) -> Array:
        if name not in self._table:
            option = " with pressure='tensor'" if name in columns.TENSOR.values() else ""
            raise ValueError(f"The log has no column {name!r}. A LogReporter{option} writes it.")
        if not self.is_complete(name):
            raise ValueError(
                f"Some rows of the log have no number for {name!r}. Leave out the jobs that did "
                "not write it, or the rows after the run blew up."
            )
        return self._rows(name)

    def is_complete(self, name: str) -> bool:
        """Whether every row has a number in this column."""
        return name in self._table and bool(np.isfinite(self._rows(name)).all())

    def watched(self) -> dict[str, Array]:
        # Without a thermostat the total energy only drifts, so it counts only for lack of others.
        names = list(filter(self.is_complete, WATCHED)) or filter(self.is_complete, [columns.TOTAL])
        return {name: self._rows(name) for name in names}

    def target(self, name: str) -> float | None:
        """One of the SETTINGS, if the log has it."""
        if name not in self:
            return None
        return float(np.nanmax(self._rows(name)))

    def noted(self, result: Result) -> Result:
        """The result, with a note of what was left out."""
        time = None
        if columns.TIME in self._table:
            times = self._table[columns.TIME].to_numpy(float)
            time = float(times[self.start] - times[0]) * unit.picosecond
        return replace(result, discarded=self.start, discarded_time=time)

    def _rows(self, name: str) -> Array:
        return np.asarray(self._table[name], dtype=float)[self.start :]

    def _refuse_changed_targets(self) -> None:
        for name in filter(self.__contains__, SETTINGS):
            values = self._rows(name)
            last = values[np.isfinite(values)][-1]
            if len(other := np.flatnonzero(np.abs(values - last) > 1e-9 * abs(last))):
                what = f"{name} runs from {np.nanmin(values):g} to {np.nanmax(values):g}"
                raise self._two_states(what, range(other[-1] + 1))
        if columns.WORK in self:
            # This also shows the targets that have no column. A new job may count from zero.
            work = self._rows(columns.WORK)
            changes = np.abs(np.diff(work)) > 1e-9 * np.abs(work[1:])
            if len(rows := np.flatnonzero(changes & (work[1:] != 0))):
                what = "A target changes, or the box is deformed"
                raise self._two_states(what, range(rows[-1] + 1))

    def _refuse_late_change(self) -> None:
        """This shows a new target that the log does not record, and a change of phase."""
        for name in filter(
            self.is_complete, (columns.VOLUME, columns.DENSITY, columns.TEMPERATURE)
        ):
            if changes_for_good(self._rows(name)):
                raise TwoStates(
                    f"{name} changes for good late in the run, so the log holds more than one "
                    "state. Select the rows of one state, or give discard."
                )

    def _held_rows(self) -> range:
        """The longest stretch in which a box that moves elsewhere is held."""
        names = list(filter(self.is_complete, (columns.VOLUME, columns.DENSITY)))
        if not names:
            return range(0)
        values = self._rows(names[0])
        edges = np.concatenate([[0], 1 + np.flatnonzero(np.diff(values)), [len(values)]])
        rests = np.diff(edges)
        longest = int(np.argmax(rests))
        # The barostat's stride may change during a run, so only the nearest rests compare.
        nearest = [*rests[:longest][-3:], *rests[longest + 1 :][:3]]
        usual = max(nearest, default=len(values))
        if rests[longest] < max(_HELD_SHARE * len(values), _HELD_RATIO * usual):
            return range(0)
        return range(edges[longest], edges[longest + 1])

    def _two_states(self, what: str, rows: range) -> TwoStates:
        """`rows` are those of another state than the last."""
        message = f"{what}, so the log holds more than one state. Select the rows of one state"
        end = self.start + rows.stop
        for clock, its_unit in ((columns.TIME, "ps"), (columns.STEP, "steps")):
            if clock in self._table and end < len(self._table):
                values = self._table[clock].to_numpy(float)
                amount = f"{values[end] - values[0]:.10g} {its_unit}"
                return TwoStates(f"{message}, or discard '{amount}' to keep the last.")
        return TwoStates(f"{message}.")


def is_log(data: Any) -> bool:
    return bool(file_names(data)) or isinstance(data, dict) or hasattr(type(data), "columns")


def file_names(data: Any) -> list[str]:
    """Those that `data` is or lists, and none if it is something else."""
    items = data if isinstance(data, list | tuple) else [data]
    return [os.fspath(item) for item in items if isinstance(item, str | os.PathLike)]


def as_table(log: Any) -> Any:
    if not is_log(log):
        raise TypeError(f"Expected a log's file name or DataFrame, but got {log!r:.80}.")
    if file_names(log):
        return read_log(log)
    names = getattr(log, "columns", log)
    table = require("pandas").DataFrame({name: np.asarray(log[name]) for name in names}, copy=False)
    if table.empty:
        raise ValueError("The log has no rows.")
    table = as_one_run(table, "the log")
    table.attrs.update(getattr(log, "attrs", {}))
    return table
