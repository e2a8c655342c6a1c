"""The file of a Restart or of a state point: a Snapshot, a header and arrays in one ``.npz``."""

import json
import os
import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.system import Array
from openmm_geomint.reporters.snapshot import Snapshot

_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


class DamagedError(Exception):
    """The file is not a whole archive of the expected kind. The caller knows the cure."""


class Archive(NamedTuple):
    header: dict[str, Any]
    """Has the keys "kind" and "format"."""
    snapshot: Snapshot
    arrays: dict[str, Array]


def write_archive(path: Path, archive: Archive, scratch: Path) -> None:
    """Whenever the process or the machine dies, `path` holds the old archive or the new one."""
    header = archive.header | {"machine": archive.snapshot.machine}
    blobs = {
        "header": json.dumps(header).encode(),
        "state": archive.snapshot.state.encode(),
        "checkpoint": archive.snapshot.checkpoint,
    }
    arrays: dict[str, Any] = {key: np.frombuffer(blob, np.uint8) for key, blob in blobs.items()}
    if archive.snapshot.coordinates is not None:
        arrays["coordinates"] = archive.snapshot.coordinates
    arrays |= archive.arrays
    try:
        with open(scratch, "wb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def read_archive(path: Path, kind: str, formats: Collection[int]) -> Archive:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as zipped:
                # NumPy stops where its own header says, which can be short of the checksum.
                if damaged := zipped.testzip():
                    raise ValueError(f"{damaged} fails its checksum")
            file.seek(0)
            with np.load(file, allow_pickle=False) as entries:
                arrays = dict(entries)
            header = json.loads(arrays.pop("header").tobytes())
            if header["kind"] != kind:
                raise ValueError("its header is another program's")
            if header["format"] not in formats:
                raise SimulationError(
                    f"{path} has format version {header['format']}, but this openmm_geomint reads "
                    f"versions up to {max(formats)}. Upgrade openmm-geomint."
                )
            state = arrays.pop("state").tobytes().decode()
            checkpoint = arrays.pop("checkpoint").tobytes()
            coordinates = arrays.pop("coordinates", None)
            snapshot = Snapshot(header.pop("machine"), state, checkpoint, coordinates)
            return Archive(header, snapshot, arrays)
        except _DAMAGE as error:
            raise DamagedError(str(error)) from None
