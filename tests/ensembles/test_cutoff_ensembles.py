"""At a plain cutoff, Lennard-Jones atoms have the densities of LAMMPS.

Units are reduced: sigma is 1 nm, epsilon 1 kJ/mol and the mass 1.
"""

import numpy as np
import openmm
import pytest
from support.contexts import BAR, K_B, context_for, volume
from support.crystals import FCC, crystal
from support.statistics import Estimate, assert_agrees, estimate, sample

import openmm_geomint as g

pytestmark = pytest.mark.slow
# From LAMMPS's fix npt, for 256 atoms under pair_style lj/cut 2.5, without and with its tail.
DENSITIES = {
    "crystal": (0.3, 0, False, Estimate(1.0208, 0.0003)),
    "crystal with a tail": (0.3, 0, True, Estimate(1.0458, 0.0004)),
    "liquid": (1, 1, False, Estimate(0.752, 0.002)),
    "liquid with a tail": (1, 1, True, Estimate(0.800, 0.002)),
}


def density(name, monte_carlo):
    T, P, tail, expected = DENSITIES[name]
    system, start = crystal(FCC, (4, 4, 4), strain=np.eye(3) * (expected.value ** (-1 / 3) - 1))
    system.removeForce(0)
    pairs = openmm.NonbondedForce()
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(2.5)
    pairs.setUseDispersionCorrection(tail)
    for _ in start:
        pairs.addParticle(0, 1, 1)
    system.addForce(pairs)
    if monte_carlo:
        g.shift_cutoffs(system)
        system.addForce(barostat := openmm.MonteCarloBarostat(P / BAR, T / K_B, 10))
        barostat.setRandomNumberSeed(1)
        integrator = g.NoseHooverChainIntegrator(system, T / K_B, 0.005)
    else:
        integrator = g.MTKIntegrator(system, T / K_B, P / BAR, 0.005)
    context = context_for(system, integrator, start, 2 * T / K_B, "CPU")
    volumes = sample(integrator, lambda: volume(context), 2000, 50, 10_000)
    assert_agrees(name, estimate(256 / volumes), expected, resolves=0.012 if P else 0.004)


@pytest.mark.parametrize("name", DENSITIES)
def test_lennard_jones_densities(name):
    density(name, monte_carlo=False)


def test_the_shift_cures_the_monte_carlo_barostat_too():
    density("crystal", monte_carlo=True)
