"""Reads the log of a run, from one file or from those of several jobs."""

import os
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from openmm import unit

from openmm_geomint.analysis.headers import CLOCKS
from openmm_geomint.analysis.jobs import as_one_run
from openmm_geomint.analysis.table import read_table
from openmm_geomint.extras import require
from openmm_geomint.inputs.quantities import Quantity, number
from openmm_geomint.observables import columns

Files = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
START_IS_CHOSEN = "start_is_chosen"
"""The key, in a DataFrame's attrs, which says that the user has cut off its start."""
_PICOSECONDS = {"fs": 1e-3, "ps": 1.0, "ns": 1e3, "us": 1e6}
_AMOUNT = re.compile(r"\s*(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)\s*(steps?|[fpnu]s|)\s*", re.I)


def read_log(file: Files, *, discard: Quantity | str | None = None) -> Any:
    """A LogReporter's or a StateDataReporter's log, as a pandas DataFrame.

    Rows that a restart wrote again are left out, and so are a last line that was cut short and an
    added column of text; each gets a warning. Any other damage is an error that names the line.

    Parameters
    ----------
    file
        The log, or a list of the logs of consecutive jobs.
    discard
        How much to leave out at the start: a time (ps), or text such as "2 ns" or "5000 steps".
        Averages then use every row of the result. Without it, all rows are read, and averages
        leave out the settling by themselves.
    """
    log = read_columns(file, None)
    for name in (columns.STEP, columns.DEGREES_OF_FREEDOM):
        if name in log and log[name].notna().all():
            log[name] = log[name].astype("int64")
    if discard is not None:
        log = log.iloc[rows_within(log, discard) :].reset_index(drop=True)
        log.attrs[START_IS_CHOSEN] = True
    return log


def read_columns(file: Files, wanted: Collection[str] | None) -> Any:
    """The files as one run. A column that only some of them have is NaN in the others' rows."""
    files = [file] if isinstance(file, str | os.PathLike) else list(file)
    if not files:
        raise ValueError("The list of logs is empty.")
    tables = [read_table(one, wanted) for one in files]
    if len(files) == 1:
        return as_one_run(tables.pop(), str(files[0]))
    source = f"{files[0]} and the logs after it"
    table = require("pandas").concat(tables, ignore_index=True)
    del tables
    for name in CLOCKS:
        if name in table and table[name].isna().any():
            raise ValueError(f"Only some of {source} have {name!r}, so they cannot be joined.")
    return as_one_run(table, source, len(files))


def rows_within(table: Any, discard: Quantity | str) -> int:
    """The number of rows that lie less than `discard` after the first."""
    clock, amount = _amount(discard)
    if amount == 0:
        return 0
    its_unit = "steps" if clock == columns.STEP else "ps"
    if not any(name in table for name in CLOCKS):
        raise ValueError("The data have neither steps nor times. Slice them, and pass discard=0.")
    if clock not in table:
        other = "a time" if clock == columns.STEP else "steps, as in '5000 steps'"
        raise ValueError(f"The log has no column {clock!r}. Give discard as {other}.")
    values = np.asarray(table[clock], dtype=float)
    covered = values[-1] - values[0]
    if not 0 < amount <= covered * (1 + 1e-9):
        raise ValueError(
            f"discard is {amount:g} {its_unit}, but the log covers {covered:g} {its_unit}."
        )
    return int(np.searchsorted(values, values[0] + amount * (1 - 1e-9)))


def _amount(discard: Quantity | str) -> tuple[str, float]:
    """The column that `discard` is measured in, and its size."""
    if not isinstance(discard, str):
        return columns.TIME, number("discard", discard, unit.picosecond)
    if not (found := _AMOUNT.fullmatch(discard)):
        raise ValueError(f"discard is {discard!r}. Give it as in '50 ps', '2 ns' or '5000 steps'.")
    size, name = float(found[1]), found[2].lower()
    if name.startswith("step"):
        return columns.STEP, size
    return columns.TIME, size * _PICOSECONDS[name or "ps"]
