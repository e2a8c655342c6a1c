"""Finds a potential whose energy is rounded so coarsely that its differences give no pressure."""

import math
from collections.abc import Iterator

import numpy as np
import openmm

from openmm_geomint.box.reading import energy_of, group_mask, read_positions, vectors_of
from openmm_geomint.box.transaction import rewound
from openmm_geomint.errors import warn
from openmm_geomint.forces.virial import ABSENT, answering
from openmm_geomint.inputs.system import Array, SystemFacts
from openmm_geomint.signals import HeldSignals

_FLOAT32 = 2.0**-23
_MOST_SHIFT = 0.05
_SOLUTE = 10


def check_rounding(
    context: openmm.Context, facts: SystemFacts, applied: int, step: float, kT: float
) -> None:
    """Check that the energy of the `applied` groups can be differenced over a strain of `step`.

    Single atoms are moved further and further, and the energy is compared with the force's work.
    """
    # An error of this size in the energy is as large, in the virial, as an ideal gas's noise.
    harmless = 3 * step * kT * math.sqrt(facts.degrees_of_freedom)
    opaque = any(force.opaque for force in facts.forces)
    if context.getPlatform().getName() == "Reference" and not opaque:
        return
    with HeldSignals(), rewound(context), answering(context, ABSENT):
        energy, forces = _evaluate(context, applied)
        suspect = opaque or _FLOAT32 * abs(energy) > harmless
        if not (suspect and np.isfinite(forces).all()):
            return
        positions = read_positions(context)
        for at in _most_pushed(context, facts, forces):
            path = _climb(context, applied, positions.copy(), at, forces[at], energy, harmless)
            for change, work, doubt in path:
                if abs(change - work) > harmless + doubt:
                    warn(
                        f"The potential energy changed by {change:.3g} kJ/mol where the forces did "
                        f"{work:.3g} kJ/mol of work, so it may be rounded to single precision. The "
                        "pressure comes from differences of the energy, and will be wrong. Return "
                        "the energy in double precision, or subtract large constants, such as "
                        "atomic energies, before it is rounded."
                    )
                    return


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
) -> Iterator[tuple[float, float, float]]:
    """The change of the energy, the work and its error, as one coordinate goes uphill."""
    shift = math.copysign(harmless / (1e3 * harmless + abs(force)), force)
    work = 0.0
    doubt = 0.0
    while abs(shift) < _MOST_SHIFT and abs(work) < 50 * harmless:
        positions[at] -= shift
        openmm.Context.setPositions(context, positions)
        context.computeVirtualSites()
        energy, forces = _evaluate(context, applied)
        work += shift * (force + forces[at]) / 2
        doubt += abs(shift * (force - forces[at])) / 5 + abs(shift * force) / 50
        yield energy - start, work, doubt
        force = forces[at]
        shift *= 2


def _evaluate(context: openmm.Context, applied: int) -> tuple[float, Array]:
    state = context.getState(energy=True, forces=True, groups=group_mask(applied))
    return energy_of(state), vectors_of(state, openmm.State.Forces)
