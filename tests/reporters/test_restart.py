"""However a job ends, the next one leaves the very bytes of an unbroken run."""

import gc
import io
import json
import os
import shutil
import signal
import weakref
from pathlib import Path

import mdtraj
import numpy as np
import openmm
import pytest
from openmm import app
from support.contexts import find_platform, positions, velocities, volume
from support.guests import around
from support.jobs import (
    FILES,
    HALF,
    MODEL,
    disk_full_at,
    folder_contents,
    frames,
    job,
    mtk,
    reporters,
    steps_of,
    without_date,
)
from support.signals import handled, signalled

import openmm_geomint as g
from openmm_geomint import LangevinPistonIntegrator, SimulationError
from openmm_geomint.reporters import LogReporter, Restart
from openmm_geomint.reporters.archive import read_archive, write_archive

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*cutoff"),
    pytest.mark.filterwarnings("error:.*(missing|cut short)"),
]
CHECKPOINT = "run.restart"
FIXTURE = Path(__file__).parents[1] / "fixtures" / "restart-1"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def begin(make=reporters, files=FILES, interval=50, place=0, **options):
    """The manual's recipe, up to the first step."""
    simulation = job(**options)
    restart = Restart(CHECKPOINT, interval, files=files)
    simulation.reporters = make(restart.resume(simulation))
    simulation.reporters.insert(place, restart)
    return simulation, restart


def run_to(step, *arguments, **options):
    simulation, _ = begin(*arguments, **options)
    simulation.step(step - simulation.currentStep)
    simulation.reporters.clear()
    return simulation


def assert_as_unbroken(step, make=reporters, files=FILES, **options):
    found = {name: without_date(name) for name in files}
    os.makedirs("whole", exist_ok=True)
    os.chdir("whole")
    simulation = job(**options)
    simulation.reporters = make(False)
    simulation.step(step)
    simulation.reporters.clear()
    for name in files:
        assert found[name] == without_date(name), name
    os.chdir("..")


def saved_step():
    simulation = job()
    assert Restart(CHECKPOINT, 1).resume(simulation)
    return simulation.currentStep


@pytest.mark.extended
def test_a_chain_of_jobs_at_constant_pressure():
    for end in (70, 100, 145, 260):
        run_to(end, interval=45, build=mtk)
    # Other calls to step would round otherwise, so the unbroken run has the same stops.
    assert_as_unbroken(260, lambda _: [*reporters(), Restart(CHECKPOINT, 45)], build=mtk)


@pytest.mark.parametrize("place", [0, 2, 5])
def test_a_chain_of_jobs_wherever_it_stands_in_the_list(place):
    for end in (70, 100, 145, 160):
        run_to(end, place=place)
    assert saved_step() == 150
    assert_as_unbroken(160)


@pytest.mark.parametrize("wrapped", [0, 1, 2])
def test_it_follows_the_reports_of_wrapped_and_of_unwrapped_atoms(wrapped):
    """A Simulation makes these in two groups, and puts all others with the larger one."""
    names = ["0.dcd", "1.dcd", "2.dcd"]

    def make(append):
        found = [app.DCDReporter(name, 10, append, i < wrapped) for i, name in enumerate(names)]
        return [*found, LogReporter("log.csv", 10, append=append, pressure=False)]

    files = [*names, "log.csv"]
    for end in (20, 40):
        run_to(end, make, files, interval=20)
    assert_as_unbroken(40, make, files)
    assert not list(Path().glob("*.tail"))


def langevin_piston(system):
    integrator = LangevinPistonIntegrator(system, 170, 500, 0.004)
    integrator.setRandomNumberSeed(1)
    return integrator


def stock_langevin(_):
    integrator = openmm.LangevinMiddleIntegrator(170, 5, 0.004)
    integrator.setRandomNumberSeed(1)
    return integrator


def with_barostat(system):
    integrator = around(system, barostat=500, temperature=170)
    integrator.setRandomNumberSeed(1)
    return integrator


noisy = pytest.mark.parametrize(
    "build",
    [
        stock_langevin,
        pytest.param(langevin_piston, marks=pytest.mark.extended),
        pytest.param(with_barostat, marks=pytest.mark.extended),
    ],
)


@noisy
def test_the_noise_goes_on(build):
    for end in (70, 120):
        run_to(end, build=build)
    assert_as_unbroken(120, build=build)


