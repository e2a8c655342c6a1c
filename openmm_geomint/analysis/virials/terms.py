"""Each atom's part of the virials of its bonded terms, and the Forces that must have none."""

import copy
import re
from xml.etree import ElementTree

import numpy as np
import openmm

from openmm_geomint.analysis.virials.frame import LATERAL, Bench, Frame, forces_in, place
from openmm_geomint.inputs.joining import images_of
from openmm_geomint.inputs.system import Array, parameters_of

# The XML attributes that hold the particles of a term. Only CMAP has a and b.
_PARTICLE = re.compile(r"[pab]\d+")
_NO_FORCE = 1e-4


class TermVirials:
    """Every term gets particles of its own, so that one evaluation gives each term's forces."""

    def __init__(self, force: openmm.Force, bench: Bench) -> None:
        self._force, terms = _taken_apart(force)
        self._sizes = np.array([len(term) for term in terms], dtype=np.intp)
        self._starts = np.cumsum(self._sizes) - self._sizes
        self._atoms = np.array([atom for term in terms for atom in term], dtype=np.intp)
        self._firsts = np.repeat(self._atoms[self._starts], self._sizes)
        self._context = bench.context(len(self._atoms), [self._force], "Reference")

    def __call__(self, frame: Frame) -> Array:
        positions = frame.positions[self._atoms]
        shifts = images_of(positions - frame.positions[self._firsts], frame.box) @ frame.box
        place(self._context, positions - shifts, frame.box)
        forces = forces_in(self._context) * LATERAL
        # A CustomCompoundBondForce can tie its atoms to fixed places.
        if np.abs(np.add.reduceat(forces, self._starts)).max() > _NO_FORCE:
            raise _pushes_sideways(self._force)
        moments = np.sum(forces * (frame.anchors[self._atoms] - shifts), axis=1)
        parts = np.add.reduceat(moments, self._starts) / self._sizes
        return np.bincount(self._atoms, np.repeat(parts, self._sizes), len(frame.positions))


class NormalForce:
    """A wall, a field or a restraint, which has no lateral virial if it pushes only along z."""

    def __init__(self, force: openmm.Force, size: int, bench: Bench) -> None:
        self._force = copy.copy(force)
        self._context = bench.context(size, [self._force], "Reference")

    def __call__(self, frame: Frame) -> Array:
        place(self._context, frame.positions, frame.box)
        if not np.abs(forces_in(self._context) * LATERAL).max() <= _NO_FORCE:
            raise _pushes_sideways(self._force)
        return np.zeros(len(frame.positions))


def has_terms(force: openmm.Force) -> bool:
    counts = ("getNumBonds", "getNumAngles", "getNumTorsions")
    return any(getattr(force, count)() for count in counts if hasattr(force, count))


def _taken_apart(force: openmm.Force) -> tuple[openmm.Force, list[list[int]]]:
    """A copy in which no two terms share a particle, and the atoms of each term in turn."""
    # Every kind of Force sets its terms in another way, but all store them alike.
    root = ElementTree.fromstring(openmm.XmlSerializer.serialize(force))
    terms = []
    taken = 0
    for row in (row for table in root for row in table):
        atoms = {key: int(atom) for key, atom in row.items() if _PARTICLE.fullmatch(key)}
        term = list(dict.fromkeys(atoms.values()))
        for key, atom in atoms.items():
            row.set(key, str(taken + term.index(atom)))
        if term:
            terms.append(term)
            taken += len(term)
    return openmm.XmlSerializer.deserialize(ElementTree.tostring(root, encoding="unicode")), terms


def _pushes_sideways(force: openmm.Force) -> ValueError:
    names = list(parameters_of(force))
    faded = (
        f" If the run had it switched off, pass parameters={{{names[0]!r}: 0}}." if names else ""
    )
    return ValueError(
        f"The {described(force)} pushes atoms along x or y from outside, and that cannot be shared "
        f"out among slabs.{faded} For the pressure of the other Forces, pass a System without it."
    )


def described(force: openmm.Force) -> str:
    kind = type(force).__name__
    return kind if force.getName() == kind else f"{kind} {force.getName()!r}"
