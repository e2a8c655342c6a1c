"""Files that a killed job left, cut back to a plain checkpoint where they prove the place."""

import os
import warnings
from pathlib import Path

import mdtraj
import numpy as np
import openmm
import pytest
from openmm import app
from support.jobs import (
    FILES,
    HALF,
    folder_contents,
    frames,
    job,
    mtk,
    reporters,
    steps_of,
    without_date,
)
from support.simulations import simulate

from openmm_geomint.reporters import LogReporter, VelocityReporter, rewind

pytestmark = pytest.mark.filterwarnings("ignore:.*(cutoff|begun anew)")
TRAJECTORIES = ["v.dcd", "x.dcd", "x.xtc"]
LOGS = ["log.csv", "data.csv"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def killed(checkpoint, end, begin=0, seed=1, **options):
    """A new job that has loaded the checkpoint of one which wrote its files from begin to end."""
    first = job(seed=seed, **options)
    first.step(begin)
    first.reporters = reporters()
    first.step(min(checkpoint, end) - begin)
    if checkpoint > end:
        first.reporters = []
        first.step(checkpoint - end)
    saved = first.context.createCheckpoint()
    first.step(max(0, end - checkpoint))
    second = job(**options)
    second.context.loadCheckpoint(saved)
    return second


def overrun(simulation, steps):
    """Make more steps, and then go back."""
    saved = simulation.context.createCheckpoint()
    simulation.step(steps)
    simulation.reporters.clear()
    simulation.context.loadCheckpoint(saved)


def assert_ends_as_an_unbroken_run(simulation, appends, begin=0, **options):
    simulation.reporters = reporters(appends)
    simulation.step(160 - simulation.currentStep)
    whole = job(**options)
    whole.step(begin)
    whole.reporters = reporters(prefix="whole-")
    whole.step(160 - begin)
    for name in FILES:
        assert without_date(name) == without_date(f"whole-{name}"), name


def assert_refused(message, simulation, *files, **options):
    before = folder_contents()
    with pytest.raises(ValueError, match=f"{message}.*Restart"):
        rewind(simulation, *files, **options)
    assert folder_contents() == before


@pytest.mark.parametrize(("checkpoint", "end", "begin"), [(60, 120, 0), (60, 60, 0), (80, 120, 40)])
def test_appending_gives_each_frame_once(checkpoint, end, begin):
    simulation = killed(checkpoint, end, begin)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(missing|cut short|kept as)")
        assert_ends_as_an_unbroken_run(simulation, rewind(simulation, *FILES), begin)


@pytest.mark.extended
def test_at_constant_pressure_too():
    simulation = killed(100, 140, build=mtk)
    assert_ends_as_an_unbroken_run(simulation, rewind(simulation, *FILES), build=mtk)


def test_what_is_cut_is_kept():
    simulation = killed(60, 120)
    before = folder_contents()
    rewind(simulation, *FILES)
    after = folder_contents()
    for name in FILES:
        # A DCD file's header counts its frames.
        start = 24 if name.endswith(".dcd") else 0
        assert len(after[name]) < len(before[name])
        assert (after[name] + after[f"{name}.1.tail"])[start:] == before[name][start:]


def test_without_a_checkpoint_a_finished_run_is_moved_aside():
    killed(60, 120)
    before = folder_contents()
    simulation = job()
    with pytest.warns(UserWarning, match=r"step 0.*log\.csv\.1\.bak"):
        appends = rewind(simulation, *FILES)
    assert folder_contents() == {f"{name}.1.bak": data for name, data in before.items()}
    assert_ends_as_an_unbroken_run(simulation, appends)


@pytest.mark.parametrize("tail", [b"", bytes(5000)], ids=["kill", "power cut"])
@pytest.mark.parametrize("lost", [9, 130])
def test_a_torn_last_frame_is_removed(tail, lost):
    simulation = killed(60, 80)
    for name, data in folder_contents().items():
        Path(name).write_bytes(data[: -min(lost, 30) if name in LOGS else -lost] + tail)
    assert_ends_as_an_unbroken_run(simulation, rewind(simulation, *FILES))


def test_a_file_that_ends_anywhere_in_its_first_frame_starts_again():
    simulation = killed(10, 20)
    for name, data in folder_contents().items():
        for size in (0, 1, 3, 7, 60, min(300, len(data) - 2), len(data) - 1):
            Path(name).write_bytes(data[:size])
            assert rewind(simulation, name, "none.dcd") == [False, False]


@pytest.mark.parametrize("name", TRAJECTORIES)
@pytest.mark.parametrize(("checkpoint", "end"), [(70, 120), (100, 60)], ids=["between", "beyond"])
def test_a_checkpoint_that_is_not_on_a_frame_is_refused(name, checkpoint, end):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*missing")
        assert_refused(f"No single frame of {name}", killed(checkpoint, end), "log.csv", name)


def test_a_log_is_cut_between_its_rows_too():
    simulation = killed(70, 120)
    assert rewind(simulation, *LOGS) == [True, True]
    assert steps_of("log.csv") == steps_of("data.csv") == [20, 40, 60]


@pytest.mark.parametrize("name", ["x.dcd", "x.xtc"])
def test_a_trajectory_whose_interval_changed(name):
    simulation = job()
    simulation.reporters = [FILES[name](name, 50)]
    simulation.step(100)
    simulation.reporters = [FILES[name](name, 10, append=True)]
    simulation.step(40)
    overrun(simulation, 30)
    rewind(simulation, name)
    assert frames(name) == 2 + 4


@pytest.mark.filterwarnings("ignore:Casting")
def test_mdtrajs_dcd_file_whose_header_has_no_steps():
    simulation = job()
    simulation.reporters = [mdtraj.reporters.DCDReporter("x.dcd", 20)]
    simulation.step(60)
    overrun(simulation, 50)
    rewind(simulation, "x.dcd")
    assert frames("x.dcd") == 3


@pytest.mark.parametrize("name", ["x.dcd", "x.xtc"])
def test_a_trajectory_that_goes_on_after_a_torn_frame_is_refused(name):
    simulation = job()
    simulation.reporters = [FILES[name](name, 10)]
    simulation.step(30)
    whole = Path(name).read_bytes()
    simulation.step(30)
    simulation.reporters.clear()
    later = Path(name).read_bytes()[len(whole) :]
    for lost in (1, 4, 50, 100, 136):
        Path(name).write_bytes(whole[:-lost] + later)
        assert_refused("damaged after frame", simulation, name)


@pytest.mark.parametrize("name", ["x.dcd", "x.xtc"])
@pytest.mark.parametrize("atoms", [HALF, [7, 3], list(range(32))[::-1]], ids=len)
def test_a_subset_of_the_atoms(name, atoms):
    simulation = job()
    simulation.reporters = [FILES[name](name, 20, atomSubset=atoms)]
    simulation.step(60)
    overrun(simulation, 50)
    assert_refused("atomSubset", simulation, name)
    rewind(simulation, name, atomSubset=atoms)
    assert frames(name) == 3


def test_frames_that_are_alike_prove_nothing():
    """This oscillator is back at the same place in every fourth frame."""
    system = openmm.System()
    system.addParticle(1)
    spring = openmm.CustomExternalForce("(x^2 + y^2 + z^2)/2")
    spring.addParticle(0)
    system.addForce(spring)
    simulation = simulate(system, openmm.VerletIntegrator(2 * np.sin(np.pi / 40)), [[1, 0, 0]])
    simulation.reporters = [app.DCDReporter("x.dcd", 10)]
    simulation.step(20)
    overrun(simulation, 50)
    assert_refused("No single frame", simulation, "x.dcd")


@pytest.mark.parametrize("name", LOGS)
def test_missing_rows_are_named(name):
    simulation = killed(110, 60)
    with pytest.warns(UserWarning, match=f"{name} is of step 60, so rows are missing"):
        assert rewind(simulation, name) == [True]
    assert steps_of(name) == [20, 40, 60]


@pytest.mark.parametrize("name", FILES)
def test_a_file_of_another_run_is_refused_and_nothing_is_cut(name):
    killed(60, 120, seed=2)
    other = Path(name).read_bytes()
    simulation = killed(60, 120)
    Path(name).write_bytes(other)
    assert_refused(f"{name}.*of another run", simulation, *FILES)


@pytest.mark.parametrize("name", ["notes.txt", "notes.dcd", "notes.xtc"])
def test_a_file_of_another_kind_is_refused(name):
    Path(name).write_text("some,notes\n1,2\n")
    with pytest.raises(ValueError, match=name):
        rewind(job(), name)
    assert Path(name).read_text() == "some,notes\n1,2\n"


EDITS = {
    "old Mac line ends": lambda text: text.replace("\n", "\r").encode(),
    "a blank first line": lambda text: f"\n{text}".encode(),
    "a note at the end": lambda text: f"{text}The run was stopped here.\n".encode(),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without its mark": lambda text: text.encode("utf-16-le"),
}


@pytest.mark.parametrize("edit", EDITS)
def test_a_log_is_not_cut_where_it_cannot_be_read(edit):
    simulation = killed(40, 80)
    for log in map(Path, LOGS):
        log.write_bytes(EDITS[edit](log.read_text()))
        assert_refused("as a reporter wrote it", simulation, "x.dcd", log)


def test_a_log_with_quoted_numbers_and_empty_rows_keeps_its_rows():
    simulation = killed(40, 80)
    log = Path("log.csv")
    header, *rows = log.read_text().splitlines()
    lines = [header + "\n", *('"' + row.replace(",", '","') + '"\n' for row in rows)]
    log.write_text("".join(lines) + ",,,\n\n")
    assert rewind(simulation, log) == [True]
    assert log.read_text() == "".join(lines[:3])


@pytest.mark.parametrize("separator", ["\t", " ", ", ", ";"])
def test_a_state_data_reporter_with_another_separator(separator):
    simulation = job()
    options = {"step": True, "time": True, "progress": True, "totalSteps": 80}
    simulation.reporters = [app.StateDataReporter("data.txt", 20, separator=separator, **options)]
    simulation.step(40)
    expected = Path("data.txt").read_text()
    overrun(simulation, 40)
    assert rewind(simulation, "data.txt") == [True]
    assert Path("data.txt").read_text() == expected


@pytest.mark.parametrize("name", LOGS)
def test_the_rows_of_an_earlier_job_that_counted_its_own_steps_are_not_cut(name):
    simulation = job()
    simulation.reporters = [FILES[name](name, 20, append=False)]
    simulation.step(60)
    simulation.currentStep = 0
    simulation.step(10)
    overrun(simulation, 40)
    assert_refused(name, simulation, name)


def test_a_long_log_is_read_from_its_end():
    rows = [f"{step},{0.004 * step}\n" for step in range(1, 10_000)]
    Path("data.csv").write_text('#"Step","Time (ps)"\n' + "".join(rows))
    simulation = job()
    simulation.step(7)
    rewind(simulation, "data.csv")
    assert steps_of("data.csv") == [1, 2, 3, 4, 5, 6, 7]
    assert Path("data.csv.1.tail").read_text() == "".join(rows[7:])


@pytest.mark.parametrize("survivors", [0, 2])
def test_an_interrupted_rewind_is_simply_repeated(monkeypatch, survivors):
    simulation = killed(60, 120)
    truncate = os.truncate
    calls = []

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
        warnings.filterwarnings("error", ".*missing")
        simulation.reporters = [
            LogReporter("log.csv", 20, append=True),
            VelocityReporter("v.dcd", 20, append=True),
        ]
        simulation.step(20)
    assert steps_of("log.csv") == [20, 40, 60, 80]
    assert frames("v.dcd") == 4


def test_a_velocity_file_goes_back_by_itself():
    simulation = killed(60, 120)
    whole = Path("v.dcd").read_bytes()
    simulation.reporters = [VelocityReporter("v.dcd", 20, append=True)]
    simulation.step(60)
    assert Path("v.dcd").read_bytes() == whole
    assert whole.endswith(Path("v.dcd.1.tail").read_bytes())


def test_a_velocity_file_that_cannot_go_back_is_refused_before_any_step():
    simulation = killed(70, 120)
    before = folder_contents()
    simulation.reporters = [VelocityReporter("v.dcd", 20, append=True)]
    with pytest.raises(ValueError, match=r"beyond step 70.*Restart"):
        simulation.step(60)
    assert simulation.currentStep == 70
    assert folder_contents() == before


def test_a_velocity_file_goes_on_when_each_job_counts_its_own_steps():
    simulation = job()
    for _ in range(3):
        simulation.currentStep = 0
        simulation.reporters = [VelocityReporter("v.dcd", 10, append=True)]
        simulation.step(30)
    assert frames("v.dcd") == 9
    assert list(folder_contents()) == ["v.dcd"]
