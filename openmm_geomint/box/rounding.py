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


def check_rounding(context: openmm.Context, facts: SystemFacts, step: float, kT: float) -> None:
    """Move single atoms further and further, and compare the energy with the work of the force."""
    # An error of this size in the energy is as large, in the virial, as an ideal gas's noise.
    harmless = 3 * step * kT * math.sqrt(facts.degrees_of_freedom)
    opaque = any(force.opaque for force in facts.forces)
    precise = context.getPlatform().getName() == "Reference"
    if precise and not opaque:
        return
    with HeldSignals(), rewound(context), answering(context, ABSENT):
        energy, forces = _evaluate(context)
        if not (opaque or _FLOAT32 * abs(energy) > harmless) or not np.isfinite(forces).all():
            return
        positions, sizes = read_positions(context), np.abs(forces) * (facts.mobilities > 0)
        for atom in {atoms[sizes[atoms].max(axis=1).argmax()] for atoms in _regions(context)}:
            at = atom, sizes[atom].argmax()
            path = _climb(context, positions.copy(), at, forces[at], energy, harmless)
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


def _regions(context: openmm.Context) -> list[list[int]]:
    """A learned potential may cover only a solute, which it names or which comes first."""
    system = context.getSystem()
    everything = list(range(system.getNumParticles()))
    named = (f.getParticles() for f in system.getForces() if hasattr(f, "getParticles"))
    return [everything, everything[:_SOLUTE], *map(list, filter(None, named))]


def _climb(
    context: openmm.Context,
    positions: Array,
    at: tuple[int, int],
    force: float,
    start: float,
    harmless: float,
) -> Iterator[tuple[float, float, float]]:
    """The change of the energy, the work and its error, as one coordinate goes uphill."""
    shift = math.copysign(harmless / (1e3 * harmless + abs(force)), force)
    work = doubt = 0.0
    while abs(shift) < _MOST_SHIFT and abs(work) < 50 * harmless:
        positions[at] -= shift
        openmm.Context.setPositions(context, positions)
        context.computeVirtualSites()
        energy, forces = _evaluate(context)
        work += shift * (force + forces[at]) / 2
        doubt += abs(shift * (force - forces[at])) / 5 + abs(shift * force) / 50
        yield energy - start, work, doubt
        shift, force = 2 * shift, forces[at]


def _evaluate(context: openmm.Context) -> tuple[float, Array]:
    state = context.getState(energy=True, forces=True, groups=group_mask(context))
    return energy_of(state), vectors_of(state, openmm.State.Forces)
