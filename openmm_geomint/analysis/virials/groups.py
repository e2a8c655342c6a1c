"""The groups that constraints and virtual sites hold together, and the kinetic term.

A compact group, such as a water molecule or a methyl group, is strained as a whole and counts at
its centre of mass. Its constraint forces then do no work, and its kinetic term is that of one
particle. That would blur a long group, such as a lipid with all its bonds constrained. So the atoms
of a long group count one by one, with their constraint forces.
"""

import copy

import numpy as np
import openmm

from openmm_geomint.analysis.virials.frame import LATERAL, Bench, Frame, forces_in, place
from openmm_geomint.extras import require
from openmm_geomint.inputs import system as reading
from openmm_geomint.inputs.joining import Pieces, weighted_means
from openmm_geomint.inputs.quantities import plain
from openmm_geomint.inputs.system import Array, SystemFacts

# The furthest that an atom of a compact group is from its centre (nm).
_COMPACT = 0.2
_VELOCITY_DRAWS = 16
_SITE_STRAIN = 0.01


class Groups:
    """The first frame shows which groups are long."""

    def __init__(
        self, system: openmm.System, facts: SystemFacts, bench: Bench, positions: Array, box: Array
    ) -> None:
        self._masses = facts.masses
        sites = [(i, system.getVirtualSite(i)) for i in facts.sites[:, 0].tolist()]
        parents = [(i, s.getParticle(k)) for i, s in sites for k in range(s.getNumParticles())]
        joints = np.concatenate([facts.constraints, np.reshape(parents, (-1, 2))]).astype(np.intp)
        self._pieces = Pieces(len(self._masses), joints)
        if self._pieces.endless(positions, box).any():
            raise ValueError(
                "Some constraints join a molecule to its own periodic image, so the box cannot be "
                "strained and has no pressure. Replace them with bonds."
            )
        labels = self._pieces.labels
        self._fractions = self._masses / np.bincount(labels, self._masses)[labels]
        whole = self._pieces.whole(positions, box)
        reach = np.linalg.norm(whole - self._centres(whole), axis=1)
        self._long = np.isin(labels, labels[reach > _COMPACT])
        self._constraints = facts.constraints[self._long[facts.constraints[:, 0]]]
        self._sites = np.flatnonzero(self._long & (self._masses == 0))
        self._context = bench.context_of(_with_model_forces(system)) if self._long.any() else None
        if len(self._sites):
            # Here the sites are plain particles, which keep their forces.
            self._unspread = bench.context(len(self._masses), _model_forces(system))
        self._random = np.random.default_rng(1)

    def frame(self, positions: Array, box: Array) -> Frame:
        whole = self._pieces.whole(positions, box)
        anchors = np.where(self._long[:, None], whole, self._centres(whole))
        return Frame(whole, anchors, box)

    def virials(self, frame: Frame, kT: float) -> tuple[Array, float]:
        """Each atom's kinetic term and constraint virial, and a rest that belongs to no atom.

        With the rest, the sum is what it would be if the long groups were strained as wholes too.
        It is half the second derivative in time of their moments of inertia, so its mean is zero.
        """
        as_wholes = 2 * kT * self._fractions
        if self._context is None:
            return as_wholes, 0.0
        place(self._context, frame.positions, frame.box)
        moving = np.flatnonzero(self._long & (self._masses > 0))
        forces = forces_in(self._context)[moving]
        positions = frame.positions[moving]
        ends = np.searchsorted(moving, self._constraints)
        virials = as_wholes.copy()
        virials[moving] = self._atomic(positions, forces, self._masses[moving], ends, kT)
        if len(self._sites):
            virials[self._sites] = self._of_sites(frame, self._context)
        arms = positions - self._centres(frame.positions)[moving]
        rest = as_wholes[moving].sum() - np.sum(forces * arms * LATERAL) - virials[moving].sum()
        return virials, float(rest)

    def _atomic(
        self, positions: Array, forces: Array, masses: Array, ends: Array, kT: float
    ) -> Array:
        """m (vx^2 + vy^2) and half of each constraint's virial, over thermal velocities."""
        if not len(ends):
            return np.full(len(masses), 2 * kT)
        sparse = require("scipy.sparse")
        first, second = ends.T
        bonds = positions[first] - positions[second]
        rows = np.repeat(np.arange(len(ends)), 6)
        columns = (3 * ends[:, :, None] + np.arange(3)).ravel()
        entries = np.hstack([bonds, -bonds]).ravel()
        gradients = sparse.csr_matrix((entries, (rows, columns)), (len(ends), positions.size))
        mobilities = np.repeat(1 / masses, 3)
        responses = sparse.diags(mobilities) @ gradients.T
        solve = require("scipy.sparse.linalg").splu((gradients @ responses).tocsc()).solve

        noise = self._random.normal(size=(positions.size, _VELOCITY_DRAWS))
        velocities = np.sqrt(kT * mobilities)[:, None] * noise
        velocities -= responses @ solve(gradients @ velocities)
        velocities = velocities.reshape(-1, 3, _VELOCITY_DRAWS)
        kinetic = masses * (np.mean(velocities**2, axis=2) @ LATERAL)

        # A constraint pulls with multiplier*bond, so that its length has no acceleration.
        turning = np.mean((velocities[first] - velocities[second]) ** 2, axis=2).sum(axis=1)
        multipliers = -solve(responses.T @ forces.ravel() + turning)
        halves = multipliers * (bonds**2 @ LATERAL) / 2
        return np.asarray(kinetic + np.bincount(ends.ravel(), np.repeat(halves, 2), len(masses)))

    def _centres(self, positions: Array) -> Array:
        labels = self._pieces.labels
        return np.asarray(weighted_means(positions, self._masses, labels)[labels])

    def _of_sites(self, frame: Frame, context: openmm.Context) -> Array:
        """The virial of passing a site's force on, where it does not follow the strain exactly."""
        moves = -LATERAL * frame.positions
        for strain in (-_SITE_STRAIN, _SITE_STRAIN):
            context.setPositions(frame.positions * (1 + strain * LATERAL))
            context.computeVirtualSites()
            state = context.getState(positions=True)
            moves = moves + plain(state.getPositions(asNumpy=True)) / (2 * strain)
        place(self._unspread, frame.positions, frame.box)
        return np.asarray(np.sum(forces_in(self._unspread) * moves, axis=1)[self._sites])


def _model_forces(system: openmm.System) -> list[openmm.Force]:
    return [copy.copy(force) for force in reading.model_forces(system) if reading.has_energy(force)]


def _with_model_forces(system: openmm.System) -> openmm.System:
    twin = copy.copy(system)
    while twin.getNumForces():
        twin.removeForce(0)
    for force in _model_forces(system):
        twin.addForce(force)
    return twin
