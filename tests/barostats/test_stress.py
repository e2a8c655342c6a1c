"""A flexible cell under a pressure tensor."""

import numpy as np
import openmm
import pytest
from openmm import unit
from support.contexts import BAR, K_B, box, conserved, context_for, plain, snapshot
from support.crystals import FCC, crystal, nearest_basis
from support.devices import assert_follows_reference, general, tilted
from support.schemes import RESPA, TOY_POSITIONS, assert_same, toy
from support.simulations import simulate
from support.systems import small_water

import openmm_geomint as g
from openmm_geomint import MTKBarostat, MTKIntegrator, models
from openmm_geomint.analysis import read_log
from openmm_geomint.extending import check_contract
from openmm_geomint.reporters import LogReporter

TENSOR = np.array([[80.0, 25, -15], [25, 40, 10], [-15, 10, 60]])
REFERENCE = np.array([[1.4, 0, 0], [0.1, 1.6, 0], [-0.2, 0.05, 1.5]])


def start(pressure=TENSOR, system=None, timestep=0.001, **options):
    system = system or toy()
    options = {"cell": "flexible", "barostat_interval": 5} | options
    integrator = MTKIntegrator(system, 300, pressure, timestep, **options)
    return integrator, context_for(system, integrator, TOY_POSITIONS, 300)


@pytest.mark.extended
@pytest.mark.parametrize("kind", [MTKBarostat, g.LangevinPiston, g.CellRescaling])
def test_the_contract(kind):
    assert check_contract(kind(TENSOR, cell="flexible", interval=4))


def test_a_hydrostatic_tensor_gives_the_dynamics_of_one_pressure():
    ends = []
    for pressure in (60.1, 60.1 * np.eye(3) * unit.bar):
        integrator, context = start(pressure, respa=RESPA)
        integrator.step(200)
        ends.append([*snapshot(context), conserved(integrator)])
    assert np.abs(box(context) - 1.5 * np.eye(3)).max() > 1e-3
    assert_same(*ends, 1e-12)


def test_the_energy_is_that_of_parrinello_and_rahman_and_is_logged_as_enthalpy(tmp_path):
    system = toy()
    integrator = MTKIntegrator(system, 300, TENSOR, 0.001, cell="flexible")
    simulation = simulate(system, integrator, TOY_POSITIONS, 300)
    before = conserved(integrator)
    integrator.reference_cell = 10 * REFERENCE * unit.angstrom
    assert conserved(integrator) == pytest.approx(before, abs=1e-10)
    simulation.reporters.append(LogReporter(file := tmp_path / "log.csv", 100))
    simulation.step(200)
    row = read_log(file).iloc[-1]
    # Their box vectors are columns.
    h, inverse = box(simulation.context).T, np.linalg.inv(REFERENCE.T)
    strain = (inverse.T @ h.T @ h @ inverse - np.eye(3)) / 2
    elastic = np.linalg.det(REFERENCE) * np.trace((TENSOR - 60 * np.eye(3)) @ strain)
    found = row["Enthalpy (kJ/mole)"] - row["Total Energy (kJ/mole)"]
    assert found == pytest.approx(BAR * (60 * np.linalg.det(h) + elastic))
    assert abs(BAR * elastic) > 0.1
    assert conserved(integrator) == pytest.approx(before, abs=0.01)


def test_the_reference_cell_survives_a_reduction_of_the_box_and_a_restart():
    system = toy()
    first = np.array([[1.5, 0, 0], [0.745, 1.5, 0], [0, 0, 1.5]])
    system.setDefaultPeriodicBoxVectors(*first)
    shear = np.array([[60, -150, 0], [-150, 60, 0], [0, 0, 60]])
    integrator, context = start(shear, system, 0.0005)
    energies = [conserved(integrator)]
    for _ in range(10):
        integrator.step(50)
        energies.append(conserved(integrator))
    assert box(context)[1, 0] < 0
    assert np.ptp(energies) < 5e-3
    assert_same(plain(integrator.reference_cell), first)
    saved = context.getState(positions=True, velocities=True, integratorParameters=True)
    other, its = start(shear, system, 0.0005)
    its.setState(saved)
    assert_same(plain(other.reference_cell), first)
    for each in (integrator, other):
        each.step(50)
    assert_same(box(its), box(context))
    other.reference_cell = first
    other.step(50)
    integrator.step(50)
    assert_same(box(its), box(context))


