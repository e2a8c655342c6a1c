"""Shortens or empties a file, and keeps what it loses in a numbered backup beside it.

A whole ``run.dcd`` becomes ``run.dcd.1.bak``, and a part cut from its end ``run.dcd.2.tail``.
Neither matches a pattern such as ``*.dcd``, which would bring it into an analysis.
"""

import os
import re
import shutil
from collections.abc import Iterable
from typing import NamedTuple

from openmm_geomint.errors import warn


def size_of(path: str) -> int:
    """The length in bytes, which is 0 for a missing file, a pipe or a device."""
    return os.path.getsize(path) if os.path.isfile(path) else 0


def read_bytes(path: str, offset: int, size: int) -> bytes:
    with open(path, "rb") as file:
        file.seek(offset)
        return file.read(size)


class Cut(NamedTuple):
    """A planned change to a file, so that all files can be checked before any is changed."""

    path: str
    length: int
    header: bytes = b""
    """The first bytes that the shorter file must have, if its header counts its frames."""

    def apply(self) -> str | None:
        """Return the backup's name, if one was needed. After a kill, it can be applied again."""
        backup = back_up(self.path, self.length)
        if self.header and read_bytes(self.path, 0, len(self.header)) != self.header:
            with open(self.path, "r+b") as file:
                file.write(self.header)
        if backup:
            os.truncate(self.path, self.length)
        return backup


def set_aside(paths: Iterable[str], reason: str) -> None:
    """Move those of the files that hold anything to backups, and say so."""
    backups = [backup for backup in map(_move_whole, paths) if backup]
    if backups:
        warn(f"{reason}. What was there is kept as {', '.join(backups)}.")


def _move_whole(path: str) -> str | None:
    if not size_of(path):
        return None
    # A link to another disk stays, and the data stays on that disk.
    target = os.path.realpath(path)
    backup = _reserve(target, "bak")
    try:
        os.replace(target, backup)
    except OSError:
        os.remove(backup)
        raise
    return backup


def back_up(path: str, start: int = 0) -> str | None:
    """Copy what the file holds from `start` on, if anything, and return the copy's name."""
    if size_of(path) <= start:
        return None
    backup = _reserve(os.path.realpath(path), "tail" if start else "bak")
    try:
        with open(path, "rb") as source, open(backup, "wb") as copy:
            source.seek(start)
            shutil.copyfileobj(source, copy)
            copy.flush()
            os.fsync(copy.fileno())
    except BaseException:
        os.remove(backup)
        raise
    return backup


def _reserve(path: str, ending: str) -> str:
    """Create an empty backup, with a higher number than all others of this file."""
    folder, name = os.path.split(path)
    pattern = re.compile(re.escape(name) + r"\.(\d+)\.(bak|tail)")
    taken = [int(match[1]) for match in map(pattern.fullmatch, os.listdir(folder)) if match]
    backup = f"{path}.{max(taken, default=0) + 1}.{ending}"
    with open(backup, "xb"):
        return backup
