"""Draws the velocities afresh a few times, after a start that is not thermal.

A thermostat that scales all velocities alike cannot move particles that are at rest. From a minimum
or a perfect lattice, it leaves each stiff or decoupled mode with half its share of the energy. A
redraw makes good half of what such a mode still lacks, on average.
"""

import math
import zlib

import numpy as np
import openmm

from openmm_geomint.algebra.pacing import (
    REDRAW_SEED,
    REDRAW_WAIT,
    REDRAWS_LEFT,
    UNEXAMINED,
    WARM_UP_HEAT,
)
from openmm_geomint.box.reading import (
    group_mask,
    read_positions,
    read_timestep,
    read_velocities,
    vectors_of,
)
from openmm_geomint.inputs.motions import motions_in
from openmm_geomint.inputs.system import Array, SystemFacts
from openmm_geomint.runtime.compiled import Compiled
from openmm_geomint.runtime.energy import kinetic_energies
from openmm_geomint.runtime.store import Store

# The steps before each redraw. They differ, so that no mode is met in the same phase each time.
_WAITS = (20, 30, 50, 70, 90, 110, 130, 170)
# A few degrees of freedom are often started from rest on purpose, and get going by themselves.
_FEWEST_AT_REST = 4
# With fewer, the forces of a thermal state are too often small by chance.
_FEWEST_TO_JUDGE = 24
# Shares of the target temperature, and of the velocities' temperature.
_AT_REST = 1e-3
_COLD_POSITIONS = 0.2
# The share of a time step over which the curvature of the energy is taken.
_PROBE = 0.25


def follow(context: openmm.Context, compiled: Compiled) -> float:
    """Do what is due before the next step, and return the number of steps until more is."""
    store = compiled.store
    if not (compiled.program.roles.thermalises and store[REDRAWS_LEFT]):
        return math.inf
    if store[REDRAWS_LEFT] == UNEXAMINED:
        _examine(context, compiled)
    elif store[REDRAW_WAIT] <= 0:
        _redraw(context, compiled)
        _schedule(store, int(store[REDRAWS_LEFT]) - 1)
    return store[REDRAW_WAIT] if store[REDRAWS_LEFT] else math.inf


def count(store: Store, steps: int) -> None:
    """Count time steps that have been made."""
    store[REDRAW_WAIT] = max(0, store[REDRAW_WAIT] - steps)


def _schedule(store: Store, redraws: int) -> None:
    store[REDRAWS_LEFT] = redraws
    store[REDRAW_WAIT] = _WAITS[-redraws] if redraws else 0


def _examine(context: openmm.Context, compiled: Compiled) -> None:
    program = compiled.program
    store = compiled.store
    facts = program.facts
    dof = facts.degrees_of_freedom
    velocities = read_velocities(context) * facts.axes
    kT = 2 * kinetic_energies(program, store, velocities).sum() / dof
    seed = compiled.integrator.getRandomNumberSeed() % 2**32
    if kT < _AT_REST * store["kT"] and dof >= _FEWEST_AT_REST:
        store[REDRAW_SEED] = seed
        _redraw(context, compiled, keep_momentum=False)
        _schedule(store, len(_WAITS))
    elif dof >= _FEWEST_TO_JUDGE and _has_cold_positions(context, compiled, velocities):
        # A deterministic run stays a function of its start, and other starts get other numbers.
        store[REDRAW_SEED] = zlib.crc32(velocities[:8].astype(np.float16).tobytes(), seed)
        _schedule(store, len(_WAITS))
    else:
        _schedule(store, 0)


def _has_cold_positions(context: openmm.Context, compiled: Compiled, velocities: Array) -> bool:
    """Whether the configurational temperature is far below that of these velocities.

    Their ratio is (F . F/m)/(v . H v), for the Hessian H. The stiffest modes weigh the most in it.
    """
    facts = compiled.program.facts
    positions = read_positions(context)
    forces = _forces(context, compiled)
    time = _PROBE * read_timestep(compiled.integrator)
    try:
        _place(context, facts, positions + time * velocities)
        curvature = np.sum(velocities * (forces - _forces(context, compiled))) / time
    finally:
        _place(context, facts, positions)
    accelerations = _projected(context, facts, forces * facts.mobilities)
    squares = facts.masses @ np.sum(accelerations**2, axis=1)
    # A stretched lattice may have a negative curvature, and is not thermal either.
    return bool(squares < _COLD_POSITIONS * abs(curvature))


def _redraw(context: openmm.Context, compiled: Compiled, keep_momentum: bool = True) -> None:
    program = compiled.program
    store = compiled.store
    facts = program.facts
    old = read_velocities(context)
    generator = np.random.default_rng([int(store[REDRAW_SEED]), int(store[REDRAWS_LEFT]) + 1])
    new = generator.normal(size=old.shape) * np.sqrt(store["kT"] * facts.mobilities)
    new = _projected(context, facts, new)
    if facts.dimensions == 3 and facts.degrees_of_freedom >= _FEWEST_TO_JUDGE:
        new = _shared_out(facts, read_positions(context), new, store["kT"])
    if facts.removes_momentum or (keep_momentum and not facts.frozen.any()):
        drift = np.average(old - new, axis=0, weights=facts.masses)
        new += np.where(facts.mobilities > 0, drift, 0)
    context.setVelocities(new)
    before = kinetic_energies(program, store, old).sum()
    store[WARM_UP_HEAT] += kinetic_energies(program, store, new).sum() - before


def _shared_out(facts: SystemFacts, positions: Array, velocities: Array, kT: float) -> Array:
    """These velocities, scaled so that each kind of motion has exactly its mean energy.

    A decoupled mode keeps what it is given, and would otherwise keep the luck of the last draw.
    """
    for motion in motions_in(facts, positions, velocities).values():
        dof = motion.dof.sum()
        if dof >= 1:
            factor = np.sqrt(dof * kT / 2 / motion.energies.sum())
            velocities = velocities + (factor - 1) * motion.velocities
    return velocities


def _forces(context: openmm.Context, compiled: Compiled) -> Array:
    state = context.getState(forces=True, groups=group_mask(compiled.groups.applied))
    return vectors_of(state, openmm.State.Forces)


def _place(context: openmm.Context, facts: SystemFacts, positions: Array) -> None:
    openmm.Context.setPositions(context, positions)
    if facts.has_sites:
        context.computeVirtualSites()


def _projected(context: openmm.Context, facts: SystemFacts, vectors: Array) -> Array:
    """These velocities or accelerations, less their parts along the constraints."""
    if not facts.constrained:
        return vectors
    velocities = read_velocities(context)
    try:
        context.setVelocities(vectors)
        context.applyVelocityConstraints(context.getIntegrator().getConstraintTolerance())
        return read_velocities(context)
    finally:
        context.setVelocities(velocities)
