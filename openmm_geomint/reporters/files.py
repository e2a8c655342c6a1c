"""Logs, DCD files and XTC files, read as far as is needed to go on writing them."""

import contextlib
import csv
import os
import re
import struct
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from openmm_geomint.errors import warn
from openmm_geomint.inputs.quantities import plain
from openmm_geomint.inputs.system import Array

_CHUNK = 1 << 16
_AKMA_TIME = 0.04888821


def _read(path: str, offset: int, size: int) -> bytes:
    with open(path, "rb") as file:
        file.seek(offset)
        return file.read(size)


class LogFile:
    def __init__(self, path: str) -> None:
        self._path = path
        self.first_line, _, rest = _read(path, 0, _CHUNK).partition(b"\n")
        text = self.first_line.decode("utf-8-sig", errors="replace").replace("\0", "")
        # StateDataReporter takes any separator, and its quoted names show which.
        between = re.match(r'#"[^"]*"([^"]+)"', text)
        self._separator = between[1].encode() if between else b","
        text = text.replace(f'"{self._separator.decode()}"', '","')
        self.header = next(csv.reader(text.lstrip("#").splitlines()), [])
        self.first_row = self._row(rest.partition(b"\n")[0]) if b"\n" in rest else {}

    def rows_backwards(self) -> Iterator[tuple[int, dict[str, float]]]:
        """Each whole row, with the place where it ends."""
        for end, line in self._lines_backwards():
            if line.endswith(b"\n") and (row := self._row(line)):
                yield end, row

    def check_rows_after(self, place: int) -> None:
        """Refuse to cut there if that would lose a line that is neither a row nor a torn one."""
        for end, line in self._lines_backwards():
            if end <= place or end == len(line):
                return
            whole = line.endswith((b"\n", b"\r")) and b"\0" not in line
            if whole and line.strip() and not (self.first_row and self._row(line)):
                fault = f"{line.decode(errors='replace').strip()[:60]!r} is no row"
                if not self.first_row:
                    fault = "it does not begin with a header and a row, each ended by a line feed"
                raise ValueError(
                    f"{self._path} is not as a reporter wrote it: {fault}. No file is changed. Use "
                    "the original, or leave nothing in it but its header and its rows."
                )

    def mend(self) -> None:
        """Remove a last line that was cut short, or end a header that is the only line."""
        end, line = next(self._lines_backwards())
        if line.endswith(b"\n"):
            return
        if len(line) == end:
            with open(self._path, "ab") as file:
                file.write(b"\n")
        else:
            shown = line.rstrip(b"\0").decode(errors="replace")
            warn(f"The last line of {self._path} was cut short, and is removed: {shown!r}")
            os.truncate(self._path, end - len(line))

    def _lines_backwards(self) -> Iterator[tuple[int, bytes]]:
        start = end = os.path.getsize(self._path)
        while end:
            start = max(0, start - _CHUNK)
            lines = _read(self._path, start, end - start).splitlines(keepends=True)
            for line in reversed(lines[bool(start) :]):
                yield end, line
                end -= len(line)

    def _row(self, line: bytes) -> dict[str, float]:
        """Empty unless the line is a row. StateDataReporter's columns of text are left out."""
        row = {}
        for name, cell in zip(self.header, line.split(self._separator), strict=False):
            with contextlib.suppress(ValueError):
                row[name] = float(cell.strip(b'"\r\n'))
        return row if "Step" in row else {}


class Trajectory(ABC):
    precision: float
    """Of its coordinates (nm), besides that of a float."""
    atoms = first_step = interval = 0
    timestep = 0.0

    def __init__(self, path: str) -> None:
        self.path, self._size = path, os.path.getsize(path)
        self._edges = self._scan()
        self.torn = self._size > self._edges[-1]

    def __len__(self) -> int:
        return len(self._edges) - 1

    def cut(self, frames: int) -> None:
        os.truncate(self.path, self._edges[frames])

    def __getitem__(self, index: int) -> tuple[Array, Array]:
        """The coordinates and the box, which is zero if the file has none."""
        start, end = self._edges[index : index + 2]
        return self._decode(_read(self.path, start, end - start))

    @abstractmethod
    def _scan(self) -> range | list[int]:
        """Read the header. Return where each whole frame begins, and where the last ends."""

    @abstractmethod
    def _decode(self, frame: bytes) -> tuple[Array, Array]: ...

    def _foreign(self) -> ValueError:
        kind = type(self).__name__[:3].upper()
        return ValueError(f"{self.path} has no {kind} header as OpenMM writes it. It is unchanged.")


