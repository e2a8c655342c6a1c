"""The kinetic energy, the conserved energy and the temperature."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import openmm

from openmm_geomint.algebra.expressions import evaluate, names
from openmm_geomint.algebra.variables import BOX_EDGES, Variable
from openmm_geomint.box.reading import Groups, group_mask, only, read_box, read_velocities
from openmm_geomint.compiler.program import Program
from openmm_geomint.inputs.quantities import BOLTZMANN, plain
from openmm_geomint.inputs.system import Array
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
    facts, of = program.facts, program.variables if of is None else of
    moving = facts.masses > 0
    edges = read_box(context).diagonal() if context else np.zeros(3)
    values: dict[str, Any] = {"m": facts.masses[moving, None], "axes": facts.axes}
    values |= dict(zip(BOX_EDGES, edges, strict=True), volume=edges.prod())
    used = {name for v in of for name in names(getattr(v, kind))}
    if "v" in used:
        values["v"] = read_velocities(context)[moving] if context else 0.0
    for v in program.variables:
        if v.name in used:
            values[v.name] = store.get_per_dof(v.name)[moving] if v.per_dof else store[v.name]
    each_dof = np.broadcast_to(facts.axes, (int(moving.sum()), 3))
    return {
        v.name: float(np.sum(evaluate(getattr(v, kind), values) * (each_dof if v.per_dof else 1)))
        for v in of
    }


def potential(context: openmm.Context, groups: Groups = None) -> float:
    state = context.getState(energy=True, groups=group_mask(context, groups))
    return float(plain(state.getPotentialEnergy()))


def extended_energy(context: openmm.Context, program: Program, store: Store) -> float:
    """What the conserved energy has besides K + U."""
    return sum(shares("energy", program, store, context).values()) - store["_work"]


def conserved_energy(context: openmm.Context, program: Program, store: Store) -> float:
    kinetic = kinetic_energies(program, store, read_velocities(context)).sum()
    return float(kinetic + potential(context) + extended_energy(context, program, store))


def temperatures(context: openmm.Context, program: Program, store: Store) -> list[float]:
    """That of the whole System, and then each group's."""
    kinetic = kinetic_energies(program, store, _velocities_at_the_bath(context, program))
    parts = [(kinetic, float(program.facts.degrees_of_freedom))]
    parts += [(kinetic[group.atoms], group.dof) for group in program.groups]
    return [2 * float(part.sum()) / (dof * BOLTZMANN) for part, dof in parts]


def _velocities_at_the_bath(context: openmm.Context, program: Program) -> Array:
    """For a thermostat in the middle of the step, those before the last kicks."""
    integrator, facts = context.getIntegrator(), program.facts
    timestep = float(plain(integrator.getStepSize()))
    on_step = velocities = read_velocities(context)
    masses = np.where(facts.masses > 0, facts.masses, np.inf)[:, None]
    for group, share in program.last_kicks:
        mask = group_mask(context, only(group))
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
    """Of each particle, as they are reported."""
    facts = program.facts
    if facts.removes_momentum:
        velocities = velocities - np.average(velocities, axis=0, weights=facts.masses)
    if not program.kinetic_energy:
        return np.asarray(facts.masses * (velocities**2 @ facts.axes) / 2)
    moving, energies = facts.masses > 0, np.zeros(len(velocities))
    values: dict[str, Any] = {
        name: store[name] for name in names(program.kinetic_energy) - {"m", "v"}
    }
    values |= {"m": facts.masses[moving, None], "v": velocities[moving]}
    energies[moving] = evaluate(program.kinetic_energy, values) @ facts.axes
    return energies
