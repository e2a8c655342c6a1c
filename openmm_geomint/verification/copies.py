"""Copies of the user's run. Every check works on one of these."""

import copy
from typing import Any

import openmm

from openmm_geomint.box.reading import settings_of
from openmm_geomint.errors import second_context
from openmm_geomint.inputs.system import is_barostat
from openmm_geomint.integrators.common import Common
from openmm_geomint.integrators.trials import finish_stride
from openmm_geomint.observables.observer import Observer

_TIGHT_CONSTRAINTS = 1e-12


def copy_run(
    context: openmm.Context, *, calm: bool = False, exact: bool = False, reseed: bool = False
) -> Observer:
    """A new Context in the same state, at the start of a stride and with any ramp ended.

    `calm` leaves out the Forces that make random moves. `exact` asks for double precision.
    `reseed` gives it random numbers of its own, since two runs that share theirs fall into step.
    """
    system, original = context.getSystem(), context.getIntegrator()
    movers = [i for i, force in enumerate(system.getForces()) if _makes_moves(force)]
    if movers and (calm or reseed):
        system = copy.deepcopy(system)
        for i in reversed(movers):
            if calm:
                system.removeForce(i)
            else:
                _reseed(system.getForce(i))
    integrator = _copy_integrator(original, system)
    if reseed:
        _reseed(integrator)
    if exact:
        integrator.setConstraintTolerance(_TIGHT_CONSTRAINTS)
    twin = _context_like(context, system, integrator, exact)
    state = context.getState(positions=True, velocities=True, parameters=True)
    twin.setPeriodicBoxVectors(*state.getPeriodicBoxVectors())
    twin.setPositions(state.getPositions(asNumpy=True))
    twin.setVelocities(state.getVelocities(asNumpy=True))
    for name in twin.getParameters():
        twin.setParameter(name, state.getParameters()[name])
    if exact:
        twin.applyConstraints(_TIGHT_CONSTRAINTS)
        twin.applyVelocityConstraints(_TIGHT_CONSTRAINTS)
    if isinstance(integrator, Common):
        finish_stride(integrator)
    return Observer(twin)


def reference_context(system: openmm.System, integrator: openmm.Integrator) -> openmm.Context:
    return openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))


def _makes_moves(force: openmm.Force) -> bool:
    return (is_barostat(force) and force.getFrequency() > 0) or isinstance(
        force, openmm.AndersenThermostat
    )


def _reseed(source: Any) -> None:
    # With a seed of 0, OpenMM picks a new one for each Context.
    if hasattr(source, "getRandomNumberSeed") and (seed := source.getRandomNumberSeed()):
        source.setRandomNumberSeed(seed % (2**31 - 1) + 1)


def _copy_integrator(original: Any, system: openmm.System) -> Any:
    if not isinstance(original, Common):
        return copy.deepcopy(original)
    integrator = object.__new__(type(original))
    integrator.__setstate__(original.__getstate__() | {"system": system})
    return integrator


def _context_like(
    context: openmm.Context, system: openmm.System, integrator: Any, exact: bool
) -> openmm.Context:
    platform, options = context.getPlatform(), settings_of(context)
    if not exact:
        cure = "Verify on a GPU in the default mode, or on the CPU platform."
        with second_context("verify", cure):
            return openmm.Context(system, integrator, platform, options)
    if "Precision" in options:
        try:
            return openmm.Context(system, integrator, platform, options | {"Precision": "double"})
        except openmm.OpenMMException:
            pass  # Some devices have no double precision.
    return reference_context(system, integrator)
