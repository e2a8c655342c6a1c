"""Hands the unfinished points to an executor, and waits for them."""

import contextlib
import os
import secrets
from collections.abc import Iterable, Mapping
from concurrent import futures
from pathlib import Path

from openmm import unit

from openmm_geomint.errors import SimulationError, warn
from openmm_geomint.extras import require
from openmm_geomint.inputs.quantities import Quantity, count, number
from openmm_geomint.sweep import arguments
from openmm_geomint.sweep.arguments import MOST
from openmm_geomint.sweep.job import Job, Settings
from openmm_geomint.sweep.points import StatePoint
from openmm_geomint.sweep.probes import has_python_force
from openmm_geomint.sweep.results import PointResult, result_of
from openmm_geomint.sweep.worker import POLL_SECONDS, run_in_own_process

_MOST_LISTED = 10


def run_state_points(
    points: Iterable[StatePoint],
    directory: str | os.PathLike[str],
    *,
    steps: int,
    platform: str,
    equilibration: int = 0,
    interval: int = 100,
    record: Iterable[str] = (),
    seed: int | None = None,
    executor: futures.Executor | None = None,
    workers: int | None = None,
    threads: int = 1,
    devices: Iterable[int] | None = None,
    properties: Mapping[str, str] | None = None,
    checkpoint_seconds: Quantity = 60,
    progress: bool = True,
) -> list[PointResult]:
    """Run each point in a process of its own, and return the results in the points' order.

    Called again, it reads the finished points and resumes the others. It refuses, with a
    ValueError, files that were made with other points or settings. If points fail, the others run
    to their end, and then it raises SimulationError.

    Parameters
    ----------
    points
        The StatePoints.
    directory
        Gets one file for each point. Every worker must see it under the same path.
    steps
        Steps to sample over, after `equilibration`. A later call may ask for more.
    platform
        The name of an OpenMM platform.
    equilibration
        Steps to make first.
    interval
        Steps between samples.
    record
        What to sample besides time, energies, temperature and volume: "pressure",
        "pressure_tensor", "box", "positions", "velocities", "conserved_energy", "log_weight", or
        a force group's energy, as in "potential_energy_2".
    seed
        With a point's name, it sets that point's velocities and noise. By default it is random.
    executor
        Any Executor, such as Dask's ``client.get_executor()``. It is left running.
    workers
        Without an executor, how many points run at once. By default, one for each of `devices`,
        or as many as fill the cores on the CPU and Reference platforms.
    threads
        CPU threads for each point.
    devices
        The GPUs of each host, by index. A point takes the first free one, or shares one.
    properties
        Of the platform, such as ``{"Precision": "mixed"}``.
    checkpoint_seconds
        Wall time between a point's checkpoints.
    progress
        Whether to show a bar.
    """
    for module in ("filelock", "tqdm"):
        require(module, "sweep")
    settings = Settings(
        directory=Path(directory).expanduser().absolute(),
        steps=count("steps", steps, MOST),
        equilibration=count("equilibration", equilibration, MOST, least=0),
        interval=count("interval", interval, MOST),
        seed=secrets.randbits(48) if seed is None else count("seed", seed, 2**128, least=0),
        seed_given=seed is not None,
        platform=platform,
        properties=arguments.platform_properties(platform, properties),
        devices=arguments.device_indices(platform, devices),
        threads=count("threads", threads, 4096),
        checkpoint_seconds=number("checkpoint_seconds", checkpoint_seconds, unit.second),
        token=secrets.token_hex(8),
    )
    if settings.checkpoint_seconds < 0:
        raise ValueError(f"checkpoint_seconds cannot be negative, but got {checkpoint_seconds}.")
    workers = arguments.worker_count(executor, workers, settings)
    jobs = arguments.make_jobs(points, record, settings)
    made, unfinished = _survey(jobs)
    if unfinished:
        with contextlib.ExitStack() as stack:
            if executor is None:
                # Each thread only waits for its point's process.
                executor = stack.enter_context(futures.ThreadPoolExecutor(workers))
            failures = _run(unfinished, executor, made, progress)
        if failures:
            raise SimulationError(
                f"{len(failures)} of {len(jobs)} points did not finish. What was done is saved in "
                f"{settings.directory}, and the same call resumes it.{_listed(failures)}"
            )
    results = [_result(job) for job in jobs]
    for result in results:
        for message in result.warnings:
            warn(f"{result.name}: {message}", RuntimeWarning)
    return results


