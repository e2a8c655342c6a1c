"""The header and the last rows of a log as a reporter wrote it, which is enough to continue it.

It is `analysis.read_log` that reads whole logs, and those that other programs have saved.
"""

import contextlib
import re
from collections.abc import Iterator
from typing import NamedTuple

from openmm_geomint.observables import columns
from openmm_geomint.reporters.backups import read_bytes, size_of

_CHUNK = 1 << 16


class Line(NamedTuple):
    start: int
    data: bytes

    @property
    def end(self) -> int:
        return self.start + len(self.data)

    @property
    def is_torn(self) -> bool:
        return not self.data.endswith(b"\n")

    @property
    def text(self) -> str:
        """Without the zeros in which a file can end after a power cut."""
        return self.data.rstrip(b"\0").decode("utf-8-sig", errors="replace").rstrip("\r\n")


class LogFile:
    def __init__(self, path: str) -> None:
        self._path = path
        with open(path, "rb") as file:
            self.header = Line(0, file.readline(_CHUNK))
        text = self.header.text
        self.is_openmms = text.startswith("#")
        # StateDataReporter takes any separator, and its quoted names show which.
        between = re.match(r'#"[^"]*"([^"]+)"', text)
        self._separator = between[1] if between else ","
        if between:
            self.names: list[str] = re.findall(r'"([^"]*)"', text)
        else:
            self.names = self._cells(text.lstrip("#"))

    def lines_backwards(self) -> Iterator[Line]:
        """All that follow the header."""
        start = size_of(self._path)
        unread = b""
        while unread or start > self.header.end:
            line_start = unread.rfind(b"\n", 0, len(unread) - 1) + 1
            if line_start or start == self.header.end:
                yield Line(start + line_start, unread[line_start:])
                unread = unread[:line_start]
            else:
                size = min(max(_CHUNK, len(unread)), start - self.header.end)
                start -= size
                unread = read_bytes(self._path, start, size) + unread

    def row(self, line: Line) -> dict[str, float]:
        """Empty unless the line is a whole row. StateDataReporter's text cells are left out."""
        row = {}
        for name, cell in zip(self.names, self._cells(line.text), strict=False):
            with contextlib.suppress(ValueError):
                row[name] = float(cell)
        return row if columns.STEP in row and not line.is_torn else {}

    def _cells(self, text: str) -> list[str]:
        return [cell.strip('"') for cell in text.split(self._separator)]
