"""What with_barostat does to the integrator inside it, and which it refuses."""

import numpy as np
import openmm
import pytest
from openmm import unit
from support.contexts import BAR, K_B, box, context_for, masses, plain, snapshot, velocities, volume
from support.guests import GUESTS, OwnLangevin, around, drude_gas, every_guest, start
from support.schemes import TOY_POSITIONS, assert_same, toy
from support.statistics import assert_agrees, estimate, sample
from support.systems import periodic_system

from openmm_geomint import (
    CellRescaling,
    LangevinPiston,
    MTKBarostat,
    MTKIntegrator,
    with_barostat,
)

KT, P = 2.5, 0.7
BAROSTATS = {
    "piston": LangevinPiston(P / BAR, time=0.4, interval=2),
    "mtk": MTKBarostat(P / BAR, time=0.4, interval=2),
    "rescaling": CellRescaling(P / BAR, time=1, interval=2, compressibility=BAR / P),
}


def assert_ideal(system, integrator, positions):
    """Three molecules: PV/kT has the gamma distribution of shape 4."""
    context = context_for(system, integrator, positions, KT / K_B)
    volumes = sample(integrator, lambda: volume(context), 4000, 10, 200) * P / KT
    assert_agrees("PV/kT", estimate(volumes), 4, resolves=0.8)
    assert_agrees("its variance", estimate(volumes, np.var), 4, resolves=2.5)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("guest", "barostat"),
    [*((guest, "piston") for guest in GUESTS), ("langevin", "mtk"), ("langevin", "rescaling")],
)
def test_ideal_gas(guest, barostat):
    system = periodic_system([1, 2, 5], 2.4)
    integrator = around(system, guest, BAROSTATS[barostat], KT / K_B, 0.02)
    assert_ideal(system, integrator, np.random.default_rng(1).random((3, 3)))


@pytest.mark.extended
@pytest.mark.parametrize("name", ["DrudeLangevinIntegrator", "DrudeNoseHooverIntegrator"])
def test_ideal_gas_of_polarisable_atoms(name):
    system, positions = drude_gas()
    inner = getattr(openmm, name)(KT / K_B, 1, 1, 1, 0.02)
    integrator = with_barostat(system, inner, BAROSTATS["piston"])
    integrator.setRandomNumberSeed(1)
    assert_ideal(system, integrator, positions)


def test_drude_particles_start_cold():
    system, positions = drude_gas(300)
    integrator = with_barostat(system, openmm.DrudeLangevinIntegrator(300, 1, 3, 1, 0.001), 1)
    context = context_for(system, integrator, positions)
    context.setVelocitiesToTemperature(300, 1)
    v = velocities(context)
    relative = 9.6 * 0.4 / 10 * np.mean((v[::2] - v[1::2]) ** 2) / K_B
    whole = 10 * np.mean((0.96 * v[::2] + 0.04 * v[1::2]) ** 2) / K_B
    # Each has 900 squares, so four standard errors are 19%.
    assert (relative, whole) == pytest.approx((3, 300), rel=0.19)


def test_our_own_integrators_point_here_for_a_drude_system():
    with pytest.raises(ValueError, match="with_barostat"):
        MTKIntegrator(drude_gas()[0], 300, 1, 0.001)


@every_guest
def test_between_moves_the_steps_are_its_own(guest, backend):
    """Without friction, so that two runs can be compared."""
    friction = 1e-14 if guest != "nose-hoover" else 1e-7
    integrator, context = start(guest, MTKBarostat(600, interval=4), friction=friction)
    integrator.step(8)
    assert integrator.box_backend.name == backend
    assert abs(box(context) - 1.5 * np.eye(3)).max() > 1e-4

    # The move comes in the middle of the stride.
    integrator.step(3)
    before = context.getState(positions=True, velocities=True)
    integrator.step(3)
    alone = GUESTS[guest](250, friction, 0.004)
    twin = context_for(toy(), alone, TOY_POSITIONS)
    twin.setState(before)
    alone.step(3)
    assert_same(snapshot(context), snapshot(twin), 1e-6)


@pytest.mark.parametrize("guest", ["mts", "openmmtools", "own"])
@pytest.mark.parametrize("cell", ["isotropic", "flexible"])
def test_both_back_ends_give_one_run(guest, cell, monkeypatch):
    """A CustomIntegrator would otherwise keep the forces from before the move."""
    runs = []
    for device in (False, True):
        monkeypatch.setattr("openmm_geomint.runtime.backends.DEVICE_EVERYWHERE", device)
        barostat = MTKBarostat(600, interval=4, cell=cell, scaling="atoms")
        integrator, context = start(guest, barostat, friction=1e-20)
        integrator.step(41)
        runs.append((integrator.box_backend.name, snapshot(context)))
    assert [name for name, _ in runs] == ["host", "device"]
    assert_same(runs[0][1], runs[1][1], 1e-7)


@every_guest
def test_the_clock_and_the_kinetic_energy_are_its_own(guest):
    integrator, context = start(guest, LangevinPiston(60, interval=5))
    for steps in (1, 4, 5, 13):
        integrator.step(steps)
    assert context.getStepCount() == 23
    assert plain(context.getTime()) == pytest.approx(23 * 0.004)
    state = context.getState(positions=True, velocities=True, energy=True)
    twin = context_for(toy(), GUESTS[guest](250, 5, 0.004), TOY_POSITIONS)
    twin.setState(state)
    expected = twin.getState(energy=True).getKineticEnergy()
    assert plain(state.getKineticEnergy()) == pytest.approx(plain(expected))


