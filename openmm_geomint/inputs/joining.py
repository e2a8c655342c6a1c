"""Puts molecules together again where the periodic boundary has cut them."""

import numpy as np
import openmm

from openmm_geomint.inputs import system as reading
from openmm_geomint.inputs.system import Array


class Pieces:
    """The sets of particles that some pairs join, such as the molecules that bonds make.

    `labels` numbers each particle's piece, in the order of the pieces' first particles.
    """

    def __init__(self, size: int, pairs: Array) -> None:
        self._pairs = pairs
        self._parents, self.labels = _spanning_trees(size, pairs)

    def whole(self, positions: Array, box: Array) -> Array:
        """The positions, with each particle in the image nearest to the one it is joined to."""
        parents = self._parents
        images = images_of(positions - positions[parents], box)
        # Each pass doubles the length of the path whose images have been added up.
        while (parents[parents] != parents).any():
            images = images + images[parents]
            parents = parents[parents]
        return np.asarray(positions - images @ box)

    def endless(self, positions: Array, box: Array) -> Array:
        """A mask of the particles whose piece is joined to its own image, as a crystal is."""
        whole = self.whole(positions, box)
        first, second = self._pairs.T
        crossing = images_of(whole[first] - whole[second], box).any(axis=1)
        return np.isin(self.labels, self.labels[first[crossing]])


def images_of(vectors: Array, box: Array) -> Array:
    """The multiples of the box vectors to take off, for the image that OpenMM would choose."""
    images = np.zeros_like(vectors)
    for axis in (2, 1, 0):
        rest = vectors[..., axis] - images @ box[:, axis]
        images[..., axis] = np.round(rest / box[axis, axis])
    return images


def molecules_of(system: openmm.System) -> Pieces:
    """The particles that bonds, constraints and virtual sites join, across the boundary too."""
    facts = reading.read_system(system)
    kinds = (openmm.HarmonicBondForce, openmm.CustomBondForce)
    forces = [force for force in reading.model_forces(system) if isinstance(force, kinds)]
    periodic = [force for force in forces if force.usesPeriodicBoundaryConditions()]
    across = [pair for force in periodic for pair in reading.bonded_terms(force)]
    pairs = [facts.constraints, facts.sites, facts.shells, facts.bonds, np.reshape(across, (-1, 2))]
    return Pieces(len(facts.masses), np.concatenate(pairs).astype(np.intp))


def weighted_means(values: Array, weights: Array, labels: Array) -> Array:
    """The mean of the rows that have each label, for labels from 0 up."""
    totals = [np.bincount(labels, weights * column) for column in values.T]
    return np.asarray(np.column_stack(totals) / np.bincount(labels, weights)[:, None])


def _spanning_trees(size: int, pairs: Array) -> tuple[Array, Array]:
    """Each particle's parent and its tree's number. A root is its own parent."""
    neighbours: list[list[int]] = [[] for _ in range(size)]
    for i, j in pairs.tolist():
        neighbours[i].append(j)
        neighbours[j].append(i)
    parents = list(range(size))
    labels = [-1] * size
    trees = 0
    for root in range(size):
        if labels[root] >= 0:
            continue
        labels[root] = trees
        queue = [root]
        for i in queue:
            for j in neighbours[i]:
                if labels[j] < 0:
                    labels[j] = trees
                    parents[j] = i
                    queue.append(j)
        trees += 1
    return np.array(parents), np.array(labels)
