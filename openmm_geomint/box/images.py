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

_FAR = 8.0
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
    if not (is_gpu(context) and np.abs(x - box.sum(axis=0) / 2).max() > _FAR + box.max() / 2):
        return None
    if facts not in _LEADERS:
        _LEADERS[facts] = _leaders(context, facts)
    leaders = _LEADERS[facts]
    images = np.floor(x[leaders] @ np.linalg.inv(box)) * facts.axes
    images[(leaders < 0) | (np.abs(images @ box).max(axis=1) < _FAR)] = 0
    return images if images.any() else None


def _leaders(context: openmm.Context, facts: SystemFacts) -> Array:
    """Each atom's molecule's first atom, or -1 if a Force would notice the molecule's move."""
    size, system = len(facts.masses), context.getSystem()
    forces = [f for top in reading.own_forces(system) for f in reading.with_inner_forces(top)]
    terms = [*context.getMolecules(), *(term for force in forces for term in _terms(force))]
    pairs = np.array([pair for term in terms for pair in pairwise(term)], dtype=np.intp)
    labels = components(size, np.concatenate([pairs.reshape(-1, 2), facts.shells]))
    fixed = [*np.flatnonzero(facts.frozen), *(i for f in forces for i in _placed_by(f, size))]
    firsts = np.unique(labels, return_index=True)[1]
    return np.where(np.isin(labels, labels[fixed]), -1, firsts[labels])


def _terms(force: openmm.Force) -> Iterator[Sequence[int]]:
    yield from reading.bonded_terms(force)
    for i in range(force.getNumExceptions() if isinstance(force, openmm.NonbondedForce) else 0):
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
    return list(getattr(force, "getParticles", tuple)()) or range(size)
