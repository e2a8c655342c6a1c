"""The logged tensor is the central difference's, apart from a noise with no bias."""

import io

import numpy as np
import openmm
import pytest
from support.contexts import BAR, box
from support.marks import needs_python_force
from support.simulations import simulate

import openmm_geomint as g
from openmm_geomint.reporters import LogReporter

NAMES = [f"Pressure {pair} (bar)" for pair in ("XX", "YY", "ZZ", "XY", "XZ", "YZ")]
PLACES = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]


def liquid(*forces, platform="Reference", **options):
    model = g.models.lennard_jones_fluid(32, density=0.7, cutoff=1.6)
    for force in forces:
        model.system.addForce(force)
    integrator = g.NoseHooverChainIntegrator(model.system, 170, 0.004)
    simulation = simulate(model.system, integrator, model.positions, 170, platform, **options)
    simulation.step(100)
    return simulation


def logged(simulation, steps):
    """The rows that the present atoms would have at these steps."""
    file = io.StringIO()
    reporter = LogReporter(file, 1, pressure="tensor")
    reporter.describeNextReport(simulation)
    for step in steps:
        simulation.context.setStepCount(step)
        reporter.report(simulation, simulation.context.getState())
    header, *lines = file.getvalue().replace('"', "").splitlines()
    columns = [header.split(",").index(name) for name in NAMES]
    return np.array([line.split(",") for line in lines], dtype=float)[:, columns]


@pytest.mark.parametrize(
    "platform", ["Reference", pytest.param("OpenCL", marks=pytest.mark.extended)]
)
def test_the_two_sides_are_about_equally_often_taken_and_their_mean_is_exact(platform):
    options = {} if platform == "Reference" else {"Precision": "mixed"}
    simulation = liquid(platform=platform, **options)
    exact = g.compute_pressure_tensor(simulation.context)._value[PLACES]
    rows = logged(simulation, range(1000, 5000, 100))
    higher = rows[:, 0] > (rows[:, 0].max() + rows[:, 0].min()) / 2
    assert 0.25 < higher.mean() < 0.75
    # Mixed precision rounds each energy by about 1e-5 kJ/mol.
    rounding = 0.1 if platform == "Reference" else 5
    both = (rows[higher].mean(axis=0) + rows[~higher].mean(axis=0)) / 2
    assert both == pytest.approx(exact, abs=rounding)
    # The modulus of this liquid is under 100 epsilon/sigma^3.
    assert np.abs(rows - exact).max() < 100 / 0.3405**3 / BAR / 10_000 + rounding


def test_a_box_that_is_about_to_change_its_basis_takes_central_differences():
    simulation = liquid()
    vectors = box(simulation.context)
    vectors[1, 0] = vectors[0, 0] / 2
    simulation.context.setPeriodicBoxVectors(*vectors)
    exact = g.compute_pressure_tensor(simulation.context)._value
    assert logged(simulation, [200])[0] == pytest.approx(exact[PLACES], rel=1e-9)


@pytest.mark.extended
def test_opencl_in_single_precision_takes_central_differences():
    simulation = liquid(platform="OpenCL", Precision="single")
    exact = g.compute_pressure_tensor(simulation.context)._value[PLACES]
    # A one-sided difference would be some 4 bar off.
    for row in logged(simulation, range(200, 204)):
        assert row == pytest.approx(exact, abs=1)


@needs_python_force
def test_a_row_takes_seven_evaluations_in_all():
    calls = []
    simulation = liquid(openmm.PythonForce(lambda s: (calls.append(1) or 0.0, np.zeros((32, 3)))))
    counts = []
    for rows in (1, 1, 3):
        calls.clear()
        logged(simulation, range(rows))
        counts.append(len(calls))
    assert counts[2] - counts[1] == 2 * 7
