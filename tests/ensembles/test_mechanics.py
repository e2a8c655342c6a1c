"""Elastic constants and a tensile test of the Lennard-Jones crystal, in reduced units."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from support.contexts import BAR, K_B
from support.crystals import FCC, crystal, shifted_force
from support.simulations import simulate
from support.statistics import Estimate, assert_agrees, mean_of_independent

import openmm_geomint as g
from openmm_geomint.analysis import elastic_constants, read_log
from openmm_geomint.box.lattice import BoxTooSmall
from openmm_geomint.reporters import LogReporter

pytestmark = pytest.mark.slow
CUBIC = {"C11": ([0, 1, 2],) * 2, "C12": ([0, 0, 1], [1, 2, 2]), "C44": ([3, 4, 5],) * 2}


def lammps(name, runs):
    rows = np.loadtxt(Path(__file__).parent / "lammps" / f"{name}.txt")
    return rows[rows[:, 0] > 0, 1:].reshape(runs, 20, -1)


def static_lattice():
    """Born's sums over the neighbours, at the spacing of zero pressure. Also that spacing."""
    sites = np.argwhere(np.ones((9, 9, 9))) - 4
    sites = sites[(sites.sum(axis=1) % 2 == 0) & sites.any(axis=1)] / 2
    distances = np.linalg.norm(sites, axis=1)

    def slope(r):
        return shifted_force(r, 2.5)[1]

    edge = minimize_scalar(lambda a: (distances @ slope(a * distances)) ** 2, bounds=(1.5, 1.6)).x
    r, (x, y, _) = edge * distances, edge * sites.T
    weights = ((slope(r + 1e-6) - slope(r - 1e-6)) / 2e-6 - slope(r) / r) / r**2 * 2 / edge**3
    return edge, {
        "C11": weights @ x**4,
        "C12": weights @ (x * y) ** 2,
        "C44": weights @ (x * y) ** 2,
    }


def fluctuations(temperature, edge, steps, path):
    system, start = crystal(FCC, (4, 4, 4), strain=np.eye(3) * (edge / 4 ** (1 / 3) - 1))
    options = {"cell": "flexible", "barostat_interval": 10, "barostat_friction": 2}
    integrator = g.LangevinPistonIntegrator(system, temperature / K_B, 0, 0.005, **options)
    integrator.setRandomNumberSeed(1)
    simulation = simulate(system, integrator, start, 2 * temperature / K_B, "CPU")
    simulation.step(5000)
    simulation.reporters.append(LogReporter(path, 20, pressure=False))
    simulation.step(steps)
    found = elastic_constants(path)
    value, error = (BAR * part._value for part in (found.value, found.error))
    # The three equivalent elements are close to independent.
    return {
        name: Estimate(value[at].mean(), np.linalg.norm(error[at]) / 3)
        for name, at in CUBIC.items()
    }


def test_a_cold_crystal_has_the_constants_of_its_static_lattice(tmp_path):
    edge, expected = static_lattice()
    for name, found in fluctuations(0.002, edge, 200_000, tmp_path / "log.csv").items():
        assert_agrees(name, found, expected[name], resolves=0.2 * expected[name])


def test_a_warm_one_has_those_of_lammps_stress_under_strain(tmp_path):
    less, more = lammps("elastic", 2)
    xx, yy, zz, xy = (less - more).T / 0.01
    expected = {
        "C11": mean_of_independent(xx),
        "C12": mean_of_independent((yy + zz) / 2),
        "C44": mean_of_independent(xy),
    }
    for name, found in fluctuations(0.3, 1.605, 200_000, tmp_path / "log.csv").items():
        assert_agrees(name, found, expected[name], resolves=0.2 * expected[name].value)


@pytest.mark.parametrize("options", [{"barostat_time": 1, "barostat_interval": 5}, {}], ids=str)
def test_the_stress_up_to_yield_is_lammps(options, tmp_path):
    """The crystal yields by a change of the cell's shape, which a heavy piston would delay."""
    theirs, ours = -lammps("tension", 8)[:, :12, 0], []
    for seed in range(1, 9):
        system, start = crystal(FCC, (4, 4, 4), strain=np.eye(3) * (1.605 / 4 ** (1 / 3) - 1))
        integrator = g.MTKIntegrator(
            system, 0.3 / K_B, 0, 0.005, cell="anisotropic", fixed_axes="z", **options
        )
        simulation = simulate(system, integrator, start, platform="CPU")
        simulation.context.setVelocitiesToTemperature(0.6 / K_B, seed)
        simulation.step(4000)
        integrator.deform(60, zz=0.12)
        simulation.reporters.append(LogReporter(tmp_path / "log.csv", 50, pressure="tensor"))
        # After it has yielded, the crystal can get narrower than twice the cutoff.
        with contextlib.suppress(BoxTooSmall):
            simulation.step(12_000)
        stress = -BAR * read_log(tmp_path / "log.csv")["Pressure ZZ (bar)"].to_numpy()
        ours.append(np.pad(stress, (0, 240 - len(stress))).reshape(12, -1).mean(axis=1))
    ours, first_yield = np.array(ours), theirs.argmax(axis=1).min()
    assert first_yield >= 5
    for percent in range(first_yield):
        assert_agrees(
            f"stress at {percent + 0.5}%",
            mean_of_independent(ours[:, percent]),
            mean_of_independent(theirs[:, percent]),
            0.15,
        )
    peaks = [mean_of_independent(rows.max(axis=1)) for rows in (ours, theirs)]
    strains = [mean_of_independent(rows.argmax(axis=1) + 0.5) for rows in (ours, theirs)]
    print(f"peak: {peaks[0]} at {strains[0]}%")
    assert_agrees("peak stress", *peaks, resolves=0.3)
    assert_agrees("its strain (%)", *strains, resolves=3)