def test_the_tensor_can_be_read_set_and_ramped():
    integrator, _context = start()
    assert_same(integrator.getPressure() / unit.bar, TENSOR, 0)
    integrator.step(100)
    before = conserved(integrator)
    integrator.setPressure(7)
    assert_same(integrator.getPressure() / unit.bar, 7 * np.eye(3), 0)
    integrator.setPressure([1, 2, 3])
    assert_same(integrator.getPressure() / unit.bar, np.diag([1, 2, 3]), 0)
    integrator.ramp(0.05, pressure=-TENSOR)
    integrator.step(50)
    assert_same(integrator.getPressure() / unit.bar, -TENSOR)
    assert conserved(integrator) == pytest.approx(before, abs=0.02)
    assert "-80, -25, 15" in repr(integrator)


@pytest.mark.extended
def test_a_cold_crystal_comes_to_rest_where_its_pressure_tensor_is_the_load():
    """The load is given per area of the reference cell, and so turns and stretches with it."""
    system, at = crystal(FCC, (3, 3, 3), cutoff=1.9)
    load = np.array([[1.0, 0.8, 0], [0.8, 0, -0.5], [0, -0.5, -0.4]])
    barostat = g.CellRescaling(load / BAR, cell="flexible", interval=2, compressibility=1)
    inner = openmm.LangevinMiddleIntegrator(1e-7 / K_B, 10, 0.005)
    integrator = g.with_barostat(system, inner, barostat)
    context = context_for(system, integrator, at)
    first = box(context)
    integrator.step(800)
    F = np.linalg.solve(first, nearest_basis(box(context), first))
    mean = np.trace(load) / 3 * np.eye(3)
    expected = mean + F.T @ (load - mean) @ F / np.linalg.det(F)
    assert_same(BAR * g.compute_pressure_tensor(context)._value, expected, 2e-3)
    assert F[1, 0] < 0 < F[2, 1] and F[0, 0] < F[2, 2]


def test_a_liquid_under_shear_stops_with_an_error():
    model = models.lennard_jones_fluid(108, cutoff=1.5)
    shear = np.array([[500, 300, 0], [300, 500, 0], [0, 0, 500]])
    integrator = MTKIntegrator(
        model.system, 170, shear, 0.01, cell="flexible", barostat_interval=20
    )
    _context = model.create_context(integrator)
    with pytest.raises(g.SimulationError, match=r"liquid.*has no equilibrium"):
        integrator.step(5000)


@pytest.mark.extended
@pytest.mark.device
def test_the_device_follows_the_host():
    system, _, at = small_water()
    barostat = MTKBarostat(10 * TENSOR, cell="flexible")
    build = general(thermostat=g.NoseHooverChain(300), barostat=barostat)
    assert_follows_reference(tilted(system), at, "device", build=build)


def set_reference(vectors, pressure=TENSOR):
    integrator, _context = start(pressure)
    integrator.reference_cell = vectors


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MTKBarostat(TENSOR), "needs cell='flexible'"),
        (lambda: MTKBarostat(np.tril(TENSOR), cell="flexible"), "must be symmetric"),
        (lambda: MTKBarostat([1, [1, 2, 3], 3], cell="flexible"), "must be 3x3"),
        (lambda: MTKBarostat(np.eye(2), cell="flexible"), "3x3 tensor"),
        (lambda: start(60)[0].setPressure(TENSOR), "cell='flexible' and a tensor"),
        (lambda: set_reference(REFERENCE.T), "OpenMM's form"),
        (lambda: set_reference(1.5), "three box vectors"),
        (lambda: set_reference(REFERENCE, 60), "no reference_cell"),
    ],
)
def test_refusals(make, message):
    with pytest.raises((ValueError, AttributeError), match=message):
        make()