def _survey(jobs: list[Job]) -> tuple[dict[str, int], list[Job]]:
    """The steps that each point has made, and the points that need a worker."""
    made = {}
    unfinished = []
    stale = []
    unproven = []
    for job in jobs:
        try:
            if stored := job.stored():
                job.check_model(stored)
        except ValueError as error:
            stale.append(str(error))
            continue
        made[job.name] = stored.steps_made if stored else 0
        if not (stored and stored.steps_made == stored.steps_wanted == job.settings.total):
            unfinished.append(job)
        if stored and not stored.probes and has_python_force(job.point):
            unproven.append(job.name)
    if stale:
        raise ValueError(
            f"{jobs[0].settings.directory} holds other runs under these points' names. Use another "
            f"directory, or move these files away to run their points afresh.{_listed(stale)}"
        )
    if unproven:
        warn(
            "These points were stored by an earlier release, without their PythonForce's values, "
            "so a small change in it would go unseen. "
            f"If its code has changed since, move their files away.{_listed(unproven)}",
            RuntimeWarning,
        )
    return made, unfinished


def _run(
    jobs: list[Job], executor: futures.Executor, made: dict[str, int], show: bool
) -> list[str]:
    from tqdm.auto import tqdm

    settings = jobs[0].settings
    settings.work.mkdir(parents=True, exist_ok=True)
    pending: dict[futures.Future[str | None], Job] = {}
    failures = []
    finished = len(made) - len(jobs)
    bar = tqdm(
        total=len(made) * settings.total,
        initial=sum(made.values()),
        unit="step",
        unit_scale=True,
        smoothing=0.05,
        disable=not show,
    )
    try:
        settings.go_ahead.touch()
        for job in jobs:
            pending[executor.submit(run_in_own_process, job)] = job
        while pending:
            for future in futures.wait(pending, POLL_SECONDS).done:
                job = pending.pop(future)
                if problem := _problem(future):
                    failures.append(f"{job.name}: {problem}")
                    if show:
                        bar.write(failures[-1], file=bar.fp)
                else:
                    made[job.name] = settings.total
                    finished += 1
            if show:
                made |= _progress(settings, {job.name for job in pending.values()})
                bar.set_description(f"{finished}/{len(made)} points", refresh=False)
                bar.update(max(0, sum(made.values()) - bar.n))
    finally:
        for future in pending:
            future.cancel()
        settings.go_ahead.unlink(missing_ok=True)
        bar.close()
    return sorted(failures)


def _problem(future: futures.Future[str | None]) -> str | None:
    try:
        return future.result()
    except Exception as error:
        return f"The executor failed with {type(error).__name__}. {error}"


def _progress(settings: Settings, names: set[str]) -> dict[str, int]:
    made = {}
    for path in settings.work.glob("*.progress"):
        # The worker may be writing or removing it.
        with contextlib.suppress(OSError, ValueError, IndexError):
            if path.stem in names:
                made[path.stem] = min(int(path.read_text().split()[0]), settings.total)
    return made


def _result(job: Job) -> PointResult:
    stored = job.stored()
    if stored is None or stored.steps_made != job.settings.total:
        raise SimulationError(
            f"{job.path} is not as its worker left it. Either something else writes there, or "
            "the shared file system lags. The same call resumes the run."
        )
    return result_of(stored)


def _listed(lines: list[str]) -> str:
    more = [f"and {len(lines) - _MOST_LISTED} more"] if len(lines) > _MOST_LISTED else []
    return "".join(f"\n  {line}" for line in [*lines[:_MOST_LISTED], *more])
