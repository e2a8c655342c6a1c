"""Finds a potential whose energy is rounded so coarsely that its differences give no pressure."""

import math
import weakref
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import openmm

from openmm_geomint.box.reading import energy_of, group_mask, read_positions, vectors_of
from openmm_geomint.box.transaction import rewound
from openmm_geomint.errors import SimulationError
from openmm_geomint.forces.virial import ABSENT, answering
from openmm_geomint.inputs.system import Array, SystemFacts
from openmm_geomint.signals import HeldSignals

_FLOAT32 = 2.0**-23
_MOST_SHIFT = 0.05
_SOLUTE = 10
# In kJ/mol/nm. The energy of such a clash is coarse too, but it does not last.
_CLASH = 1e5
_PASSED: weakref.WeakSet[openmm.Context] = weakref.WeakSet()


def check_rounding(
    context: openmm.Context, facts: SystemFacts, applied: int, step: float, kT: float
) -> None:
    """Check that the energy of the `applied` groups can be differenced over a strain of `step`.

    Single atoms are moved further and further, and the energy is compared with the force's work.
    """
    opaque = any(force.opaque for force in facts.forces)
    if context in _PASSED or (context.getPlatform().getName() == "Reference" and not opaque):
        return
    # An error of this size in the energy is as large, in the virial, as an ideal gas's noise.
    harmless = 3 * step * kT * math.sqrt(facts.degrees_of_freedom)
    with HeldSignals(), rewound(context), answering(context, ABSENT):
        energy, forces = _evaluate(context, applied)
        if not np.abs(forces).max() < _CLASH:
            return
        if not (opaque or _FLOAT32 * abs(energy) > harmless):
            _PASSED.add(context)
            return
        positions = read_positions(context)
        climbed = 0.0
        for at in _most_pushed(context, facts, forces):
            path = list(_climb(context, applied, positions, at, forces[at], energy, harmless))
            _refuse_if_rounded(path, harmless)
            climbed = max(climbed, *(abs(point.work) for point in path))
    # In a thin gas no move does any work, and only a later check can tell.
    if climbed > 2 * harmless:
        _PASSED.add(context)


def _refuse_if_rounded(path: list["_Point"], harmless: float) -> None:
    """Rounding hides even the first small move, whereas a jump at a cutoff lies at one place."""
    working = [point for point in path if abs(point.work) > harmless / 100]
    if not working or working[0].miss <= 0:
        return
    for point in working:
        if point.miss > harmless:
            raise SimulationError(
                f"The potential energy changed by {point.change:.3g} kJ/mol where the forces did "
                f"{point.work:.3g} kJ/mol of work, so it seems to be rounded to single precision. "
                "The pressure comes from differences of the energy, and would be wrong. Wrap the "
                "potential in virial_force, which uses its own virial. Or return the energy in "
                "double precision, or subtract large constants, such as atomic energies, before it "
                "is rounded. At constant volume, give LogReporter pressure=False."
            )


class _Point(NamedTuple):
    """The end of a move of one coordinate."""

    change: float
    """Of the energy."""
    work: float
    doubt: float
    """The error of the work."""

    @property
    def miss(self) -> float:
        return abs(self.change - self.work) - self.doubt


def _most_pushed(
    context: openmm.Context, facts: SystemFacts, forces: Array
) -> set[tuple[int, int]]:
    """The atom and the axis with the largest force, in each region."""
    sizes = np.where(facts.mobilities > 0, np.abs(forces), 0.0)
    found = set()
    for atoms in _regions(context.getSystem()):
        atom = atoms[sizes[atoms].max(axis=1).argmax()]
        found.add((atom, int(sizes[atom].argmax())))
    return found


def _regions(system: openmm.System) -> list[list[int]]:
    """The sets of atoms that a learned potential may cover: all, the first few, or named ones."""
    everything = list(range(system.getNumParticles()))
    regions = [everything, everything[:_SOLUTE]]
    for force in system.getForces():
        if hasattr(force, "getParticles") and force.getParticles():
            regions.append(list(force.getParticles()))
    return regions


def _climb(
    context: openmm.Context,
    applied: int,
    positions: Array,
    at: tuple[int, int],
    force: float,
    start: float,
    harmless: float,
) -> Iterator[_Point]:
    """Take one coordinate uphill, in ever longer moves."""
    positions = positions.copy()
    shift = math.copysign(harmless / (1e3 * harmless + abs(force)), force)
    work = 0.0
    # The platform, or the model, may hold the position in single precision.
    doubt = _FLOAT32 * abs(force * positions[at])
    while abs(shift) < _MOST_SHIFT and abs(work) < 50 * harmless:
        positions[at] -= shift
        openmm.Context.setPositions(context, positions)
        context.computeVirtualSites()
        energy, forces = _evaluate(context, applied)
        work += shift * (force + forces[at]) / 2
        doubt += abs(shift * (force - forces[at])) / 5 + abs(shift * force) / 50
        yield _Point(energy - start, work, doubt)
        force = forces[at]
        shift *= 2


def _evaluate(context: openmm.Context, applied: int) -> tuple[float, Array]:
    state = context.getState(energy=True, forces=True, groups=group_mask(applied))
    return energy_of(state), vectors_of(state, openmm.State.Forces)
