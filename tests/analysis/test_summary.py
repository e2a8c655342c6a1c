"""The summary of a run: its table, its verdict, its exit status, its JSON and its plot."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import openmm
import pandas
import pytest
from matplotlib.figure import Figure
from openmm import app
from support.contexts import BAR, K_B
from support.processes import autoregressive
from support.schemes import TOY_POSITIONS, toy
from support.simulations import simulate

from openmm_geomint import MTKIntegrator, analysis
from openmm_geomint.analysis.overview import command
from openmm_geomint.observables import columns as c
from openmm_geomint.reporters import LogReporter

ROWS, DOF = 2000, 3000
ROW = np.arange(ROWS)
DRIFT = "drift of the conserved energy"


def noise(seed):
    return autoregressive(0.5, (ROWS,), seed)


def npt(edges=None):
    """300 K and 1 bar. The box shrinks at first, and the energy gains 0.02 kT/dof/ns."""
    if edges is None:
        edges = [3 + 0.004 * noise(1) + 0.2 * np.exp(-ROW / 20)] * 3
    volume = np.prod(edges, axis=0)
    log = pandas.DataFrame({c.STEP: 500 * (ROW + 1), c.TIME: ROW + 1.0})
    log[c.TEMPERATURE], log[c.TARGET_TEMPERATURE] = 300 + 5 * noise(2), 300.0
    log[c.PRESSURE], log[c.TARGET_PRESSURE] = 1 + 300 * noise(3), 1.0
    log[c.VOLUME], log[c.DENSITY], log[c.DEGREES_OF_FREEDOM] = volume, 27 / volume, DOF
    log[list(c.BOX.values())] = np.transpose(edges)
    log[c.CONSERVED] = 0.02 * K_B * 300 * DOF * ROW / 1000 + 0.2 * noise(4).cumsum()
    return log


def assert_near(reading, truth, resolution):
    assert abs(reading.value - truth) < 4 * reading.error < resolution


def test_a_good_run():
    found = analysis.summary(npt())
    assert found.ok and found.verdict == "The run has settled, and is on target."
    assert 60 < found.discarded < 250 and found.start == found.discarded + 1
    assert list(found.readings) == ["temperature", "pressure", "density", DRIFT]
    assert_near(found.readings["temperature"], 300, 2)
    assert_near(found.readings["density"], 1, 0.002)
    assert_near(found.readings[DRIFT], 0.02, 0.01)
    density = analysis.density(npt())
    assert found.readings["density"].value == pytest.approx(density.value._value, rel=1e-12)
    assert found.readings["density"].error == pytest.approx(density.error._value, rel=1e-9)
    lines = str(found).splitlines()
    assert lines[1].startswith(f"Settled from {found.start:g} ps") and lines[-1] == found.verdict
    assert lines[4].split()[-2:] == ["300", "ok"]


FAULTS = {
    "off target: the temperature is 31": (c.TEMPERATURE, 12),
    "off target: the pressure is": (c.PRESSURE, -200),
    r"has not settled: Temperature \(K\)": (c.TEMPERATURE, 4 * (ROW / ROWS - 0.5)),
    r"has not settled: Pressure \(bar\)": (c.PRESSURE, 3000.0 * (ROW > 1990)),
    "more than one state.* discard '500 ps'": (c.TARGET_TEMPERATURE, 50.0 * (ROW < 500)),
}


@pytest.mark.parametrize("verdict", FAULTS)
def test_a_fault_is_named(verdict):
    log = npt()
    name, change = FAULTS[verdict]
    log[name] += change
    found = analysis.summary(log)
    assert not found.ok
    assert re.search(verdict, found.verdict), found.verdict


@pytest.mark.parametrize("rows", [1, 2, 3, 15])
def test_a_few_rows_give_a_table_but_no_approval(rows):
    found = analysis.summary(npt()[:rows])
    assert not found.ok and "too few rows" in found.verdict
    assert found.readings["temperature"].value == pytest.approx(npt()[c.TEMPERATURE][:rows].mean())
    assert json.dumps(found.as_dict(), allow_nan=False) and str(found)


@pytest.mark.extended
def test_runs_in_equilibrium_pass_and_random_walks_do_not():
    def passes(volumes):
        return np.mean([analysis.summary({c.VOLUME: 100 + v}).ok for v in volumes.T])

    # The first are worth 100 independent samples.
    assert passes(autoregressive(np.exp(-0.1), (ROWS, 100))) >= 0.96
    assert passes(0.01 * autoregressive(0, (ROWS, 100)).cumsum(axis=0)) <= 0.25


def membrane(tension, height_only=False):
    x = 6 + 0.02 * noise(5) * (not height_only)
    z = 8 * (6 / x) ** 2 + 0.01 * noise(6)
    log = npt([x, x, z])
    log[c.TENSOR["xx"]] = 1 - tension / z + 50 * noise(7)
    log[c.TENSOR["yy"]] = 1 - tension / z + 50 * noise(8)
    log[c.TENSOR["zz"]] = 1 + 50 * noise(9)
    log[c.PRESSURE] = log[[c.TENSOR[2 * axis] for axis in "xyz"]].mean(axis=1)
    log[c.TOTAL] = -1e5 + 100 * noise(10)
    log[c.ENTHALPY] = log[c.TOTAL] + BAR * (x * x * z - tension * x * x * (not height_only))
    return log


def test_a_tension_has_its_target_and_does_not_count_against_the_pressure():
    found = analysis.summary(membrane(2000))
    assert found.ok and found.readings["tension"].target == 2000
    assert_near(found.readings["tension"], 2000, 150)
    assert_near(found.readings["normal pressure"], 1, 10)
    assert_near(found.readings["area"], 36, 0.1)


def test_only_the_axes_that_move_have_a_target():
    log = membrane(2000, height_only=True)
    found = analysis.summary(log)
    assert found.ok and found.readings["pressure along z"].on_target
    assert found.readings["tension"].target is None and "area" not in found.readings
    scalar = analysis.summary(log.drop(columns=[c.TENSOR[2 * axis] for axis in "xyz"]))
    assert scalar.ok and scalar.readings["pressure"].target is None
    held = npt([np.full(ROWS, 3.0)] * 3)
    held[c.PRESSURE] += 500
    assert analysis.summary(held).ok


def test_a_bias_is_undone():
    log = npt()
    log[c.LOG_WEIGHT] = 0.5 * noise(2)
    assert_near(analysis.summary(log).readings["temperature"], 300 + 0.5 * 5, 2)


def test_the_targets_of_a_real_log(tmp_path):
    system = toy()
    integrator = MTKIntegrator(system, 250, 60, 0.002, cell="semi-isotropic", barostat_interval=2)
    integrator.setSurfaceTension(12.5)
    simulation = simulate(system, integrator, TOY_POSITIONS)
    simulation.reporters.append(LogReporter(tmp_path / "log.csv", 4, pressure="tensor"))
    simulation.step(40)
    readings = analysis.summary(tmp_path / "log.csv").readings
    targets = {name: one.target for name, one in readings.items() if one.target}
    assert targets == {"temperature": 250, "normal pressure": 60, "tension": 12.5}
    assert readings[DRIFT].unit == "kT/dof/ns"


def test_a_state_data_reporters_log_takes_its_target_from_the_command(tmp_path, capsys):
    system, path = openmm.System(), str(tmp_path / "log.txt")
    for _ in range(50):
        system.addParticle(20)
    integrator = openmm.LangevinMiddleIntegrator(300, 100, 0.01)
    integrator.setRandomNumberSeed(1)
    simulation = simulate(system, integrator, np.zeros((50, 3)), temperature=300)
    options = {"step": True, "temperature": True, "speed": True, "separator": "\t"}
    simulation.reporters.append(app.StateDataReporter(path, 2, **options))
    simulation.step(600)
    simulation.reporters.clear()
    assert command.main([path]) == 0
    assert "no target" in capsys.readouterr().out
    assert command.main([path, "--temperature", "300", "--discard", "100steps"]) == 0
    assert "Settled from 102 steps" in capsys.readouterr().out
    assert command.main([path, "--temperature", "350"]) == 1


def test_jobs_that_were_saved_again_give_the_json_of_one_log(tmp_path, capsys):
    log = npt()
    whole, first, second = (str(tmp_path / f"{name}.csv") for name in ("whole", "a", "b"))
    log.to_csv(whole, index=False)
    log[:1200].to_csv(first, index=False, sep=";", decimal=",", encoding="utf-8-sig")
    log[1100:].assign(Stride=ROW[1100:] // 500).to_csv(second, index=False, encoding="utf-16")
    results = []
    for files in ([whole], [first, second]):
        assert command.main([*files, "--json"]) == 0
        results.append(json.loads(capsys.readouterr().out))
    assert "100 that were replaced" in results[1]["warnings"][0]
    assert results[0]["ok"] and results[0]["readings"]["temperature"]["target"] == 300
    for result in results:
        del result["source"], result["warnings"]
    assert results[0] == results[1]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "No such file"),
        (b"", "no header"),
        (bytes(range(256)) * 999, "no header"),
        (b"Step,Time (ps)\n1,2\n", "no temperature"),
        (b"Step,Temperature (K)\n1,300\n2,hot\n", "Line 3"),
    ],
    ids=["missing", "empty", "binary", "clocks", "text"],
)
def test_a_file_that_cannot_be_read_gives_2(content, cause, tmp_path, capsys):
    if content is not None:
        (tmp_path / "log.csv").write_bytes(content)
    assert command.main([str(tmp_path / "log.csv"), "--json"]) == 2
    printed = capsys.readouterr()
    assert cause in printed.err and cause in json.loads(printed.out)["error"]


@pytest.mark.extended
def test_the_plot_shows_the_target_the_mean_and_what_was_left_out(monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    found = analysis.summary(npt())
    found.plot("unused.png")
    axes = figures[0].axes[0]
    lines = {line.get_label(): line for line in axes.lines}
    assert set(lines["target"].get_ydata()) == {300}
    assert set(lines["mean"].get_ydata()) == {found.readings["temperature"].value}
    assert list(lines["mean"].get_xdata()) == [found.start, ROWS]
    assert [patch.get_label() for patch in axes.patches] == ["left out"]


@pytest.mark.extended
def test_the_command_in_a_shell(tmp_path):
    log = npt()
    log[c.TEMPERATURE] += 20
    log.to_csv(tmp_path / "run $1$.csv", index=False)
    arguments = ["summary", tmp_path / "run $1$.csv", "--plot", tmp_path / "run.png"]
    result = subprocess.run(
        [sys.executable, "-m", "openmm_geomint", *arguments],
        capture_output=True,
        text=True,
        cwd=Path(__file__).parents[2],
    )
    assert (result.returncode, result.stderr) == (1, "")
    assert "OFF TARGET" in result.stdout
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
