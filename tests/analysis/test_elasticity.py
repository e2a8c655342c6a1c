"""Elastic constants from synthetic cells, whose strains have a known covariance."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from support.contexts import BAR, K_B
from support.schemes import TOY_POSITIONS, toy
from support.simulations import simulate

from openmm_geomint import MTKIntegrator
from openmm_geomint.analysis import elastic_constants, read_log
from openmm_geomint.observables import columns
from openmm_geomint.reporters import LogReporter

MEAN = np.array([[5.0, 0, 0], [2.4, 4.0, 0], [-1, 0.5, 6.0]])
# A triclinic solid, in bar, so that a wrong order shows.
C = 1e4 * (np.diag([9.0, 8, 7, 2, 3, 4]) + 0.3 * np.sin(np.add.outer(range(6), range(6))))


def synthetic(samples, free=range(6), mean=MEAN):
    strains, covariance = np.zeros((6, samples)), np.linalg.inv(BAR * C[np.ix_(free, free)])
    covariance *= K_B * 100 / np.linalg.det(mean)
    strains[free] = (
        np.random.default_rng(1).multivariate_normal(0 * covariance[0], covariance, samples).T
    )
    xx, yy, zz, yz, xz, xy = strains
    metric = np.eye(3) + np.array([[2 * xx, xy, xz], [xy, 2 * yy, yz], [xz, yz, 2 * zz]]).T
    boxes = mean @ np.linalg.cholesky(metric)
    table = dict(zip(columns.CELL, boxes[(slice(None), *np.tril_indices(3))].T, strict=True))
    return pd.DataFrame(table | {columns.TARGET_TEMPERATURE: 100})


def test_the_matrix_comes_in_voigts_order_with_honest_errors():
    found = elastic_constants(synthetic(20_000))
    scores = (found.value._value - C) / found.error._value
    assert np.abs(scores).max() < 4.5
    assert scores.std() > 0.5
    assert found.error._value.max() < 0.02 * C.max()


def test_two_dimensions_give_the_constants_of_the_plane():
    plane = np.ix_([0, 1, 5], [0, 1, 5])
    found = elastic_constants(synthetic(20_000, [0, 1, 5], np.diag([5.0, 4, 6])))
    assert np.abs((found.value._value - C) / found.error._value)[plane].max() < 4.5
    assert np.isnan(found.value._value).sum() == 27


def test_a_run_of_a_few_cells_is_refused():
    with pytest.raises(ValueError, match="too short"):
        elastic_constants(synthetic(9))


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore:The run is worth only")
def test_the_bias_of_a_short_run_is_taken_out():
    """The inverse of the covariance of 40 samples of six strains is 40/32 times too large."""
    cells = synthetic(2400)
    runs = []
    for start in range(0, 2400, 40):
        # Now and then a start looks unsettled by chance, and what remains is refused as too short.
        with contextlib.suppress(ValueError):
            runs.append(elastic_constants(cells[start : start + 40]))
    assert len(runs) >= 58
    ratios = [np.mean(found.value._value.diagonal() / C.diagonal()) for found in runs]
    assert abs(np.mean(ratios) - 1) < 4 * np.std(ratios) / np.sqrt(len(runs)) < 0.1


@pytest.mark.parametrize("cell", [{"cell": "anisotropic"}, {"cell": "flexible", "fixed_axes": "x"}])
def test_the_log_of_another_cell_is_refused(cell, tmp_path):
    system = toy()
    integrator = MTKIntegrator(system, 250, 60, 0.002, barostat_interval=2, **cell)
    simulation = simulate(system, integrator, TOY_POSITIONS)
    simulation.reporters.append(LogReporter(tmp_path / "log.csv", 2, pressure=False))
    simulation.step(40)
    with pytest.raises(ValueError, match="cell='flexible' and no fixed axes"):
        elastic_constants(tmp_path / "log.csv")


def test_a_flexible_cells_log_without_tilts_goes_on_without_them(tmp_path):
    system, path = toy(), tmp_path / "log.csv"
    simulation = simulate(
        system, MTKIntegrator(system, 250, 60, 0.002, cell="flexible"), TOY_POSITIONS
    )
    simulation.reporters = [LogReporter(path, 2, pressure=False)]
    simulation.step(4)
    read_log(path).drop(columns=list(columns.TILT.values())).to_csv(path, index=False)
    simulation.reporters = [LogReporter(path, 2, pressure=False, append=True)]
    simulation.step(4)
    assert list(read_log(path)["Step"]) == [2, 4, 6, 8]
