"""Checks the arguments of run_state_points, before any process starts."""

import os
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor

from openmm_geomint.box.reading import is_gpu
from openmm_geomint.inputs.quantities import count
from openmm_geomint.sweep import samples
from openmm_geomint.sweep.job import Job, Settings
from openmm_geomint.sweep.points import StatePoint

MOST = 2**62


def make_jobs(points: Iterable[StatePoint], record: Iterable[str], settings: Settings) -> list[Job]:
    if settings.steps % settings.interval:
        raise ValueError(
            f"steps ({settings.steps}) must be a multiple of interval ({settings.interval})."
        )
    if not isinstance(points, Iterable):
        raise TypeError(f"points must be a list of StatePoints, but got {points!r:.80}.")
    extra = [record] if isinstance(record, str) else list(record)
    jobs: dict[str, Job] = {}
    for index, point in enumerate(points):
        if not isinstance(point, StatePoint):
            raise TypeError(f"points must hold StatePoints, but item {index} is {point!r:.80}.")
        name = point.name or f"point-{index:03}"
        # macOS and Windows ignore case in file names.
        if name.lower() in jobs:
            raise ValueError(f"Two points are named {name!r}, case aside. Give each its own name.")
        jobs[name.lower()] = Job(name, point, samples.chosen(point, extra), settings)
    return list(jobs.values())


def platform_properties(platform: str, properties: Mapping[str, str] | None) -> dict[str, str]:
    if not isinstance(platform, str):
        raise TypeError(f'platform must be a name, such as "CUDA", but got {platform!r:.80}.')
    checked = dict(properties or {})
    for key, value in checked.items():
        if not (isinstance(key, str) and isinstance(value, str)):
            raise TypeError(f"properties must map text to text, but got {key!r}: {value!r}.")
        for ending, keyword in (("DeviceIndex", "devices"), ("Threads", "threads")):
            if key.endswith(ending):
                raise ValueError(f"Give {keyword}=, not the property {key}.")
    return checked


def device_indices(platform: str, devices: Iterable[int] | None) -> tuple[str, ...]:
    if devices is None:
        return ()
    if not is_gpu(platform):
        raise ValueError(f"The {platform} platform has no devices. Use workers and threads.")
    if isinstance(devices, str) or not isinstance(devices, Iterable):
        raise TypeError(f"devices must be a list of indices, such as [0, 1], but got {devices!r}.")
    indices = tuple(str(count("A device's index", index, MOST, least=0)) for index in devices)
    if not indices:
        raise ValueError("devices is empty. List at least one, or leave it out.")
    return indices


def worker_count(executor: Executor | None, workers: int | None, settings: Settings) -> int:
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, but got a {type(executor).__name__}. "
            "For Dask, pass client.get_executor()."
        )
    if workers is not None:
        if executor is not None:
            raise ValueError("An executor has its own number of workers. Leave workers out.")
        return count("workers", workers, MOST)
    if is_gpu(settings.platform):
        return max(1, len(settings.devices))
    # A batch system may allow fewer cores than the machine has.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, (cores or 1) // settings.threads)