def test_its_methods_stay_within_reach_and_its_step_moves_the_box():
    system, inner = toy(), openmm.LangevinMiddleIntegrator(250, 5, 0.004)
    integrator = with_barostat(system, inner, 60)
    context = context_for(system, integrator, TOY_POSITIONS, 400)
    integrator.setFriction(2)
    assert integrator.inner is inner
    assert plain(inner.getFriction()) == 2
    inner.setStepSize(0.002)
    inner.step(60)
    assert plain(context.getTime()) == pytest.approx(0.12)
    assert volume(context) != pytest.approx(1.5**3, abs=1e-6)


@pytest.mark.parametrize("guest", ["langevin", "nose-hoover", "mts", "openmmtools"])
def test_the_two_temperatures_stay_the_same(guest):
    def inners():
        if guest == "mts":
            return integrator.getGlobalVariableByName("kT") / K_B
        return plain(integrator.inner.getTemperature())

    integrator, _context = start(guest)
    integrator.setTemperature(280)
    assert inners() == pytest.approx(280, rel=1e-5)
    integrator.ramp(0.4, temperature=320, pressure=100)
    integrator.step(150)
    assert inners() == pytest.approx(320, rel=1e-5)
    assert integrator.getPressure() == 100 * unit.bar
    if guest == "mts":
        integrator.setGlobalVariableByName("kT", K_B * 200)
    else:
        integrator.inner.setTemperature(200 * unit.kelvin)
    integrator.step(1)
    assert integrator.get_variable("kT") == pytest.approx(K_B * 200, rel=1e-5)


def test_an_andersen_thermostat_counts():
    system = toy()
    system.addForce(openmm.AndersenThermostat(250, 5))
    integrator = with_barostat(system, openmm.VerletIntegrator(0.004), 60)
    context = context_for(system, integrator, TOY_POSITIONS, 400)
    integrator.setTemperature(280)
    assert context.getParameter(openmm.AndersenThermostat.Temperature()) == pytest.approx(280)


def test_the_error_of_a_move_is_of_third_order():
    errors, barostat = [], MTKBarostat(60, mass=0.5, interval=1)
    for timestep in (0.004, 0.002):
        integrator, _context = start("langevin", barostat, timestep=timestep)
        integrator.set_variable("p_eps", 0.5)
        integrator.step(1)
        assert integrator.move_error().samples == 1
        errors.append(integrator.move_error().rms)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.5)


def test_the_error_of_a_rough_start_is_forgotten():
    integrator, _context = start("langevin", LangevinPiston(60, mass=0.5, friction=200, interval=1))
    integrator.set_variable("p_eps", 10)
    integrator.step(50)
    rough = integrator.move_error()
    integrator.step(51)
    calm = integrator.move_error()
    assert (rough.samples, calm.samples) == (4, 2)
    assert calm.rms < rough.rms / 10


def custom_verlet():
    integrator = openmm.CustomIntegrator(0.004)
    integrator.addComputePerDof("v", "v + dt*f/m")
    integrator.addComputePerDof("x", "x + dt*v")
    return integrator


def adaptive():
    integrator = OwnLangevin(250, 5, 0.004)
    integrator.addComputeGlobal("dt", "0.9*dt")
    return integrator


def langevin():
    return openmm.LangevinMiddleIntegrator(250, 5, 0.004)


@pytest.mark.parametrize(
    ("inner", "options", "message"),
    [
        (lambda: openmm.VerletIntegrator(0.004), {"temperature": 250}, "no thermostat"),
        (custom_verlet, {"temperature": 250}, "no thermostat"),
        (lambda: openmm.VariableLangevinIntegrator(250, 5, 1e-3), {}, "variable step"),
        (adaptive, {"temperature": 250}, "variable step"),
        (lambda: OwnLangevin(250, 5, 0.004), {}, "temperature=300"),
        (langevin, {"temperature": 300}, "set to 250 K"),
        (lambda: MTKIntegrator(toy(), 250, 1, 0.004), {}, "one of ours"),
        (
            lambda: openmm.MTSLangevinIntegrator(250 * unit.kelvin, 5, 0.004, [(0, 1)]),
            {},
            "group 1",
        ),
        (langevin, {"barostat": openmm.MonteCarloBarostat(1, 250)}, "pass its pressure"),
        (langevin, {"barostat": None}, "a pressure or a barostat"),
    ],
)
def test_refusals_name_the_cause(inner, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        with_barostat(toy(), inner(), **{"barostat": 1} | options)


def test_a_refused_integrator_can_still_be_used():
    system, inner = toy(), langevin()
    system.addForce(openmm.MonteCarloBarostat(1, 250))
    with pytest.raises(ValueError, match="MonteCarloBarostat"):
        with_barostat(system, inner, 1)
    context = context_for(system, inner, TOY_POSITIONS, 400)
    inner.step(2)
    assert context.getStepCount() == 2
    assert masses(system).sum() == 65
