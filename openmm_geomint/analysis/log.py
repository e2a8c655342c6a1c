"""Reads a log, as it was written or as a spreadsheet saved it again."""

import codecs
import csv
import io
import math
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from openmm import unit

from openmm_geomint.errors import warn
from openmm_geomint.extras import require
from openmm_geomint.inputs.quantities import Quantity, number
from openmm_geomint.inputs.system import Array
from openmm_geomint.observables import columns


def _key(name: str) -> str:
    """What is left of a header after R, or a tidy user, has respelled it."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


_SEPARATORS = ",;\t| "
_OF_A_VARIABLE = {
    re.compile(r"energy[\W_]of[\W_](\w.*?)[\W_]+k ?J[\W_]?mole[\W_]*", re.I): columns.energy_of,
    re.compile(r"temperature[\W_]of[\W_](\w.*?)[\W_]+K[\W_]*", re.I): columns.temperature_of,
    re.compile(r"heat[\W_]from[\W_](\w.*?)[\W_]+k ?J[\W_]?mole[\W_]*", re.I): columns.heat_from,
}
_KNOWN = {
    _key(name): name
    for key, value in vars(columns).items()
    if key.isupper() and key != "CELL"
    for name in (value.values() if isinstance(value, dict) else [value])
}
# StateDataReporter's columns about the computer, which hold text such as "--" and "1:30".
_IGNORED = {*map(_key, ("Progress (%)", "Speed (ns/day)", "Elapsed Time (s)", "Time Remaining"))}
_ROWS_AT_ONCE = 20_000
_MOST_SUMMARY_ROWS = 5


def read_log(file: str | os.PathLike[str], *, discard: Quantity = 0.0) -> Any:
    """A LogReporter's or a StateDataReporter's file, as a pandas DataFrame.

    Where a restart went back to an earlier step, the rows that it replaced are left out, and so
    are a last line without its line end and an added column of text; each gets a warning. Any
    other damage is an error that names the line. Separators, decimal commas and encodings are
    detected.

    Parameters
    ----------
    file
        The log.
    discard
        The time (ps) to leave out at the start of the log, for equilibration.
    """
    text = _decode(Path(file).read_bytes(), file)
    whole, _, rest = text.rpartition("\n")
    if rest.strip(_SEPARATORS):
        warn(
            f"The last line of {file} has no line end, so it may be cut short, and is left out. "
            "If it is whole, add the line end."
        )
    names, values = _Table(whole, file).read()
    log = require("pandas").DataFrame(values, columns=names)
    clock = next((name for name in (columns.STEP, columns.TIME) if name in log), None)
    if clock is None:
        raise ValueError(f"{file} has neither steps nor times, so repeated rows cannot be found.")
    _refuse_summary(log, file)
    log = log[_not_replaced(log[clock].to_numpy(), file)]
    for name in {columns.STEP, columns.DEGREES_OF_FREEDOM} & set(names):
        log = log.astype({name: "int64"})
    if time := number("discard", discard, unit.picosecond):
        log = _after(log, time, file)
    return log.reset_index(drop=True)


def _decode(data: bytes, file: object) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{file} is a workbook or an archive. Save or unpack it as CSV.")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        # Headers and numbers are ASCII, so the code page does not matter.
        encoding = "utf-8-sig"
    text = data.decode(encoding, errors="replace").rstrip("\0\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\N{MINUS SIGN}", "-")


class _Table:
    def __init__(self, text: str, file: object) -> None:
        self._file, self._lines = file, io.StringIO(text)
        self._header_line, self._separator, self._header = self._find_header()
        kept = [(i, n) for i, n in enumerate(self._header) if n and _key(n) not in _IGNORED]
        self._kept, self._names = [i for i, _ in kept], [name for _, name in kept]
        self._foreign = {i for i, name in kept if not _as_written(name)}
        if repeated := [name for name, n in Counter(self._names).items() if n > 1]:
            raise ValueError(f"{file} has two columns called {repeated[0]!r}.")
        body = text[self._lines.tell() :]
        self._decimal_comma = bool(re.search(r"\d,\d", body)) and self._separator != ","
        if self._separator == "," and re.search(r'"[^",\n]*\d,\d', body):
            self._decimal_comma = True
        # 1,500 is one and a half only if some comma is plainly not a thousands separator.
        if self._decimal_comma and self._separator != ",":
            self._decimal_comma = bool(re.search(r"\d,(?!\d{3}(?!\d))\d|(?<!\d)0,\d", body))
        elif self._decimal_comma:
            self._decimal_comma = not re.search(r"\d\.\d", body)

    def read(self) -> tuple[list[str], Array]:
        parts, rows = [], []
        for row in self._rows():
            rows.append(row)
            if len(rows) == _ROWS_AT_ONCE:
                parts.append(np.array(rows))
                rows = []
        if not (parts or rows):
            raise ValueError(f"{self._file} has a header, but no whole row.")
        values = np.concatenate([*parts, np.reshape(rows, (-1, len(self._names)))])
        numeric, names = np.isfinite(values).all(axis=0), np.array(self._names)
        for name in names[~numeric].tolist():
            warn(f"The column {name!r} of {self._file} holds more than numbers, and is left out.")
        return names[numeric].tolist(), values[:, numeric]

    def _find_header(self) -> tuple[int, str, list[str]]:
        for line_number, line in enumerate(iter(self._lines.readline, ""), 1):
            for separator in _SEPARATORS:
                header = _names(next(csv.reader([line.lstrip("#")], delimiter=separator), []))
                if len(set(header) & set(_KNOWN.values())) >= 2:
                    return line_number, separator, header
        raise ValueError(
            f"{self._file} has no header with columns such as {columns.STEP!r} and "
            f"{columns.POTENTIAL!r}. Is it the log of a LogReporter or a StateDataReporter?"
        )

    def _rows(self) -> Iterator[list[float]]:
        width = len(self._header)
        for line_number, line in enumerate(self._lines, self._header_line + 1):
            if '"' in line:
                cells = next(csv.reader([line.lstrip("#")], delimiter=self._separator))
            else:
                cells = line.split(self._separator)
            if not line.strip(_SEPARATORS + '"\n'):
                continue
            where = f"Line {line_number} of {self._file}"
            if len(cells) <= self._kept[-1] or "".join(cells[width:]).strip():
                raise ValueError(
                    f"{where} has {len(cells)} values, but the header has {width}. If a crash "
                    "cut it short, or it is not data, delete that line."
                )
            try:
                yield [self._number(cells[i], i, where) for i in self._kept]
            except ValueError:
                # Joined logs repeat the header.
                if _names(cells) != self._header:
                    raise

    def _number(self, cell: str, column: int, where: str) -> float:
        text = cell
        if self._decimal_comma:
            text = "" if "." in cell else cell.replace(",", ".")
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) or column in self._foreign):
            other = "save the numbers without formatting" if cell.strip() else "that column"
            raise ValueError(
                f"{where} has {cell.strip()!r:.40} for {self._header[column]!r}, which is not a "
                f"plain number. Delete that line, or {other}."
            )
        if self._header[column] == columns.STEP and not value.is_integer():
            raise ValueError(
                f"{where} has the step {cell.strip()!r}. Save the numbers without formatting."
            )
        return value


def _names(cells: list[str]) -> list[str]:
    names = (" ".join(cell.strip().strip('#"').split()) for cell in cells)
    return [_as_written(name) or name for name in names]


def _as_written(name: str) -> str | None:
    """A reporter's own spelling of a header, or None if no reporter writes it."""
    for pattern, header in _OF_A_VARIABLE.items():
        if found := pattern.fullmatch(unicodedata.normalize("NFKC", name)):
            # A variable's case counts, but a capitalised header has lost it.
            return header(re.sub(r"\W", "_", found[1] if "of" in name else found[1].lower()))
    return _KNOWN.get(_key(name))


