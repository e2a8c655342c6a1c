"""Refuses a System that contradicts its integrator, since no ensemble would be the right one."""

import math

import numpy as np
import openmm

from openmm_geomint.algebra.expressions import evaluate
from openmm_geomint.box.reading import read_velocities
from openmm_geomint.box.shapes import components
from openmm_geomint.compiler.program import Program
from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.quantities import BAR, BOLTZMANN
from openmm_geomint.runtime.links import IdleBarostat
from openmm_geomint.runtime.pins import Pins
from openmm_geomint.runtime.store import Store

SAME_TEMPERATURE = 1e-3
"""A relative error of the temperature that no result would show, such as 298 K for 298.15 K."""
_UNITS = {
    "kT": ("temperature", BOLTZMANN, "K"),
    "surface_tension": ("surface tension", BAR, "bar nm"),
}


def require_one_temperature(context: openmm.Context, program: Program, store: Store) -> None:
    """Check that any Monte Carlo barostat that moves the box is at the thermostat's temperature."""
    facts = program.facts
    if "kT" not in store or facts.barostats_idle:
        return
    ours = store["kT"] / BOLTZMANN
    for name in facts.barostat_temperatures:
        theirs = context.getParameter(name)
        if not math.isclose(ours, theirs, rel_tol=SAME_TEMPERATURE):
            raise SimulationError(
                f"The thermostat is at {ours:g} K, but the {facts.barostats[0]} is at "
                f"{theirs:g} K, so the run would sample no ensemble. Give both the same "
                f"temperature, as in context.setParameter({name!r}, {ours:g})."
            )


def require_same_targets(barostat: IdleBarostat, store: Store) -> None:
    """Check an idle barostat against the targets, unless the script has since set one itself."""
    pins = Pins(store, store.target_names)
    for name, theirs in barostat.as_built.items():
        tolerance = SAME_TEMPERATURE if name == "kT" else 1e-6
        ours = store[name], store.initial[name]
        if name in pins or np.isclose(theirs, ours, rtol=tolerance, atol=1e-12).any():
            continue
        words, size, symbol = _UNITS.get(name, (name.replace("_", " "), BAR, "bar"))
        raise SimulationError(
            f"The System's {barostat.name} has a {words} of {theirs / size:g} {symbol}, but the "
            f"integrator has {store[name] / size:g} {symbol}. Give both the same, or choose with "
            "one of the integrator's setters."
        )


def require_same_cell(barostat: IdleBarostat, program: Program) -> None:
    """Check that a cell that the script left to the default is the idle barostat's."""
    # A plain barostat is how other tools are told the pressure, whatever the cell.
    if not program.roles.cell_is_default or barostat.cell == ("isotropic", ""):
        return
    if barostat.cell:
        theirs = components(*barostat.cell, program.facts.dimensions)
        if np.array_equal(program.strains, list(theirs.values())):
            return
    raise SimulationError(
        f"The System's {barostat.name} moves the box in another way than the integrator does. To "
        "follow the System, add its barostat before you make the integrator. Otherwise give the "
        "integrator its cell=."
    )


def require_right_count(context: openmm.Context, program: Program, store: Store) -> None:
    """Check that the thermostat counts the centre of mass's degrees of freedom as they behave."""
    facts = program.facts
    has_thermostat = "kT" in store or bool(program.groups)
    could_matter = facts.dimensions > SAME_TEMPERATURE * facts.degrees_of_freedom
    if not has_thermostat or not could_matter or program.inner or program.has_per_atom_noise:
        return
    if _changes_momentum(program):
        _require_removal_in_each_step(context.getSystem())
    elif not facts.removes_momentum and not any(v.per_dof for v in program.variables):
        kT = evaluate(program.groups[0].kT, store.targets()) if program.groups else store["kT"]
        _require_momentum(context, program, kT)


def _changes_momentum(program: Program) -> bool:
    """Whether a force, a frozen atom or a thermostat on some atoms pushes on the whole System."""
    facts = program.facts
    if facts.frozen.any() or not all(force.conserves_momentum for force in facts.forces):
        return True
    moving = np.count_nonzero(facts.masses)
    return any(len(group.atoms) < moving for group in program.groups)


def _require_removal_in_each_step(system: openmm.System) -> None:
    for force in system.getForces():
        if isinstance(force, openmm.CMMotionRemover) and force.getFrequency() > 1:
            raise SimulationError(
                "Something pushes on the System as a whole, so a CMMotionRemover that skips steps "
                "would drain energy, and the degrees of freedom would be miscounted. Give it a "
                "frequency of 1."
            )


def _require_momentum(context: openmm.Context, program: Program, kT: float) -> None:
    facts = program.facts
    momentum = facts.masses @ read_velocities(context) * facts.axes
    if np.sum(momentum**2) < 1e-8 * facts.masses.sum() * kT:
        raise SimulationError(
            "The total momentum is zero and would stay so, but the System has no CMMotionRemover, "
            f"so {facts.dimensions} degrees of freedom too many are counted and the run would be "
            "too hot. Add a CMMotionRemover before making the integrator, or call "
            "context.setVelocitiesToTemperature."
        )