class DcdFile(Trajectory):
    precision = 1e-5
    boxes = 0
    _HEADER = struct.Struct("<8s3i24xfi216xi4x")

    def cut(self, frames: int) -> None:
        """If this is interrupted, the count is too low, and the next call mends it."""
        if self.atoms:
            with open(self.path, "r+b") as file:
                file.seek(8)
                file.write(struct.pack("<i", frames))
                file.seek(20)
                file.write(struct.pack("<i", self.first_step + (frames - 1) * self.interval))
        super().cut(frames)

    def _scan(self) -> range | list[int]:
        header = _read(self.path, 0, start := self._HEADER.size)
        if not b"T\0\0\0CORD".startswith(header[:8]):
            raise self._foreign()
        if len(header) < start:
            return [0]
        _, _, self.first_step, self.interval, dt, self.boxes, self.atoms = self._HEADER.unpack(
            header
        )
        if (
            header[92:96] != b"\xa4\0\0\0"
            or self.boxes not in (0, 1)
            or min(self.atoms, self.interval) < 1
        ):
            raise self._foreign()
        self.timestep = dt * _AKMA_TIME
        size = 56 * self.boxes + 3 * (4 * self.atoms + 8)
        edges = range(start, self._size + 1, size)
        # After a power cut, a file can end in zeros.
        while len(edges) > 1 and _read(self.path, edges[-1] - 4, 4) != struct.pack(
            "<i", 4 * self.atoms
        ):
            edges = edges[:-1]
        return edges

    def _decode(self, frame: bytes) -> tuple[Array, Array]:
        from openmm.app.internal.unitcell import computePeriodicBoxVectors

        x = np.frombuffer(frame, "<f4", offset=56 * self.boxes).reshape(3, -1)[:, 1:-1].T / 10
        if not self.boxes:
            return x, np.zeros((3, 3))
        a, gamma, b, beta, alpha, c = struct.unpack_from("<6d", frame, 4)
        angles = np.arccos([alpha, beta, gamma])
        return x, plain(computePeriodicBoxVectors(a / 10, b / 10, c / 10, *angles))


class XtcFile(Trajectory):
    precision = 5.1e-4
    _MAGIC = struct.pack(">i", 1995)

    def _scan(self) -> list[int]:
        edges, clocks = [0], []
        if not self._MAGIC.startswith(_read(self.path, 0, 4)):
            raise self._foreign()
        with open(self.path, "rb") as file:
            while len(header := file.read(92)) >= 56 and header[:4] == self._MAGIC:
                atoms, step, time = struct.unpack_from(">2if", header, 4)
                # Up to nine atoms are not compressed.
                packed = int.from_bytes(header[88:], "big")
                end = edges[-1] + (56 + 12 * atoms if atoms < 10 else 92 + (packed + 3) // 4 * 4)
                if end > self._size:
                    break
                self.atoms = atoms
                edges.append(file.seek(end))
                clocks.append((step, time))
            file.seek(edges[-1])
            if self.atoms and self._MAGIC + struct.pack(">i", self.atoms) in file.read()[1:]:
                raise ValueError(f"{self.path} is damaged after frame {len(clocks)}, and goes on.")
        if clocks:
            (self.first_step, time), (before, _) = clocks[0], ([(0, 0), *clocks])[-2]
            self.interval = max(1, clocks[-1][0] - before)
            self.timestep = time / max(1, self.first_step)
        return edges

    def _decode(self, frame: bytes) -> tuple[Array, Array]:
        from openmm.app.internal.xtc_utils import read_xtc

        # OpenMM reads only whole files.
        with tempfile.TemporaryDirectory() as folder:
            with open(path := os.path.join(folder, "frame.xtc"), "wb") as file:
                file.write(frame)
            x, box, _, _ = read_xtc(path.encode())
        return x[..., 0], box[..., 0].astype(float)
