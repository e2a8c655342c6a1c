"""What a reporter would overwrite is kept, and a full disk leaves its file whole."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from support.jobs import FILES, disk_full_at, folder_contents, job, steps_of, without_date

from openmm_geomint.reporters import LogReporter, rewind

pytestmark = pytest.mark.filterwarnings("ignore:.*cutoff")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, steps, append=False):
    simulation = job()
    simulation.reporters = [FILES[Path(name).name](name, 10, append=append)]
    simulation.step(steps)
    return simulation


@pytest.mark.parametrize("name", ["log.csv", "v.dcd"])
def test_each_earlier_run_gets_the_next_number(name):
    write(name, 30)
    expected = {}
    for number in (1, 2):
        expected[f"{name}.{number}.bak"] = Path(name).read_bytes()
        with pytest.warns(UserWarning, match=rf"kept as .*{name}\.{number}\.bak"):
            write(name, 10 * number)
    assert folder_contents() == expected | {name: Path(name).read_bytes()}


def test_a_number_is_not_used_again_after_earlier_backups_are_deleted():
    for name in ("log.csv", "log.csv.9.bak", "log.csv.10.tail", "other.csv.50.bak"):
        Path(name).write_text(name)
    with pytest.warns(UserWarning, match="kept as"):
        LogReporter("log.csv", 10)
    assert Path("log.csv.11.bak").read_text() == "log.csv"


def test_an_empty_file_needs_no_backup():
    Path("log.csv").touch()
    write("log.csv", 10)
    assert list(folder_contents()) == ["log.csv"]


def test_a_torn_row_is_kept():
    simulation = write("log.csv", 20)
    whole = Path("log.csv").read_bytes()
    Path("log.csv").write_bytes(whole[:-5])
    simulation.reporters = [LogReporter("log.csv", 10, append=True)]
    with pytest.warns(UserWarning, match="cut short"):
        simulation.step(1)
    assert Path("log.csv").read_bytes() == whole
    assert Path("log.csv.1.tail").read_bytes() == whole.splitlines(keepends=True)[-1][:-5]


def test_a_link_stays_and_the_backup_lies_beside_its_target():
    Path("scratch").mkdir()
    Path("scratch/log.csv").write_text("an earlier run")
    Path("log.csv").symlink_to("scratch/log.csv")
    with pytest.warns(UserWarning, match="kept as"):
        write("log.csv", 10)
    assert Path("log.csv").is_symlink()
    assert steps_of("scratch/log.csv") == [10]
    assert Path("scratch/log.csv.1.bak").read_text() == "an earlier run"


@pytest.mark.extended
def test_a_log_on_the_redirected_standard_output_leaves_that_file_in_place():
    code = "import openmm_geomint.reporters as r; print(1, flush=True); r.LogReporter(%r, 1)"
    with open("job.out", "w") as output:
        subprocess.run([sys.executable, "-c", code % "/dev/stdout"], stdout=output, check=True)
    assert folder_contents() == {"job.out": b"1\n"}


def test_nothing_is_cut_if_there_is_no_room_for_its_backup():
    simulation = write("log.csv", 20)
    saved = simulation.context.createCheckpoint()
    simulation.step(50)
    simulation.context.loadCheckpoint(saved)
    before = folder_contents()
    with disk_full_at(100), pytest.raises(OSError, match="too large"):
        rewind(simulation, "log.csv")
    assert folder_contents() == before


@pytest.mark.parametrize(("name", "limit"), [("log.csv", 800), ("v.dcd", 2000), ("v.dcd", 100)])
def test_our_reporters_survive_a_full_disk(name, limit):
    simulation = write(name, 0)
    with disk_full_at(limit):
        for _ in range(2):
            with pytest.raises(OSError, match="too large"):
                simulation.step(80)
    simulation.step(80 - simulation.currentStep)
    os.mkdir("whole")
    write(f"whole/{name}", 80)
    assert without_date(name) == without_date(f"whole/{name}")
