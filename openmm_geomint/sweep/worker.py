"""Gives each point a process of its own, whatever executor runs the task.

OpenMM keeps one random generator for a whole process, so points on threads would share it. And a
crash in OpenMM would take a ProcessPoolExecutor's other points down with it.
"""

import contextlib
import itertools
import os
import pickle
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator

import openmm

from openmm_geomint.sweep.job import Job, Settings
from openmm_geomint.sweep.simulate import simulate

POLL_SECONDS = 0.5
_THREAD_LIMITS = ("OPENMM_CPU_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_MOST_ERROR_BYTES = 2000


def run_in_own_process(job: Job) -> str | None:
    """The executor's task. Returns why the point is not finished, or None."""
    settings = job.settings
    if not settings.go_ahead.exists():
        return (
            f"The worker on {socket.gethostname()} cannot see {settings.directory}. Use a "
            "directory that all workers share, under the same path."
        )
    environment = os.environ | dict.fromkeys(_THREAD_LIMITS, str(settings.threads))
    environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
    command = [sys.executable, "-c", f"from {__name__} import main; main()"]
    with tempfile.TemporaryFile() as errors:
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stderr=errors, env=environment)
        assert process.stdin
        # The pipe stays open while the point runs: its end tells the process that we have died.
        with contextlib.suppress(BrokenPipeError), process.stdin:
            pickle.dump(job, process.stdin)
            process.stdin.flush()
            process.wait()
        code = process.wait()
        errors.seek(max(0, errors.tell() - _MOST_ERROR_BYTES))
        said = errors.read().decode(errors="replace").strip()
    if code < 0:
        return f"Its process was killed by signal {-code}. {said}".strip()
    return (said or f"Its process ended with code {code}.") if code else None


def main() -> None:
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    # On Windows, loading a DLL can hang while a thread waits on the standard input.
    pipe = os.dup(sys.stdin.fileno())
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), sys.stdin.fileno())
    with open(pipe, "rb", closefd=False) as parent:
        job = pickle.load(parent)

    def watch_parent() -> None:
        os.read(pipe, 1)
        stop.set()

    threading.Thread(target=watch_parent, daemon=True).start()
    try:
        if not run_job(job, stop):
            sys.exit("It was told to stop, and saved its work.")
    except (OSError, ValueError, openmm.OpenMMException) as error:
        sys.exit(str(error))


def run_job(job: Job, stop: threading.Event) -> bool:
    import filelock

    polled = -POLL_SECONDS

    def go_on(made: int | None) -> bool:
        nonlocal polled
        if time.monotonic() - polled >= POLL_SECONDS:
            polled = time.monotonic()
            if not job.settings.go_ahead.exists():
                stop.set()
            elif made is not None:
                job.scratch("progress").write_text(f"{made} {os.getpid()}")
        return not stop.is_set()

    # A process of an earlier call may still be saving this point.
    lock = filelock.FileLock(job.scratch("lock"))
    while go_on(None):
        try:
            lock.acquire(timeout=POLL_SECONDS)
        except filelock.Timeout:
            continue
        try:
            with claim_device(job.settings) as device:
                return simulate(job, device, go_on)
        finally:
            job.scratch("progress").unlink(missing_ok=True)
            lock.release()
    return False


@contextlib.contextmanager
def claim_device(settings: Settings) -> Iterator[str | None]:
    """The first free seat on this host: one on each device, then a second on each, and so on.

    A seat is a lock, so the system frees it when its process dies.
    """
    import filelock

    if not settings.devices:
        yield None
        return
    for seat, device in enumerate(itertools.cycle(settings.devices)):
        lock = filelock.FileLock(settings.work / f"{socket.gethostname()}.{seat}.seat")
        try:
            lock.acquire(timeout=0)
        except filelock.Timeout:
            continue
        try:
            yield device
        finally:
            lock.release()
        return
