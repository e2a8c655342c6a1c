"""However a run is saved, 2n steps equal n, restore, n. Here n falls in mid-stride."""

import copy
import io
import pickle
from functools import partial

import numpy as np
import openmm
import pytest
from openmm import app
from support.contexts import box, conserved, context_for, positions, snapshot, velocities
from support.schemes import (
    TOY_POSITIONS,
    assert_same,
    default_schemes,
    default_schemes_that,
    dynamic_variables,
    main_schemes,
    main_schemes_that,
    toy,
    whole_state,
)

from openmm_geomint import (
    MTKIntegrator,
    NoseHooverChainIntegrator,
    SimulationError,
    restore_integrator,
)
from openmm_geomint.compiler.emit import FORMAT

pytestmark = pytest.mark.usefixtures("silenced")

N = 33
EVERYTHING = {"positions": True, "velocities": True, "parameters": True}
EVERYTHING |= {"integratorParameters": True}


def through_xml(item):
    return openmm.XmlSerializer.deserialize(openmm.XmlSerializer.serialize(item))


@main_schemes
def test_every_way_of_saving_continues_the_trajectory(scheme):
    integrator, context = scheme.start()
    system = context.getSystem()
    integrator.step(N)
    middle = whole_state(integrator, context)
    checkpoint, state = context.createCheckpoint(), through_xml(context.getState(**EVERYTHING))
    particles = context.getState(positions=True, velocities=True)
    clones = [
        pickle.loads(pickle.dumps(integrator)),
        copy.deepcopy(integrator),
        restore_integrator(openmm.XmlSerializer.serialize(integrator), system),
    ]
    integrator.step(N)
    expected, energy = whole_state(integrator, context), conserved(integrator)
    assert abs(expected - middle).max() > 0.05

    def assert_continues(integrator, context):
        integrator.step(N)
        assert_same(whole_state(integrator, context), expected)
        assert_same(conserved(integrator), energy)

    fresh, fresh_context = scheme.start()
    fresh_context.loadCheckpoint(checkpoint)
    assert_continues(fresh, fresh_context)
    fresh_context.setState(state)
    assert_continues(fresh, fresh_context)
    fresh_context.setState(state)
    fresh_context.reinitialize(preserveState=True)
    assert_continues(fresh, fresh_context)
    for clone in clones:
        assert type(clone) is scheme.cls
        clone_context = context_for(system, clone, TOY_POSITIONS)
        clone_context.setState(particles)
        assert_continues(clone, clone_context)


def custom_integrator():
    integrator = openmm.CustomIntegrator(0.004)
    integrator.addGlobalVariable("kT", 1)
    integrator.addComputePerDof("x", "x + dt*v")
    return integrator


def foreign_runs():
    for integrator in (
        openmm.LangevinMiddleIntegrator(300, 1, 0.004),
        openmm.NoseHooverIntegrator(300, 1, 0.004),
        custom_integrator(),
    ):
        system = toy()
        system.addForce(openmm.MonteCarloBarostat(1, 300, 5))
        context = context_for(system, integrator, TOY_POSITIONS, 300)
        context.setParameter("height", 25)
        integrator.step(30)
        yield context


@default_schemes
def test_a_state_from_another_integrator_starts_with_the_baths_at_rest(scheme):
    integrator, context = scheme.start()
    for other in foreign_runs():
        integrator.step(N)
        context.setState(through_xml(other.getState(**EVERYTHING)))
        assert_same(snapshot(context), snapshot(other))
        assert context.getParameter("height") == 25
        for variable in dynamic_variables(integrator):
            assert np.all(integrator.get_variable(variable.name) == variable.initial)
    fresh, fresh_context = scheme.start()
    fresh_context.setState(other.getState(positions=True, velocities=True))
    fresh_context.setParameter("height", 25)
    integrator.step(N)
    fresh.step(N)
    assert_same(whole_state(integrator, context), whole_state(fresh, fresh_context))


