"""Warnings and refusals for situations that would silently give the wrong ensemble."""

import math
import sys
import warnings

import numpy as np
import openmm

from openmm_geomint.box.frame import Frame
from openmm_geomint.compiler.program import Program
from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.quantities import BAR, BOLTZMANN
from openmm_geomint.integrators.store import Store
from openmm_geomint.integrators.targets import MONTE_CARLO_TEMPERATURE

_DRIVERS_WITHOUT_PV = (
    "openmm.app.internal.multistatesampler",
    "openmm.app.simulatedtempering",
    "openmmtools.",
)
_TARGETS = {
    "kT": ("temperature", "Temperature", BOLTZMANN, "K"),
    "pressure": ("pressure", "Pressure", BAR, "bar"),
    "surface_tension": ("surface tension", "SurfaceTension", BAR, "bar nm"),
}


def on_first_step(context: openmm.Context, program: Program, store: Store) -> None:
    facts = program._facts
    if "kT" not in store:
        return
    if facts.barostats:
        ours, theirs = store["kT"] / BOLTZMANN, context.getParameter(MONTE_CARLO_TEMPERATURE)
        if not math.isclose(ours, theirs, rel_tol=1e-6):
            _warn(
                f"The thermostat is at {ours:g} K, but the {facts.barostats[0]} is at "
                f"{theirs:g} K, so the run samples no ensemble. Give both the same temperature."
            )
    pushed = facts.frozen.any() or not all(force.conserves_momentum for force in facts.forces)
    removers = (f for f in context.getSystem().getForces() if isinstance(f, openmm.CMMotionRemover))
    shaken = program._stochastic and any(v.per_dof for v in program.variables)
    if (pushed or shaken) and any(remover.getFrequency() > 1 for remover in removers):
        _warn(
            "If a force or noise pushes on the System as a whole, a CMMotionRemover that skips "
            "steps drains energy, and the degrees of freedom are miscounted. Give it a frequency "
            "of 1."
        )
    if not (pushed or facts.removes_momentum or any(v.per_dof for v in program.variables)):
        momentum = facts.masses @ Frame(context, facts, {}).velocities * facts.axes
        if np.sum(momentum**2) < 1e-8 * facts.masses.sum() * store["kT"]:
            _warn(
                "The total momentum is zero and will stay so, but the System has no "
                f"CMMotionRemover, so {facts.dimensions} degrees of freedom too many are counted "
                "and the run is too hot. Add a CMMotionRemover before making the integrator."
            )


def on_replaced_targets(expected: dict[str, float], actual: dict[str, float]) -> None:
    for name, value in expected.items():
        excess = (name.replace("_", " "), "Pressure", BAR, "bar")
        words, setter, size, symbol = _TARGETS.get(name, excess)
        if not math.isclose(value, actual[name], rel_tol=1e-9):
            _warn(
                f"The loaded data changed the target {words} from {value / size:g} to "
                f"{actual[name] / size:g} {symbol}. Call set{setter} after loading to choose."
            )


def refuse_drivers_without_pv(depth: int) -> None:
    """These call setTemperature themselves, which is the only sign of them that we get."""
    caller = sys._getframe(depth + 1).f_globals.get("__name__", "")
    if caller.startswith(_DRIVERS_WITHOUT_PV):
        raise SimulationError(
            f"{caller} does not see this integrator's pressure, so its moves between temperatures "
            "would lack the PV term. Use NoseHooverChainIntegrator with this driver."
        )


def _warn(message: str) -> None:
    warnings.warn(message, UserWarning, stacklevel=5)