def test_what_is_cut_is_kept():
    run_to(90)
    before = folder_contents()
    simulation, _ = begin()
    after = folder_contents()
    assert simulation.currentStep == 50
    assert steps_of("log.csv") == [20, 40]
    for name in FILES:
        # A DCD file's header counts its frames.
        start = 24 if name.endswith(".dcd") else 0
        assert (after[name] + after[f"{name}.1.tail"])[start:] == before[name][start:]


def test_a_misnamed_checkpoint_costs_a_finished_run_nothing():
    run_to(100)
    before = folder_contents()
    simulation = job()
    with pytest.warns(UserWarning, match=r"no .*typo\.restart.*x\.dcd\.1\.bak"):
        assert not Restart("typo.restart", 50, files=FILES).resume(simulation)
    simulation.reporters = reporters()
    simulation.step(20)
    assert all(Path(f"{name}.1.bak").read_bytes() == before[name] for name in FILES)


def test_a_job_that_forgets_to_resume_keeps_the_earlier_checkpoint():
    run_to(100)
    before = Path(CHECKPOINT).read_bytes()
    simulation = job()
    simulation.reporters = [Restart(CHECKPOINT, 10)]
    with pytest.warns(UserWarning, match="kept as"):
        simulation.step(30)
    assert [path.read_bytes() for path in Path().glob("*.bak")] == [before]


def test_files_that_were_still_empty_at_the_checkpoint_get_their_headers():
    for end in (25, 60):
        run_to(end, interval=15)
    assert_as_unbroken(60)


def test_a_subset_that_began_late_and_changed_its_interval():
    files = ["x.dcd", "x.xtc"]

    def protocol(end):
        simulation = job()
        restart = Restart(CHECKPOINT, 35, files=files)
        restart.resume(simulation)
        for first, last, interval in ((0, 40, None), (40, 100, 20), (100, 150, 5)):
            if first <= simulation.currentStep < min(last, end):
                simulation.reporters = [restart]
                for name in files if interval else []:
                    reporter = FILES[name](name, interval, append=True, atomSubset=HALF)
                    simulation.reporters.append(reporter)
                simulation.step(min(last, end) - simulation.currentStep)

    for end in (65, 103, 120, 150):
        protocol(end)
    found = {name: without_date(name) for name in files}
    os.mkdir("whole")
    os.chdir("whole")
    protocol(150)
    assert found == {name: without_date(name) for name in files}
    assert [frames(name) for name in files] == [3 + 10] * 2


class Notes:
    """A user's own reporter, in OpenMM's earlier form, which never flushes."""

    def __init__(self, file):
        self.write = file.write

    def describeNextReport(self, simulation):
        return 10 - simulation.currentStep % 10, True, False, False, False

    def report(self, simulation, state):
        self.write(f"{simulation.currentStep} Å {state.getPositions()[0].x}\n")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_any_text_file_even_if_it_is_never_flushed(encoding):
    for end in (70, 130):
        simulation = job()
        restart = Restart(CHECKPOINT, 50, files="notes.txt")
        restart.resume(simulation)
        with open("notes.txt", "a", encoding=encoding) as file:
            simulation.reporters = [restart, Notes(file)]
            simulation.step(end - simulation.currentStep)
    lines = Path("notes.txt").read_text(encoding).splitlines()
    assert [int(line.split()[0]) for line in lines] == list(range(10, 131, 10))


@pytest.mark.filterwarnings("ignore:Casting")
def test_a_new_trajectory_for_each_job():
    for number, end in enumerate((70, 90, 130, 160)):
        parts = [f"part{k}.dcd" for k in range(number + 1)]
        run_to(end, lambda _, name=parts[-1]: [mdtraj.reporters.DCDReporter(name, 10)], parts)
    assert [frames(name) for name in ("part0.dcd", "part2.dcd", "part3.dcd")] == [5, 5, 6]
    assert Path("part1.dcd").read_bytes() == b""


def test_a_file_that_the_script_forgot_to_list_gets_each_frame_once_too():
    for end in (90, 130):
        run_to(end, files=[])
    assert_as_unbroken(130)


def test_a_copy_of_the_checkpoint_starts_a_branch_and_leaves_the_first_runs_files():
    run_to(90)
    before = folder_contents()
    shutil.copy(CHECKPOINT, "branch.restart")
    simulation = job()
    restart = Restart("branch.restart", 50, files=[f"branch-{name}" for name in FILES])
    simulation.reporters = [*reporters(restart.resume(simulation), "branch-"), restart]
    simulation.step(50)
    assert steps_of("branch-data.csv") == [60, 80, 100]
    assert before.items() <= folder_contents().items()


