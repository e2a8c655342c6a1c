"""Tells the drift of a whole System from the motion of the atoms in it."""

from collections.abc import Iterable

import numpy as np

from openmm_geomint.inputs.system import Array

_SNAPSHOTS = 40
# The centre of independent atoms moves too. This is how much more it must move, in the square.
_BEYOND_CHANCE = 3
# The squared distance after all steps, over the sum of those of the steps, is 1 for a random walk.
# It is the number of steps for a straight line, and falls towards zero for bound atoms.
_STRAIGHT = _SNAPSHOTS / 4
_UNBOUND = 0.4


def drifts(paths: Iterable[Array], frames: int, weights: Array) -> bool:
    """Whether the centre of mass moves in a way that says nothing about the atoms.

    It must move further than the atoms' own motion explains, which that of a few tracers does not.
    And it must either fly straight or carry a fluid along, since the random walk of a single
    molecule is the very motion that is wanted.
    """
    snapshots = _snapshots(paths, max(1, frames // _SNAPSHOTS))
    centre = weights @ snapshots
    atoms = snapshots - centre[:, None]
    centre_steps = np.sum(np.diff(centre, axis=0) ** 2)
    atoms_steps = np.sum(np.diff(atoms, axis=0) ** 2, axis=(0, 2))
    if np.count_nonzero(weights) < 2 or centre_steps <= _BEYOND_CHANCE * weights**2 @ atoms_steps:
        return False
    straight = np.sum((centre[-1] - centre[0]) ** 2) > _STRAIGHT * centre_steps
    parting = np.sum((atoms[-1] - atoms[0]) ** 2, axis=1)
    # Atoms that move as one differ by rounding alone, which is no motion.
    fluid = weights @ parting > max(_UNBOUND * weights @ atoms_steps, 1e-9 * centre_steps)
    return bool(straight or fluid)


def _snapshots(paths: Iterable[Array], stride: int) -> Array:
    kept = []
    seen = 0
    for chunk in paths:
        kept.append(chunk[-seen % stride :: stride].copy())
        seen += len(chunk)
    return np.concatenate(kept)
