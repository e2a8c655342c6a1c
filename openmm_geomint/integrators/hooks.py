"""The methods of OpenMM that the package wraps. Other objects than ours pass straight through.

An integrator has no handle on its Context, so the Context's constructor introduces them. The
serialiser of Systems leaves the hidden Forces out. A Context cannot be asked for a Force's
parameters, so the correction for plain cutoffs is told of each update and each rebuilding.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import openmm

from openmm_geomint.around.context import InnerContext
from openmm_geomint.around.redirect import refuse_without_barostat
from openmm_geomint.box.correction import note_rebuilt, note_update
from openmm_geomint.box.faint import retire_idle
from openmm_geomint.box.system_view import add_overrides, seen_xml
from openmm_geomint.integrators.around import BarostattedIntegrator
from openmm_geomint.integrators.restoring import revive
from openmm_geomint.persistence.context import BoundContext
from openmm_geomint.runtime.runtime import is_ours, runtimes_in


def install() -> None:
    construct = openmm.Context.__init__
    rebuild = openmm.Context.reinitialize
    serialize = openmm.XmlSerializer.serializeSystem

    @functools.wraps(construct)
    def construct_context(self: openmm.Context, *args: Any) -> None:
        system, integrator, platform = (*args, None, None, None)[:3]
        if not (isinstance(system, openmm.System) and isinstance(integrator, openmm.Integrator)):
            construct(self, *args)
            return
        refuse_without_barostat(integrator)
        revive(integrator, system)
        with contextlib.ExitStack() as stack:
            for runtime in runtimes_in(integrator):
                stack.enter_context(runtime.first_context(self, system, integrator, platform))
            retire_idle(system)
            construct(self, *args)
        if isinstance(integrator, BarostattedIntegrator):
            add_overrides(self, InnerContext)
        elif is_ours(integrator):
            add_overrides(self, BoundContext)

    @functools.wraps(serialize)
    def serialize_system(object: openmm.System) -> str:
        return seen_xml(object, serialize(object))

    @functools.wraps(rebuild)
    def reinitialize(self: openmm.Context, preserveState: bool = False) -> None:
        retire_idle(self.getSystem())
        rebuild(self, preserveState)
        note_rebuilt(self)

    openmm.Context.__init__ = construct_context
    openmm.Context.reinitialize = reinitialize
    for kind in (openmm.NonbondedForce, openmm.CustomNonbondedForce):
        kind.updateParametersInContext = _followed(kind.updateParametersInContext)
    openmm.XmlSerializer.serializeSystem = staticmethod(serialize_system)


def _followed(update: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(update)
    def update_parameters(self: openmm.Force, context: openmm.Context) -> None:
        update(self, context)
        note_update(context, self)

    return update_parameters
