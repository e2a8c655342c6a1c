"""A polymer melt is cooled to a glass and then pulled, as in lammps/quench.in, in reduced units."""

import functools
from pathlib import Path

import numpy as np
import openmm
import pytest
from support.contexts import K_B, context_for, volume
from support.statistics import assert_agrees, mean_of_independent, sample

import openmm_geomint as g

pytestmark = pytest.mark.slow
SHAPE = np.array([16, 6, 6])
SPACING = 1.025
STEP = 0.005
RUNS = 12
# Each is 2,000 steps long.
COOLING_WINDOWS = 5
PULLING_WINDOWS = 4


def melt():
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*np.diag(SPACING * SHAPE))
    pairs = openmm.NonbondedForce()
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(2.5)
    pairs.setUseDispersionCorrection(False)
    bonds = openmm.CustomBondForce(
        "-33.75*log(1 - (r/1.5)^2) + step(2^(1/6) - r)*(4/r^12 - 4/r^6 + 1)"
    )
    for bead in range(SHAPE.prod()):
        system.addParticle(1)
        pairs.addParticle(0, 1, 1)
        if bead % SHAPE[0]:
            bonds.addBond(bead - 1, bead)
            pairs.addException(bead - 1, bead, 0, 1, 0)
    for force in (pairs, bonds, openmm.CMMotionRemover()):
        system.addForce(force)
    return system, SPACING * np.argwhere(np.ones(SHAPE[::-1]))[:, ::-1]


def one_run(seed, interval):
    system, start = melt()
    cooling = g.MTKIntegrator(system, 3 / K_B, 0, STEP, barostat_interval=interval)
    context = context_for(system, cooling, start, platform="CPU")
    context.setVelocitiesToTemperature(3 / K_B, seed)
    cooling.barostat_active = False
    cooling.step(6000)
    cooling.setTemperature(1 / K_B)
    cooling.barostat_active = True
    cooling.step(4000)
    cooling.ramp(50, temperature=0.2 / K_B)
    densities = sample(cooling, lambda: len(start) / volume(context), 500, 20, 0)

    options = {"cell": "anisotropic", "fixed_axes": "z", "barostat_interval": interval}
    pulling = g.MTKIntegrator(system, 0.2 / K_B, 0, STEP, **options)
    glass = context_for(system, pulling, start, platform="CPU")
    pulling.start_from(context.getState(positions=True, velocities=True))
    pulling.deform(40, zz=0.08)
    works = sample(pulling, lambda: (pulling.work()._value, volume(glass)), 4, 2000, 0)
    # The sides are at no pressure, so all the work is that of the stress along z.
    strains = np.diff(np.log1p(np.linspace(0, 0.08, PULLING_WINDOWS + 1)))
    stresses = np.diff(works[:, 0], prepend=0) / works[:, 1] / strains
    return [*densities.reshape(COOLING_WINDOWS, -1).mean(axis=1), *stresses]


@functools.cache
def ours(interval):
    return np.array([one_run(seed, interval) for seed in range(1, RUNS + 1)])


def lammps():
    rows = np.loadtxt(Path(__file__).parent / "lammps" / "quench.txt")
    # Each stage begins with a row that is empty, or repeats the last.
    is_new = np.diff(rows[:, 0], prepend=0) > 0
    runs = rows[is_new].reshape(-1, COOLING_WINDOWS + PULLING_WINDOWS, 3)
    return np.hstack([runs[:, :COOLING_WINDOWS, 1], -runs[:, COOLING_WINDOWS:, 2]])


@pytest.mark.parametrize("peer", [lammps, functools.partial(ours, 5)], ids=["LAMMPS", "interval 5"])
def test_the_default_barostat_keeps_up(peer):
    for window, pair in enumerate(zip(ours(None).T, peer().T, strict=True)):
        found, expected = map(mean_of_independent, pair)
        if window < COOLING_WINDOWS:
            assert_agrees(f"density {window}", found, expected, resolves=0.008)
        else:
            # One glass differs from the next by 0.2. A piston that lagged doubled a stress of 1.
            assert_agrees(f"stress {window - COOLING_WINDOWS}", found, expected, resolves=0.5)
