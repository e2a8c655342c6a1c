"""Finds the walls and the uniform fields, which stay where they are while the box changes.

Each is known by what it does when whole molecules are carried along an axis. A restraint pulls them
back. A wall leaves them alone at first, and then stops them. A field pushes them on without end.
"""

import copy
import re
from collections.abc import Iterator, Sequence

import numpy as np
import openmm

from openmm_geomint.errors import SimulationError
from openmm_geomint.forces.alone import energy_in, system_of, take_parameters
from openmm_geomint.inputs.quantities import plain
from openmm_geomint.inputs.system import Array, model_forces, with_inner_forces

_AXES = "xyz"
_WITH_COORDINATES = (openmm.CustomCompoundBondForce, openmm.CustomCentroidBondForce)
# In box edges. These are far beyond any restraint's point, and spread over a periodic one's period.
_FAR = np.outer([1, -1], 10 + np.arange(6) * 0.173).ravel()
_NEAR = 0.05
_WALL_SEARCH = np.arange(-1.5, 1.51, _NEAR)


def refuse_walls_and_fields(
    context: openmm.Context, masses: Array, applied: int, strains: Sequence[Array], kT: float
) -> None:
    """Refuse those that act along an axis in which one of these strains moves the atoms."""
    forces = list(_placed_forces(context.getSystem(), applied))
    if not forces or not len(strains):
        return
    axes = np.flatnonzero(np.abs(strains).sum(axis=(0, 1))).tolist()
    for parameters in _settings(context):
        everything = _Carrier(context, forces, masses, parameters)
        unwrapped = everything.feeling_images()
        for axis in axes:
            name = _AXES[axis]
            cell = "semi-isotropic" if name == "z" else "anisotropic"
            hold = f"hold that axis with cell={cell!r} and fixed_axes={name!r}"
            if unwrapped.uniform_forces(axis).any():
                raise SimulationError(
                    f"The System's {unwrapped} pushes whole molecules along {name} without "
                    "end, as a uniform field does. Its energy falls as they drift, and would swell "
                    f"the box. Write the coordinate as ({name} - floor(2^40*{name})"
                    f"/2^40), which gives the same force and no energy, or {hold}."
                )
            if everything.has_walls(axis, kT):
                raise SimulationError(
                    f"The System's {everything} makes walls across {name}. They carry the "
                    "pressure along that axis, so the barostat would feel none, and the box would "
                    f"collapse. To keep them, {hold}."
                )


def field_forces(context: openmm.Context, masses: Array, applied: int) -> Array | None:
    """The force of any uniform field on the atoms of the molecules that it carries off.

    None if the System has no such field, not even one that is switched off now.
    """
    forces = list(_placed_forces(context.getSystem(), applied))
    found = []
    for parameters in _settings(context) if forces else ():
        unwrapped = _Carrier(context, forces, masses, parameters).feeling_images()
        found.append(np.column_stack([unwrapped.uniform_forces(axis) for axis in range(3)]))
    return found[0] if np.any(found) else None


def _placed_forces(system: openmm.System, applied: int) -> Iterator[openmm.Force]:
    """Those of the System's Forces in which an energy reads a coordinate."""
    for top in model_forces(system):
        if not applied >> top.getForceGroup() & 1:
            continue
        placed = list(filter(_reads_coordinates, with_inner_forces(top)))
        if placed and isinstance(top, openmm.CustomCVForce):
            # A collective variable is a coordinate, and only the whole Force is an energy.
            yield top
        else:
            yield from placed


def _reads_coordinates(force: openmm.Force) -> bool:
    if isinstance(force, openmm.CustomCompoundBondForce) and force.getNumParticlesPerBond() > 3:
        # These are internal terms, such as AMOEBA's, and would take many seconds to compile.
        return False
    if isinstance(force, _WITH_COORDINATES):
        return bool(re.search(r"\b[xyz]\d", force.getEnergyFunction()))
    return isinstance(force, openmm.CustomExternalForce)


def _settings(context: openmm.Context) -> list[dict[str, float]]:
    """The parameters as they are, and with those at zero switched on, as a script may do later."""
    present = dict(context.getParameters())
    switched_on = {name: value or 1.0 for name, value in present.items()}
    return [present] if switched_on == present else [present, switched_on]


