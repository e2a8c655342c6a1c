"""Rigid water against OpenMM's own integrator and barostat, on the same System."""

import numpy as np
import openmm
import pytest
from openmm import app
from support.contexts import BAR, K_B, context_for, masses, potential, temperature, volume
from support.statistics import assert_agrees, estimate, sample
from support.systems import water

from openmm_geomint import (
    LangevinPistonIntegrator,
    MTKIntegrator,
    NoseHooverChainIntegrator,
    StochasticRescalingIntegrator,
    with_barostat,
)

pytestmark = pytest.mark.slow
T = 300


def langevin(timestep):
    integrator = openmm.LangevinMiddleIntegrator(T, 5, timestep)
    integrator.setRandomNumberSeed(1)
    return integrator


def run(system, start, integrator, observe, picoseconds):
    context = context_for(system, integrator, start, T, "CPU")
    every = round(0.08 / integrator.getStepSize()._value)
    return sample(integrator, lambda: observe(context), int(picoseconds / 0.08), every, 250 * every)


@pytest.mark.parametrize("timestep", [0.002, 0.004])
def test_mean_potential_energy_agrees_with_langevin_middle(timestep):
    system, topology, start = water()
    ours = NoseHooverChainIntegrator(system, T, timestep)
    found = run(system, start, ours, lambda c: (potential(c), temperature(ours)), 400)
    peer = run(system, start, langevin(timestep), potential, 400)
    size = topology.getNumResidues()
    # A thermostat at the ends of a 4 fs step is 7 K too hot, which is 0.4 kJ/mol a molecule.
    assert_agrees("U/N", estimate(found[:, 0] / size), estimate(peer / size), resolves=0.3)
    assert_agrees("T", estimate(found[:, 1]), T, resolves=1.6)


NPT = {
    "mtk": lambda system: MTKIntegrator(system, T, 1, 0.004),
    "langevin-piston": lambda system: LangevinPistonIntegrator(system, T, 1, 0.004),
    "with_barostat": lambda system: with_barostat(system, langevin(0.004), 1),
    "rescaling": lambda system: StochasticRescalingIntegrator(system, T, 0.004, 1),
}


@pytest.fixture(scope="module")
def monte_carlo_volumes():
    system, _, start = water(method=app.PME)
    barostat = openmm.MonteCarloBarostat(1, T, 10)
    barostat.setRandomNumberSeed(1)
    system.addForce(barostat)
    return run(system, start, langevin(0.004), volume, 700)


@pytest.mark.parametrize("name", NPT)
def test_density_and_compressibility_agree_with_monte_carlo_barostat(name, monte_carlo_volumes):
    # PME, and OpenMM's default Lennard-Jones cutoff, whose jump a force virial would miss.
    system, _, start = water(method=app.PME)
    integrator = NPT[name](system)
    integrator.setRandomNumberSeed(1)
    # Under friction the volume relaxes more slowly, so its variance takes longer to resolve.
    picoseconds = {"mtk": 500, "rescaling": 2000}.get(name, 1000)
    found, peer = run(system, start, integrator, volume, picoseconds), monte_carlo_volumes
    grams = masses(system).sum() / 602.214076

    def density(volumes):
        return estimate(grams / volumes)

    def compressibility(volumes):
        return estimate(volumes, lambda v: 1e6 * BAR * np.var(v) / (np.mean(v) * K_B * T))

    assert_agrees("density (g/mL)", density(found), density(peer), resolves=0.012)
    assert_agrees("compressibility (1e-6/bar)", compressibility(found), compressibility(peer), 25)
