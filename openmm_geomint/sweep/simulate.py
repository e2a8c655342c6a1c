"""Runs one point, from its start or from its file."""

import math
import socket
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import openmm

from openmm_geomint.errors import SimulationError, warn
from openmm_geomint.inputs.quantities import plain
from openmm_geomint.inputs.system import Array
from openmm_geomint.observables.observer import Observer
from openmm_geomint.sweep import storage
from openmm_geomint.sweep.job import Job, derived_seed
from openmm_geomint.sweep.samples import sample

_MOST_STEPS_AT_ONCE = 100


def simulate(job: Job, device: str | None, go_on: Callable[[int], bool]) -> bool:
    """Run while ``go_on(steps made)`` holds, and save. Return whether the point is finished."""
    stored = job.stored()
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
        self._job, self._settings, self._device, self._caught = job, job.settings, device, caught
        self._seed = stored.seed if stored else job.settings.seed
        self._warned = stored.warnings if stored else []
        self.made = stored.steps_made if stored else 0
        self._rows: dict[str, list[Array]] = {
            name: list(stored.samples[name]) if stored else [] for name in job.record
        }
        self._context = self._new_context()
        if stored:
            self._resume(stored)
        else:
            job.point.start(self._context, derived_seed(self._seed, job.name, "velocities"))
        self._observer = Observer(self._context)

    def advance(self) -> None:
        equilibration, interval = self._settings.equilibration, self._settings.interval
        next_sample = equilibration + (max(0, self.made - equilibration) // interval + 1) * interval
        steps = min(next_sample - self.made, _MOST_STEPS_AT_ONCE)
        self._context.getIntegrator().step(steps)
        self.made += steps
        if self.made == next_sample:
            for name, value in sample(self._observer, self._job.record).items():
                self._require_finite(name, value)
                self._rows[name].append(value)

    def save(self) -> None:
        state = self._context.getState(
            positions=True, velocities=True, parameters=True, integratorParameters=True
        )
        self._require_finite("positions", plain(state.getPositions(asNumpy=True)))
        self._require_finite("velocities", plain(state.getVelocities(asNumpy=True)))
        record = storage.Record(
            self._job.name,
            self._job.identity(),
            self._seed,
            self.made,
            self._settings.total,
            self._machine(),
            list(dict.fromkeys([*self._warned, *(str(w.message) for w in self._caught)])),
            {name: np.array(rows, dtype=float) for name, rows in self._rows.items()},
            openmm.XmlSerializer.serialize(state),
            self._context.createCheckpoint(),
        )
        storage.save(self._job.path, record, self._job.scratch("partial"))

    def _new_context(self) -> openmm.Context:
        system, integrator = self._job.point.build()
        # Seeds depend on the step, so that a restart from a State does not replay the noise.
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

    def _resume(self, stored: storage.Record) -> None:
        then, now = _checkpoint_layout(stored.machine), _checkpoint_layout(self._machine())
        if then == now:
            self._context.loadCheckpoint(stored.checkpoint)
            return
        self._context.setState(openmm.XmlSerializer.deserialize(stored.state))
        warn(
            f"The checkpoint of step {self.made} is from another OpenMM version, device or number "
            "of threads, so the run went on from its State, with new random numbers.",
        )

    def _machine(self) -> dict[str, Any]:
        context, platform = self._context, self._context.getPlatform()
        names = platform.getPropertyNames()
        return {
            "host": socket.gethostname(),
            "platform": platform.getName(),
            "properties": {name: platform.getPropertyValue(context, name) for name in names},
            "openmm": openmm.version.version,
        }

    def _require_finite(self, name: str, values: Array) -> None:
        if not math.isfinite(values.sum()):
            raise SimulationError(
                f"The run blew up: {name} not finite at step {self.made}. Minimise the starting "
                "positions, or shorten the time step."
            )


def _checkpoint_layout(machine: dict[str, Any]) -> list[object]:
    """OpenMM may misread a checkpoint, in silence, if any of these differ."""
    properties = machine["properties"]
    return [machine["openmm"], *(properties.get(key) for key in ("DeviceName", "Threads"))]


def _platform(name: str) -> openmm.Platform:
    count = openmm.Platform.getNumPlatforms()
    present = [openmm.Platform.getPlatform(index).getName() for index in range(count)]
    if name not in present:
        raise ValueError(
            f"{socket.gethostname()} has no platform {name!r}. It has {', '.join(present)}."
        )
    return openmm.Platform.getPlatformByName(name)
