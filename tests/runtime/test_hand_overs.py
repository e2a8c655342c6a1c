"""What a load brings from the file, and what stays with the script."""

import contextlib

import numpy as np
import openmm
import pytest
from support.contexts import K_B, box, context_for, masses, plain, velocities, volume
from support.guests import GUESTS, around
from support.schemes import TOY_POSITIONS, toy

import openmm_geomint as geomint
from openmm_geomint import MTKIntegrator, models

WHOLE = {"positions": True, "velocities": True, "parameters": True, "integratorParameters": True}
BAROSTATS = {
    "mtk": lambda system, T=250, P=60, dt=0.004: MTKIntegrator(system, T, P, dt),
    "piston": lambda system, T=250, P=60, dt=0.004: geomint.LangevinPistonIntegrator(
        system, T, P, dt
    ),
    "rescaling": lambda system, T=250, P=60, dt=0.004: geomint.StochasticRescalingIntegrator(
        system, T, dt, P
    ),
    "around": lambda system, T=250, P=60, dt=0.004: around(system, "langevin", P, T, dt),
}
every_barostat = pytest.mark.parametrize("kind", BAROSTATS)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def job(kind="mtk", active=None):
    system = toy()
    integrator = BAROSTATS[kind](system)
    if active is not None:
        integrator.barostat_active = active
    return integrator, context_for(system, integrator, TOY_POSITIONS, 250)


def hand_over(route, source, target):
    if route == "checkpoint":
        target.loadCheckpoint(source.createCheckpoint())
    elif route == "state":
        target.setState(source.getState(**WHOLE))
    else:
        target.getIntegrator().start_from(source.getState(**WHOLE))


@pytest.mark.parametrize("route", ["checkpoint", "state", "start_from"])
@pytest.mark.parametrize("active", [True, False])
@every_barostat
def test_a_switch_that_the_script_has_set_outlasts_a_load(kind, active, route):
    (first, source), (second, target) = job(kind, not active), job(kind, active)
    first.step(60)
    hand_over(route, source, target)
    second.step(60)
    assert second.barostat_active is active
    assert (volume(target) != volume(source)) is active


def test_a_reference_cell_that_the_script_has_set_outlasts_a_load():
    pairs = []
    for _ in range(2):
        integrator = MTKIntegrator(system := toy(), 250, 60 * np.eye(3), 0.004, cell="flexible")
        pairs.append((integrator, context_for(system, integrator, TOY_POSITIONS, 250)))
    (first, source), (second, target) = pairs
    first.step(90)
    second.reference_cell = 1.4 * np.eye(3)
    hand_over("state", source, target)
    assert np.array_equal(plain(second.reference_cell), 1.4 * np.eye(3))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("gap", "by_hand"), [(0.1, True), (0.15, False), (0.22, False)])
@every_barostat
def test_a_retry_after_a_clash_just_works(kind, gap, by_hand):
    model = models.lennard_jones_fluid(108, density=0.75, cutoff=2.0)
    integrator = BAROSTATS[kind](model.system, 120, 400, 0.01)
    integrator.setRandomNumberSeed(1)
    context = model.create_context(integrator, "CPU")
    integrator.step(200)
    good = context.getState(positions=True, velocities=True)
    x = plain(good.getPositions(asNumpy=True))
    context.setPositions([x[0], np.add(x[0], [gap, 0, 0]), *x[2:]])
    with contextlib.suppress(geomint.SimulationError):
        integrator.step(100)
    if by_hand:
        context.setPeriodicBoxVectors(*good.getPeriodicBoxVectors())
        context.setPositions(x)
        context.setVelocities(good.getVelocities())
    else:
        context.setState(good)
    volumes = [(integrator.step(50), volume(context))[1] for _ in range(8)]
    ratios = np.divide(volumes, plain(good.getPeriodicBoxVolume()))
    assert np.abs(ratios - 1).max() < 0.2
    assert np.ptp(ratios) > 0.005, "the piston is still as heavy as the clash made it"
    assert 70 < masses(model.system) @ (velocities(context) ** 2).sum(axis=1) / (324 * K_B) < 180


def test_particles_from_an_ordinary_moment_leave_the_baths_as_they_are():
    integrator, context = job()
    earlier = context.getState(positions=True, velocities=True)
    integrator.step(60)
    before = [integrator.get_variable(name) for name in ("p_eps", "p_eta1")]
    context.setState(earlier)
    assert [integrator.get_variable(name) for name in ("p_eps", "p_eta1")] == before != [0, 0]


@pytest.mark.parametrize("route", ["state", "start_from"])
def test_an_isokinetic_state_starts_another_integrator_at_its_temperature(route):
    system = toy()
    first = geomint.GeometricIntegrator(system, 0.004, thermostat=geomint.Isokinetic(170))
    source = context_for(system, first, TOY_POSITIONS, 400)
    first.step(50)
    second, target = job()
    hand_over(route, source, target)
    assert masses(system) @ (velocities(target) ** 2).sum(axis=1) == pytest.approx(12 * K_B * 170)
    assert second.degrees_of_freedom == 12


@pytest.mark.parametrize("guest", GUESTS)
def test_a_state_of_with_barostat_loads_into_the_bare_integrator_and_into_its_like(guest):
    system = toy()
    integrator = around(system, guest)
    source = context_for(system, integrator, TOY_POSITIONS, 250)
    integrator.step(60)
    xml = openmm.XmlSerializer.serialize(source.getState(**WHOLE))
    bare = context_for(system, GUESTS[guest](250, 5, 0.004), TOY_POSITIONS)
    like = context_for(system, around(system, guest), TOY_POSITIONS)
    for context in (bare, like):
        context.setState(openmm.XmlSerializer.deserialize(xml))
        assert np.array_equal(box(context), box(source))
        if guest == "nose-hoover":
            assert (
                context.getIntegrator().computeHeatBathEnergy()
                == integrator.computeHeatBathEnergy()
            )
    assert like.getIntegrator().get_variable("p_eps") == integrator.get_variable("p_eps") != 0
    bare.getIntegrator().step(1)