def test_a_run_goes_on_in_a_copy_of_its_folder():
    os.mkdir("first")
    os.chdir("first")
    run_to(90)
    before = folder_contents()
    os.chdir(shutil.copytree(".", "../second"))
    run_to(120)
    assert_as_unbroken(120)
    os.chdir("../first")
    assert folder_contents() == before


def test_it_takes_over_from_a_plain_checkpoint():
    simulation = job()
    simulation.reporters = reporters()
    simulation.step(40)
    simulation.saveCheckpoint(CHECKPOINT)
    plain = Path(CHECKPOINT).read_bytes()
    simulation.step(30)
    with pytest.warns(UserWarning, match="kept as"):
        run_to(45)
    run_to(120)
    assert_as_unbroken(120)
    assert Path(f"{CHECKPOINT}.1.bak").read_bytes() == plain


CHANGES = {
    "it is missing": lambda path: path.unlink(),
    r"it has 300 bytes, and had \d+": lambda path: os.truncate(path, 300),
    "its contents have changed": lambda path: path.write_bytes(
        path.read_bytes()[:300] + b"\n" + path.read_bytes()[300:]
    ),
}


@pytest.mark.parametrize("message", CHANGES)
def test_a_file_that_has_changed_is_refused_and_nothing_is_touched(message):
    run_to(90)
    before = folder_contents()
    for name in ("log.csv", "x.dcd", "x.xtc"):
        CHANGES[message](Path(name))
        changed = folder_contents()
        simulation = job()
        with pytest.raises(ValueError, match=f"{name} is not as it was .*: {message}"):
            Restart(CHECKPOINT, 50, files=FILES).resume(simulation)
        assert simulation.currentStep == 0
        assert folder_contents() == changed
        Path(name).write_bytes(before[name])


@pytest.mark.parametrize("elsewhere", [False, True])
def test_a_checkpoint_of_another_integrator_leaves_the_files(elsewhere):
    run_to(90)
    if elsewhere:
        as_if_from_another_gpu()
    before = folder_contents()
    with pytest.raises(SimulationError):
        begin(build=langevin_piston)
    assert folder_contents() == before


def test_a_damaged_checkpoint_is_refused_and_not_taken_for_a_missing_one():
    run_to(90)
    whole = Path(CHECKPOINT).read_bytes()
    simulation = job()
    middle = len(whole) // 2
    flipped = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]
    for data in (b"", whole[:middle], flipped, whole.replace(b"\n", b"\r\n"), b"<State/>"):
        Path(CHECKPOINT).write_bytes(data)
        before = folder_contents()
        with pytest.raises(SimulationError, match="is damaged, or is not a checkpoint"):
            Restart(CHECKPOINT, 50, files=FILES).resume(simulation)
        assert folder_contents() == before


def test_a_later_format_is_refused():
    header = json.dumps({"kind": "openmm_geomint restart", "format": 99}).encode()
    with open(CHECKPOINT, "wb") as file:
        np.savez(file, header=np.frombuffer(header, np.uint8))
    with pytest.raises(SimulationError, match=r"format version 99.*Upgrade"):
        begin()


@pytest.mark.filterwarnings("ignore:.*went on from its State")
def test_format_1_resumes():
    """The files are those of run_to(90, dcd_and_xtc, files)."""
    shutil.copytree(FIXTURE, ".", dirs_exist_ok=True)
    simulation, _ = begin(dcd_and_xtc, ["x.dcd", "x.xtc"])
    assert simulation.currentStep == 50
    assert frames("x.dcd") == frames("x.xtc") == 2
    simulation.step(10)
    with mdtraj.open("x.dcd") as found, mdtraj.open(str(FIXTURE / "x.dcd")) as stored:
        np.testing.assert_allclose(found.read()[0], stored.read()[0][:3], atol=1e-4)


def dcd_and_xtc(append):
    return [app.DCDReporter("x.dcd", 20, append), app.XTCReporter("x.xtc", 20, append)]


def test_a_run_that_blows_up_keeps_its_checkpoint_and_can_go_back_to_it():
    simulation, restart = begin()
    simulation.step(70)
    simulation.context.setVelocities(np.full((32, 3), np.nan))
    with pytest.raises(SimulationError, match="blew up"):
        restart.save(simulation)
    with pytest.raises(ValueError, match="Call resume before"):
        restart.resume(simulation)
    simulation.reporters.clear()
    simulation.reporters += [restart, *reporters(restart.resume(simulation))]
    simulation.step(70)
    assert_as_unbroken(120)