@default_schemes
def test_other_schemes_and_versions_are_refused_and_nothing_is_lost(scheme):
    integrator, context = scheme.start()
    integrator.step(N)
    before = whole_state(integrator, context)
    system = toy()
    # A State of NVT does load into NPT.
    kind = partial(MTKIntegrator, pressure=1) if scheme.barostatted else NoseHooverChainIntegrator
    other = context_for(system, kind(system, 300, timestep=0.004, chain_length=7), TOY_POSITIONS)
    langevin = context_for(system, openmm.LangevinMiddleIntegrator(300, 1, 0.004), TOY_POSITIONS)
    xml = openmm.XmlSerializer.serialize(context.getState(**EVERYTHING))
    future = xml.replace(f'geomint__format="{FORMAT}"', 'geomint__format="99"')
    attempts = [
        ("different scheme", lambda: context.setState(other.getState(**EVERYTHING))),
        ("different scheme", lambda: context.loadCheckpoint(other.createCheckpoint())),
        ("different scheme", lambda: context.loadCheckpoint(langevin.createCheckpoint())),
        ("format version 99", lambda: context.setState(openmm.XmlSerializer.deserialize(future))),
    ]
    for message, attempt in attempts:
        with pytest.raises(SimulationError, match=message):
            attempt()
        assert_same(whole_state(integrator, context), before, 0)
    integrator.start_from(other.getState(**EVERYTHING))
    assert_same(positions(context), TOY_POSITIONS, 0)


@default_schemes
def test_a_checkpoint_that_was_cut_short_is_refused(scheme):
    integrator, context = scheme.start()
    integrator.step(N)
    checkpoint = context.createCheckpoint()
    integrator.step(N)
    before = whole_state(integrator, context)
    for missing in (8, 230, 300):
        with pytest.raises(SimulationError):
            context.loadCheckpoint(checkpoint[:-missing])
        assert_same(whole_state(integrator, context), before, 0)


@default_schemes
def test_simulation_saves_and_loads(scheme):
    def simulation():
        system = toy()
        platform = openmm.Platform.getPlatformByName("Reference")
        return app.Simulation(app.Topology(), system, scheme.build(system), platform)

    first, state, checkpoint = simulation(), io.StringIO(), io.BytesIO()
    first.context.setPositions(TOY_POSITIONS)
    first.context.setVelocitiesToTemperature(300, 1)
    first.step(N)
    first.saveState(state)
    first.saveCheckpoint(checkpoint)
    first.step(N)
    for method, file in (("loadState", state), ("loadCheckpoint", checkpoint)):
        second = simulation()
        file.seek(0)
        getattr(second, method)(file)
        second.step(N)
        assert second.currentStep == 2 * N
        assert_same(snapshot(second.context), snapshot(first.context))


@default_schemes
def test_reinitialize_without_the_state_puts_the_baths_at_rest(scheme):
    integrator, context = scheme.start()
    start = context.getState(positions=True, velocities=True)
    integrator.step(N)
    expected = whole_state(integrator, context)
    context.reinitialize()
    context.setState(start)
    integrator.step(N)
    assert_same(whole_state(integrator, context), expected)


@default_schemes_that(lambda scheme: scheme.thermostatted)
def test_a_script_that_asks_for_another_temperature_gets_it_as_if_by_the_setter(scheme):
    first, cold = scheme.start(temperature=200)
    first.step(N)
    second, context = scheme.start(temperature=350)
    context.loadCheckpoint(cold.createCheckpoint())
    assert conserved(second) == pytest.approx(conserved(first), abs=1e-10)
    first.setTemperature(350)
    for integrator in (first, second):
        integrator.step(N)
    assert_same(whole_state(second, context), whole_state(first, cold))


def bare_copies(integrator):
    yield through_xml(integrator)
    compound = openmm.CompoundIntegrator()
    compound.addIntegrator(integrator)
    yield compound


@main_schemes
def test_without_its_python_class_a_program_is_right_or_fails_loudly(scheme):
    integrator, context = scheme.start()
    integrator.step(N)
    system = toy()
    for bare in bare_copies(scheme.build(system)):
        bare_context = context_for(system, bare, TOY_POSITIONS, 400)
        if scheme.barostatted and isinstance(bare, openmm.CompoundIntegrator):
            with pytest.raises(openmm.OpenMMException, match="restore_integrator"):
                bare.step(N)
            assert_same(positions(bare_context), TOY_POSITIONS, 0)
        else:
            bare.step(N)
            assert_same(velocities(bare_context), velocities(context))
    if scheme.barostatted:
        with pytest.raises(openmm.OpenMMException, match="needs its Python step"):
            openmm.CustomIntegrator.step(integrator, 1)


@main_schemes_that(lambda scheme: scheme.barostatted)
def test_inside_a_compound_integrator_it_can_be_stepped_directly(scheme):
    integrator, context = scheme.start()
    integrator.step(N)
    system, compound = toy(), openmm.CompoundIntegrator()
    inner = scheme.build(system)
    compound.addIntegrator(inner)
    compound_context = context_for(system, compound, TOY_POSITIONS, 400)
    inner.step(N)
    assert_same(box(compound_context), box(context))
    with pytest.raises(openmm.OpenMMException, match="CompoundIntegrator"):
        compound.step(1)
