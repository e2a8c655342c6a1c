"""Long runs of with_barostat. Its run of TIP3P water is with those of the other barostats."""

import numpy as np
import openmm
import pytest
from openmm import app
from support.contexts import context_for, masses, positions, potential, volume
from support.guests import around
from support.statistics import assert_agrees, estimate, sample
from support.systems import periodic_system, water

from openmm_geomint import LangevinPiston, models, with_barostat

pytestmark = pytest.mark.slow


def test_the_ideal_gas_has_the_gamma_distribution():
    system, kT, P = periodic_system([1, 2, 5], 2.4), 2.5, 0.7
    barostat = LangevinPiston(P / 0.0602214076, time=0.4, interval=2)
    integrator = around(system, "langevin", barostat, kT / 0.00831446261815324, 0.02)
    context = context_for(system, integrator, np.eye(3), 300)
    volumes = sample(integrator, lambda: volume(context), 40_000, 10, 200) * P / kT
    assert_agrees("PV/kT", estimate(volumes), 4, resolves=0.12)
    assert_agrees("its variance", estimate(volumes, np.var), 4, resolves=0.4)
    for edge in (1, 2, 4, 8):
        below = 1 - np.exp(-edge) * (1 + edge + edge**2 / 2 + edge**3 / 6)
        assert_agrees(f"the share below {edge}", estimate(volumes < edge), below, resolves=0.03)


def test_lennard_jones_state():
    model = models.lennard_jones_fluid()
    units = model.units
    inner = openmm.LangevinMiddleIntegrator(1.4 * units.temperature, 1, 0.005 * units.time)
    integrator = with_barostat(model.system, inner, 1.279 * units.pressure)
    integrator.setRandomNumberSeed(1)
    context = model.create_context(integrator, "CPU")
    rows = sample(integrator, lambda: (volume(context), potential(context)), 6000, 25, 2000)
    volumes, energies = (rows / [units.volume._value, 256 * units.energy._value]).T
    compressibility = estimate(volumes, lambda v: np.var(v) / (np.mean(v) * 1.4))
    print(integrator.move_error())
    assert integrator.move_error().rms < 0.5
    # The equation of state of Thol et al. (2016), as for an infinite fluid.
    assert_agrees("density", estimate(256 / volumes), 0.6990, resolves=0.007)
    assert_agrees("U/N", estimate(energies), -4.633, resolves=0.05)
    assert_agrees("compressibility", compressibility, 0.135, resolves=0.05)


def polarisable_water():
    _, topology, start = water()
    forcefield, modeller = app.ForceField("swm4ndp.xml"), app.Modeller(topology, start)
    modeller.addExtraParticles(forcefield)
    system = forcefield.createSystem(modeller.topology, app.PME, 0.7)
    context = context_for(system, openmm.VerletIntegrator(1), modeller.positions, platform="CPU")
    openmm.LocalEnergyMinimizer.minimize(context, 100, 50)
    return system, positions(context)


def test_the_density_of_swm4_ndp_agrees_with_monte_carlo_barostat():
    found = []
    for ours, samples in ((True, 2000), (False, 4000)):
        system, start = polarisable_water()
        integrator = openmm.DrudeLangevinIntegrator(300, 5, 1, 20, 0.001)
        integrator.setMaxDrudeDistance(0.02)
        integrator.setRandomNumberSeed(1)
        if ours:
            integrator = with_barostat(system, integrator, 1)
        else:
            system.addForce(barostat := openmm.MonteCarloBarostat(1, 300, 10))
            barostat.setRandomNumberSeed(1)
        context = context_for(system, integrator, start, 300, "CPU")
        volumes = sample(integrator, lambda c=context: volume(c), samples, 50, 10_000)
        found.append(estimate(masses(system).sum() / 602.214076 / volumes))
    assert_agrees("density (g/mL)", *found, resolves=0.02)
