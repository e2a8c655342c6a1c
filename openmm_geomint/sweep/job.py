"""One point with its settings: all that a worker is sent."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from openmm_geomint.sweep import probes, storage
from openmm_geomint.sweep.points import StatePoint

WORK = ".work"


@dataclass(frozen=True)
class Settings:
    directory: Path
    steps: int
    equilibration: int
    interval: int
    seed: int
    seed_given: bool
    platform: str
    properties: dict[str, str]
    devices: tuple[str, ...]
    threads: int
    checkpoint_seconds: float
    token: str
    """New in each call, so that an executor that caches by arguments runs the task again."""

    @property
    def total(self) -> int:
        return self.equilibration + self.steps

    @property
    def work(self) -> Path:
        return self.directory / WORK

    @property
    def go_ahead(self) -> Path:
        """Exists while the call lasts. Removing it stops workers that no executor can reach."""
        return self.work / f"{self.token}.run"


@dataclass(frozen=True)
class Job:
    name: str
    point: StatePoint
    record: list[str]
    settings: Settings

    @property
    def path(self) -> Path:
        return self.settings.directory / f"{self.name}.npz"

    def scratch(self, suffix: str) -> Path:
        return self.settings.work / f"{self.name}.{suffix}"

    def identity(self) -> dict[str, Any]:
        keys = ("equilibration", "interval", "platform", "properties")
        settings = {key: getattr(self.settings, key) for key in keys}
        return {**self.point.identity(), **settings, "record": self.record}

    def stored(self) -> storage.Record | None:
        """What an earlier run left. Raises ValueError unless that run was this one."""
        try:
            record = storage.load(self.path)
        except FileNotFoundError:
            return None
        changed = [key for key, now in self.identity().items() if record.identity.get(key) != now]
        if self.point.ours and "integrator" in changed and self._made_earlier(record):
            changed.remove("integrator")
        # A new comment changes only the source, and a new release of ours only the program.
        code = self.point.code_digests
        if record.code and all(code.get(key) != then for key, then in record.code.items()):
            changed.append("code in the integrator's own classes")
        if record.name != self.name:
            changed.append("name")
        if self.settings.seed_given and record.seed != self.settings.seed:
            changed.append("seed")
        if record.steps_made > self.settings.total:
            changed.append("steps (they can grow, but not shrink)")
        if changed:
            raise ValueError(f"{self.path.name} was made with different {', '.join(changed)}")
        return record

    def check_model(self, record: storage.Record) -> None:
        """Raises ValueError if the same inputs no longer give the record's forces or pressure."""
        if self.point.felt_jumps_in(record.snapshot.state):
            raise ValueError(
                f"{self.path.name} is from an earlier release, whose barostat felt the jump at "
                "this System's cutoff and so gave another density. read_state_point still reads it"
            )
        if not probes.is_same_model(self.point, record):
            raise ValueError(
                f"{self.path.name} was made with a different model: its PythonForce now gives "
                "other energies or forces for the same positions"
            )

    def _made_earlier(self, record: storage.Record) -> bool:
        """Whether an earlier release would have stored this for the same integrator."""
        if record.format == 1:
            return self.point.made(record.snapshot.state, record.steps_made)
        return record.identity["integrator"] in self.point.earlier_digests(record.format)


def derived_seed(seed: int, name: str, use: str) -> int:
    """From 1 to 2^31 - 1: OpenMM takes a C int, and reads 0 as a request for a random seed."""
    digest = hashlib.sha256(f"{seed} {name} {use}".encode()).digest()
    return int.from_bytes(digest[:8], "little") % (2**31 - 1) + 1
