"""DCD and XTC files, read as far as is needed to find a frame and to cut the file after it."""

import os
import struct
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from openmm_geomint.inputs.system import Array
from openmm_geomint.reporters.backups import Cut, read_bytes, size_of

DCD_MAGIC = b"T\0\0\0CORD"
DCD_COUNTS_END = 92
"""The bytes before this hold a DCD file's counts, which change with each frame."""

_CHUNK = 1 << 16
_MOST_INT32 = 2**31 - 1
# Fewer atoms than this can come back to the same places by chance.
_ATOMS_THAT_NEVER_RECUR = 10


class TrajectoryFile(ABC):
    precision: float
    """Of its coordinates (nm), besides that of a float."""
    atoms = 0

    def __init__(self, path: str) -> None:
        self.path = path
        self._size = size_of(path)
        self._edges = self._scan()

    def __len__(self) -> int:
        return len(self._edges) - 1

    def keep(self, frames: int) -> Cut:
        """The cut that leaves the first frames."""
        return Cut(self.path, self._edges[frames] if frames else 0)

    def holds(self, index: int, vectors: Array, box: Array | None = None) -> bool:
        """Whether a frame has these values, to its precision, and in any image of the box."""
        start, end = self._edges[index : index + 2]
        frame = self._decode(read_bytes(self.path, start, end - start))
        difference = frame - vectors
        if box is not None:
            difference -= np.round(difference @ np.linalg.inv(box)) @ box
        largest = max(np.abs(frame).max(), np.abs(vectors).max())
        return bool(np.abs(difference).max() < self.precision + 5e-7 * largest)

    def find(self, *wanted: tuple[Array, Array | None]) -> int | None:
        """The index of the frame that `holds` one of these, or None if none does, or several."""
        found: list[int] = []
        for index in reversed(range(len(self))):
            if any(self.holds(index, vectors, box) for vectors, box in wanted):
                found.append(index)
            elif found and self.atoms >= _ATOMS_THAT_NEVER_RECUR:
                break
            if len(found) > 1:
                return None
        return found[0] if found else None

    @abstractmethod
    def _scan(self) -> Sequence[int]:
        """Read the header. Return where each whole frame begins, and where the last ends."""

    @abstractmethod
    def _decode(self, frame: bytes) -> Array: ...

    def _end_of_data(self) -> int:
        """The length of the file without the zeros in which a power cut can leave its end."""
        for start in reversed(range(0, self._size, _CHUNK)):
            if data := read_bytes(self.path, start, _CHUNK).rstrip(b"\0"):
                return start + len(data)
        return 0

    def _foreign(self, kind: str) -> ValueError:
        return ValueError(f"{self.path} has no {kind} header as OpenMM writes it. It is unchanged.")

    def _damaged(self, frames: int) -> ValueError:
        return ValueError(
            f"{self.path} is damaged after frame {frames}, and goes on. It is unchanged. Go on in "
            "a new file, with reporters.Restart, which removes a torn frame before more follow."
        )


