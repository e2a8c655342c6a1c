"""Lennard-Jones crystals, with sigma = 1 nm, epsilon = 1 kJ/mol and a mass of 1."""

import itertools

import numpy as np
import openmm

FCC = np.eye(3) * 4 ** (1 / 3), [[0, 0, 0], [0.5, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0.5]]
HCP = (
    1.08 * np.array([[1, 0, 0], [0.5, 0.75**0.5, 0], [0, 0, (8 / 3) ** 0.5]]),
    [[0, 0, 0], [1 / 3, 1 / 3, 0.5]],
)

SHAPE_STIFFNESS = 25
# Nothing holds a gas's cell in shape. This energy, in kT, does, and is the same at any volume.
SHAPE = (
    f"{SHAPE_STIFFNESS}*((log(ax/by)^2 + log(by/cz)^2 + log(cz/ax)^2)/6"
    " + 4*((bx/ax)^2 + (cx/ax)^2 + (cy/by)^2))"
)


def shifted_force(r, cutoff):
    """The energy, as text, and its slope at the distances r."""
    slope = 24 / cutoff**7 - 48 / cutoff**13
    text = f"4*(1/r^12 - 1/r^6) - {4 * (cutoff**-12 - cutoff**-6)!r} - (r - {cutoff})*{slope!r}"
    return text, (24 / r**7 - 48 / r**13 - slope) * (r < cutoff)


def crystal(structure, cells, strain=0, cutoff=2.5):
    """A System and its positions. Rows of the box are multiplied by 1 + strain."""
    unit_cell, basis = structure
    corners = np.array(list(itertools.product(*map(range, cells))))
    fractions = (corners[:, None] + basis).reshape(-1, 3) / cells
    vectors = np.diag(cells) @ unit_cell @ (np.eye(3) + strain)
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*vectors)
    pairs = openmm.CustomNonbondedForce(shifted_force(1, cutoff)[0])
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(cutoff)
    for _ in fractions:
        system.addParticle(1)
        pairs.addParticle()
    system.addForce(pairs)
    system.addForce(openmm.CMMotionRemover())
    return system, fractions @ vectors


def nearest_basis(vectors, like):
    """The same lattice, in the basis closest to `like`."""
    return np.round(like @ np.linalg.inv(vectors)) @ vectors


def spring_crystal(cells=2, lattice=0.66, mass=72, k=1250, stretch=1):
    """An fcc crystal with springs between neighbours, whose Poisson ratio is 1/3, and its sites."""
    edge = cells * lattice
    sites = lattice / 2 * np.array([p for p in np.ndindex(*[2 * cells] * 3) if sum(p) % 2 == 0])
    apart = np.linalg.norm((sites[:, None] - sites + edge / 2) % edge - edge / 2, axis=2)
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*np.eye(3) * edge * stretch)
    springs = openmm.HarmonicBondForce()
    springs.setUsesPeriodicBoundaryConditions(True)
    for _ in sites:
        system.addParticle(mass)
    for i, j in np.argwhere(np.triu(np.isclose(apart, lattice / 2**0.5))):
        springs.addBond(i, j, lattice / 2**0.5, k)
    system.addForce(springs)
    system.addForce(openmm.CMMotionRemover())
    return system, sites * stretch
