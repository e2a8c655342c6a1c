"""Files that a killed job left, cut back to its checkpoint."""

import os
import resource
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import mdtraj
import numpy as np
import pytest
from openmm import app
from support.signals import handled
from support.simulations import simulate

from openmm_geomint import MTKIntegrator, NoseHooverChainIntegrator, models
from openmm_geomint.analysis import read_log
from openmm_geomint.reporters import LogReporter, VelocityReporter, rewind

MODEL = models.lennard_jones_fluid(108, cutoff=1.8)
FILES = {
    "log.csv": LogReporter,
    "v.dcd": VelocityReporter,
    "x.dcd": app.DCDReporter,
    "x.xtc": app.XTCReporter,
    "data.csv": lambda file, n, append: app.StateDataReporter(
        file, n, step=True, potentialEnergy=True, kineticEnergy=True, append=append
    ),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def job(npt=True, seed=1, model=MODEL):
    build = MTKIntegrator if npt else NoseHooverChainIntegrator
    integrator = build(model.system, 170, *[500] * npt, 0.004)
    simulation = simulate(model.system, integrator, model.positions, platform="CPU")
    simulation.context.setVelocitiesToTemperature(170, seed)
    return simulation


def report(simulation, appends=(False,) * 5, prefix=""):
    pairs = zip(FILES.items(), appends, strict=True)
    simulation.reporters = [kind(prefix + name, 20, append=a) for (name, kind), a in pairs]


def killed(checkpoint, end, begin=0, **options):
    """A new job that has loaded the checkpoint of one which wrote its files from begin to end."""
    first = job(**options)
    first.step(begin)
    report(first)
    first.step(min(checkpoint, end) - begin)
    if checkpoint > end:
        first.reporters = []
        first.step(checkpoint - end)
    saved = first.context.createCheckpoint()
    first.step(max(0, end - checkpoint))
    second = job(**options)
    second.context.loadCheckpoint(saved)
    return second


def contents(name):
    if name.endswith("csv"):
        return read_log(name)[["Step", "Potential Energy (kJ/mole)"]].to_numpy()
    return mdtraj.load(name, top=mdtraj.Topology.from_openmm(MODEL.topology)).xyz


def assert_ends_as_an_unbroken_run(simulation, appends, begin=0, **options):
    report(simulation, appends)
    simulation.step(160 - simulation.currentStep)
    whole = job(**options)
    whole.step(begin)
    report(whole, prefix="whole-")
    whole.step(160 - begin)
    for name in FILES:
        np.testing.assert_allclose(contents(name), contents(f"whole-{name}"), 1e-4, 2e-3)


def stored():
    return {name: Path(name).read_bytes() for name in FILES}


@pytest.mark.parametrize(
    ("checkpoint", "end", "begin", "npt"),
    [
        (60, 120, 0, True),
        (70, 120, 0, True),
        (67, 120, 0, False),
        (70, 70, 0, True),
        (10, 60, 0, True),
        (0, 15, 0, False),
        (80, 120, 40, False),
        (90, 140, 40, True),
        (40, 100, 40, True),
    ],
)
def test_appending_gives_each_frame_once(checkpoint, end, begin, npt):
    simulation = killed(checkpoint, end, begin, npt=npt)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert_ends_as_an_unbroken_run(simulation, rewind(simulation, *FILES), begin, npt=npt)


@pytest.mark.filterwarnings("ignore:The last line")
@pytest.mark.parametrize("tail", [b"", bytes(5000)])
def test_a_torn_last_frame_is_removed(tail):
    simulation = killed(70, 80)
    for name, data in stored().items():
        Path(name).write_bytes(data[:-9] + tail)
    assert_ends_as_an_unbroken_run(simulation, rewind(simulation, *FILES))


def test_a_file_that_ends_anywhere_in_its_first_frame_starts_again():
    simulation = killed(10, 20)
    for name, data in stored().items():
        for size in (0, 1, 3, 7, 60, 300, len(data) - 1):
            Path(name).write_bytes(data[:size])
            assert rewind(simulation, name, "none.dcd") == [False, False]


def test_a_trajectory_that_began_late_is_found_by_its_frames_or_by_first_step():
    simulation = killed(120, 160, begin=80, npt=False)
    rewind(simulation, "x.dcd", "x.xtc")
    assert len(contents("x.dcd")) == len(contents("x.xtc")) == 2
    simulation = killed(110, 240, begin=80, npt=False)
    with pytest.raises(ValueError, match="pass first_step"):
        rewind(simulation, "x.dcd")
    rewind(simulation, "x.dcd", first_step=80)
    assert len(contents("x.dcd")) == 1


@pytest.mark.parametrize("checkpoint", [60, 70])
def test_a_subset_of_the_atoms(checkpoint):
    atoms, simulation = list(range(1, 108, 2)), job()
    simulation.reporters = [app.XTCReporter("some.xtc", 20, atomSubset=atoms)]
    simulation.step(checkpoint)
    saved = simulation.context.createCheckpoint()
    simulation.step(50)
    simulation.context.loadCheckpoint(saved)
    with pytest.raises(ValueError, match="atomSubset"):
        rewind(simulation, "some.xtc")
    rewind(simulation, "some.xtc", atomSubset=atoms)
    assert len(mdtraj.formats.XTCTrajectoryFile("some.xtc")) == 3


@pytest.mark.parametrize("name", FILES)
def test_missing_frames_are_named(name):
    simulation = killed(110, 60)
    with pytest.warns(UserWarning, match=f"2 frames or rows are missing from the end of {name}"):
        assert rewind(simulation, name) == [True]
    assert len(contents(name)) == 3


@pytest.mark.parametrize("name", FILES)
def test_a_file_of_another_run_is_refused_and_nothing_is_cut(name):
    killed(60, 120, seed=2)
    other = Path(name).read_bytes()
    simulation = killed(60, 120)
    Path(name).write_bytes(other)
    before = stored()
    with pytest.raises(ValueError, match=f"{name} is of another run"):
        rewind(simulation, *FILES)
    assert stored() == before


@pytest.mark.parametrize("name", ["x.dcd", "x.xtc"])
def test_another_runs_trajectory_is_noticed_between_frames_too(name):
    killed(200, 240, seed=2)
    simulation = job()
    simulation.step(210)
    with pytest.raises(ValueError, match="another run"):
        rewind(simulation, name)


@pytest.mark.parametrize("name", ["notes.txt", "notes.dcd", "notes.xtc"])
def test_a_file_of_another_kind_is_refused(name):
    Path(name).write_text("some,notes\n1,2\n")
    with pytest.raises(ValueError, match=name):
        rewind(job(), name)
    assert Path(name).read_text() == "some,notes\n1,2\n"


EDITS = {
    "old Mac line ends": lambda text: text.replace("\n", "\r"),
    "a row of units": lambda text: text.replace("\n", "\n-,ps\n", 1),
    "a blank first line": lambda text: "\n" + text,
    "a note at the end": lambda text: text + "The run was stopped here.\n",
}


@pytest.mark.parametrize("edit", EDITS)
def test_a_log_is_not_cut_where_it_cannot_be_read(edit):
    simulation, log = killed(40, 80), Path("log.csv")
    log.write_bytes(EDITS[edit](log.read_text()).encode())
    before = stored()
    with pytest.raises(ValueError, match=r"log\.csv is not as a reporter wrote it"):
        rewind(simulation, *FILES)
    assert stored() == before


def test_a_log_whose_numbers_are_quoted_keeps_its_rows():
    simulation, log = killed(40, 80), Path("log.csv")
    header, *rows = log.read_text().splitlines()
    lines = [header + "\n", *('"' + row.replace(",", '","') + '"\n' for row in rows)]
    log.write_text("".join(lines))
    assert rewind(simulation, log) == [True] and log.read_text() == "".join(lines[:3])


@pytest.mark.parametrize("separator", ["\t", " ", ", ", ";"])
def test_a_state_data_reporter_with_another_separator(separator):
    simulation, options = job(), {"step": True, "time": True, "potentialEnergy": True}
    simulation.reporters = [app.StateDataReporter("data.txt", 20, separator=separator, **options)]
    simulation.step(40)
    saved, expected = simulation.context.createCheckpoint(), Path("data.txt").read_text()
    simulation.step(40)
    simulation.context.loadCheckpoint(saved)
    assert rewind(simulation, "data.txt") == [True] and Path("data.txt").read_text() == expected


@pytest.mark.parametrize("survivors", range(5))
def test_an_interrupted_rewind_is_simply_repeated(monkeypatch, survivors):
    simulation, truncate, calls = killed(70, 120), os.truncate, []

    def dying(*arguments):
        calls.append(arguments)
        if len(calls) > survivors:
            raise KeyboardInterrupt
        truncate(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "truncate", dying)
        rewind(simulation, *FILES)
    assert_ends_as_an_unbroken_run(simulation, rewind(simulation, *FILES))


def test_our_reporters_make_up_for_the_report_at_the_checkpoint():
    simulation = killed(60, 59)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        simulation.reporters = [FILES[name](name, 20, append=True) for name in list(FILES)[:2]]
        simulation.step(20)
    assert list(contents("log.csv")[:, 0]) == [20, 40, 60, 80]
    assert len(contents("v.dcd")) == 4


@pytest.mark.parametrize(("name", "limit"), [("log.csv", 1900), ("v.dcd", 5000), ("v.dcd", 100)])
def test_our_reporters_survive_a_full_disk(name, limit):
    simulation, limits = job(), resource.getrlimit(resource.RLIMIT_FSIZE)
    simulation.reporters = [FILES[name](name, 20)]
    with handled(signal.SIGXFSZ, lambda: None):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limits[1]))
        try:
            for _ in range(2):
                with pytest.raises(OSError, match="too large"):
                    simulation.step(160)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    simulation.step(160 - simulation.currentStep)
    whole = job()
    report(whole, prefix="whole-")
    whole.step(160)
    np.testing.assert_allclose(contents(name), contents(f"whole-{name}"), 1e-6)


