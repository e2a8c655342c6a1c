"""The two methods of OpenMM that the package wraps. Other objects than ours pass straight through.

An integrator has no handle on its Context, so the Context's constructor introduces them. The
serialiser of Systems leaves the helper Force out.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import openmm

from openmm_geomint.box.system_view import add_overrides, seen_xml
from openmm_geomint.runtime.inner import refuse_without_barostat
from openmm_geomint.runtime.loading import BoundContext, InnerContext
from openmm_geomint.runtime.runtime import is_ours, runtime_of, runtimes_within


def install(revive: Callable[[openmm.Integrator, openmm.System], None]) -> None:
    """`revive` gives a bare copy of one of our integrators its Python class back."""
    construct, serialize = openmm.Context.__init__, openmm.XmlSerializer.serializeSystem

    @functools.wraps(construct)
    def construct_context(self: openmm.Context, *args: Any) -> None:
        system, integrator, platform, *_ = *args, None, None, None
        runtimes, alone = [], False
        if isinstance(system, openmm.System) and isinstance(integrator, openmm.Integrator):
            refuse_without_barostat(integrator)
            revive(integrator, system)
            alone = is_ours(integrator)
            runtimes = [runtime_of(integrator)] if alone else runtimes_within(integrator)
        with contextlib.ExitStack() as stack:
            for runtime in runtimes:
                stack.enter_context(runtime.first_context(system, platform, alone))
            construct(self, *args)
        # An MCMC move loads only what it has saved itself, and needs no costly checks of that.
        if alone and (runtimes[0].inner or not runtimes[0].in_sampler):
            add_overrides(self, InnerContext if runtimes[0].inner else BoundContext)
        for runtime in runtimes:
            runtime.attach(self)

    @functools.wraps(serialize)
    def serialize_system(object: openmm.System) -> str:
        return seen_xml(object, serialize(object))

    openmm.Context.__init__ = construct_context
    openmm.XmlSerializer.serializeSystem = staticmethod(serialize_system)
