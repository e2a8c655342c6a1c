"""Continuing a log or a file of velocities after a crash, and the log's stored format."""

import io
import shutil
from pathlib import Path

import mdtraj
import numpy as np
import pytest
from support.contexts import velocities
from support.schemes import TOY_POSITIONS, default_schemes_that, toy
from support.simulations import simulate, toy_simulation

from openmm_geomint import MTKIntegrator, NoseHooverChainIntegrator
from openmm_geomint.analysis import read_log, velocity_autocorrelation
from openmm_geomint.reporters import LogReporter, VelocityReporter

STORED = Path(__file__).parent / "logs" / "mtk-tensor.csv"


def npt(*reporters):
    simulation = toy_simulation(lambda system: MTKIntegrator(system, 250, 60, 0.004))
    simulation.reporters.extend(reporters)
    return simulation


def first_releases_columns(log):
    later = ('"Barostat Interval (steps)"', '"Heat of the Warm-up (kJ/mole)"')
    return ",".join(name for name in log.splitlines()[0].split(",") if name not in later)


def test_the_first_releases_log_can_be_read_and_continued(tmp_path):
    path = shutil.copy(STORED, tmp_path)
    simulation = npt()
    simulation.step(60)
    simulation.reporters.append(LogReporter(path, 20, append=True, pressure="tensor"))
    simulation.step(20)
    assert list(read_log(path)["Step"]) == [20, 40, 60, 80]
    npt(LogReporter(fresh := io.StringIO(), 20, pressure="tensor")).step(20)
    assert first_releases_columns(fresh.getvalue()) == STORED.read_text().splitlines()[0]


def test_a_restart_after_a_crash_gives_the_unbroken_log(tmp_path):
    npt(LogReporter(tmp_path / "whole.csv", 20)).step(200)
    path = tmp_path / "log.csv"
    first = npt(LogReporter(path, 20, append=True))
    first.step(100)
    checkpoint = first.context.createCheckpoint()
    first.step(60)
    path.write_bytes(path.read_bytes()[:-5])
    second = npt(LogReporter(path, 20, append=True))
    second.context.loadCheckpoint(checkpoint)
    with pytest.warns(UserWarning, match="cut short, and is removed: '160,0.64,"):
        second.step(100)
    with pytest.warns(UserWarning, match="Of its 12 rows, the 2 that were replaced"):
        np.testing.assert_allclose(read_log(path), read_log(tmp_path / "whole.csv"), atol=1e-8)


@pytest.mark.parametrize("platform", ["Reference", "CPU"])
@default_schemes_that(lambda scheme: scheme.stochastic)
def test_a_restart_goes_on_with_the_same_noise(scheme, platform, tmp_path):
    def start(name):
        system = toy()
        simulation = simulate(system, scheme.build(system), TOY_POSITIONS, platform=platform)
        if platform == "CPU":
            # It adds up pairs in single precision, in an order that a new neighbour list changes.
            simulation.context.setParameter("height", 0)
        simulation.reporters.append(LogReporter(tmp_path / name, 20, append=True))
        return simulation

    start("whole.csv").step(80)
    (first := start("parts.csv")).step(40)
    checkpoint = first.context.createCheckpoint()
    (second := start("parts.csv")).context.loadCheckpoint(checkpoint)
    second.step(40)
    whole, parts = (read_log(tmp_path / name) for name in ("whole.csv", "parts.csv"))
    np.testing.assert_allclose(parts, whole, atol=1e-8)
    assert whole["Energy of heat (kJ/mole)"].all()


@pytest.mark.parametrize("kept", [0, 30, -1])
def test_a_header_that_was_cut_short_is_written_again(kept, tmp_path):
    path = tmp_path / "log.csv"
    path.write_text(STORED.read_text().splitlines(keepends=True)[0][:kept])
    npt(LogReporter(path, 20, append=True, pressure="tensor")).step(20)
    assert first_releases_columns(path.read_text()) == STORED.read_text().splitlines()[0]
    assert len(read_log(path)) == 1


def test_a_log_that_a_spreadsheet_saved_keeps_its_order_of_columns(tmp_path):
    path, whole = tmp_path / "log.csv", read_log(STORED)
    whole.iloc[:2, ::-1].to_csv(path, index=False, encoding="utf-8-sig", lineterminator="\r\n")
    simulation = npt()
    simulation.step(40)
    simulation.reporters.append(LogReporter(path, 20, append=True, pressure="tensor"))
    simulation.step(20)
    assert list(read_log(path)["Target Pressure (bar)"]) == [60] * 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STORED.read_text(), "has the column 'Pressure XX"),
        (STORED.read_text().replace(",", ";"), "no comma-separated column 'Step'"),
        ("notes of mine", "no comma-separated column"),
    ],
    ids=["other options", "semicolons", "no log"],
)
def test_another_header_is_refused_before_any_step(text, message, tmp_path):
    path = tmp_path / "log.csv"
    path.write_text(text)
    simulation = npt(LogReporter(path, 20, append=True))
    with pytest.raises(ValueError, match=message):
        simulation.step(20)
    assert (simulation.currentStep, path.read_text()) == (0, text)


def test_a_reporter_that_moves_to_another_scheme_is_refused(tmp_path):
    npt(reporter := LogReporter(tmp_path / "log.csv", 20)).step(20)
    other = toy_simulation(lambda system: NoseHooverChainIntegrator(system, 250, 0.004))
    other.reporters.append(reporter)
    with pytest.raises(ValueError, match="no longer fits its log"):
        other.step(20)


def test_mdtraj_reads_the_velocities_in_nm_per_ps_across_a_crash(tmp_path):
    path = tmp_path / "velocities.dcd"
    simulation, expected = npt(VelocityReporter(path, 5, append=True)), []
    for frame in range(12):
        if frame == 7:
            path.write_bytes(path.read_bytes() + bytes(30))
            simulation.reporters[0] = VelocityReporter(path, 5, append=True)
            with pytest.warns(UserWarning, match="cut short"):
                simulation.reporters[0].describeNextReport(simulation)
        simulation.step(5)
        expected.append(velocities(simulation.context))
    topology = mdtraj.Topology.from_openmm(simulation.topology)
    np.testing.assert_allclose(mdtraj.load(path, top=topology).xyz, expected, atol=1e-6)
    found = velocity_autocorrelation(path, 0.02, top=simulation.topology).value._value
    assert found[0] == pytest.approx(3 * np.mean(np.square(expected)), rel=1e-5)

    simulation.reporters.clear()
    simulation.step(20)
    simulation.reporters.append(VelocityReporter(path, 5, append=True))
    with pytest.warns(UserWarning, match="lead up to step 65, and the run goes on from step 80"):
        simulation.step(5)
    with pytest.raises(ValueError, match="its interval is 5, not 10"):
        npt(VelocityReporter(path, 10, append=True)).step(10)
    assert mdtraj.load(path, top=topology).n_frames == 13
    with pytest.raises(ValueError, match=r"\.dcd"):
        VelocityReporter(tmp_path / "velocities.xtc", 5)
