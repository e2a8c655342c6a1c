"""What a user may do between steps, or in the middle of one."""

import io

import numpy as np
import openmm
import pytest
from openmm import app
from support.contexts import box, conserved, context_for, plain, positions, snapshot, velocities
from support.schemes import (
    TOY_POSITIONS,
    assert_same,
    default_schemes,
    main_schemes,
    main_schemes_that,
    toy,
    whole_state,
)

from openmm_geomint import SimulationError, compute_pressure

pytestmark = pytest.mark.usefixtures("silenced")

barostats = main_schemes_that(lambda scheme: scheme.barostatted)


@main_schemes
def test_chunks_and_questions_change_nothing(scheme):
    system = toy(constrained=not scheme.local_baths)
    integrator, context = scheme.start(system=system)
    integrator.step(67)
    assert context.getStepCount() == 67
    assert plain(context.getTime()) == pytest.approx(67 * 0.004)
    pestered, pestered_context = scheme.start(system=system)
    for steps in (1, 0, 2, 7, 1, 9, 13, 34):
        pestered.step(steps)
        pestered.conserved_energy()
        pestered.computeSystemTemperature()
        compute_pressure(pestered_context)
    assert_same(whole_state(pestered, pestered_context), whole_state(integrator, context))


@default_schemes
def test_reporters_change_nothing(scheme):
    integrator, context = scheme.start()
    context.setVelocitiesToTemperature(400, 1)
    integrator.step(67)
    system = toy()
    simulation = app.Simulation(app.Topology(), system, scheme.build(system), context.getPlatform())
    simulation.context.setPositions(TOY_POSITIONS)
    simulation.context.setVelocitiesToTemperature(400, 1)
    log = io.StringIO()
    simulation.reporters.append(app.StateDataReporter(io.StringIO(), 3, totalEnergy=True))
    simulation.reporters.append(app.StateDataReporter(log, 67, temperature=True))
    simulation.step(67)
    found = whole_state(simulation.integrator, simulation.context)
    assert_same(found, whole_state(integrator, context))
    assert_same(
        float(log.getvalue().split()[-1]), plain(integrator.computeSystemTemperature()), 1e-7
    )


def stiffen_a_bond(context):
    bonds = context.getSystem().getForce(1)
    bonds.setBondParameters(0, 0, 1, 0.25, 2000)
    bonds.updateParametersInContext(context)


CHANGES = [
    lambda c: c.setPositions(positions(c)[::-1]),
    lambda c: c.setVelocities(velocities(c) / 2),
    lambda c: c.setPeriodicBoxVectors(*box(c) * 0.75),
    lambda c: c.setParameter("height", 70),
    stiffen_a_bond,
]


@main_schemes
def test_after_a_change_the_next_steps_are_a_fresh_contexts(scheme):
    integrator, context = scheme.start()
    # Across the boundary, where the forces depend on the box.
    context.setPositions(TOY_POSITIONS + np.array([[0, 0, 0]] * 2 + [[0.7, 0, 0]] * 2))
    fresh, fresh_context = scheme.start(system=context.getSystem())
    for change in np.roll(CHANGES, -2):
        integrator.step(2)
        change(context)
        saved = context.createCheckpoint()
        integrator.step(3)
        fresh_context.reinitialize()
        fresh_context.loadCheckpoint(saved)
        fresh.step(3)
        assert_same(whole_state(integrator, context), whole_state(fresh, fresh_context))


@barostats
def test_a_box_that_shrinks_to_the_cutoff_is_an_error_that_loses_nothing(scheme):
    integrator, context = scheme.start(0.002, pressure=3000)
    with pytest.raises(SimulationError, match=r"width of 0\.\d+ nm.*cutoff of 0\.5 nm"):
        for _ in range(5000):
            before, energy = whole_state(integrator, context), conserved(integrator)
            integrator.step(1)
    if context.getStepCount() == before[len(snapshot(context)) - 1]:
        assert_same(whole_state(integrator, context), before, 1e-14)
    else:
        # An odd stride ends with half a move, and the step before that stands.
        assert integrator.program.period % 2
        assert conserved(integrator) == pytest.approx(energy, abs=0.01)
    context.setPeriodicBoxVectors(*box(context) * 1.5)
    integrator.step(integrator.program.period)
    assert np.isfinite(conserved(integrator))


@default_schemes
def test_forces_added_later_are_followed_and_changed_counts_are_refused(scheme):
    integrator, context = scheme.start()
    integrator.step(7)
    system = context.getSystem()
    restraint = openmm.CustomExternalForce("20*x^2")
    restraint.addParticle(0)
    system.addForce(restraint)
    context.reinitialize(preserveState=True)
    fresh, fresh_context = scheme.start(system=system)
    fresh_context.loadCheckpoint(context.createCheckpoint())
    integrator.step(30)
    fresh.step(30)
    expected = whole_state(fresh, fresh_context)
    assert_same(whole_state(integrator, context), expected)
    system.addForce(openmm.CMMotionRemover())
    with pytest.raises((SimulationError, ValueError), match="CMMotionRemover"):
        context.reinitialize(preserveState=True)
    assert_same(whole_state(integrator, context), expected)


@default_schemes
def test_a_system_changed_before_the_context_is_made_is_noticed(scheme):
    system = toy()
    integrator = scheme.build(system)
    system.addConstraint(0, 1, 0.2)
    context = context_for(system, integrator, TOY_POSITIONS, 300)
    with pytest.raises((SimulationError, ValueError), match="constraints"):
        integrator.step(1)
    assert context.getStepCount() == 0


@default_schemes
def test_a_monte_carlo_barostat_works_at_constant_volume_and_is_refused_beside_a_piston(scheme):
    system = toy()
    barostat = openmm.MonteCarloBarostat(60, 250, 2)
    barostat.setRandomNumberSeed(1)
    system.addForce(barostat)
    if scheme.barostatted:
        with pytest.raises(ValueError, match=r"already has a barostat \(MonteCarloBarostat\)"):
            scheme.build(system)
        return
    integrator, context = scheme.start(system=system)
    integrator.step(20)
    assert box(context)[0, 0] != 1.5
    if scheme.thermostatted:
        integrator.setTemperature(280)
        assert context.getParameter(barostat.Temperature()) == pytest.approx(280)
