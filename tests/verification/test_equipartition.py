"""A part that the thermostat does not reach is found, though the total kinetic energy is right."""

import numpy as np
import openmm
import pytest
from support.contexts import K_B, context_for, masses, velocities
from support.faults import TEMPERATURE, seeded, soft_fluid
from support.systems import periodic_system

import openmm_geomint as g
from openmm_geomint.inputs.motions import motions_in
from openmm_geomint.inputs.system import read_system
from openmm_geomint.verification import verify


def with_decoupled_ligand(kind, mass):
    """The ligand is a diatomic, or an atom like the fluid's. It starts at a ninth of the heat."""
    system, start = soft_fluid()
    pairs = system.getForce(0)
    size = system.getNumParticles()
    pairs.addInteractionGroup(range(size), range(size))
    for each in mass:
        system.addParticle(each)
        pairs.addParticle()
    if len(mass) == 2:
        bond = openmm.HarmonicBondForce()
        bond.addBond(size, size + 1, 0.2, 2000)
        system.addForce(bond)
    start = np.vstack([start, [[0, 0, 0.1], [0, 0, 0.3]][: len(mass)]])
    integrator = kind(system)
    context = context_for(system, seeded(integrator), start, TEMPERATURE)
    integrator.step(700)
    slowed = velocities(context)
    slowed[size:] /= 3
    context.setVelocities(slowed - np.average(slowed, axis=0, weights=masses(system)))
    return context


@pytest.mark.extended
@pytest.mark.parametrize("mass", [(30, 30), (12,)], ids=["diatomic", "like the others"])
def test_a_global_thermostat_fails_with_a_decoupled_ligand_and_langevin_dynamics_passes(mass):
    def check(kind):
        context = with_decoupled_ligand(kind, mass)
        return verify(context, steps=10_000, checks=["equipartition"]).checks["equipartition"]

    scaled = check(lambda s: g.StochasticRescalingIntegrator(s, TEMPERATURE, 0.01))
    assert scaled.status == "fail"
    assert "molecule of atom 16" in scaled.summary
    assert scaled.figures["ratio"] < 0.5
    langevin = check(lambda s: g.LangevinPistonIntegrator(s, TEMPERATURE, None, 0.01, friction=5))
    assert langevin.status == "pass"


def test_the_kinds_of_motion_have_their_degrees_of_freedom_and_their_shares():
    """Of an atom, a rigid and a flexible diatomic, and a bent triatomic with one constraint."""
    system = periodic_system([5, 1, 2, 3, 4, 1, 16, 2], 3)
    system.addConstraint(1, 2, 1)
    system.addConstraint(5, 6, 1)
    bonds = openmm.HarmonicBondForce()
    bonds.addBond(3, 4, 1, 1)
    bonds.addBond(6, 7, 1, 1)
    system.addForce(bonds)
    x = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [2, 0, 0], [2, 0, 1], *np.eye(3) / 2**0.5])
    context = context_for(system, openmm.VerletIntegrator(1), x)
    facts = read_system(system)
    rows = []
    for seed in range(1, 401):
        context.setVelocitiesToTemperature(1 / K_B, seed)
        motions = motions_in(facts, x, velocities(context))
        rows.append([motion.energies for motion in motions.values()])
    dof = np.array([3 * (1 - np.array([5, 3, 7, 19]) / 34), [0, 2, 2, 3], [0, 0, 1, 2]])
    np.testing.assert_allclose([motion.dof for motion in motions.values()], dof)
    # Four standard errors.
    assert (np.abs(2 * np.mean(rows, axis=0) - dof) < 4 * np.sqrt(2 * dof / 400) + 1e-6).all()
