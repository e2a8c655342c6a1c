"""Sorts a System's Forces by how they are shared out, and adds up the shares of a frame."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import openmm

from openmm_geomint.analysis.virials.frame import Bench, Frame
from openmm_geomint.analysis.virials.groups import Groups
from openmm_geomint.analysis.virials.nonbonded import take_apart
from openmm_geomint.analysis.virials.pairs import PairVirials, tail_coefficient
from openmm_geomint.analysis.virials.terms import NormalForce, TermVirials, described, has_terms
from openmm_geomint.inputs import system as reading
from openmm_geomint.inputs.system import Array

_PAIRS = (openmm.NonbondedForce, openmm.CustomNonbondedForce)
_TERMS = (*reading.BONDED, openmm.CustomCompoundBondForce)
_FROM_OUTSIDE = (openmm.CustomExternalForce, openmm.CustomCentroidBondForce)
# The precisions that XTC files are written with (nm).
_SPACINGS = (0.01, 0.001)


class Shares(NamedTuple):
    """The parts of V (P_xx + P_yy), in kJ/mol."""

    heights: Array
    """The z at which each atom counts."""
    atoms: Array
    uniform: float
    """The part that is spread evenly over the box."""


class LateralVirial:
    """The kinetic term and the lateral virial of any frame. It takes the first to set itself up."""

    def __init__(self, system: openmm.System, bench: Bench, positions: Array, box: Array) -> None:
        forces = list(filter(reading.has_energy, reading.model_forces(system)))
        facts = reading.read_system(system)
        for force in forces:
            _check(force)
        if facts.frozen.any():
            raise ValueError(
                f"Particle {np.argmax(facts.frozen)} has no mass, and the force that holds it in "
                "place cannot be shared out among slabs. Run with mobile atoms instead."
            )
        size = len(facts.masses)
        outside = [force for force in forces if isinstance(force, _FROM_OUTSIDE)]
        self._parts: list[Callable[[Frame], Array]] = [NormalForce(f, size, bench) for f in outside]
        # These may refuse, and should do so before the dear parts are built.
        for part in self._parts:
            part(Frame(positions, positions, box))

        pairs = [force for force in forces if isinstance(force, openmm.CustomNonbondedForce)]
        terms = [force for force in forces if isinstance(force, _TERMS)]
        for force in forces:
            if isinstance(force, openmm.NonbondedForce):
                parts = take_apart(force, bench)
                pairs += parts.pairs
                terms += parts.terms
                self._parts += parts.meshes
        self._parts += [TermVirials(force, bench) for force in terms if has_terms(force)]
        if pairs:
            self._parts.append(PairVirials(pairs, bench))
        self._tail = tail_coefficient(pairs, bench)
        self._groups = Groups(system, facts, bench, positions, box)
        self._random = np.random.default_rng(1)

    def __call__(self, positions: Array, box: Array, kT: float) -> Shares:
        """Rounding adds a bias in proportion to its variance, so as much again shows its size."""
        shares = self._shares(positions, box, kT)
        spacing = _rounding(positions)
        if not spacing:
            return shares
        noise = spacing * self._random.uniform(-0.5, 0.5, positions.shape)
        there = self._shares(positions + noise, box, kT)
        back = self._shares(positions - noise, box, kT)
        atoms = 2 * shares.atoms - (there.atoms + back.atoms) / 2
        uniform = 2 * shares.uniform - (there.uniform + back.uniform) / 2
        return Shares(shares.heights, atoms, uniform)

    def _shares(self, positions: Array, box: Array, kT: float) -> Shares:
        frame = self._groups.frame(positions, box)
        atoms, rest = self._groups.virials(frame, kT)
        for part in self._parts:
            atoms = atoms + part(frame)
        tail = 2 * self._tail / np.linalg.det(box)
        return Shares(frame.anchors[:, 2], atoms, float(rest + tail))


def _check(force: openmm.Force) -> None:
    if not isinstance(force, _PAIRS + _TERMS + _FROM_OUTSIDE):
        raise ValueError(
            f"The {described(force)} cannot be shared out among slabs. A pressure profile takes "
            "NonbondedForce, CustomNonbondedForce, bonded terms, and restraints along z. For the "
            "pressure of those alone, pass a System without it."
        )
    if isinstance(force, _PAIRS) and not force.usesPeriodicBoundaryConditions():
        raise ValueError(
            f"The {described(force)} is not periodic, so it cannot be shared out among slabs. "
            "Make the System with the nonbonded method PME or CutoffPeriodic."
        )


def _rounding(positions: Array) -> float:
    """The spacing that the positions have been rounded to, or 0."""
    for spacing in _SPACINGS:
        counts = np.round(positions / spacing)
        on_grid = np.abs(positions / spacing - counts).max() < 0.05
        # The points of a lattice may be round numbers too, but lack some last digits.
        if on_grid and len(np.unique(counts % 10)) == 10:
            return spacing
    return 0.0