def _refuse_summary(log: Any, file: object) -> None:
    """A spreadsheet's row of totals would pass for a late step, and one of means for a restart."""
    values = log[[name for name in log if _as_written(name)]]
    measured = ~values.columns.isin([columns.STEP, columns.TIME])
    values = values.to_numpy()
    for row in range(max(2, len(values) - _MOST_SUMMARY_ROWS), len(values)):
        above = values[:row]
        for kind, summary in (("sums", above.sum(axis=0)), ("means", above.mean(axis=0))):
            # Clocks and constants can match by chance.
            if np.allclose(values[row], summary, 1e-6, 0) and _varies(above[:, measured]):
                raise ValueError(
                    f"Row {row + 1} of the {len(values)} in {file} holds the {kind} of those above "
                    "it. Delete it, and any other row that is not data."
                )


def _varies(values: Array) -> bool:
    return bool((np.ptp(values, axis=0) > 1e-4 * np.abs(values).max(axis=0)).any())


def _not_replaced(clock: Array, file: object) -> Array:
    """A mask of the rows that come before the start of every later stretch of the run."""
    steps_back = int(np.sum(np.diff(clock) <= 0))
    if steps_back > max(1, len(clock) / 4):
        raise ValueError(f"The rows of {file} are not in the order of the run. Sort them by step.")
    earliest_later = np.append(np.minimum.accumulate(clock[::-1])[::-1][1:], np.inf)
    kept: Array = clock < earliest_later
    if steps_back:
        warn(
            f"The run in {file} goes back to an earlier step, as after a restart. Of its "
            f"{len(clock)} rows, the {np.sum(~kept)} that were replaced are left out."
        )
    return kept


def _after(log: Any, time: float, file: object) -> Any:
    if columns.TIME not in log:
        raise ValueError(f"{file} has no times, so discard cannot apply. Slice the result.")
    elapsed = log[columns.TIME] - log[columns.TIME].iloc[0]
    if not 0 < time <= elapsed.iloc[-1]:
        raise ValueError(f"discard is {time:g} ps, but {file} covers {elapsed.iloc[-1]:g} ps.")
    return log[elapsed >= time * (1 - 1e-9)]


class Log:
    """Columns by name, from a file, a DataFrame or a dict."""

    def __init__(self, log: Any) -> None:
        if not is_log(log):
            raise TypeError(f"Expected a log's file name or DataFrame, but got {log!r:.80}.")
        self._table = read_log(log) if isinstance(log, str | os.PathLike) else log

    def __contains__(self, name: str) -> bool:
        return name in self._table

    def __getitem__(self, name: str) -> Array:
        if name not in self:
            option = " with pressure='tensor'" if name in columns.TENSOR.values() else ""
            raise ValueError(f"The log has no column {name!r}. A LogReporter{option} writes it.")
        return np.asarray(self._table[name], dtype=float)

    def target(self, name: str) -> float | None:
        """A column that must not change."""
        if name not in self:
            return None
        values = self[name]
        if np.ptp(values) > 1e-9 * np.abs(values).max():
            raise ValueError(
                f"{name} runs from {values.min():g} to {values.max():g} in this log. Select the "
                "rows of one state."
            )
        return float(values[0])


def is_log(data: Any) -> bool:
    return isinstance(data, str | os.PathLike | dict) or hasattr(type(data), "columns")
