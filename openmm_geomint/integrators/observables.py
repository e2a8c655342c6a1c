"""The conserved energy and the temperature."""

from typing import Any

import numpy as np
import openmm

from openmm_geomint.algebra.expressions import evaluate, names
from openmm_geomint.algebra.host import Groups, only
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.variables import BOX_EDGES
from openmm_geomint.box.frame import Frame, group_mask
from openmm_geomint.compiler.program import Program
from openmm_geomint.inputs.quantities import BOLTZMANN, plain
from openmm_geomint.inputs.system import Array, SystemFacts
from openmm_geomint.integrators.store import Store


def shares(kind: str, program: Program, store: Store, box: Array) -> dict[str, float]:
    """Each variable's "energy" or "log_metric"."""
    facts = program._facts
    moving = facts.masses > 0
    values: dict[str, Any] = {"m": facts.masses[moving, None], "axes": facts.axes}
    values |= dict(zip(BOX_EDGES, box.diagonal(), strict=True), volume=box.diagonal().prod())
    used = {name for v in program.variables for name in names(getattr(v, kind))}
    for v in program.variables:
        if v.name in used:
            values[v.name] = store.get_per_dof(v.name)[moving] if v.per_dof else store[v.name]
    each_dof = np.broadcast_to(facts.axes, (int(moving.sum()), 3))
    return {
        v.name: float(np.sum(evaluate(getattr(v, kind), values) * (each_dof if v.per_dof else 1)))
        for v in program.variables
    }


def potential(context: openmm.Context, groups: Groups = None) -> float:
    state = context.getState(energy=True, groups=group_mask(context, groups))
    return float(plain(state.getPotentialEnergy()))


def conserved_energy(context: openmm.Context, program: Program, store: Store) -> float:
    frame = Frame(context, program._facts, {})
    kinetic = _kinetic_energy(program._facts, frame.velocities)
    baths = sum(shares("energy", program, store, frame.box).values())
    return kinetic + potential(context) + baths - store["_work"]


def temperature(context: openmm.Context, facts: SystemFacts, scheme: Propagator) -> float:
    """From the velocities that the thermostat sees: in the middle, those before the last kicks."""
    integrator = context.getIntegrator()
    timestep = float(plain(integrator.getStepSize()))
    on_step = velocities = Frame(context, facts, {}).velocities
    masses = np.where(facts.masses > 0, facts.masses, np.inf)[:, None]
    for group, substeps in scheme._last_kicks:
        mask = group_mask(context, only(group))
        forces = plain(context.getState(forces=True, groups=mask).getForces(asNumpy=True))
        velocities = velocities - 0.5 / substeps * timestep * forces / masses
    if scheme._last_kicks and facts.constrained:
        try:
            context.setVelocities(velocities)
            context.applyVelocityConstraints(integrator.getConstraintTolerance())
            velocities = Frame(context, facts, {}).velocities
        finally:
            context.setVelocities(on_step)
    return 2 * _kinetic_energy(facts, velocities) / (facts.degrees_of_freedom * BOLTZMANN)


def _kinetic_energy(facts: SystemFacts, velocities: Array) -> float:
    if facts.removes_momentum:
        velocities = velocities - np.average(velocities, axis=0, weights=facts.masses)
    return float(facts.masses @ velocities**2 @ facts.axes) / 2
