"""A run that blows up has its baths put at rest, and no other run has."""

import numpy as np
import openmm
import pytest
from support.contexts import box, conserved, context_for, plain, positions
from support.marks import needs_python_force
from support.schemes import TOY_POSITIONS, assert_same, dynamic_variables, toy

import openmm_geomint as g


def baths(integrator):
    return [integrator.get_variable(v.name) for v in dynamic_variables(integrator)]


@pytest.mark.parametrize("route", ["python", "c++", "state"])
def test_new_positions_leave_the_baths_and_the_work_of_a_fast_shear(route):
    model = g.models.lennard_jones_fluid(108, cutoff=1.8)
    integrator = g.MTKIntegrator(model.system, 170, 0, 0.004, cell="anisotropic", fixed_axes="xyz")
    context = model.create_context(integrator)
    integrator.deform(1, xy=2.0)
    integrator.step(150)
    before, work, energy = baths(integrator), integrator.work(), conserved(integrator)
    wrapped = context.getState(positions=True, enforcePeriodicBox=True)
    assert not np.allclose(plain(wrapped.getPositions(asNumpy=True)), positions(context))
    if route == "state":
        context.setTime(0)
        context.setState(wrapped)
    else:
        setter = type(context) if route == "python" else openmm.Context
        setter.setPositions(context, wrapped.getPositions())
    integrator.step(0)
    assert (baths(integrator), integrator.work()) == (before, work)
    assert conserved(integrator) == pytest.approx(energy, abs=1e-6)


def test_a_blow_up_leaves_the_baths_at_rest_and_keeps_what_the_run_was_told():
    system = toy()
    integrator = g.MTKIntegrator(system, 250, np.diag([19, 20, 21.0]), 0.002, cell="flexible")
    context = context_for(system, integrator, TOY_POSITIONS, 250)
    integrator.step(100)
    integrator.ramp(0.4, temperature=350)
    integrator.step(100)
    good = context.getState(positions=True, velocities=True)
    reference, work = plain(integrator.reference_cell), integrator.work()
    assert np.abs(box(context) - reference).max() > 1e-4 and any(baths(integrator))
    context.setVelocities(np.full((4, 3), np.nan))
    with pytest.raises(g.SimulationError, match="blown up"):
        integrator.step(1)
    # A checkpoint of the mended particles is whole, although no step has been made since.
    context.setState(good)
    context.loadCheckpoint(context.createCheckpoint())
    assert not any(baths(integrator))
    assert abs(plain(integrator.work() - work)) < 1
    integrator.step(100)
    assert np.array_equal(plain(integrator.reference_cell), reference)
    assert plain(integrator.getTemperature()) == 350


@pytest.mark.parametrize("platform", ["Reference", "CPU"])
def test_an_explosion_that_stays_finite_is_a_blow_up(platform):
    system = toy()
    integrator = g.StochasticRescalingIntegrator(system, 250, 0.002)
    context = context_for(system, integrator, TOY_POSITIONS, 250, platform)
    context.setVelocities(np.full((4, 3), 1e7))
    with pytest.raises(g.SimulationError, match="blown up"):
        integrator.step(1)


@needs_python_force
@pytest.mark.parametrize("failing_call", range(1, 9))
def test_a_force_that_fails_once_costs_a_strain_nothing(failing_call, backend):
    calls = []

    def flaky(state):
        calls.append(None)
        if len(calls) == fails_at:
            raise RuntimeError("The model gave NaN.")
        return 0.0, np.zeros((4, 3))

    ends = []
    for failure in (failing_call, 0):
        system, fails_at = toy(), 0
        system.addForce(openmm.PythonForce(flaky))
        integrator = g.MTKIntegrator(system, 250, 0, 0.002, cell="anisotropic", fixed_axes="xyz")
        context = context_for(system, integrator, TOY_POSITIONS, 250)
        integrator.step(30)
        integrator.deform(0.008, zz=0.04)
        calls.clear()
        fails_at = failure
        before = baths(integrator)
        try:
            integrator.step(4)
        except openmm.OpenMMException:
            assert np.count_nonzero(baths(integrator)) == np.count_nonzero(before) > 0
            integrator.step(34 - context.getStepCount())
        ends.append(box(context))
    assert_same(ends[0], np.diag([1.5, 1.5, 1.56]), 1e-12)
    assert_same(*ends, 1e-12)
