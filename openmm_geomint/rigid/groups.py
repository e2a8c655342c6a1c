"""Reads the groups and the positions that are to become rigid bodies."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import openmm
from openmm import unit

from openmm_geomint.inputs.quantities import Quantity, plain
from openmm_geomint.inputs.system import Array, read_system


def read_positions(positions: Quantity, size: int) -> Array:
    """A copy, in nm."""
    try:
        if not unit.is_quantity(positions) and all(map(unit.is_quantity, positions)):
            positions = [position.value_in_unit(unit.nanometer) for position in positions]
        elif unit.is_quantity(positions):
            positions = positions.value_in_unit(unit.nanometer)
        result = np.array(positions, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            f"positions must be lengths, one vector a particle, but got {positions!r:.80}. "
            "The order is make_rigid(system, positions, groups)."
        ) from None
    if result.shape != (size, 3) or not np.isfinite(result).all():
        raise ValueError(
            f"positions must be {size} finite vectors, one for each particle of the System, but "
            f"got the shape {result.shape}, with {np.sum(~np.isfinite(result))} values not finite."
        )
    return result


def read_groups(groups: Iterable[Any], size: int) -> tuple[list[Array], Array]:
    """The atoms of each group, and for each atom the number of its group, or -1."""
    if not isinstance(groups, Iterable):
        raise TypeError(_not_a_group(groups))
    members, owners = [], np.full(size, -1)
    for number, group in enumerate(groups):
        atoms = _indices(group)
        if not atoms:
            raise ValueError(f"Group {number} is empty. Check the selection that made it.")
        for atom in atoms:
            if not 0 <= atom < size:
                raise ValueError(
                    f"Group {number} lists atom {atom}, but the System has atoms 0 to {size - 1}."
                )
            if owners[atom] == number:
                raise ValueError(f"Group {number} lists atom {atom} twice. List it once.")
            if owners[atom] >= 0:
                raise ValueError(
                    f"Atom {atom} is in groups {owners[atom]} and {number}, but bodies cannot "
                    "share an atom. Merge the groups, or leave it out of one."
                )
            owners[atom] = number
        members.append(np.array(atoms))
    return members, owners


def _indices(group: Any) -> list[int]:
    # OpenMM's residues and chains have a method of this name, and mdtraj's a property.
    atoms = getattr(group, "atoms", group)
    atoms = atoms() if callable(atoms) else atoms
    if not isinstance(atoms, Iterable):
        raise TypeError(_not_a_group(group))
    indices: list[Any] = [getattr(atom, "index", atom) for atom in atoms]
    if not all(isinstance(i, numbers.Integral) and not isinstance(i, bool) for i in indices):
        raise TypeError(_not_a_group(group))
    return list(map(int, indices))


def _not_a_group(value: object) -> str:
    return (
        "groups must be a list of groups, each a residue, a chain or a list of atom indices, such "
        f"as [[0, 1, 2], [3, 4]], but found {value!r:.80}."
    )


def join_groups(system: openmm.System, start: Array, members: list[Array], owners: Array) -> Array:
    """Undo the splitting of groups by the periodic boundary, unless that would tear a bond.

    Two ends of a long molecule can be nearer through the boundary, and yet are not split.
    """
    box = np.array([plain(edge) for edge in system.getDefaultPeriodicBoxVectors()])
    joined = start.copy()
    for atoms in members:
        joined[atoms] = _make_whole(start[atoms], box)
    if np.array_equal(joined, start):
        return start
    facts = read_system(system)
    pairs = np.concatenate([facts.bonds, facts.constraints])

    def lengths(positions: Array) -> Array:
        found: Array = np.linalg.norm(positions[pairs[:, 0]] - positions[pairs[:, 1]], axis=1)
        return found

    while (torn := lengths(joined) > lengths(start) + 1e-6).any():
        as_given = np.isin(owners, owners[pairs[torn]])
        joined[as_given] = start[as_given]
    return joined


def _make_whole(positions: Array, box: Array) -> Array:
    """Grow the group from its first atom, always by the nearest image of the nearest atom.

    Unlike the images nearest to one atom, this leaves a body longer than half the box intact.
    """
    if (np.ptp(positions, axis=0) < box.diagonal() / 2).all():
        return positions
    whole, distances = positions.copy(), np.full(len(positions), np.inf)
    last, waiting = 0, np.arange(1, len(positions))
    while len(waiting):
        images = positions[waiting]
        for axis in (2, 1, 0):
            turns = np.round((images[:, axis] - whole[last, axis]) / box[axis, axis])
            images -= np.outer(turns, box[axis])
        squares = np.sum((images - whole[last]) ** 2, axis=1)
        nearer = squares < distances[waiting]
        whole[waiting[nearer]], distances[waiting[nearer]] = images[nearer], squares[nearer]
        last = waiting[np.argmin(distances[waiting])]
        waiting = waiting[waiting != last]
    return whole
