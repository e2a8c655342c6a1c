"""A frozen structure keeps its shape under a barostat, however its atoms are tied together."""

import numpy as np
import openmm
import pytest
from scipy.spatial.distance import pdist
from support.contexts import BAR, K_B, context_for, positions, volume
from support.schemes import PAPER, assert_same
from support.statistics import assert_agrees, estimate, sample
from support.systems import periodic_system

import openmm_geomint as g

KT, P = 2.5, 0.7
FROZEN = 6
CHAIN = np.outer(np.arange(FROZEN), [0.15, 0, 0]) + np.resize([[0, 1, 1], [0, 1.1, 1]], (FROZEN, 3))


def constrained(system):
    for i in range(FROZEN - 1):
        system.addConstraint(i, i + 1, np.linalg.norm(CHAIN[i] - CHAIN[i + 1]))


def bonded(system, periodic=False):
    bonds = system.getForce(system.addForce(openmm.HarmonicBondForce()))
    bonds.setUsesPeriodicBoundaryConditions(periodic)
    for i in range(FROZEN - 1):
        bonds.addBond(i, i + 1, 0.15, 1e5)


def by_angles(system):
    angles = system.getForce(system.addForce(openmm.HarmonicAngleForce()))
    for i in range(FROZEN - 2):
        angles.addAngle(i, i + 1, i + 2, 2, 400)


def through_a_mobile_atom(system):
    bonds = system.getForce(system.addForce(openmm.CustomBondForce("0.1*r^2")))
    for i in range(FROZEN):
        bonds.addBond(i, FROZEN)


TIES = [constrained, bonded, lambda s: bonded(s, periodic=True), by_angles, through_a_mobile_atom]


def gas_around(tie, gas):
    system = periodic_system([0] * FROZEN + [2] * gas, 2.4)
    tie(system)
    return system, np.vstack([CHAIN, np.random.default_rng(1).random((gas, 3))])


@pytest.mark.parametrize("gas", [3, 12], ids=["most of the System", "a small part"])
@pytest.mark.parametrize("options", [{}, PAPER, {"cell": "flexible", "scaling": "atoms"}], ids=str)
@pytest.mark.parametrize("tie", TIES)
def test_it_keeps_its_shape(tie, options, gas):
    system, start = gas_around(tie, gas)
    integrator = g.MTKIntegrator(system, KT / K_B, 5 * P / BAR, 0.005, **options)
    context = context_for(system, integrator, start, KT / K_B)
    integrator.step(270)
    assert abs(volume(context) / 2.4**3 - 1) > 0.01
    assert_same(pdist(positions(context)[:FROZEN]), pdist(CHAIN), 1e-12)


def test_its_bonds_do_not_hold_the_volume():
    system, start = gas_around(bonded, 3)
    options = {"friction": 2, "barostat_time": 0.6, "barostat_interval": 2}
    integrator = g.LangevinPistonIntegrator(system, KT / K_B, P / BAR, 0.04, **options)
    integrator.setRandomNumberSeed(1)
    context = context_for(system, integrator, start, KT / K_B)
    volumes = sample(integrator, lambda: volume(context), 600, 20, 200) * P / KT
    assert_agrees("PV/kT", estimate(volumes), 4, resolves=0.8)
