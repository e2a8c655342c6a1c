"""Checks that the Forces, the platform and the start suit the integrator."""

import math

import numpy as np
import openmm

from openmm_geomint.algebra.builder import BAROSTAT_OFF
from openmm_geomint.algebra.expressions import RANDOM, evaluate, is_force, names
from openmm_geomint.algebra.variables import Group
from openmm_geomint.box.checks import check_for_barostat
from openmm_geomint.box.reading import (
    is_gpu,
    is_single_precision,
    read_positions,
    read_timestep,
    read_velocities,
)
from openmm_geomint.box.rounding import check_rounding
from openmm_geomint.compiler.emit import PREFIX
from openmm_geomint.compiler.program import Program
from openmm_geomint.errors import SimulationError, warn
from openmm_geomint.forces.needed import refuse_stale_shifts
from openmm_geomint.inputs.quantities import BOLTZMANN, ROOM_KT
from openmm_geomint.runtime.compiled import Compiled
from openmm_geomint.runtime.store import Store

# A few degrees of freedom are often started from rest, and get going by themselves.
_FEWEST_TO_STAY_COLD = 4
# In kT per degree of freedom and ns. It is also the most that our own steps may drift on water.
_MOST_HEATING = 0.05
# Forces and constraints are rounded too: water heats this many times faster than x alone explains.
_OTHER_ROUNDINGS = 4
_PASSES = (openmm.CustomIntegrator.ComputePerDof, openmm.CustomIntegrator.ComputeSum)


def check_pressure(context: openmm.Context, compiled: Compiled) -> None:
    """Refuse a System in which a barostat would feel a wrong pressure."""
    program = compiled.program
    applied = compiled.groups.applied
    if BAROSTAT_OFF in compiled.store:
        kT = compiled.store.targets().get("kT", ROOM_KT)
        check_for_barostat(context, program.facts, applied, program.strains, kT)
    elif not program.facts.barostats_idle:
        refuse_stale_shifts(context.getSystem(), applied)


def on_first_step(context: openmm.Context, program: Program, store: Store) -> None:
    _refuse_shadowing_parameters(context, program, store.integrator)
    _warn_of_cold_start(context, program, store)


def _warn_of_cold_start(context: openmm.Context, program: Program, store: Store) -> None:
    facts = program.facts
    if ("kT" not in store and not program.groups) or program.inner or program.has_per_atom_noise:
        return
    velocities = read_velocities(context) * facts.axes
    twice_kinetic = facts.masses * np.sum(velocities**2, axis=1)
    everything = Group(np.arange(len(velocities)), facts.degrees_of_freedom, "kT", ())
    for k, group in enumerate(program.groups or [everything]):
        kT = evaluate(group.kT, store.targets())
        is_cold = twice_kinetic[group.atoms].sum() < 1e-3 * group.dof * kT
        if is_cold and group.dof >= _FEWEST_TO_STAY_COLD:
            particles = f"The particles of group {k}" if program.groups else "The particles"
            warn(
                f"{particles} are at rest, or nearly. This thermostat only scales their "
                "velocities, so the run may stay cold for a long time. Call "
                f"context.setVelocitiesToTemperature({kT / BOLTZMANN:g}*kelvin) before the first "
                "step."
            )


def _refuse_shadowing_parameters(
    context: openmm.Context, program: Program, integrator: openmm.CustomIntegrator
) -> None:
    """In a GPU's kernels, a parameter takes the place of a built-in name."""
    if not is_gpu(context):
        return
    steps = map(integrator.getComputationStep, range(integrator.getNumComputations()))
    passes = (text for kind, _, text in steps if kind in _PASSES)
    used = frozenset().union(*map(names, passes))
    for name in sorted(program.facts.parameters & used):
        if name in ("x", "v", "m", *RANDOM) or is_force(name):
            raise SimulationError(
                f"The System has a parameter named {name!r}, which the integrator's program would "
                f"read in place of its own {name} on this platform. Rename the parameter."
            )


def check_precision(context: openmm.Context, compiled: Compiled) -> None:
    program = compiled.program
    store = compiled.store
    kT = store.targets().get("kT", ROOM_KT)
    if math.isfinite(program.strain_step):
        check_rounding(context, program.facts, compiled.groups.applied, program.strain_step, kT)
    _check_heating(context, program, store, kT)


def _check_heating(context: openmm.Context, program: Program, store: Store, kT: float) -> None:
    """Setting the box unwraps a GPU's atoms, so their coordinates grow as they diffuse.

    RATTLE takes velocities from differences of positions, and so heats by their rounding errors.
    """
    facts = program.facts
    moves_box = "pressure" in store or facts.barostats
    if program.inner or not (moves_box and facts.constrained and is_single_precision(context)):
        return
    dt = read_timestep(context.getIntegrator())
    spacing = np.spacing(np.abs(read_positions(context)).astype(np.float32)).astype(float)
    gain = _OTHER_ROUNDINGS * facts.masses @ (spacing**2 / 12).sum(axis=1) / (2 * dt**2)
    heating = gain / kT / facts.degrees_of_freedom / (dt / 1000)
    if heating <= _MOST_HEATING:
        return
    cause = (
        f"In single precision, rounding heats this run by about {heating:.1g} kT per degree of "
        "freedom and nanosecond, and by more as the molecules diffuse."
    )
    cure = "Simulation(topology, system, integrator, platform, {'Precision': 'mixed'})"
    if "kT" not in store and not program.groups:
        raise SimulationError(f"{cause} No thermostat removes that. Use mixed precision: {cure}.")
    warn(
        f"{cause} The thermostat removes that, but the conserved energy drifts. If the device has "
        f"double precision, mixed precision stops the drift: {cure}."
    )


def refuse_second_thermostat(system: openmm.System, bare: openmm.CustomIntegrator) -> None:
    """For a program of ours that has lost its Python class, and with it ``getTemperature``."""
    variables = map(bare.getGlobalVariableName, range(bare.getNumGlobalVariables()))
    andersen = any(isinstance(force, openmm.AndersenThermostat) for force in system.getForces())
    if f"{PREFIX}kT" in variables and andersen:
        raise SimulationError(
            "This copy of an openmm_geomint integrator has lost its Python class, so nothing can "
            "set its temperature, and the System has an AndersenThermostat besides. openmmtools' "
            "samplers do that to an IntegratorMove, so use openmm_geomint.mcmc.GeometricMove "
            "there. Elsewhere, remove the AndersenThermostat."
        )
