"""A point's file, which is its checkpoint while it runs and its result afterwards."""

import json
import os
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.system import Array

FORMAT = 3
_KIND = "openmm_geomint state point"
_SAMPLES = "samples."
_HEADER = ("name", "identity", "seed", "steps_made", "steps_wanted", "machine", "warnings")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError)


@dataclass
class Record:
    name: str
    identity: dict[str, Any]
    seed: int
    steps_made: int
    steps_wanted: int
    machine: dict[str, Any]
    warnings: list[str]
    samples: dict[str, Array]
    state: str
    checkpoint: bytes
    format: int = FORMAT


def save(path: Path, record: Record, scratch: Path) -> None:
    """Whenever the process or the machine dies, `path` holds the old record or the new one."""
    header = {"kind": _KIND, "format": FORMAT, **{key: getattr(record, key) for key in _HEADER}}
    blobs = {
        "header": json.dumps(header).encode(),
        "state": record.state.encode(),
        "checkpoint": record.checkpoint,
    }
    arrays: dict[str, Any] = {key: np.frombuffer(blob, np.uint8) for key, blob in blobs.items()}
    arrays |= {_SAMPLES + name: values for name, values in record.samples.items()}
    try:
        with open(scratch, "wb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def load(path: Path) -> Record:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                # NumPy stops where its own header says, which can be short of the checksum.
                if damaged := archive.testzip():
                    raise ValueError(f"{damaged} fails its checksum")
            file.seek(0)
            with np.load(file, allow_pickle=False) as arrays:
                return _read(path, arrays)
        except (*_DAMAGE, OSError, RuntimeError) as error:
            raise SimulationError(
                f"{path} is damaged, or is not a file of run_state_points ({error}). Copy it "
                "again, as a binary file, or delete it to run its point afresh."
            ) from None


def _read(path: Path, arrays: Any) -> Record:
    header = json.loads(arrays["header"].tobytes())
    if header["kind"] != _KIND:
        raise ValueError("its header is another program's")
    if header["format"] not in (1, 2, FORMAT):
        raise SimulationError(
            f"{path} has format version {header['format']}, but this openmm_geomint reads "
            f"versions up to {FORMAT}. Upgrade openmm-geomint."
        )
    return Record(
        **{key: header[key] for key in _HEADER},
        samples={name: arrays[_SAMPLES + name] for name in header["identity"]["record"]},
        state=arrays["state"].tobytes().decode(),
        checkpoint=arrays["checkpoint"].tobytes(),
        format=header["format"],
    )