@pytest.mark.extended
def test_the_example_job_survives_kills_at_random_moments(tmp_path):
    script = [sys.executable, Path(__file__).parents[2] / "examples" / "resumable_job.py", "3000"]
    random, log, kills = np.random.default_rng(1), Path("run.csv"), 0

    def rows():
        return log.read_bytes().count(b"\n") if log.exists() else 0

    # The job's progress sets the moments, so that a fast machine is killed as often as a slow one.
    for more in random.integers(1, 16, 6):
        goal, process = rows() + more, subprocess.Popen(script, stdout=subprocess.PIPE, text=True)
        while rows() < goal and process.poll() is None:
            time.sleep(0.001)
        time.sleep(random.uniform(0, 0.01))
        process.send_signal(signal.SIGKILL if kills % 3 else signal.SIGTERM)
        kills += "step 3000 of" not in process.communicate()[0]
        assert process.returncode in (0, -signal.SIGKILL, -signal.SIGTERM)
    assert "step 3000 of" in subprocess.check_output(script, text=True)
    assert kills >= 3
    assert list(read_log("run.csv")["Step"]) == list(range(20, 3001, 20))
    top = mdtraj.Topology.from_openmm(models.lennard_jones_fluid().topology)
    edges = read_log("run.csv")["Box X (nm)"].to_numpy()
    for name, every in (("velocities.dcd", 1), ("run.dcd", 2), ("run.xtc", 2)):
        found = mdtraj.load(name, top=top).unitcell_lengths[:, 0]
        np.testing.assert_allclose(found, edges[every - 1 :: every], 1e-6)
