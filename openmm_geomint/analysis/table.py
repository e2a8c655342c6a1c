"""Reads the numbers of one log file. charset-normalizer decodes it, and pandas parses it."""

import array
import csv
import io
import itertools
import os
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, TextIO

import numpy as np

from openmm_geomint.analysis.headers import CLOCKS, as_written, column_name, is_header
from openmm_geomint.errors import warn
from openmm_geomint.extras import require
from openmm_geomint.inputs.system import Array
from openmm_geomint.observables import columns

# Names and numbers are ASCII, so one code page stands for all.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "latin_1"]
_SEPARATORS = ["\t", ";", "|", ",", " "]
_BYTES_SAMPLED = 1 << 16
_ROWS_SAMPLED = 100
_ROWS_AT_ONCE = 20_000
_MOST_TITLE_LINES = 10_000
_MOST_SUMMARY_ROWS = 5
# 1,500 does not match, since its comma may separate thousands.
_DECIMAL_COMMA = re.compile(r"\W*(0,\d+|\d{4,},\d+|\d+,(\d\d?|\d{4,})|\d+,\d+[eE]\S+)\s*")


@dataclass(frozen=True)
class _Layout:
    """What the header and the first rows say about the table."""

    file: object
    header_line: int
    names: list[str]
    separator: str
    decimal: str


def read_table(file: str | os.PathLike[str], wanted: Collection[str] | None = None) -> Any:
    """Every row of the file, as a DataFrame of floats: all columns, or those that are `wanted`."""
    with open(file, encoding=_encoding(file), errors="replace") as text:
        layout, first_rows = _find_header(text, file)
        places = [place for place, name in enumerate(layout.names) if name]
        if wanted is not None:
            # The last column shows whether a line is whole.
            last = max(place for place in places if as_written(layout.names[place]))
            places = [place for place in places if layout.names[place] in wanted or place == last]
        # These grow in place, where joining a list of parts would need the memory twice.
        stores = {layout.names[place]: array.array("d") for place in places}
        with require("pandas").read_csv(
            _Rows(text, layout, first_rows),
            sep=layout.separator,
            decimal=layout.decimal,
            usecols=[*places, len(layout.names)],
            index_col=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=[""],
            low_memory=False,
            chunksize=_ROWS_AT_ONCE,
        ) as chunks:
            for chunk in chunks:
                for name, values in _numbers(chunk.rename(columns=int), layout).items():
                    stores[name].frombytes(values.tobytes())
    table = {name: np.frombuffer(store) for name, store in stores.items()}
    if not any(len(values) for values in table.values()):
        raise ValueError(f"{file} has a header, but no whole row.")
    for name in [name for name, values in table.items() if not np.isfinite(values).all()]:
        warn(f"The column {name!r} of {file} holds more than numbers, and is left out.")
        del table[name]
    _refuse_summary(table, file)
    return require("pandas").DataFrame(table, copy=False)


def _encoding(file: str | os.PathLike[str]) -> str:
    with open(file, "rb") as stream:
        sample = stream.read(_BYTES_SAMPLED)
    matches = require("charset_normalizer").from_bytes(
        sample, cp_isolation=_ENCODINGS, threshold=np.inf
    )
    return str(matches.best().encoding)


def _find_header(text: TextIO, file: object) -> tuple[_Layout, list[str]]:
    """The layout, from the first line with two known columns, and the rows read to find it."""
    sniffer = csv.Sniffer()
    sniffer.preferred = _SEPARATORS
    for number in range(1, _MOST_TITLE_LINES):
        line = text.readline(_BYTES_SAMPLED).lstrip("\N{BYTE ORDER MARK}#")
        if not is_header(line):
            continue
        try:
            separator = sniffer.sniff(line.replace('"', ""), "".join(_SEPARATORS)).delimiter
            names = [column_name(cell) for cell in _cells(line, separator)]
        except csv.Error:
            continue
        known = [place for place, name in enumerate(names) if as_written(name)]
        if len(known) < 2:
            continue
        if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
            raise ValueError(f"{file} has two columns called {repeated[0]!r}.")
        rows = list(itertools.islice(text, _ROWS_SAMPLED))
        cells = (cell for row in rows for cell in itertools.compress(_cells(row, separator), names))
        decimal = "," if any(map(_DECIMAL_COMMA.fullmatch, cells)) else "."
        return _Layout(file, number, names, separator, decimal), rows
    raise ValueError(
        f"{file} has no header with two columns such as {columns.STEP!r} and "
        f"{columns.POTENTIAL!r}. Is it the log of a LogReporter or a StateDataReporter? If it is "
        "a workbook or an archive, save or unpack it as CSV."
    )


def _cells(line: str, separator: str) -> list[str]:
    plain = line.replace("\0", "")[:_BYTES_SAMPLED]
    return next(csv.reader([plain], delimiter=separator, skipinitialspace=True), [])


