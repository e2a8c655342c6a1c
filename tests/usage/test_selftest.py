"""python -m openmm_geomint --report. Its checks of the platforms are in box/test_opencl.py."""

import socket
import sys

import openmm
import pytest

from openmm_geomint.selftest import cases, report, timing


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    monkeypatch.setattr(cases, "water", cases.argon)
    monkeypatch.setattr(cases, "large", cases.argon)
    monkeypatch.setattr(cases, "_SAMPLES", 2)
    monkeypatch.setattr(cases, "_STEPS", 2)
    for name, value in {
        "EDGES": (2.0, 2.1),
        "ROUND": 10,
        "TIMESTEPS": (0.002,),
        "SECONDS": 0,
    }.items():
        monkeypatch.setattr(timing, name, value)


@pytest.mark.extended
def test_the_report_describes_the_machine_and_times_each_barostat(capsys):
    assert report.main(["--report", "--platform", "CPU"]) == 0
    text = capsys.readouterr().out
    assert f"OpenMM {openmm.__version__}" in text and "CPU Threads: 1" in text
    assert socket.gethostname() not in text.split() and sys.prefix not in text
    # There is no time left for the second box.
    (row,) = (line.split("|")[1:-1] for line in text.splitlines() if line.startswith("| CPU"))
    assert int(row[1]) > 600 and len(row) == 3 + len(timing.CONTESTANTS)
    assert all(float(cell) > 0 for cell in row[2:])


def test_a_run_that_fails_while_it_is_timed_fails_the_report(monkeypatch, capsys):
    def broken(*_):
        raise openmm.OpenMMException("out of memory")

    monkeypatch.setitem(timing.CONTESTANTS, timing.PEER, broken)
    assert report.main(["--report", "--platform", "CPU"]) == 1
    assert "FAILED: out of memory" in capsys.readouterr().out


def test_without_the_flag_nothing_is_timed(capsys):
    assert report.main(["--platform", "CPU"]) == 0
    assert "Monte Carlo" not in capsys.readouterr().out


def test_one_case_is_large_enough_for_a_neighbour_list(monkeypatch):
    monkeypatch.undo()
    assert cases.large().system.getNumParticles() > 3000
