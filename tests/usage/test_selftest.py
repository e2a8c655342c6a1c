"""python -m openmm_geomint --report. Its checks of the platforms are in box/test_opencl.py."""

import socket
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import openmm
import pytest
from openmm import app
from support import reports
from support.contexts import BAR, K_B, context_for, find_platform, potential
from support.processes import autoregressive

from openmm_geomint.selftest import cases, contestants, machine, report, sampling, systems, timing

# The packages that the extras bring.
EXTRAS = ("scipy", "pandas", "pymbar", "sympy", "mdtraj", "openmmtools", "matplotlib", "tqdm")
WITHOUT_EXTRAS = f"""
import sys
sys.modules.update(dict.fromkeys({EXTRAS}))
import pytest
from support import reports
from openmm_geomint.__main__ import report
reports.shrink(pytest.MonkeyPatch())
sys.exit(report.main(["--report", "--platform", "CPU"], reports.TINY))
"""


@pytest.fixture
def only_argon(monkeypatch):
    for name in ("water", "large", "flexible", "four_sites"):
        monkeypatch.setattr(cases, name, cases.argon)
    monkeypatch.setattr(cases, "_SAMPLES", 2)
    monkeypatch.setattr(cases, "_STEPS", 2)


@pytest.mark.extended
def test_the_whole_report_needs_only_openmm_and_numpy():
    tests = Path(__file__).parents[1]
    result = subprocess.run(
        [sys.executable, "-c", WITHOUT_EXTRAS], capture_output=True, text=True, cwd=tests
    )
    text = result.stdout
    assert result.returncode == 0, text + result.stderr
    assert f"OpenMM {openmm.__version__}" in text and "CPU Threads: 1" in text
    assert socket.gethostname() not in text.split() and sys.prefix not in text + result.stderr
    tables = reports.tables_in(text)
    assert len(tables) == reports.SECTIONS and all(tables.values())
    timed = {row[1] for row in tables["The price of a step"] if float(row[2].split()[0]) > 0}
    assert timed == contestants.CONTESTANTS.keys() - {contestants.SHIFTED_PEER}


@pytest.mark.slow
def test_the_whole_report_on_opencl_without_double_precision(monkeypatch, capsys):
    name = find_platform("OpenCL").getName()
    reports.shrink(monkeypatch)
    # PoCL takes seconds to compile each.
    for other in (
        "Langevin piston",
        "stochastic rescaling",
        "MTK, semi-isotropic",
        "MTK, flexible",
    ):
        monkeypatch.delitem(contestants.CONTESTANTS, other)
    construct = openmm.Context.__init__

    def as_on_apple(context, system, integrator, *rest):
        if rest[1:] and rest[1].get("Precision", "single") != "single":
            raise openmm.OpenMMException("This device does not support double precision")
        construct(context, system, integrator, *rest)

    monkeypatch.setattr(openmm.Context, "__init__", as_on_apple)
    status = report.main(["--report", "--platform", name], reports.TINY)
    text = capsys.readouterr().out
    print(text)
    tables = reports.tables_in(text)
    assert status == 0 and len(tables) == reports.SECTIONS
    assert {row[1] for row in tables["The pressure in each precision"]} == {"single"}
    assert "ms" in tables["The price of a step"][0][2]


@pytest.mark.extended
def test_a_section_that_breaks_fails_the_report_and_the_next_one_runs(
    only_argon, monkeypatch, capsys
):
    def broken(*_):
        raise openmm.OpenMMException("out of memory")

    def following(*_):
        print("the next section")
        yield True

    monkeypatch.setitem(contestants.CONTESTANTS, contestants.PEER, broken)
    monkeypatch.setattr(report, "CHECKLIST", [timing.price, following])
    assert report.main(["--report", "--platform", "CPU"], reports.TINY) == 1
    assert "out of memory\nthe next section" in capsys.readouterr().out


def test_without_the_flag_nothing_is_timed(only_argon, capsys):
    assert report.main(["--platform", "CPU"]) == 0
    assert "Monte Carlo" not in capsys.readouterr().out


def test_what_a_slow_device_cannot_afford_is_left_out(capsys):
    device = machine.Device(find_platform("CPU"))
    device.note_speed(systems.atoms_in(reports.ONE), 1.0)
    plan = replace(reports.TINY, patience=1)
    for section in (timing.price, sampling.settling):
        assert list(section(device, plan)) == []
    assert capsys.readouterr().out.count("too slow") == 4


def test_one_case_is_large_enough_for_a_neighbour_list():
    assert cases.large().system.getNumParticles() > 3000


@pytest.mark.extended
def test_the_tiled_water_is_openmms_tip3p():
    pdb = app.PDBFile(str(Path(app.__file__).parent / "data" / "tip3p.pdb"))
    stock = app.ForceField("tip3p.xml").createSystem(pdb.topology, app.PME, 0.9)
    tiled = systems.water((2, 1, 1))
    energies = [
        potential(context_for(system, openmm.VerletIntegrator(1), positions, platform="CPU"))
        for system, positions in ((stock, pdb.positions), (tiled.system, tiled.positions))
    ]
    assert energies[1] == pytest.approx(2 * energies[0], rel=2e-4)


def test_the_density_and_compressibility_of_a_known_series():
    start = systems.plain_argon(108)
    volume, spread, memory, samples = 6.0, 0.05, 0.8, 40_000
    volumes = volume + spread * autoregressive(memory, samples)
    density, compressibility = sampling.properties_of(volumes, start)
    grams = 108 * 39.95 / 602.214076
    error = spread * np.sqrt((1 + memory) / (1 - memory) / samples) * grams / volume**2
    assert density.mean == pytest.approx(grams / volume, abs=4 * error)
    # An error from ten blocks is itself uncertain by a quarter.
    assert density.error == pytest.approx(error, rel=0.75)
    exact = BAR * spread**2 / (K_B * 120 * volume)
    assert compressibility.mean == pytest.approx(exact, abs=4.5 * compressibility.error)


@pytest.mark.parametrize(
    ("growth", "noise", "good"), [(0, 1, True), (0.01, 1, False), (0, 1.3, False)]
)
def test_a_wrong_density_or_compressibility_fails(monkeypatch, growth, noise, good):
    def sample(device, start, name, seconds):
        is_ours = not name.startswith(contestants.PEER)
        series = 0.05 * autoregressive(0.5, 10_000, seed=len(name))
        volumes = 6 * (1 + growth) + noise * series if is_ours else 6 + series
        return sampling.Run(volumes, 1000, 1e-4)

    monkeypatch.setattr(sampling, "_sample", sample)
    monkeypatch.setattr(systems, "water", lambda tiles: systems.plain_argon(108))
    assert list(sampling.ensembles(None, reports.TINY)) == [good] * 4
