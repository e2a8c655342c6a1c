"""Contexts that hold only a few Forces, to find out what those do."""

from collections.abc import Iterable, Mapping

import openmm
from openmm import _openmm as raw

from openmm_geomint.inputs.system import Array, signed_mask


def system_of(forces: Iterable[openmm.Force], masses: Iterable[float], box: Array) -> openmm.System:
    """The System takes the Forces over, so pass copies."""
    system = openmm.System()
    for mass in masses:
        raw.System_addParticle(system, mass)
    system.setDefaultPeriodicBoxVectors(*box)
    for force in forces:
        system.addForce(force)
    return system


def alone(
    forces: Iterable[openmm.Force], positions: Array, box: Array, platform: str = "Reference"
) -> openmm.Context:
    system = system_of(forces, [1.0] * len(positions), box)
    where = openmm.Platform.getPlatformByName(platform)
    context = openmm.Context(system, openmm.VerletIntegrator(1), where)
    context.setPositions(positions)
    return context


def take_parameters(context: openmm.Context, values: Mapping[str, float]) -> None:
    """Set those of the Context's parameters that have one of these values."""
    for name in context.getParameters():
        if name in values:
            context.setParameter(name, values[name])


def energy_in(context: openmm.Context, groups: int = -1) -> float:
    state = raw.Context_getState(context, openmm.State.Energy, False, signed_mask(groups))
    return float(raw.State_getPotentialEnergy(state))
