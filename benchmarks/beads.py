"""Coarse-grained Systems like Martini's: chains in a solvent, and a bilayer.

They are made of NonbondedForces, which the CPU platform runs far faster than a table of pairs.
"""

import functools

import numpy as np
import openmm

from benchmarks.systems import Case, context_on

TEMPERATURE = 323
_MASS = 72
_SIGMA = 0.47
_BOND = 1250

# Two sets of Lennard-Jones depths (kJ/mol) for polar, intermediate and apolar beads. Together they
# give polar pairs 4.0, apolar pairs 3.2, and mixed pairs only 1.7.
_POLAR, _LINKER, _TAIL = range(3)
_DEPTHS = ((0.9, 1.8, 3.2), (3.1, 1.4, 0.0))
_LIPID = (_POLAR, _POLAR, _LINKER, _LINKER, *[_TAIL] * 8)
_LIPID_BONDS = ((3, 8), (2, 4), *((i, i + 1) for i in (0, 1, 2, 4, 5, 6, 8, 9, 10)))
_LIPID_ANGLES = ((1, 2, 4), (2, 4, 5), (4, 5, 6), (5, 6, 7), (3, 8, 9), (8, 9, 10), (9, 10, 11))
# Each bead's side of the lipid, and its height over the bilayer's middle (nm).
_LIPID_SIDES = (0, 0, 1, -1, 1, 1, 1, 1, -1, -1, -1, -1)
_LIPID_HEIGHTS = (2.45, 2.05, 1.7, 1.7, 1.35, 0.97, 0.6, 0.22, 1.35, 0.97, 0.6, 0.22)


@functools.cache
def chains(platform, beads=1000):
    """A loose lattice, 55% too large. Two rows in three are chains of ten, and the rest solvent."""
    side = round(beads ** (1 / 3))
    index = np.arange(side**3)
    bonded = index[(index % 10 > 0) & (index // side % 3 > 0)]
    bonds = [(i - 1, i) for i in bonded]
    system = _system(np.full(3, 0.55 * side), [np.full(side**3, 4.0)], bonds, tail=True)
    sites = 0.55 * np.argwhere(np.ones((side,) * 3))
    sites += np.random.default_rng(1).normal(0, 0.02, sites.shape)
    return _minimised(f"{side**3:,} beads in chains", system, sites, 0.03, platform)


@functools.cache
def bilayer(platform, beads=1000):
    """Lipids of twelve beads in water, as a builder packs them: about a third too large."""
    across = round(5 * (beads / 1000) ** 0.5)
    spacing = 0.85
    edge = across * spacing
    height = 8.2
    rng = np.random.default_rng(1)
    positions = []
    for sign in (1, -1):
        for centre in (np.argwhere(np.ones((across, across))) + 0.5) * spacing:
            turn = rng.uniform(0, 2 * np.pi)
            apart = 0.2 * np.array([np.cos(turn), np.sin(turn)])
            for side, z in zip(_LIPID_SIDES, _LIPID_HEIGHTS, strict=True):
                positions.append([*(centre + side * apart + rng.normal(0, 0.02, 2)), sign * z])
    firsts = range(0, len(positions), len(_LIPID))
    kinds = list(_LIPID) * len(firsts)
    rows = round(1.8 * across)
    for i, j, k in np.ndindex(rows, rows, 5):
        positions.append([i * edge / rows, j * edge / rows, 3.0 + 0.55 * k])
        kinds.append(_POLAR)

    bonds = [(first + i, first + j) for first in firsts for i, j in _LIPID_BONDS]
    system = _system([edge, edge, height], [np.take(depths, kinds) for depths in _DEPTHS], bonds)
    angles = openmm.CustomAngleForce("12.5*(cos(theta) + 1)^2")
    for first in firsts:
        for atoms in _LIPID_ANGLES:
            angles.addAngle(*(first + i for i in atoms))
    system.addForce(angles)
    return _minimised(f"bilayer of {len(kinds):,} beads", system, positions, 0.02, platform)


def _system(edges, depths, bonds, tail=False):
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*np.diag(edges))
    for _ in depths[0]:
        system.addParticle(_MASS)
    for epsilons in depths:
        pairs = openmm.NonbondedForce()
        pairs.setNonbondedMethod(pairs.CutoffPeriodic)
        pairs.setCutoffDistance(1.1)
        pairs.setUseSwitchingFunction(True)
        pairs.setSwitchingDistance(0.9)
        pairs.setUseDispersionCorrection(tail)
        for epsilon in epsilons:
            pairs.addParticle(0, _SIGMA, epsilon)
        for i, j in bonds:
            pairs.addException(i, j, 0, 1, 0)
        system.addForce(pairs)
    springs = openmm.HarmonicBondForce()
    for i, j in bonds:
        springs.addBond(i, j, _SIGMA, _BOND)
    system.addForce(springs)
    system.addForce(openmm.CMMotionRemover())
    return system


def _minimised(name, system, positions, timestep, platform):
    context = context_on(platform, system, openmm.VerletIntegrator(timestep))
    context.setPositions(np.array(positions))
    openmm.LocalEnergyMinimizer.minimize(context, 10, 50)
    context.setVelocitiesToTemperature(TEMPERATURE, 1)
    state = context.getState(positions=True, velocities=True)
    return Case(name, system, state, TEMPERATURE, 1, timestep, platform, "semi-isotropic")
