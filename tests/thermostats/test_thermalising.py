"""A start that is not thermal gets a few redraws of its velocities, and a thermal one gets none."""

import numpy as np
import openmm
import pytest
from support.contexts import K_B, conserved, context_for, masses, positions, snapshot, velocities
from support.faults import soft_fluid
from support.schemes import assert_same
from support.statistics import sample
from support.systems import periodic_system, small_water

import openmm_geomint as g

T = 300
KINDS = {
    "chain": lambda s, **o: g.NoseHooverChainIntegrator(s, T, 0.001, **o),
    "rescaling": lambda s, **o: g.StochasticRescalingIntegrator(s, T, 0.001, **o),
    "mtk": lambda s, **o: g.MTKIntegrator(s, T, 100, 0.001, **o),
}
LENGTH = 0.11
STIFFNESS = 1.38e6


def nitrogen(molecules, spread=0.0):
    """An ideal gas, whose vibrations exchange no energy with the rest."""
    system = periodic_system([14] * 2 * molecules, (0.42 * molecules) ** (1 / 3))
    bonds = openmm.HarmonicBondForce()
    for first in range(0, 2 * molecules, 2):
        bonds.addBond(first, first + 1, LENGTH, STIFFNESS)
    system.addForce(bonds)
    system.addForce(openmm.CMMotionRemover())
    rng = np.random.default_rng(1)
    start = np.repeat(rng.random((molecules, 3)), 2, axis=0)
    start[1::2, 0] += LENGTH + rng.normal(0, spread, molecules)
    return system, start


def stretch_energy(context):
    """Of a bond, in units of kT/2."""
    x = positions(context)
    lengths = np.linalg.norm(x[1::2] - x[::2], axis=1)
    return STIFFNESS * np.mean((lengths - LENGTH) ** 2) / (K_B * T)


@pytest.mark.extended
@pytest.mark.parametrize("kind", KINDS)
def test_vibrations_that_start_from_their_minimum_get_their_share(kind):
    system, start = nitrogen(400)
    integrator = KINDS[kind](system)
    context = context_for(system, integrator, start, T)
    # Without redraws they keep 0.55 of it. The energy of 400 oscillators scatters by 0.05.
    assert sample(integrator, lambda: stretch_energy(context), 50, 3, 700).mean() == pytest.approx(
        1, abs=0.15
    )


@pytest.mark.parametrize("kind", KINDS)
def test_a_gas_at_rest_gets_going_and_the_heat_is_booked(kind):
    system, start = soft_fluid()
    integrator = KINDS[kind](system)
    context = context_for(system, integrator, start)
    energy = conserved(integrator)
    integrator.step(1)
    kinetic = masses(system) @ np.sum(velocities(context) ** 2, axis=1) / 2
    # For 45 degrees of freedom it scatters by a fifth.
    assert kinetic == pytest.approx(45 * K_B * T / 2, rel=0.6)
    integrator.step(700)
    assert conserved(integrator) == pytest.approx(energy, abs=0.5)
    assert integrator.work()._value == 0


def _ends(system, start, steps=60, **options):
    """Under the default interval, and under the same one given, which asks for nothing more."""
    ends = []
    for interval in (None, 5):
        integrator = KINDS["chain"](system, thermostat_interval=interval, **options)
        context = context_for(system, integrator, start, T)
        integrator.step(steps)
        ends.append(snapshot(context))
    return ends


def test_a_thermal_start_is_left_alone_and_a_minimum_is_not():
    assert_same(*_ends(*nitrogen(20, spread=np.sqrt(K_B * T / STIFFNESS))))
    assert not np.allclose(*_ends(*nitrogen(20)), atol=0.01)


def test_the_same_with_constraints():
    system, _, start = small_water()
    langevin = openmm.LangevinMiddleIntegrator(T, 20, 0.002)
    context = context_for(system, langevin, start, platform="CPU")
    openmm.LocalEnergyMinimizer.minimize(context)
    assert not np.allclose(*_ends(system, positions(context), steps=21), atol=0.01)
    langevin.step(200)
    np.testing.assert_allclose(*_ends(system, positions(context), steps=21), atol=1e-8)


def test_redraws_follow_from_the_start_and_the_seed():
    def end(velocity_seed, seed):
        system, start = nitrogen(20)
        integrator = KINDS["chain"](system)
        integrator.setRandomNumberSeed(seed)
        context = context_for(system, integrator, start)
        context.setVelocitiesToTemperature(T, velocity_seed)
        integrator.step(21)
        return velocities(context).ravel()

    assert_same(end(1, 0), end(1, 0))
    for other in (end(2, 0), end(1, 5)):
        assert abs(np.corrcoef(other, end(1, 0))[0, 1]) < 0.4
