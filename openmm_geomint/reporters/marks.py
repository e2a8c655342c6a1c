"""Where an output file ended at a checkpoint, with a digest that proves it is the same file."""

import gc
import hashlib
import io
import os
from collections.abc import Collection
from typing import NamedTuple

from openmm_geomint.reporters.backups import Cut, read_bytes, size_of
from openmm_geomint.reporters.trajectory_file import DCD_COUNTS_END, DCD_MAGIC

# Only the two ends are digested, so that a checkpoint costs the same beside a file of any size.
_DIGESTED_BYTES = 1 << 16
_BUFFERED = frozenset({io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom})


class Mark(NamedTuple):
    """Its fields are a stored format."""

    length: int = 0
    digest: str = ""
    header: str = ""
    """In hexadecimal, those first bytes that change as the file grows. The digest omits them."""

    def mismatch(self, path: str) -> str | None:
        """Why the file does not begin with what was marked, or None if it does."""
        if not self.length:
            return None
        if not os.path.exists(path):
            return "it is missing"
        if size_of(path) < self.length:
            return f"it has {size_of(path)} bytes, and had {self.length} then"
        if _digest(path, len(self.header) // 2, self.length) != self.digest:
            return "its contents have changed"
        return None

    def cut(self, path: str) -> Cut:
        return Cut(path, self.length, bytes.fromhex(self.header))


def mark_of(path: str) -> Mark:
    """Also brings the file to the disk, since a checkpoint must never be ahead of it."""
    length = size_of(path)
    if not length:
        return Mark()
    if os.access(path, os.W_OK):
        with open(path, "ab") as file:
            os.fsync(file.fileno())
    start = read_bytes(path, 0, DCD_COUNTS_END)
    header = start if start.startswith(DCD_MAGIC) else b""
    return Mark(length, _digest(path, len(header), length), header.hex())


def _digest(path: str, start: int, end: int) -> str:
    size = min(_DIGESTED_BYTES, end - start)
    ends = read_bytes(path, start, size) + read_bytes(path, end - size, size)
    return hashlib.sha256(ends).hexdigest()


def flush_open_files(paths: Collection[str]) -> None:
    """Flush Python's buffers for these files, wherever in the script they are open.

    Python keeps no list of open files, so this looks through all objects, which is slow.
    """
    files = [os.stat(path) for path in paths if os.path.isfile(path)]
    if not files:
        return
    for stream in [item for item in gc.get_objects() if type(item) in _BUFFERED]:
        try:
            opened = os.fstat(stream.fileno())
        except (OSError, ValueError):
            continue  # It is closed, or in memory.
        if any(os.path.samestat(opened, file) for file in files):
            stream.flush()
