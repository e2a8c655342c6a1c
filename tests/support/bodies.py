"""Rigid bodies for the tests, and their mechanics worked out from the atoms."""

import itertools

import numpy as np
import openmm
from scipy.spatial.transform import Rotation

from openmm_geomint import make_rigid
from support.contexts import masses, positions, velocities


def _cloud(seed, *widths):
    random = np.random.default_rng(seed)
    return random.uniform(1, 16, 7), 0.15 * random.normal(size=(7, 3)) * widths


_WATER = [[0, 0, 0], [0.0757, 0.0586, 0], [-0.0757, 0.0586, 0]]
_RING = np.array([[np.cos(a), np.sin(a), 0] for a in np.arange(6) * np.pi / 3])
_ROD = [[-0.116, 0, 0], [0, 0, 0], [0.116, 0, 0]]
# Masses, positions, degrees of freedom and the number of particles added.
SHAPES = {
    "diatomic": ([12, 16], [[0, 0, 0], [0.113, 0, 0]], 5, 0),
    "nitrogen with a charge site": ([14, 0, 14], _ROD, 5, 0),
    "carbon dioxide": ([16, 12, 16], _ROD, 5, 2),
    "line": (*_cloud(1, 1, 0, 0), 5, 2),
    "water": ([16, 1, 1], _WATER, 6, 0),
    "semiheavy water": ([16, 1, 2], _WATER, 6, 3),
    "water with lone pairs": (
        [16, 1, 1, 0, 0],
        [*_WATER, [0, -0.04, 0.06], [0, -0.04, -0.06]],
        6,
        0,
    ),
    "scalene": ([16, 1, 35], [[0, 0, 0], [0.1, 0, 0], [-0.04, 0.16, 0]], 6, 0),
    "benzene": ([12] * 6 + [1] * 6, np.vstack([0.14 * _RING, 0.248 * _RING]), 6, 3),
    "strip": (*_cloud(2, 1, 0.15, 0), 6, 3),
    "nearly flat": (*_cloud(3, 1, 0.8, 0.01), 6, 4),
    "rod": (*_cloud(4, 1, 0.15, 0.1), 6, 4),
    "asymmetric top": (*_cloud(5, 1, 0.7, 0.5), 6, 4),
    "methane": ([12, 1, 1, 1, 1], 0.063 * np.vstack([[0] * 3, [1] * 3, 2 * np.eye(3) - 1]), 6, 4),
}


def free_atoms(masses):
    system = openmm.System()
    for mass in masses:
        system.addParticle(mass)
    return system


def turned(shape, seed=0):
    """The shape about its centroid, in a random orientation."""
    return Rotation.random(None, seed).apply(shape - np.mean(shape, axis=0))


def moments(masses, positions):
    """The mass, the centre of mass and the inertia tensor."""
    masses = np.asarray(masses, dtype=float)
    centre = np.average(positions, axis=0, weights=masses)
    second = masses * (positions - centre).T @ (positions - centre)
    return masses.sum(), centre, np.trace(second) * np.eye(3) - second


def mixture(names, per_edge, spacing, epsilon=0.4):
    """A periodic Lennard-Jones fluid of these shapes in turn, made rigid."""
    system, pairs, start, groups = openmm.System(), openmm.NonbondedForce(), [], []
    system.setDefaultPeriodicBoxVectors(*np.eye(3) * per_edge * spacing)
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(0.6)
    pairs.setUseSwitchingFunction(True)
    pairs.setSwitchingDistance(0.45)
    for k, corner in enumerate(itertools.product(range(per_edge), repeat=3)):
        weights, shape = SHAPES[names[k % len(names)]][:2]
        groups.append([system.addParticle(mass) for mass in weights])
        start += list(turned(shape, k) + spacing * np.array(corner))
        for _ in weights:
            pairs.addParticle(0, 0.22, epsilon)
        for i, j in itertools.combinations(groups[-1], 2):
            pairs.addException(i, j, 0, 1, 0)
    system.addForce(pairs)
    system.addForce(openmm.CMMotionRemover())
    return make_rigid(system, start, groups)


def kinetic_energies(context, rigid):
    """One row for each body: its translational and its rotational kinetic energy."""
    m, v, rows = masses(rigid.system), velocities(context), []
    for held in map(list, rigid.carriers):
        translation = np.sum((m[held] @ v[held]) ** 2) / (2 * m[held].sum())
        rows.append([translation, np.sum(m[held] @ v[held] ** 2) / 2 - translation])
    return np.array(rows)


def distances(context, atoms):
    x = positions(context)[atoms]
    return np.linalg.norm(x[:, None] - x, axis=2)
