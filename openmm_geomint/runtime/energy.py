"""The kinetic energy, the conserved energy and the temperature."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import openmm

from openmm_geomint.algebra.expressions import evaluate, names
from openmm_geomint.algebra.pacing import WARM_UP_HEAT
from openmm_geomint.algebra.variables import BOX_EDGES, Variable
from openmm_geomint.box.checks import is_isotropic
from openmm_geomint.box.correction import Purpose, correction_for
from openmm_geomint.box.reading import group_mask, only, read_box, read_velocities
from openmm_geomint.compiler.emit import WORK
from openmm_geomint.compiler.program import Program
from openmm_geomint.inputs.quantities import BOLTZMANN, plain
from openmm_geomint.inputs.system import Array
from openmm_geomint.runtime.compiled import Compiled
from openmm_geomint.runtime.store import Store
from openmm_geomint.signals import HeldSignals


def shares(
    kind: str,
    program: Program,
    store: Store,
    context: openmm.Context | None,
    of: Sequence[Variable] | None = None,
) -> dict[str, float]:
    """The "energy" or the "log_metric" of these variables, or of all."""
    if of is None:
        of = program.variables
    facts = program.facts
    moving = facts.masses > 0
    values: dict[str, Any] = {"axes": facts.axes}
    used = {name for v in of for name in names(getattr(v, kind))}
    if used & {"volume", *BOX_EDGES}:
        edges = read_box(context).diagonal() if context else np.zeros(3)
        values |= dict(zip(BOX_EDGES, edges, strict=True), volume=edges.prod())
    if "m" in used:
        values["m"] = facts.masses[moving, None]
    if "v" in used:
        values["v"] = read_velocities(context)[moving] if context else 0.0
    for v in program.variables:
        if v.name in used:
            values[v.name] = store.get_per_dof(v.name)[moving] if v.per_dof else store[v.name]
    values |= {name: store[name] for name in used & program.notes.keys()}
    found = {}
    for v in of:
        share = evaluate(getattr(v, kind), values)
        if v.per_dof:
            share = np.sum(share * np.broadcast_to(facts.axes, (int(moving.sum()), 3)))
        found[v.name] = float(share)
    return found


def potential(context: openmm.Context, mask: int) -> float:
    state = context.getState(energy=True, groups=group_mask(mask))
    return float(plain(state.getPotentialEnergy()))


def purpose_of(program: Program, applied: int) -> Purpose:
    """What the run needs its correction for the jumps at the cutoffs for."""
    return Purpose.of(program.facts, applied, is_isotropic(program.facts, program.strains))


def extended_energy(context: openmm.Context, compiled: Compiled) -> float:
    """What the conserved energy has besides K + U."""
    variables = shares("energy", compiled.program, compiled.store, context)
    correction = correction_for(context, purpose_of(compiled.program, compiled.groups.applied))
    put_in = compiled.store[WORK] + compiled.store[WARM_UP_HEAT]
    return sum(variables.values()) + correction.energy(context) - put_in


def conserved_energy(context: openmm.Context, compiled: Compiled) -> float:
    kinetic = kinetic_energies(compiled.program, compiled.store, read_velocities(context)).sum()
    extended = extended_energy(context, compiled)
    return float(kinetic + potential(context, compiled.groups.applied) + extended)


def temperatures(context: openmm.Context, compiled: Compiled, forces: Array | None) -> list[float]:
    """The kinetic temperature of the whole System, and then that of each group.

    The total `forces`, if they are known, can save an evaluation.
    """
    program = compiled.program
    velocities = velocities_at_the_bath(context, compiled, forces)
    kinetic = kinetic_energies(program, compiled.store, velocities)
    parts = [(kinetic, float(program.facts.degrees_of_freedom))]
    parts += [(kinetic[group.atoms], group.dof) for group in program.groups]
    return [2 * float(part.sum()) / (dof * BOLTZMANN) for part, dof in parts]


def velocities_at_the_bath(
    context: openmm.Context, compiled: Compiled, total: Array | None = None
) -> Array:
    """The velocities that a thermostat in the middle of the step saw, before the last kicks."""
    integrator = context.getIntegrator()
    program = compiled.program
    facts = program.facts
    timestep = float(plain(integrator.getStepSize()))
    on_step = read_velocities(context)
    velocities = on_step
    masses = np.where(facts.masses > 0, facts.masses, np.inf)[:, None]
    for group, share in program.last_kicks:
        if group is None and total is not None:
            forces = total
        else:
            mask = group_mask(compiled.groups.applied, only(group))
            forces = plain(context.getState(forces=True, groups=mask).getForces(asNumpy=True))
        velocities = velocities - share * timestep * forces / masses
    if program.last_kicks and facts.constrained:
        with HeldSignals():
            context.setVelocities(velocities)
            context.applyVelocityConstraints(integrator.getConstraintTolerance())
            velocities = read_velocities(context)
            context.setVelocities(on_step)
    return velocities


def kinetic_energies(program: Program, store: Store, velocities: Array) -> Array:
    """The kinetic energy of each particle, as it is reported."""
    facts = program.facts
    if facts.removes_momentum:
        velocities = velocities - facts.masses @ velocities / facts.masses.sum()
    if not program.kinetic_energy:
        return np.asarray(facts.masses * (velocities**2 @ facts.axes) / 2)
    moving = facts.masses > 0
    energies = np.zeros(len(velocities))
    values: dict[str, Any] = {
        name: store[name] for name in names(program.kinetic_energy) - {"m", "v"}
    }
    values |= {"m": facts.masses[moving, None], "v": velocities[moving]}
    energies[moving] = evaluate(program.kinetic_energy, values) @ facts.axes
    return energies
