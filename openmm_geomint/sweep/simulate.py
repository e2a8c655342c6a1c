"""Runs one point, from its start or from its file."""

import socket
import time
import warnings
from collections.abc import Callable

import numpy as np
import openmm

from openmm_geomint.inputs.system import Array
from openmm_geomint.observables.observer import Observer
from openmm_geomint.reporters.snapshot import Snapshot, blown_up
from openmm_geomint.sweep import storage
from openmm_geomint.sweep.job import Job, derived_seed
from openmm_geomint.sweep.probes import Prober, has_python_force
from openmm_geomint.sweep.samples import sample

_MOST_STEPS_AT_ONCE = 100


def simulate(job: Job, device: str | None, go_on: Callable[[int], bool]) -> bool:
    """Run while ``go_on(steps made)`` holds, and save. Return whether the point is finished."""
    stored = job.stored()
    if stored:
        # This process imports the model anew, and may find other code than the caller has.
        job.check_model(stored)
    if stored and stored.steps_made == stored.steps_wanted == job.settings.total:
        return True
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for category in (DeprecationWarning, ResourceWarning):
            warnings.simplefilter("ignore", category)
        run = _Run(job, device, stored, caught)
        saved = time.monotonic()
        while run.made < job.settings.total and go_on(run.made):
            if time.monotonic() - saved >= job.settings.checkpoint_seconds:
                run.save()
                saved = time.monotonic()
            run.advance()
        run.save()
    return run.made == job.settings.total


class _Run:
    def __init__(
        self,
        job: Job,
        device: str | None,
        stored: storage.Record | None,
        caught: list[warnings.WarningMessage],
    ) -> None:
        self._job = job
        self._settings = job.settings
        self._device = device
        self._caught = caught
        self._prober = Prober(job.point) if has_python_force(job.point) else None
        self._seed = stored.seed if stored else job.settings.seed
        self._warned = stored.warnings if stored else []
        self.made = stored.steps_made if stored else 0
        self._rows: dict[str, list[Array]] = {
            name: list(stored.samples[name]) if stored else [] for name in job.record
        }
        self._context = self._new_context()
        if stored:
            stored.snapshot.load_into(self._context)
        else:
            job.point.start(self._context, derived_seed(self._seed, job.name, "velocities"))
        self._observer = Observer(self._context)

    def advance(self) -> None:
        equilibration = self._settings.equilibration
        interval = self._settings.interval
        next_sample = equilibration + (max(0, self.made - equilibration) // interval + 1) * interval
        steps = min(next_sample - self.made, _MOST_STEPS_AT_ONCE)
        self._context.getIntegrator().step(steps)
        self.made += steps
        if self.made == next_sample:
            for name, value in sample(self._observer, self._job.record).items():
                if not np.isfinite(value).all():
                    raise blown_up(name, self.made)
                self._rows[name].append(value)

    def save(self) -> None:
        snapshot = Snapshot.of(self._context, whole_xml=True)
        probes = self._prober.measure(snapshot.state) if self._prober else {}
        record = storage.Record(
            self._job.name,
            self._job.identity(),
            self._seed,
            self.made,
            self._settings.total,
            list(dict.fromkeys([*self._warned, *(str(w.message) for w in self._caught)])),
            {name: np.array(rows, dtype=float) for name, rows in self._rows.items()},
            snapshot,
            probes,
            self._job.point.code_digests,
        )
        storage.save(self._job.path, record, self._job.scratch("partial"))

    def _new_context(self) -> openmm.Context:
        system, integrator = self._job.point.build()
        # Seeds depend on the step, since no checkpoint holds a Monte Carlo barostat's numbers.
        for index, user in enumerate([integrator, *system.getForces()]):
            if hasattr(user, "setRandomNumberSeed"):
                use = f"noise {index} {self.made}"
                user.setRandomNumberSeed(derived_seed(self._seed, self._job.name, use))
        properties = dict(self._settings.properties)
        if self._device is not None:
            properties["DeviceIndex"] = self._device
        if self._settings.platform == "CPU":
            properties["Threads"] = str(self._settings.threads)
        return openmm.Context(system, integrator, _platform(self._settings.platform), properties)


def _platform(name: str) -> openmm.Platform:
    count = openmm.Platform.getNumPlatforms()
    present = [openmm.Platform.getPlatform(index).getName() for index in range(count)]
    if name not in present:
        raise ValueError(
            f"{socket.gethostname()} has no platform {name!r}. It has {', '.join(present)}."
        )
    return openmm.Platform.getPlatformByName(name)
