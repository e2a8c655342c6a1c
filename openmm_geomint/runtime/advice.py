"""Warnings and refusals for situations that would silently give the wrong ensemble."""

import math

import numpy as np
import openmm

from openmm_geomint.algebra.builder import BAROSTAT_OFF
from openmm_geomint.algebra.expressions import RANDOM, evaluate, is_force, names
from openmm_geomint.algebra.variables import Group
from openmm_geomint.box.model_check import check_models
from openmm_geomint.box.reading import is_gpu, read_positions, read_timestep, read_velocities
from openmm_geomint.box.rounding import check_rounding
from openmm_geomint.box.shapes import components
from openmm_geomint.compiler.emit import PREFIX
from openmm_geomint.compiler.program import Program
from openmm_geomint.errors import SimulationError, warn
from openmm_geomint.forces.advice import on_fixed_places, on_plain_cutoffs
from openmm_geomint.inputs.quantities import BAR, BOLTZMANN, ROOM_KT
from openmm_geomint.runtime.compiled import Compiled
from openmm_geomint.runtime.links import IdleBarostat
from openmm_geomint.runtime.store import Store

# A few degrees of freedom are often started from rest, and get going by themselves.
_FEWEST_TO_STAY_COLD = 4
# In kT per degree of freedom and ns. It is also the most that our own steps may drift on water.
_MOST_HEATING = 0.05
# Forces and constraints are rounded too: water heats this many times faster than x alone explains.
_OTHER_ROUNDINGS = 4
_PASSES = (openmm.CustomIntegrator.ComputePerDof, openmm.CustomIntegrator.ComputeSum)
_TARGETS = {
    "kT": ("temperature", "Temperature", BOLTZMANN, "K"),
    "pressure": ("pressure", "Pressure", BAR, "bar"),
    "surface_tension": ("surface tension", "SurfaceTension", BAR, "bar nm"),
}


def on_first_step(context: openmm.Context, program: Program, store: Store) -> None:
    facts = program.facts
    _refuse_shadowing_parameters(context, program, store.integrator)
    if BAROSTAT_OFF in store:
        on_plain_cutoffs(context, isotropic=np.array_equal(program.strains, [np.diag(facts.axes)]))
        on_fixed_places(context)
        check_models(context, facts, program.strains)
    if ("kT" not in store and not program.groups) or program.inner:
        return
    velocities = read_velocities(context) * facts.axes
    twice_kinetic = facts.masses * np.sum(velocities**2, axis=1)
    everything = Group(np.arange(len(velocities)), facts.degrees_of_freedom, "kT", ())
    for k, group in enumerate(program.groups or [everything]):
        kT = evaluate(group.kT, store.targets())
        cold = twice_kinetic[group.atoms].sum() < 1e-3 * group.dof * kT
        if cold and not program.has_per_atom_noise and group.dof >= _FEWEST_TO_STAY_COLD:
            warn(
                f"The particles{f' of group {k}' * bool(program.groups)} are at rest, or nearly. "
                "This thermostat only scales their velocities, so the run may stay cold for a long "
                f"time. Call context.setVelocitiesToTemperature({kT / BOLTZMANN:g}*kelvin) before "
                "the first step."
            )
    for name in facts.barostat_temperatures if "kT" in store else ():
        ours, theirs = store["kT"] / BOLTZMANN, context.getParameter(name)
        if not math.isclose(ours, theirs, rel_tol=1e-6):
            warn(
                f"The thermostat is at {ours:g} K, but the {facts.barostats[0]} is at "
                f"{theirs:g} K, so the run samples no ensemble. Give both the same temperature."
            )
    pushed = facts.frozen.any() or not all(force.conserves_momentum for force in facts.forces)
    removers = (f for f in context.getSystem().getForces() if isinstance(f, openmm.CMMotionRemover))
    pushed = pushed or len(group.atoms) < np.count_nonzero(facts.masses)
    if (pushed or program.has_per_atom_noise) and any(
        remover.getFrequency() > 1 for remover in removers
    ):
        warn(
            "If a force or noise pushes on the System as a whole, a CMMotionRemover that skips "
            "steps drains energy, and the degrees of freedom are miscounted. Give it a frequency "
            "of 1."
        )
    if not (pushed or facts.removes_momentum or any(v.per_dof for v in program.variables)):
        momentum = facts.masses @ velocities
        if np.sum(momentum**2) < 1e-8 * facts.masses.sum() * kT:
            warn(
                "The total momentum is zero and will stay so, but the System has no "
                f"CMMotionRemover, so {facts.dimensions} degrees of freedom too many are counted "
                "and the run is too hot. Add a CMMotionRemover before making the integrator."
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
    facts, platform = program.facts, context.getPlatform()
    moves_box = "pressure" in store or facts.barostats
    if program.inner or not (moves_box and facts.constrained and is_gpu(context)):
        return
    if platform.getPropertyValue(context, "Precision") != "single":
        return
    dt = read_timestep(context.getIntegrator())
    spacing = np.spacing(np.abs(read_positions(context)).astype(np.float32)).astype(float)
    gain = _OTHER_ROUNDINGS * facts.masses @ (spacing**2 / 12).sum(axis=1) / (2 * dt**2)
    heating = gain / kT / facts.degrees_of_freedom / (dt / 1000)
    if heating > _MOST_HEATING:
        warn(
            f"In single precision, rounding heats this run by about {heating:.1g} kT per degree "
            "of freedom and nanosecond, and by more as the molecules diffuse. Use mixed precision: "
            "Simulation(topology, system, integrator, platform, {'Precision': 'mixed'})."
        )


def on_idle_barostat(
    context: openmm.Context, barostat: IdleBarostat, program: Program, store: Store
) -> None:
    _on_other_cell(barostat.name, barostat.cell, program)
    _on_disagreement(barostat.name, store.targets(), barostat.read(context))


def _on_other_cell(holder: str, theirs: tuple[str, str] | None, program: Program) -> None:
    """`theirs` is the cell and the fixed axes of an idle barostat, if we have such a cell."""
    facts, ours = program.facts, program.strains
    if theirs == ("isotropic", ""):
        return  # A plain one is how other tools are told the pressure, whatever the cell.
    if theirs and np.array_equal(ours, list(components(*theirs, facts.dimensions).values())):
        return
    cell = "a cell that no barostat of ours has"
    if theirs:
        cell = f"cell={theirs[0]!r}" + f", fixed_axes={theirs[1]!r}" * bool(theirs[1])
    warn(
        f"The System's {holder} has {cell}, but the integrator moves the box in another way. The "
        "integrator's way is used. To follow the System, add its barostat before you make the "
        "integrator, and leave cell out."
    )


def _on_disagreement(holder: str, ours: dict[str, float], theirs: dict[str, float]) -> None:
    for name, value in theirs.items():
        words, _, size, symbol = _words_for(name)
        if not math.isclose(value, ours[name], rel_tol=1e-6, abs_tol=1e-12):
            warn(
                f"The System's {holder} has a {words} of {value / size:g} {symbol}, but the "
                f"integrator has {ours[name] / size:g} {symbol}. The integrator's is used. Give "
                "both the same."
            )


def _words_for(target: str) -> tuple[str, str, float, str]:
    return _TARGETS.get(target, (target.replace("_", " "), "Pressure", BAR, "bar"))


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
