"""A GPU's checkpoint holds the charges, which reach the device only with the next evaluation."""

import openmm
import pytest
from support.contexts import context_for, positions, potential
from support.systems import small_water

import openmm_geomint as g

pytestmark = pytest.mark.extended
MIXED = {"platform": "OpenCL", "Precision": "mixed"}


def assert_energy_is_references(context):
    twin = context_for(context.getSystem(), openmm.VerletIntegrator(1), positions(context))
    twin.setPeriodicBoxVectors(*context.getState().getPeriodicBoxVectors())
    # The charges are worth 2,500 kJ/mol.
    assert potential(context) == pytest.approx(potential(twin), abs=0.1)


def test_a_pressure_before_the_first_evaluation_leaves_them():
    system, _, start = small_water()
    context = context_for(system, openmm.VerletIntegrator(0.001), start, **MIXED)
    g.compute_pressure(context)
    assert_energy_is_references(context)


def test_a_first_checkpoint_holds_them_and_a_change_survives_the_next_step():
    system, _, start = small_water()
    integrator = g.MTKIntegrator(system, 300, 1, 0.001)
    context = context_for(system, integrator, start, 300, **MIXED)
    first = context.createCheckpoint()
    integrator.step(2)
    context.loadCheckpoint(first)
    assert_energy_is_references(context)

    pairs = next(f for f in system.getForces() if isinstance(f, openmm.NonbondedForce))
    for i in range(len(start)):
        charge, *rest = pairs.getParticleParameters(i)
        pairs.setParticleParameters(i, 0.9 * charge, *rest)
    pairs.updateParametersInContext(context)
    integrator.step(2)
    assert_energy_is_references(context)