def light_reporters(append):
    return [
        app.DCDReporter("x.dcd", 2, append),
        FILES["data.csv"]("data.csv", 2, append),
        app.XTCReporter("x.xtc", 2, append, enforcePeriodicBox=False),
    ]


@pytest.mark.extended
@pytest.mark.parametrize("stops", [True, False])
def test_a_signal_handler_may_save_at_any_line(stops):
    """It then stops the job, or lets it run on until it is killed."""
    files = ["x.dcd", "data.csv", "x.xtc"]
    options = {"make": light_reporters, "files": files}
    steps = set()
    for line in range(0, 1500, 7):
        os.mkdir(f"{line}")
        os.chdir(f"{line}")
        simulation, restart = begin(interval=10, **options)

        def handler(simulation=simulation, restart=restart):
            restart.save(simulation)
            steps.add(simulation.currentStep)
            if stops:
                raise KeyboardInterrupt

        with handled(signal.SIGTERM, handler):
            if not signalled(lambda simulation=simulation: simulation.step(3), line):
                break
        run_to(4, interval=10, **options)
        assert_as_unbroken(4, **options)
        os.chdir("..")
    assert steps >= {0, 2}


@pytest.mark.extended
@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
@pytest.mark.filterwarnings("ignore:.*(starts anew|use of fork)")
def test_a_kill_at_any_line_of_a_resume_a_report_or_a_save():
    files = ["x.dcd", "data.csv", "x.xtc", "v.dcd"]
    options = {"files": files}
    options["make"] = lambda append: [
        *light_reporters(append),
        FILES["v.dcd"]("v.dcd", 2, append=append),
    ]
    for line in np.random.default_rng(1).integers(0, 2500, 60):
        if not (child := os.fork()):
            try:
                signalled(lambda: run_to(300, interval=3, **options), line, signal.SIGKILL)
            finally:
                os._exit(1)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
    assert 30 < saved_step() < 300
    run_to(300, **options)
    assert_as_unbroken(300, **options)


def test_a_save_makes_the_reports_that_its_step_still_owes():
    """A handler runs as soon as the integrator's call has ended, which is before the reports."""
    simulation, restart = begin()
    step = simulation.integrator.step

    def step_and_save(steps):
        step(steps)
        if simulation.currentStep == 20:
            restart.save(simulation)

    simulation.integrator.step = step_and_save
    simulation.step(40)
    assert steps_of("data.csv") == [20, 40]
    run_to(60)
    assert_as_unbroken(60)


def test_another_reporter_may_save_and_stop_the_job():
    simulation, restart = begin()

    class TimeLimit:
        def describeNextReport(self, simulation):
            return {"steps": 40 - simulation.currentStep, "periodic": None, "include": []}

        def report(self, simulation, state):
            restart.save(simulation)
            raise SystemExit

    simulation.reporters.insert(0, TimeLimit())
    with pytest.raises(SystemExit):
        simulation.step(100)
    assert saved_step() == 40
    run_to(60)
    assert_as_unbroken(60)


