"""Averages leave out the settling and say so, and refuse a log of two states."""

import mdtraj
import numpy as np
import pandas
import pytest
from openmm import unit
from support.contexts import BAR, K_B, plain
from support.processes import autoregressive, ringing

from openmm_geomint import analysis
from openmm_geomint.observables import columns

ROWS = 4000
ROW = np.arange(ROWS)
KAPPA = BAR * 0.1**2 / (10 * K_B * 300)


def log_with(excess=0.0):
    """The volume is 10 +- 0.1 nm^3, with a row every 0.5 ps."""
    volume = 10 + 0.1 * autoregressive(0.7, (ROWS,)) + excess
    table = {columns.STEP: 250 * (ROW + 1), columns.TIME: 0.5 * (ROW + 1), columns.VOLUME: volume}
    table |= {columns.DENSITY: 10 / volume, columns.TARGET_TEMPERATURE: 300.0}
    return pandas.DataFrame(table | {columns.TARGET_PRESSURE: 1.0, columns.WORK: 0.0})


def assert_right(found):
    value, error = (x.value_in_unit(unit.bar**-1) for x in (found.value, found.error))
    assert abs(value - KAPPA) < 4 * error < 0.35 * KAPPA


STARTS = {
    "a quick decay": (10 * np.exp(-ROW / 3), 10, 60),
    "a slow decay": (2 * np.exp(-ROW / 100), 300, 800),
    "ringing": (2 * np.exp(-ROW / 100) * np.sin(ROW / 3), 200, 800),
    "a late jump": (1.0 * (ROW < 1500), 1500, 2000),
}


@pytest.mark.parametrize("kind", STARTS)
def test_the_settling_is_left_out_and_named(kind):
    excess, least, most = STARTS[kind]
    found = analysis.compressibility(log_with(excess))
    assert_right(found)
    assert least <= found.discarded <= most
    assert found.discarded_time == 0.5 * found.discarded * unit.picosecond
    assert str(found).endswith(f"(without the first {found.discarded / 2:g} ps)")
    for function in (analysis.mean, lambda x: analysis.estimate(np.mean, x)):
        found = function(log_with(excess)[columns.VOLUME])
        assert abs(found.value - 10) < 4 * found.error < 0.04
        assert least <= found.discarded <= most


def test_a_series_in_equilibrium_is_kept_whole():
    for runs in (autoregressive(0.98, (1000, 100)), ringing(0.98, 0.3, (1000, 100))):
        assert sum(analysis.equilibration_end(x) > 0 for x in runs.T) <= 3
    assert analysis.mean(ROW == 3).value == 1 / ROWS


@pytest.mark.filterwarnings("ignore:The run is worth only")
def test_discard_overrides_it(tmp_path):
    log, path = log_with(STARTS["a slow decay"][0]), tmp_path / "log.csv"
    log.to_csv(path, index=False)
    density = log[columns.DENSITY]
    for discard, rows in ((0, 0), (5, 10), ("2500 steps", 10), ("1 ns", 2000)):
        read = analysis.read_log(path, discard=discard)
        for found in (analysis.density(path, discard=discard), analysis.density(read)):
            assert found.value._value == pytest.approx(density[rows:].mean(), rel=1e-12)
        assert analysis.mean(density, discard=rows).value == pytest.approx(density[rows:].mean())


@pytest.mark.parametrize(
    "name", [columns.TARGET_TEMPERATURE, columns.TARGET_PRESSURE, columns.WORK]
)
def test_two_states_are_refused_with_the_cure(name):
    log = log_with()
    log.loc[:999, name] += 5
    log[columns.WORK] += 1
    for function in (analysis.density, analysis.compressibility):
        with pytest.raises(ValueError, match=r"more than one state.*discard '500 ps'"):
            function(log)
        assert function(log, discard="500 ps").discarded == 1000


def test_a_new_job_or_another_column_that_changes_is_no_new_state():
    log = log_with().assign(Stride=np.where(ROW < 3000, 5, 90))
    log.loc[:1999, columns.WORK] = 7.0
    assert analysis.compressibility(log).discarded == 0


@pytest.mark.filterwarnings("ignore:The run is worth only")
def test_a_stride_that_grows_is_no_held_box():
    log = log_with()
    moves = np.where(ROW < 1000, ROW, ROW // 90 * 90)
    log[columns.VOLUME] = log[columns.VOLUME].to_numpy()[moves]
    assert analysis.compressibility(log).discarded == 0


def test_a_held_box_is_settling_at_the_start_and_another_state_later():
    first, last = log_with(), log_with()
    first.loc[:2499, columns.VOLUME] = 10
    found = analysis.compressibility(first)
    assert found.value == analysis.compressibility(log_with()[2500:]).value
    assert found.discarded == 2500
    last.loc[3000:, columns.VOLUME] = 10
    with pytest.raises(ValueError, match="held for only a part"):
        analysis.compressibility(last)


def test_a_change_of_state_that_no_column_records_is_refused():
    log = log_with(5 * np.exp(-ROW / 20) - 2.0 * (ROW > 3200))
    with pytest.raises(ValueError, match="changes for good late in the run"):
        analysis.density(log)


def test_a_very_long_series_is_cut_at_the_same_place():
    row = np.arange(300_001)
    values = autoregressive(0.5, row.shape) + 20 * np.exp(-row / 1000)
    assert 3000 < analysis.equilibration_end(values) < 9000


def test_jobs_joined_by_the_user_give_what_one_log_gives():
    log = log_with()
    with pytest.warns(UserWarning, match="500 that were replaced"):
        found = analysis.compressibility(pandas.concat([log[:2000], log[1500:]]))
    assert found.value == analysis.compressibility(log).value


def test_trajectories_leave_out_their_settling():
    random = np.random.default_rng(1)
    edges = np.where(np.arange(128) < 20, 3.0, 2.0)[:, None] + 0.01 * random.normal(size=(128, 1))
    xyz = random.random((128, 40, 3)) * edges[:, None]
    xyz[:20] /= 3
    run = mdtraj.Trajectory(xyz, None, None, edges * [1, 1, 1], np.full((128, 3), 90.0))
    found = analysis.radial_distribution(run, 0.9, bins=3)
    assert 20 <= found.at(0.5).discarded < 64
    assert (np.abs(found.value - 1) < 4 * found.error).all()
    steps = random.normal(size=(1280, 40, 3))
    steps[:200] *= 2
    found = analysis.diffusion_coefficient(steps.cumsum(axis=0), 1, fit=(1, 5))
    assert 200 <= found.discarded <= 450
    assert abs(plain(found.value) - 0.5) < 4 * plain(found.error) < 0.04
