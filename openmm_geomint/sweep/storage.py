"""A point's file, which is its checkpoint while it runs and its result afterwards."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.system import Array
from openmm_geomint.reporters.archive import Archive, DamagedError, read_archive, write_archive
from openmm_geomint.reporters.snapshot import Snapshot

FORMAT = 3
_KIND = "openmm_geomint state point"
_SAMPLES = "samples."
_PROBES = "probes."
_HEADER = ("name", "identity", "seed", "steps_made", "steps_wanted", "warnings")


@dataclass
class Record:
    name: str
    identity: dict[str, Any]
    seed: int
    steps_made: int
    steps_wanted: int
    warnings: list[str]
    samples: dict[str, Array]
    snapshot: Snapshot
    probes: dict[str, Array] = field(default_factory=dict)
    """What the System's PythonForces gave. See `probes.py`."""
    code: dict[str, str] = field(default_factory=dict)
    """The point's `code_digests`."""
    format: int = FORMAT


def save(path: Path, record: Record, scratch: Path) -> None:
    """Whenever the process or the machine dies, `path` holds the old record or the new one."""
    header = {"kind": _KIND, "format": FORMAT, **{key: getattr(record, key) for key in _HEADER}}
    if record.code:
        header["code"] = record.code
    arrays = {_SAMPLES + name: values for name, values in record.samples.items()}
    arrays |= {_PROBES + name: values for name, values in record.probes.items()}
    write_archive(path, Archive(header, record.snapshot, arrays), scratch)


def load(path: Path) -> Record:
    try:
        header, snapshot, arrays = read_archive(path, _KIND, range(1, FORMAT + 1))
        return Record(
            **{key: header[key] for key in _HEADER},
            samples={name: arrays[_SAMPLES + name] for name in header["identity"]["record"]},
            snapshot=snapshot,
            probes={
                name.removeprefix(_PROBES): values
                for name, values in arrays.items()
                if name.startswith(_PROBES)
            },
            code=header.get("code", {}),
            format=header["format"],
        )
    except (DamagedError, KeyError) as error:
        raise SimulationError(
            f"{path} is damaged, or is not a file of run_state_points ({error}). Copy it "
            "again, as a binary file, or move it away to run its point afresh."
        ) from None