class _Rows(io.TextIOBase):
    """The stream that pandas reads: the rows, without a last one that a crash has cut short.

    Its header numbers the columns. It has one more than the file, where an overlong line shows.
    """

    def __init__(self, text: TextIO, layout: _Layout, first_rows: list[str]) -> None:
        self._text = text
        self._layout = layout
        numbers = layout.separator.join(map(str, range(len(layout.names) + 1)))
        self._unread = numbers + "\n" + "".join(first_rows)
        self._last_read = ""

    def read(self, size: int | None = -1) -> str:
        text = self._unread + self._text.read(size or -1) + self._text.readline()
        self._unread = ""
        if not text.endswith("\n"):
            whole, end, last = text.rpartition("\n")
            text = whole + end + self._if_whole(last, self._last_read + whole)
        self._last_read = text
        # pandas ends a cell at a NUL, and would take the start of a damaged number for all of it.
        return text.replace("\0", "\N{REPLACEMENT CHARACTER}")

    def _if_whole(self, line: str, before: str) -> str:
        """A line with no line end is whole if it has every cell, and its last is of full length."""
        separator = self._layout.separator
        cells = _cells(line.rstrip("\x1a"), separator)
        if not "".join(cells).strip():
            return ""
        above = [_cells(row, separator) for row in before.splitlines()[1:][-_ROWS_SAMPLED:]]
        lengths = [len(row[-1]) for row in above if len(row) == len(self._layout.names)]
        if len(cells) >= len(self._layout.names) and len(cells[-1]) >= min(lengths, default=np.inf):
            return line.rstrip("\0\x1a") + "\n"
        warn(
            f"The last line of {self._layout.file} has no line end and is shorter than the others, "
            "so it was cut short, and is left out. If it is whole, add the line end."
        )
        return ""


def _numbers(chunk: Any, layout: _Layout) -> dict[str, Array]:
    """The chunk's columns by name, without empty rows and repeated headers."""
    chunk = chunk.dropna(how="all")
    beyond = chunk.pop(len(layout.names)).notna().to_numpy()
    values = {layout.names[place]: _floats(chunk[place], layout.decimal) for place in chunk}
    damaged = beyond.copy()
    for name in filter(as_written, values):
        damaged |= ~np.isfinite(values[name])
    if columns.STEP in values:
        damaged |= values[columns.STEP] != np.round(values[columns.STEP])
    for row in np.flatnonzero(damaged):
        where = f"Line {layout.header_line + 1 + chunk.index[row]} of {layout.file}"
        cells = dict(zip(values, chunk.iloc[row].astype(object).fillna(""), strict=True))
        numbers = {name: column[row] for name, column in values.items()}
        _refuse_unless_header(where, cells, numbers, beyond[row])
    return {name: column[~damaged] for name, column in values.items()}


def _floats(cells: Any, decimal: str) -> Array:
    """NaN stands for what is not a number. One cell of text has made pandas keep all as text."""
    if cells.dtype.kind not in "fiu":
        notation = str.maketrans({".": "?"} | {decimal: ".", "\N{MINUS SIGN}": "-"})
        cells = require("pandas").to_numeric(cells.astype(str).str.translate(notation), "coerce")
    return np.asarray(cells, dtype=float)


def _refuse_unless_header(
    where: str, cells: dict[str, Any], numbers: dict[str, float], too_long: bool
) -> None:
    """Raise the error for a row that is not all numbers. Joined logs repeat the header, though."""
    names = [column_name(str(cell)) for cell in cells.values()]
    if names == list(cells) and not too_long:
        return
    if sum(bool(as_written(name)) for name in names) >= 2:
        raise ValueError(
            f"{where} is the header of a log with other columns. Keep each log in a file of its "
            "own, and pass all of their names."
        )
    cut_short = "If a crash cut it short, or it is not data, delete that line"
    if too_long:
        raise ValueError(f"{where} has more values than the header has columns. {cut_short}.")
    for name in filter(as_written, cells):
        cell = str(cells[name]).strip()
        if not cell:
            raise ValueError(f"{where} has no value for {name!r}. {cut_short}, or that column.")
        if not np.isfinite(numbers[name]):
            raise ValueError(
                f"{where} has {cell!r:.40} for {name!r}, which is not a plain number. Delete that "
                "line, or save the numbers without formatting."
            )
    raise ValueError(
        f"{where} has the step {cells[columns.STEP]}. Save the numbers without formatting."
    )


def _refuse_summary(table: dict[str, Array], file: object) -> None:
    """A spreadsheet's row of totals would pass for a late step, and one of means for a restart."""
    known = {name: values for name, values in table.items() if as_written(name)}
    size = len(next(iter(known.values())))
    measured = [values for name, values in known.items() if name not in CLOCKS]
    for row in range(max(2, size - _MOST_SUMMARY_ROWS), size):
        for kind, summary in (("sums", np.sum), ("means", np.mean)):
            equal = all(np.isclose(a[row], summary(a[:row]), 1e-6, 0) for a in known.values())
            # Clocks and constants can match by chance.
            if equal and any(np.ptp(a[:row]) > 1e-4 * np.abs(a[:row]).max() for a in measured):
                raise ValueError(
                    f"Row {row + 1} of the {size} in {file} holds the {kind} of those above it. "
                    "Delete it, and any other row that is not data."
                )
