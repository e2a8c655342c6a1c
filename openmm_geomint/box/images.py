"""Finds the molecules that have diffused far from the box, and how many boxes away they are.

A GPU's forces read positions in single precision, and setting the box unwraps them. At 100 nm, the
rounding would swamp the energy differences that give the pressure. So those are taken with far
molecules moved back by whole boxes, which the platform itself does between moves.
"""

import weakref
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import openmm
from openmm import _openmm as raw

from openmm_geomint.box.reading import is_gpu
from openmm_geomint.inputs import system as reading
from openmm_geomint.inputs.bodies import components
from openmm_geomint.inputs.system import Array, SystemFacts

_FAR = 8.0  # nm
_MUST_STAY = -1
_CONTAINERS = openmm.CustomCVForce, openmm.ATMForce
_WITHIN_MOLECULES = (
    *reading.BONDED,
    openmm.CustomCompoundBondForce,
    openmm.DrudeForce,
    openmm.AmoebaTorsionTorsionForce,
)
_LEADERS: weakref.WeakKeyDictionary[SystemFacts, Array] = weakref.WeakKeyDictionary()


def far_images(context: openmm.Context, facts: SystemFacts, x: Array, box: Array) -> Array | None:
    """For each atom, the multiples of the box vectors to take off. None if there are none."""
    if not is_gpu(context):
        return None
    middle = box.sum(axis=0) / 2
    if not np.abs(x - middle).max() > _FAR + box.max() / 2:
        return None
    if facts not in _LEADERS:
        _LEADERS[facts] = _leaders(context, facts)
    leaders = _LEADERS[facts]
    images = np.floor(x[leaders] @ np.linalg.inv(box)) * facts.axes
    near = np.abs(images @ box).max(axis=1) < _FAR
    images[near | (leaders == _MUST_STAY)] = 0
    return images if images.any() else None


def _leaders(context: openmm.Context, facts: SystemFacts) -> Array:
    """For each atom, its molecule's first atom, or _MUST_STAY if a Force would notice a move."""
    size = len(facts.masses)
    terms = list(context.getMolecules())
    fixed = np.flatnonzero(facts.frozen).tolist()
    for top in reading.own_forces(context.getSystem()):
        for force in reading.with_inner_forces(top):
            terms.extend(_terms(force))
            fixed.extend(_placed_by(force, size))
    pairs = np.array([pair for term in terms for pair in pairwise(term)], dtype=np.intp)
    molecules = components(size, np.concatenate([pairs.reshape(-1, 2), facts.shells]))
    _, first_atoms = np.unique(molecules, return_index=True)
    must_stay = np.isin(molecules, molecules[fixed])
    return np.where(must_stay, _MUST_STAY, first_atoms[molecules])


def _terms(force: openmm.Force) -> Iterator[Sequence[int]]:
    """The sets of atoms that this Force needs in one periodic image."""
    yield from reading.bonded_terms(force)
    if isinstance(force, openmm.NonbondedForce):
        for i in range(force.getNumExceptions()):
            yield raw.NonbondedForce_getExceptionParameters(force, i)[:2]


def _placed_by(force: openmm.Force, size: int) -> Sequence[int]:
    """The atoms whose periodic image matters to this Force."""
    harmless = isinstance(force, _WITHIN_MOLECULES + _CONTAINERS) or not reading.has_energy(force)
    if harmless or force.usesPeriodicBoundaryConditions():
        return ()
    if isinstance(force, openmm.CustomExternalForce):
        return [force.getParticleParameters(i)[0] for i in range(force.getNumParticles())]
    if isinstance(force, openmm.CustomCentroidBondForce):
        return [i for k in range(force.getNumGroups()) for i in force.getGroupParameters(k)[0]]
    if hasattr(force, "getParticles") and force.getParticles():
        return list(force.getParticles())
    return range(size)
