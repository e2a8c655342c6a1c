"""Takes velocities apart into the molecules' translation, rotation and vibration."""

from typing import NamedTuple

import numpy as np

from openmm_geomint.inputs.bodies import Bodies, bodies_of
from openmm_geomint.inputs.system import Array, SystemFacts

# A principal moment of inertia below this share of the largest is that of a line about itself.
_NO_INERTIA = 1e-8


class Motion(NamedTuple):
    """One kind of motion. In equilibrium it has kT/2 for each of its degrees of freedom."""

    velocities: Array
    """Of each particle."""
    energies: Array
    """The kinetic energy of each molecule."""
    dof: Array
    """Of each molecule."""


def motions_in(facts: SystemFacts, positions: Array, velocities: Array) -> dict[str, Motion]:
    """The three kinds, in three dimensions. They leave out the System's own translation, and any
    molecule that holds a frozen atom.
    """
    bodies = bodies_of(facts, "molecules")
    masses = bodies.masses[:, 0]
    free = masses > 0
    moving = facts.masses > 0
    translation_dof = np.full(len(masses), 3.0)
    if not facts.frozen.any():
        velocities = velocities - np.average(velocities, axis=0, weights=facts.masses)
        translation_dof *= 1 - masses / masses.sum()
    translation = bodies.spread(bodies.centres(velocities))
    rotation, rotation_dof = _rotation(facts, bodies, positions, velocities)
    vibration = velocities - translation - rotation
    constraints = np.bincount(bodies.labels[facts.constraints[:, 0]], minlength=len(masses))
    vibration_dof = 3 * np.bincount(bodies.labels, moving) - constraints - 3 - rotation_dof

    def motion(field: Array, dof: Array) -> Motion:
        field = np.where((free[bodies.labels] & moving)[:, None], field, 0)
        energies = np.bincount(bodies.labels, facts.masses * np.sum(field**2, axis=1)) / 2
        return Motion(field, energies, np.where(free, dof, 0))

    return {
        "translation": motion(translation, translation_dof),
        "rotation": motion(rotation, rotation_dof),
        "vibration": motion(vibration, vibration_dof),
    }


def _rotation(
    facts: SystemFacts, bodies: Bodies, positions: Array, velocities: Array
) -> tuple[Array, Array]:
    """The rigid rotation that has each molecule's angular momentum, and its number of axes."""
    m = facts.masses[:, None]
    r = positions - bodies.spread(bodies.centres(positions))
    angular_momenta = np.zeros((len(bodies.masses), 3))
    np.add.at(angular_momenta, bodies.labels, m * np.cross(r, velocities))
    second_moments = np.zeros((len(bodies.masses), 3, 3))
    np.add.at(second_moments, bodies.labels, (m * r)[:, :, None] * r[:, None, :])
    spreads, axes = np.linalg.eigh(second_moments)
    inertia = spreads.sum(axis=1, keepdims=True) - spreads
    turns = inertia > _NO_INERTIA * inertia.max(axis=1, keepdims=True)
    rates = np.einsum("bi,bij->bj", angular_momenta, axes) / np.where(turns, inertia, np.inf)
    spins = np.einsum("bij,bj->bi", axes, rates)
    return np.cross(bodies.spread(spins), r), turns.sum(axis=1)
