"""python -m openmm_geomint --report. Its checks of the platforms are in box/test_opencl.py."""

import socket
import sys

import openmm
import pytest
from support.contexts import context_for
from support.systems import periodic_system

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
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_report_describes_the_machine_and_times_each_barostat(capsys):
    assert report.main(["--report", "--platform", "CPU"]) == 0
    text = capsys.readouterr().out
    assert f"OpenMM {openmm.__version__}" in text and "CPU Threads: 1" in text
    assert socket.gethostname() not in text.split() and sys.prefix not in text
    # There is no time left for the second box.
    (row,) = (line.split("|")[1:-1] for line in text.splitlines() if line.startswith("| CPU"))
    assert int(row[1]) > 600 and len(row) == 3 + len(timing.CONTESTANTS)
    assert all(float(cell) > 0 for cell in row[2:])


@pytest.mark.extended
def test_the_barostats_are_timed_on_opencl_too(monkeypatch):
    monkeypatch.setattr(timing, "CONTESTANTS", dict(list(timing.CONTESTANTS.items())[:2]))
    system = periodic_system([1], 2)
    context = context_for(system, openmm.VerletIntegrator(1), [[0, 0, 0]], None, "OpenCL")
    _, _, seconds = next(timing.measure(context.getPlatform(), {"Precision": "mixed"}))
    assert list(seconds) == list(timing.CONTESTANTS) and min(seconds.values()) > 0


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