def test_a_full_disk_leaves_the_last_checkpoint_whole():
    simulation, restart = begin()
    simulation.step(60)
    before = Path(CHECKPOINT).read_bytes()
    with disk_full_at(len(before) // 2), pytest.raises(OSError, match="too large"):
        simulation.step(60)
    assert folder_contents().keys() == {CHECKPOINT, *FILES}
    assert Path(CHECKPOINT).read_bytes() == before
    restart.save(simulation)
    assert saved_step() == 100
    run_to(120)
    assert_as_unbroken(120)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("name", FILES)
def test_no_checkpoint_records_a_frame_that_a_full_disk_has_torn(name):
    def make(append):
        return [FILES[name](name, 2, append=append)]

    simulation, restart = begin(make, [name], interval=10)
    simulation.step(18)
    with disk_full_at(os.path.getsize(name) + 20), pytest.raises(OSError, match=r"large|full"):
        simulation.step(2)
    with pytest.raises(SimulationError, match="report of step 20 failed"):
        restart.save(simulation)
    simulation.reporters.clear()
    run_to(30, make, [name], interval=10)
    assert_as_unbroken(30, make, [name])


def as_if_from_another_gpu():
    archive = read_archive(Path(CHECKPOINT), "openmm_geomint restart", [1])
    archive.snapshot.machine["properties"]["DeviceName"] = "Another model"
    archive.snapshot.checkpoint = b"unreadable"
    write_archive(Path(CHECKPOINT), archive, Path("scratch"))


def stock_nose_hoover(_):
    return openmm.NoseHooverIntegrator(170, 10, 0.004)


def around_nose_hoover(system):
    return g.with_barostat(system, stock_nose_hoover(system), g.MTKBarostat(500))


@pytest.mark.extended
@pytest.mark.parametrize("build", [mtk, stock_nose_hoover, around_nose_hoover])
def test_on_another_device_a_run_goes_on_from_its_state(build):
    expected = run_to(110, interval=60, build=build)
    as_if_from_another_gpu()
    with pytest.warns(UserWarning, match="step 60 .* went on from its State"):
        simulation = run_to(110, interval=60, build=build)
    np.testing.assert_allclose(positions(simulation.context), positions(expected.context), 0, 1e-9)
    assert steps_of("log.csv") == [20, 40, 60, 80, 100]


@pytest.mark.extended
@pytest.mark.filterwarnings("error:.*went on from its State")
@pytest.mark.device
def test_on_the_same_gpu_the_checkpoint_itself_is_loaded():
    find_platform("OpenCL")
    options = {"make": lambda _: [], "files": [], "build": stock_nose_hoover, "platform": "OpenCL"}
    expected = positions(run_to(60, **options).context)
    np.testing.assert_array_equal(positions(run_to(60, **options).context), expected)


def test_on_another_platform_too():
    expected = run_to(90)
    with pytest.warns(UserWarning, match="went on from its State"):
        simulation = run_to(90, platform="CPU")
    np.testing.assert_allclose(positions(simulation.context), positions(expected.context), 0, 1e-4)


@pytest.mark.extended
def test_on_another_device_a_held_box_stays_held_and_a_ramp_goes_on():
    simulation, _ = begin(build=mtk)
    simulation.integrator.barostat_active = False
    simulation.integrator.ramp(0.8, temperature=370)
    simulation.step(50)
    held = volume(simulation.context)
    as_if_from_another_gpu()
    with pytest.warns(UserWarning):
        simulation = run_to(200, build=mtk)
    assert volume(simulation.context) == held
    assert simulation.integrator.getTemperature()._value == pytest.approx(370)


@noisy
def test_on_another_device_a_fixed_seed_does_not_replay_the_first_noise(build):
    run_to(50, lambda _: [], [], build=build)
    as_if_from_another_gpu()
    with pytest.warns(UserWarning, match="new random numbers"):
        resumed, _ = begin(lambda _: [], [], build=build)
    state = resumed.context.getState(positions=True, velocities=True, integratorParameters=True)
    resumed.step(50)
    replayed = job(build)
    replayed.context.setState(state)
    replayed.step(50)
    assert np.abs(velocities(resumed.context) - velocities(replayed.context)).max() > 1e-3


def test_two_of_them_share_a_simulation():
    simulation, _ = begin(interval=20)
    simulation.reporters.insert(0, Restart("rarely.restart", 40, files=FILES))
    simulation.step(70)
    assert saved_step() == 60
    os.replace("rarely.restart", CHECKPOINT)
    run_to(100)
    assert_as_unbroken(100)


def test_it_keeps_neither_the_simulation_nor_its_reporters_alive():
    gc.disable()
    try:
        simulation, restart = begin()
        simulation.step(50)
        reporter = weakref.ref(simulation.reporters.pop())
        assert reporter() is None
        reference = weakref.ref(simulation)
        del simulation
        assert reference() is None and restart
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Restart(CHECKPOINT, 0), "interval must be from 1"),
        (lambda: Restart(100, CHECKPOINT), "checkpoint must be a file name"),
        (lambda: Restart(".", 10), "is a folder"),
        (lambda: Restart("nowhere/run.restart", 10), "nowhere"),
        (lambda: Restart(CHECKPOINT, 10, [io.StringIO()]), "must be a file name"),
        (lambda: Restart(CHECKPOINT, 10, [CHECKPOINT]), "leave it out"),
        (lambda: Restart(CHECKPOINT, 10, ["run.H5"]), "cannot be cut back"),
        (lambda: Restart(CHECKPOINT, 10).resume(MODEL.system), "takes a Simulation"),
        (lambda: Restart(CHECKPOINT, 10).save(job().context), "takes a Simulation"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError, FileNotFoundError), match=message):
        call()
    assert not folder_contents()
