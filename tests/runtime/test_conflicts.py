"""A script that contradicts itself is refused before any step, and an innocent one runs."""

import numpy as np
import openmm
import pytest
from support.contexts import context_for, masses, velocities
from support.guests import around
from support.schemes import TOY_POSITIONS, toy

import openmm_geomint as g

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MC, Membrane = openmm.MonteCarloBarostat, openmm.MonteCarloMembraneBarostat
BUILDS = {
    "chain": lambda s: g.NoseHooverChainIntegrator(s, 250, 0.002),
    "mtk": lambda s: g.MTKIntegrator(s, 250, 60, 0.002),
    "rescaling": lambda s: g.StochasticRescalingIntegrator(s, 250, 0.002),
    "langevin": lambda s: g.GeometricIntegrator(s, 0.002, thermostat=g.Langevin(250)),
    "around": around,
}


def start(kind, *forces, system=None, positions=TOY_POSITIONS):
    system = system or toy()
    for force in forces:
        system.addForce(force)
    integrator = BUILDS[kind](system)
    return integrator, context_for(system, integrator, positions, 250)


def assert_refused(integrator, context, words):
    count = context.getStepCount()
    for _ in range(2):
        with pytest.raises(g.SimulationError, match=words):
            integrator.step(1)
    assert context.getStepCount() == count


def stop_centre_of_mass(context):
    v = velocities(context)
    context.setVelocities(v - np.average(v, axis=0, weights=masses(context.getSystem())))


def field():
    force = openmm.CustomExternalForce("sin(x)")
    force.addParticle(0)
    return force


@pytest.mark.parametrize("kind", ["chain", "mtk", "rescaling"])
def test_zero_momentum_that_is_not_counted(kind):
    integrator, context = start(kind)
    stop_centre_of_mass(context)
    assert_refused(integrator, context, "Add a CMMotionRemover")
    context.setVelocitiesToTemperature(250)
    integrator.step(1)


def test_it_runs_where_something_restores_the_momentum_or_the_error_is_under_a_thousandth():
    gas = openmm.System()
    for _ in range(1001):
        gas.addParticle(40)
    for integrator, context in (
        start("langevin"),
        start("chain", field()),
        start("chain", system=gas, positions=np.zeros((1001, 3))),
    ):
        stop_centre_of_mass(context)
        integrator.step(1)


def test_a_momentum_remover_that_skips_steps_beside_a_push():
    assert_refused(*start("chain", openmm.CMMotionRemover(10), field()), "frequency of 1")
    for integrator, _context in (
        start("chain", openmm.CMMotionRemover(10)),
        start("langevin", openmm.CMMotionRemover(10), field()),
    ):
        integrator.step(1)


def test_a_monte_carlo_barostat_at_another_temperature_at_the_start_or_later():
    integrator, context = start("chain", MC(60, 260))
    assert_refused(integrator, context, "250 K.*260 K")
    context.setParameter(MC.Temperature(), 250.15)
    integrator.ramp(0.04, temperature=300)
    integrator.step(30)
    context.setParameter(MC.Temperature(), 320)
    assert_refused(integrator, context, "300 K.*320 K")


@pytest.mark.parametrize("kind", ["mtk", "around"])
@pytest.mark.parametrize("choice", ["setter", "parameter"])
def test_an_idle_barostat_with_other_targets_until_the_script_chooses(choice, kind):
    integrator, context = start(kind, MC(1, 250, 0))
    assert_refused(integrator, context, "MonteCarloBarostat has a pressure of 1 bar.*60 bar")
    if choice == "setter":
        integrator.setPressure(70)
    else:
        context.setParameter(MC.Pressure(), 70)
    integrator.step(1)
    assert integrator.getPressure()._value == pytest.approx(context.getParameter(MC.Pressure()))
    assert integrator.getPressure()._value == 70


def test_a_job_that_goes_on_at_a_later_pressure_is_no_contradiction():
    (first, source), (second, context) = (start("mtk", MC(60, 250, 0)) for _ in range(2))
    first.setPressure(70)
    context.loadCheckpoint(source.createCheckpoint())
    context.reinitialize(preserveState=True)
    second.step(1)
    context.reinitialize()
    context.setState(source.getState(positions=True, velocities=True))
    second.step(1)
    assert second.getPressure()._value == 70


def test_a_membrane_barostat_that_came_too_late_for_the_default_cell():
    system = toy()
    integrator = BUILDS["mtk"](system)
    system.addForce(Membrane(60, 0, 250, Membrane.XYIsotropic, Membrane.ZFree, 0))
    assert_refused(integrator, context_for(system, integrator, TOY_POSITIONS, 250), "cell=")


def test_a_temperature_that_cannot_be_passed_on_to_the_inner_integrator():
    system = toy()
    integrator = around(system, "own")
    _context = context_for(system, integrator, TOY_POSITIONS, 250)
    integrator.setTemperature(250)
    for change in (integrator.setTemperature, lambda T: integrator.ramp(1, temperature=T)):
        with pytest.raises(ValueError, match="has no setTemperature"):
            change(280)
    integrator.inner.setTemperature = lambda T: given.append(T._value)
    given = []
    integrator.step(20)
    assert integrator.getTemperature()._value == 250
    integrator.setTemperature(280)
    assert given == pytest.approx([280])