class DcdFile(TrajectoryFile):
    precision = 1e-5
    boxes = 0
    first_step = 0
    interval = 0
    _HEADER = struct.Struct("<8s4x2i28xi40xi172xi4x")
    _TITLE_SIZE = 164
    _BOX_SIZE = 56

    def keep(self, frames: int) -> Cut:
        if not frames:
            return super().keep(0)
        header = bytearray(read_bytes(self.path, 0, DCD_COUNTS_END))
        last_step = self.first_step + (frames - 1) * self.interval
        struct.pack_into("<i", header, 8, frames)
        struct.pack_into("<i", header, 20, min(last_step, _MOST_INT32))
        return Cut(self.path, self._edges[frames], bytes(header))

    def _scan(self) -> Sequence[int]:
        header = read_bytes(self.path, 0, self._HEADER.size)
        if not DCD_MAGIC.startswith(header[: len(DCD_MAGIC)]):
            raise self._foreign("DCD")
        if len(header) < self._HEADER.size:
            return [0]
        fields = self._HEADER.unpack(header)
        _, self.first_step, self.interval, self.boxes, title_size, self.atoms = fields
        if title_size != self._TITLE_SIZE or self.boxes not in (0, 1) or self.atoms < 1:
            raise self._foreign("DCD")
        frame_size = self._BOX_SIZE * self.boxes + 3 * 4 * (self.atoms + 2)
        edges = range(len(header), self._size + 1, frame_size)
        while len(edges) > 1 and not self._is_frame(edges[-2], edges[-1]):
            edges = edges[:-1]
        # A kill leaves less than one frame.
        if self._end_of_data() >= edges[-1] + frame_size:
            raise self._damaged(len(edges) - 1)
        return edges

    def _is_frame(self, start: int, end: int) -> bool:
        """Each of a frame's three rows of coordinates stands between two copies of its length."""
        words = np.frombuffer(read_bytes(self.path, start, end - start), "<i4")
        rows = words[self._BOX_SIZE * self.boxes // 4 :].reshape(3, -1)
        return bool((rows[:, [0, -1]] == 4 * self.atoms).all())

    def _decode(self, frame: bytes) -> Array:
        rows = np.frombuffer(frame, "<f4", offset=self._BOX_SIZE * self.boxes).reshape(3, -1)
        angstroms = rows[:, 1:-1].T.astype(float)
        return np.asarray(angstroms / 10)


class XtcFile(TrajectoryFile):
    precision = 5.1e-4
    _MAGIC = struct.pack(">i", 1995)
    _PLAIN_HEADER = 56
    _PACKED_HEADER = 92
    _MOST_PLAIN_ATOMS = 9
    _MOST_PADDING = 16

    def _scan(self) -> Sequence[int]:
        if not self._MAGIC.startswith(read_bytes(self.path, 0, 4)):
            raise self._foreign("XTC")
        edges = [0]
        with open(self.path, "rb") as file:
            while size := self._frame_size(header := file.read(self._PACKED_HEADER)):
                if edges[-1] + size > self._size:
                    break
                (self.atoms,) = struct.unpack_from(">i", header, 4)
                edges.append(file.seek(edges[-1] + size))
        # A torn frame that others follow takes its length from them, and so passes for whole.
        search_from = edges[max(0, len(edges) - 2)] + 1
        if self._size > edges[-1] and self.atoms:
            rest = read_bytes(self.path, search_from, 3 * (edges[-1] - search_from) + _CHUNK)
            place = rest.rfind(self._MAGIC + struct.pack(">i", self.atoms))
            if place >= 0 and search_from + place != edges[-1]:
                raise self._damaged(len(edges) - 1)
        # OpenMM's decoder can crash on a frame that ends in zeros.
        is_packed = self.atoms > self._MOST_PLAIN_ATOMS
        if is_packed and self._end_of_data() < edges[-1] - self._MOST_PADDING:
            edges.pop()
        return edges

    @classmethod
    def ends_with_frame_at(cls, path: str, start: int) -> bool:
        """Whether the file holds just one whole frame from this place on."""
        size = cls._frame_size(read_bytes(path, start, cls._PACKED_HEADER))
        return size > 0 and start + size == size_of(path)

    @classmethod
    def _frame_size(cls, header: bytes) -> int:
        """0 if no frame begins with these bytes."""
        atoms = int.from_bytes(header[4:8], "big")
        if not (header.startswith(cls._MAGIC) and atoms):
            return 0
        if atoms <= cls._MOST_PLAIN_ATOMS:
            return cls._PLAIN_HEADER + 12 * atoms
        packed = int.from_bytes(header[88:], "big")
        return cls._PACKED_HEADER + (packed + 3) // 4 * 4 if packed else 0

    def _decode(self, frame: bytes) -> Array:
        from openmm.app.internal.xtc_utils import read_xtc

        # OpenMM reads only whole files.
        with tempfile.TemporaryDirectory() as folder:
            path = os.path.join(folder, "frame.xtc")
            with open(path, "wb") as file:
                file.write(frame)
            try:
                positions, *_ = read_xtc(path.encode())
            except RuntimeError:
                raise ValueError(f"{self.path} has a damaged frame. It is unchanged.") from None
        return np.asarray(positions[..., 0], dtype=float)
