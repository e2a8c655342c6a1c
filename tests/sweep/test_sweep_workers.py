"""Real processes: executors, devices, and what a death costs."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path
from types import SimpleNamespace

import filelock
import numpy as np
import openmm
import pytest
from support.contexts import find_platform
from support.marks import needs_python_force
from support.sweeps import Inline, assert_identical, langevin, run, wells

from openmm_geomint import SimulationError
from openmm_geomint.sweep import read_state_point, storage, worker

# Syncing a checkpoint at every sample makes these runs last long enough to be interrupted.
SLOWLY = {"steps": 100_000, "interval": 500, "checkpoint_seconds": 0}
ENDLESS = {"steps": 10**12, "interval": 10**4}
posix = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


def process_of(directory, name):
    path = directory / ".work" / f"{name}.progress"
    return int(wait_for(lambda: path.exists() and path.read_text().split())[1])


def process_in_mid_run(directory, name):
    path = directory / f"{name}.npz"
    wait_for(lambda: path.exists() and read_state_point(path).state.getStepCount())
    return process_of(directory, name)


def wait_until_released(directory, name):
    with filelock.FileLock(directory / ".work" / f"{name}.lock", timeout=120):
        return read_state_point(directory / f"{name}.npz")


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    options = SLOWLY | {"checkpoint_seconds": 60}
    return run([langevin("a"), langevin("b")], tmp_path_factory.mktemp("sweep"), **options)


@pytest.mark.extended
@posix
def test_a_killed_point_costs_the_others_nothing_and_resumes(tmp_path, undisturbed):
    points = [langevin("a"), langevin("b")]
    with ThreadPoolExecutor(1) as background:
        call = background.submit(run, points, tmp_path, executor=None, workers=2, **SLOWLY)
        os.kill(process_in_mid_run(tmp_path, "a"), signal.SIGKILL)
        with pytest.raises(SimulationError, match=r"1 of 2 .*\n  a: .* killed by signal 9"):
            call.result()
    assert read_state_point(tmp_path / "b.npz").finished
    assert not read_state_point(tmp_path / "a.npz").finished
    # With another seed in its file, only the checkpoint can lead to the same end.
    record = storage.load(tmp_path / "a.npz")
    storage.save(tmp_path / "a.npz", replace(record, seed=2), tmp_path / "scratch")
    options = SLOWLY | {"checkpoint_seconds": 60, "seed": None, "executor": None}
    for pair in zip(run(points, tmp_path, **options), undisturbed, strict=True):
        assert_identical(*pair)


@pytest.mark.extended
@posix
def test_dask_resumes_the_point_of_a_killed_worker(tmp_path, undisturbed):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        # With no dashboard the scheduler still serves HTTP, by default on a fixed port.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster) as client, ThreadPoolExecutor(1) as background:
        (victim,) = client.run(os.getpid).values()
        points, executor = [langevin("a"), langevin("b")], client.get_executor()
        call = background.submit(run, points, tmp_path, executor=executor, **SLOWLY)
        process_in_mid_run(tmp_path, "a")
        os.kill(victim, signal.SIGKILL)
        assert not wait_until_released(tmp_path, "a").finished
        for pair in zip(call.result(), undisturbed, strict=True):
            assert_identical(*pair)
        with pytest.raises(TypeError, match=r"client\.get_executor\(\)"):
            run(points, tmp_path, executor=client)


@pytest.mark.extended
def test_a_process_pool_gets_its_threads_and_reports_a_failure(tmp_path):
    points = [langevin("bad", parameters={"missing": 1}), langevin("good")]
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        with pytest.raises(SimulationError, match=r"1 of 2 .*\n  bad: .*missing"):
            run(points, tmp_path, executor=pool, platform="CPU", threads=2)
        assert pool.submit(abs, -1).result() == 1
    assert read_state_point(tmp_path / "good.npz").machine["properties"]["Threads"] == "2"


@pytest.mark.extended
@posix
@pytest.mark.parametrize("number", ["SIGINT", "SIGKILL"])
def test_points_save_and_stop_when_the_caller_ends(number, tmp_path):
    # No guard on __main__, and a handler that a shell may have switched off.
    (tmp_path / "script.py").write_text(
        f"import signal, sys; sys.path.insert(0, {str(Path(__file__).parents[1])!r})\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from support.sweeps import langevin, run\n"
        f"run([langevin('a'), langevin('b')], '.', executor=None, workers=1, **{ENDLESS})\n"
    )
    command = [sys.executable, "script.py"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as caller:
        try:
            process_of(tmp_path, "a")
            caller.send_signal(getattr(signal, number))
            caller.wait(120)
        finally:
            caller.kill()
    left = wait_until_released(tmp_path, "a")
    assert not left.finished and left.state.getStepCount() > 0
    assert not (tmp_path / "b.npz").exists()


@pytest.mark.extended
@posix
def test_a_point_waits_for_its_lock_and_saves_on_sigterm(tmp_path):
    (tmp_path / ".work").mkdir()
    with ThreadPoolExecutor(1) as background:
        with filelock.FileLock(tmp_path / ".work" / "a.lock"):
            call = background.submit(run, [langevin("a")], tmp_path, **ENDLESS | {"steps": 10**4})
            time.sleep(1)
            assert not (tmp_path / "a.npz").exists()
        call.result()
        call = background.submit(run, [langevin("a")], tmp_path, executor=None, **ENDLESS)
        os.kill(process_of(tmp_path, "a"), signal.SIGTERM)
        with pytest.raises(SimulationError, match="told to stop"):
            call.result()
    assert read_state_point(tmp_path / "a.npz").state.getStepCount() > 10**4


def reads_its_input(state):
    # On Windows, loading a DLL does as much, and hangs if a thread waits on a pipe there.
    assert os.path.samestat(os.fstat(0), os.stat(os.devnull))
    assert sys.stdin.read() == ""
    return 0.0, np.zeros((4, 3))


@pytest.mark.extended
@posix
@needs_python_force
def test_no_thread_of_a_worker_waits_on_its_standard_input(tmp_path):
    system = wells()
    system.addForce(openmm.PythonForce(reads_its_input))
    assert run([langevin(system=system)], tmp_path, executor=None)[0].finished


def test_a_worker_that_cannot_see_the_directory_says_so(tmp_path):
    class Elsewhere(ThreadPoolExecutor):
        def submit(self, task, job):
            (tmp_path / "out").rename(tmp_path / "moved")
            return super().submit(task, job)

    with Elsewhere() as executor, pytest.raises(SimulationError, match="all workers share"):
        run([langevin()], tmp_path / "out", executor=executor)


def test_a_broken_executor_is_reported(tmp_path):
    class Broken(ThreadPoolExecutor):
        def submit(self, *_):
            return super().submit(divmod, 1, 0)

    with Broken() as executor, pytest.raises(SimulationError, match="ZeroDivisionError"):
        run([langevin()], tmp_path, executor=executor)


def test_devices_are_filled_evenly_and_handed_on(tmp_path):
    settings = SimpleNamespace(devices=("2", "5"), work=tmp_path)
    with ExitStack() as first, ExitStack() as second, ExitStack() as rest:
        stacks = first, second, rest
        assert [s.enter_context(worker.claim_device(settings)) for s in stacks] == ["2", "5", "2"]
        second.close()
        assert rest.enter_context(worker.claim_device(settings)) == "5"


@pytest.mark.extended
@pytest.mark.opencl_only
def test_the_device_reaches_the_platform(tmp_path):
    find_platform("OpenCL")
    options = {"platform": "OpenCL", "properties": {"OpenCLPlatformIndex": "0"}}
    with pytest.raises(Exception, match=r"DeviceIndex: 97"):
        run([langevin()], tmp_path, devices=[97], executor=Inline(), **options)


@pytest.mark.slow
@pytest.mark.opencl_only
def test_an_opencl_run_resumes_exactly(tmp_path):
    find_platform("OpenCL")
    properties = {"Precision": "mixed", "OpenCLPlatformIndex": "0"}
    options = {"platform": "OpenCL", "devices": [0], "properties": properties, "executor": None}
    (whole,) = run([langevin()], tmp_path / "whole", steps=100, **options)
    run([langevin()], tmp_path, steps=30, **options)
    assert_identical(whole, run([langevin()], tmp_path, steps=100, **options)[0])
    assert whole.machine["properties"]["Precision"] == "mixed"
