"""The bodies whose centres follow the box: atoms, clusters that constraints join, or molecules."""

import copy
import weakref
from functools import cached_property

import numpy as np

from openmm_geomint.inputs.quantities import choice
from openmm_geomint.inputs.system import Array, SystemFacts

SCALINGS = ("atoms", "clusters", "molecules")


class Bodies:
    """A partition of the particles in which no constraint or frozen structure joins two bodies.

    Every such partition gives the same ensemble. A body that holds a frozen atom is anchored:
    it follows the box, but has no momentum and does not count towards N.
    """

    def __init__(self, facts: SystemFacts, scaling: str) -> None:
        choice("scaling", scaling, SCALINGS)
        if scaling == "atoms" and facts.constrained:
            raise ValueError(
                "scaling='atoms' would stretch this System's constraints. Use scaling='molecules', "
                "or 'clusters' for the groups that constraints join."
            )
        self.scaling = scaling
        size = len(facts.masses)
        whole = np.concatenate(
            [facts.constraints, facts.sites, facts.shells, _frozen_together(facts)]
        )
        labels = _molecules(facts, whole) if scaling == "molecules" else components(size, whole)
        self.labels = labels
        """The number of each particle's body."""
        self._slots = (3 * labels[:, None] + np.arange(3)).ravel()
        self._moves = None if facts.masses.all() else (facts.masses > 0)[:, None]
        anchored = np.bincount(labels, facts.frozen) > 0
        weights = np.where(anchored[labels], facts.frozen, facts.masses)
        totals = np.bincount(labels, weights)
        self._weights = (weights / totals[labels])[:, None]
        self._single_atoms = len(totals) == size
        self.masses: Array = np.where(anchored, 0.0, totals)[:, None]
        self.count = int(np.count_nonzero(self.masses))

    def __str__(self) -> str:
        return self.scaling

    @property
    def atomic(self) -> bool:
        """Whether no body has two atoms with weight, so that each is its own centre."""
        return bool(np.count_nonzero(self._weights) == len(self.masses))

    @cached_property
    def samples(self) -> tuple[Array, Array]:
        """For each particle, three atoms of its body and their shares of the body's mass.

        Each is the middle one of a third of the body's atoms, and so like molecules have like
        samples. With three atoms or fewer they give the centre of mass.
        """
        atoms = np.flatnonzero(self._weights)
        atoms = atoms[np.argsort(self.labels[atoms], kind="stable")]
        sizes = np.bincount(self.labels[atoms])
        edges = (np.cumsum(sizes) - sizes)[:, None] + (sizes[:, None] * np.arange(4) + 2) // 3
        picks = atoms[(edges[:, :-1] + edges[:, 1:] - 1) // 2]
        thirds = np.searchsorted(edges[:, 1:].ravel(), np.arange(len(atoms)), side="right")
        shares = np.bincount(thirds, self._weights[atoms, 0], picks.size).reshape(-1, 3)
        return picks[self.labels], shares[self.labels]

    @cached_property
    def sampled(self) -> "Bodies":
        """The same bodies with the centres of their `samples`, which a GPU can work out."""
        picks, shares = self.samples
        sizes = np.bincount(self.labels)[self.labels, None]
        weights: Array = np.bincount(picks.ravel(), (shares / sizes).ravel(), len(picks))
        twin = copy.copy(self)
        twin._weights = weights[:, None]
        return twin

    def centres(self, vectors: Array) -> Array:
        """The weighted mean of per-particle vectors over each body."""
        return vectors if self._single_atoms else self._add_up(self._weights * vectors)

    def forces(self, forces: Array) -> Array:
        # A virtual site's force has already been passed on to its parents.
        return self._add_up(forces if self._moves is None else self._moves * forces)

    def spread(self, vectors: Array) -> Array:
        """Hand each body's vector to all of its particles."""
        return vectors if self._single_atoms else vectors.take(self.labels, axis=0)

    def _add_up(self, vectors: Array) -> Array:
        if self._single_atoms:
            return vectors
        return np.bincount(self._slots, vectors.ravel()).reshape(-1, 3)


_KNOWN: weakref.WeakKeyDictionary[SystemFacts, dict[str, Bodies]] = weakref.WeakKeyDictionary()


def bodies_of(facts: SystemFacts, scaling: str) -> Bodies:
    """Finding the molecules loops over the bonds, so it is done once for a System."""
    choice("scaling", scaling, SCALINGS)
    known = _KNOWN.setdefault(facts, {})
    if scaling not in known:
        known[scaling] = Bodies(facts, scaling)
    return known[scaling]


def _frozen_together(facts: SystemFacts) -> Array:
    """Pairs that join the frozen atoms of each structure, which no force could reshape."""
    atoms = np.flatnonzero(facts.frozen)
    if not len(atoms):
        return facts.links
    structures = components(len(facts.masses), facts.links)[atoms]
    _, firsts, indices = np.unique(structures, return_index=True, return_inverse=True)
    return np.column_stack([atoms, atoms[firsts[indices]]])


def _molecules(facts: SystemFacts, rigid: Array) -> Array:
    size = len(facts.masses)
    labels = components(size, np.concatenate([rigid, facts.bonds]))
    # Moving a network that is most of the System as one piece would strain nothing.
    in_network = np.bincount(labels)[labels[facts.bonds[:, 0]]] > size / 2
    if in_network.any():
        return components(size, np.concatenate([rigid, facts.bonds[~in_network]]))
    return labels


def components(size: int, pairs: Array) -> Array:
    """Number the connected components in order of their first particle."""
    parent = list(range(size))

    def root(i: int) -> int:
        while parent[i] != i:
            parent[i] = parent[parent[i]]
            i = parent[i]
        return i

    for i, j in pairs.tolist():
        low, high = sorted((root(i), root(j)))
        parent[high] = low
    return np.unique([root(i) for i in range(size)], return_inverse=True)[1]
