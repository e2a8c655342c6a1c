"""compute_pressure, for Contexts of any integrator."""

import numpy as np
import openmm
import pytest
from openmm import app
from support.contexts import BAR, K_B, context_for, masses, positions, snapshot, velocities, volume
from support.systems import periodic_system, water

from openmm_geomint import compute_pressure, models


def langevin(system, start, platform="Reference"):
    return context_for(system, openmm.LangevinMiddleIntegrator(300, 1, 0.002), start, 300, platform)


@pytest.mark.parametrize("platform", ["Reference", "CPU"])
def test_it_is_the_virial_of_the_untruncated_lennard_jones_fluid(platform):
    """Pairs summed directly, and the tail beyond the cutoff by its integral."""
    model = models.lennard_jones_fluid(500, cutoff=4)
    context = langevin(model.system, model.positions, platform)
    context.getIntegrator().setRandomNumberSeed(1)
    context.getIntegrator().step(1)
    sigma, epsilon = model.units.length._value, model.units.energy._value
    x, edge = positions(context) / sigma, volume(context) ** (1 / 3) / sigma
    images = edge * (np.argwhere(np.ones((3, 3, 3))) - 1)
    r = np.concatenate([np.linalg.norm(x[:, None] - x + i, axis=2).ravel() for i in images])
    r = r[(r > 0) & (r < 8)]
    virial = np.sum(24 / r**12 - 12 / r**6) - 16 * np.pi * 500 * 0.7 / 8**3
    twice_kinetic = np.sum(masses(model.system) @ velocities(context) ** 2)
    expected = (twice_kinetic + epsilon * virial) / (3 * volume(context)) / BAR
    # The lattice is not uniform across the switch. Without the tail, the error would be 60 bar.
    assert compute_pressure(context)._value == pytest.approx(expected, abs=20)


def test_it_agrees_with_openmms_barostat_and_changes_nothing():
    system, _, start = water(method=app.PME, switchDistance=0.6, ewaldErrorTolerance=1e-5)
    barostat = openmm.MonteCarloBarostat(1, 300, 0)
    system.addForce(barostat)
    context = langevin(system, start)
    before = snapshot(context)
    found = compute_pressure(context)._value
    assert (snapshot(context) == before).all()
    # OpenMM scales geometric centres, so the two differ unless those are the centres of mass.
    for atom in range(system.getNumParticles()):
        system.setParticleMass(atom, 6)
    context = langevin(system, start)
    theirs = barostat.computeCurrentPressure(context)
    theirs = getattr(theirs, "_value", theirs)  # a bare number in OpenMM 8.3
    # OpenMM leaves out the centre of mass, which the CMMotionRemover holds still.
    theirs += K_B * 300 / volume(context) / BAR
    assert compute_pressure(context)._value == pytest.approx(theirs, abs=10)
    assert abs(found - theirs) > 10


def test_atoms_or_molecules():
    system = periodic_system([2, 2, 3, 3], 2)
    bonds = openmm.HarmonicBondForce()
    bonds.addBond(0, 1, 0.2, 50)
    system.addForce(bonds)
    context = langevin(system, np.outer([0, 0.5, 1, 1.5], [1, 0, 0]))
    context.setVelocities(np.outer([1, -1, 2, 0], [0, 1, 0]))
    scale = 3 * 8 * BAR
    assert compute_pressure(context)._value == pytest.approx(12 / scale)
    assert compute_pressure(context, scaling="atoms")._value == pytest.approx((16 - 7.5) / scale)


def test_a_centre_of_mass_that_is_held_still_counts_as_one_more_molecule():
    """Four ideal atoms with no total momentum share 9 kT, and must push with 4 kT/V."""
    system = periodic_system([2, 2, 2, 2], 2)
    system.addForce(openmm.CMMotionRemover())
    context = langevin(system, np.outer([0, 0.5, 1, 1.5], [1, 0, 0]))
    context.setVelocities(np.outer([1, -1, 2, -2], [0, 1, 0]))
    kT = 20 / 9
    assert compute_pressure(context)._value == pytest.approx(4 * kT / 8 / BAR)


def test_it_needs_a_periodic_context():
    model = models.harmonic_oscillator()
    with pytest.raises(ValueError, match="not periodic"):
        compute_pressure(langevin(model.system, model.positions))
    with pytest.raises(TypeError, match=r"simulation\.context"):
        compute_pressure(model.system)
