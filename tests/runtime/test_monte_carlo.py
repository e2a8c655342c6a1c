"""Our thermostats beside each of OpenMM's barostats, and States that were saved under those."""

import openmm
import pytest
from support.contexts import box, context_for, snapshot
from support.schemes import (
    TOY_POSITIONS,
    Scheme,
    assert_same,
    default_schemes_that,
    toy,
    whole_state,
)

import openmm_geomint as g

pytestmark = pytest.mark.usefixtures("silenced")

BAROSTATS = {
    "isotropic": lambda: openmm.MonteCarloBarostat(60, 250, 2),
    "anisotropic": lambda: openmm.MonteCarloAnisotropicBarostat((60, 60, 60), 250, *[True] * 3, 2),
    "membrane": lambda: openmm.MonteCarloMembraneBarostat(60, 0, 250, 0, 0, 2),
    "flexible": lambda: openmm.MonteCarloFlexibleBarostat(60, 250, 2),
}
each_barostat = pytest.mark.parametrize("kind", BAROSTATS)
CHAIN = Scheme(g.NoseHooverChainIntegrator)


def add(kind, system):
    barostat = BAROSTATS[kind]()
    barostat.setRandomNumberSeed(1)
    system.addForce(barostat)
    return barostat


@each_barostat
def test_it_runs_and_follows_the_temperature(kind):
    system = toy(constrained=True)
    name = add(kind, system).Temperature()
    integrator, context = CHAIN.start(system=system)
    integrator.step(20)
    integrator.setTemperature(280)
    assert context.getParameter(name) == pytest.approx(280) and box(context).trace() != 4.5
    integrator.ramp(0.08, temperature=300)
    integrator.step(20)
    assert context.getParameter(name) == pytest.approx(300)


THERMOSTATS = default_schemes_that(lambda s: s.thermostatted and not s.barostatted).args[1]
LANGEVIN = Scheme(g.GeometricIntegrator, {"thermostat": g.Langevin(250)})


@pytest.mark.parametrize("when", ["before the Context", "in mid-run"])
@pytest.mark.parametrize("scheme", [*THERMOSTATS, pytest.param(LANGEVIN, id="Langevin")])
def test_one_that_is_added_later_acts_as_one_that_was_there(scheme, when):
    system = toy(constrained=True, remove_momentum=True)
    integrator = scheme.build(system)
    if when == "before the Context":
        add("membrane", system)
    context = context_for(system, integrator, TOY_POSITIONS, 300)
    if when == "in mid-run":
        integrator.step(7)
        before = whole_state(integrator, context)
        add("membrane", system)
        context.reinitialize(preserveState=True)
        assert_same(whole_state(integrator, context), before, 0)
    saved = context.createCheckpoint()
    integrator.step(20)
    fresh, fresh_context = scheme.start(system=system)
    fresh_context.loadCheckpoint(saved)
    fresh.step(20)
    assert box(context).trace() != 4.5
    assert_same(whole_state(integrator, context), whole_state(fresh, fresh_context))


@each_barostat
@pytest.mark.parametrize("theirs", ["stock", "stock, no integrator parameters", "ours"])
def test_a_state_that_was_saved_under_it_loads_without_it(kind, theirs):
    system = toy()
    add(kind, system)
    source = CHAIN.build(system) if theirs == "ours" else openmm.VerletIntegrator(0.004)
    saved = context_for(system, source, TOY_POSITIONS, 300)
    saved.setParameter("height", 25)
    source.step(12)
    flags = {"positions": True, "velocities": True, "parameters": True}
    state = saved.getState(**flags, integratorParameters="no" not in theirs)
    integrator, context = (CHAIN if theirs == "ours" else Scheme(g.MTKIntegrator)).start()
    for load in (integrator.start_from, context.setState):
        context.setParameter("height", 1)
        load(state)
        assert_same(snapshot(context), snapshot(saved), 0)
        assert dict(context.getParameters()) == {"height": 25}
    if theirs == "ours":
        assert integrator.get_variable("p_eta1") == source.get_variable("p_eta1") != 0