class _Carrier:
    """Carries all the molecules of a Context along an axis, and reads what some Forces do."""

    def __init__(
        self,
        context: openmm.Context,
        forces: list[openmm.Force],
        masses: Array,
        parameters: dict[str, float],
    ) -> None:
        state = context.getState(positions=True)
        self._positions = plain(state.getPositions(asNumpy=True))
        self._box = plain(state.getPeriodicBoxVectors(asNumpy=True))
        self._molecules = np.zeros(len(masses), dtype=np.intp)
        for number, atoms in enumerate(context.getMolecules()):
            self._molecules[list(atoms)] = number
        self._mobile = np.bincount(self._molecules, masses) > 0
        self._alone: list[tuple[openmm.Force, openmm.Context]] = []
        """Each Force, with a Context that holds only a copy of it."""
        reference = openmm.Platform.getPlatformByName("Reference")
        for force in forces:
            # A centroid needs some weight, even if its atoms are massless.
            system = system_of([copy.copy(force)], np.maximum(masses, 1e-9), self._box)
            own = openmm.Context(system, openmm.VerletIntegrator(1), reference)
            take_parameters(own, parameters)
            self._alone.append((force, own))

    def __str__(self) -> str:
        return " or ".join(dict.fromkeys(type(force).__name__ for force, _ in self._alone))

    def feeling_images(self) -> "_Carrier":
        """The same with only the Forces whose energy changes when molecules move by whole boxes."""
        images = np.random.default_rng(1).integers(1, 100, (len(self._mobile), 3)) @ self._box
        fewer = copy.copy(self)
        fewer._alone = []
        for force, context in self._alone:
            energies = []
            for sign in (0, 1, -1):
                context.setPositions(self._positions + sign * images[self._molecules])
                energies.append(energy_in(context))
            if not np.ptp(energies) < 1e-3 + 1e-6 * abs(energies[0]):
                fewer._alone.append((force, context))
        return fewer

    def uniform_forces(self, axis: int) -> Array:
        """For each atom, the force along the axis, if that drives its molecule away for good."""
        on_atoms = np.zeros(len(self._molecules))
        if not self._alone:
            return on_atoms
        far = [self._on_atoms(axis, distance) for distance in _FAR]
        outward = np.sign(_FAR)[:, None] * [np.bincount(self._molecules, f) for f in far]
        # A neutral molecule's forces cancel, to the digits that its charges were given with.
        least = 1e-4 * np.bincount(self._molecules, np.abs(far[0])) + 1e-9
        scatter = np.random.default_rng(1).uniform(1, 100, len(self._mobile))[self._molecules]
        for side, start in zip(np.split(outward, 2), (0, len(_FAR) // 2), strict=True):
            weakest = side.min(axis=0)
            # A spring between molecules also keeps its force, but not when they are scattered.
            scattered = abs(self._on_molecules(axis, _FAR[start] * scatter))
            strongest = np.maximum(side.max(axis=0), scattered)
            driven = self._mobile & (weakest > least) & (weakest > strongest / 2)
            on_atoms = np.where(driven[self._molecules], far[start], on_atoms)
        return on_atoms

    def has_walls(self, axis: int, kT: float) -> bool:
        """Whether most molecules can move freely along the axis at first, and are then stopped."""
        most = self._mobile.sum() / 2
        if self._count_touched() <= most:
            return False
        edge = self._box[axis, axis]
        here, ahead, behind = (self._on_molecules(axis, d) for d in (0, _NEAR, -_NEAR))
        change = np.minimum(abs(ahead - here), abs(behind - here))
        free = self._mobile & (change < 10 * kT / edge)
        if free.sum() <= most:
            return False
        strongest = np.zeros(len(here))
        for distance in _WALL_SEARCH:
            strongest = np.fmax(strongest, abs(self._on_molecules(axis, distance) - here))
        walled = free & (strongest > 20 * kT / edge) & (change < 1e-3 * strongest)
        return bool(walled.sum() > most)

    def _count_touched(self) -> int:
        """The number of molecules that the Forces name, at most."""
        count = 0
        parts = (part for force, _ in self._alone for part in with_inner_forces(force))
        for force in filter(_reads_coordinates, parts):
            if isinstance(force, openmm.CustomExternalForce):
                atoms = [force.getParticleParameters(i)[0] for i in range(force.getNumParticles())]
                count += len(np.unique(self._molecules[atoms]))
            else:
                count += force.getNumBonds()
        return count

    def _on_molecules(self, axis: int, distance: float | Array) -> Array:
        return np.bincount(self._molecules, self._on_atoms(axis, distance))

    def _on_atoms(self, axis: int, distance: float | Array) -> Array:
        """The forces along the axis, with everything carried that many box edges along it."""
        positions = self._positions.copy()
        positions[:, axis] += distance * self._box[axis, axis]
        total = np.zeros(len(positions))
        for _, context in self._alone:
            context.setPositions(positions)
            total += plain(context.getState(forces=True).getForces(asNumpy=True))[:, axis]
        return total
