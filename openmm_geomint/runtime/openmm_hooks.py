"""Every patch of OpenMM, which offers no callbacks. Other integrators' Contexts pass through.

A Context tells its runtimes when it is made, loaded, looked at or changed.
"""

import functools
import sys
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Protocol

import openmm

from openmm_geomint.runtime.advice import refuse_second_thermostat

_Method = Callable[..., Any]


class Listener(Protocol):
    integrator: openmm.Integrator

    @property
    def outer(self) -> openmm.Integrator: ...
    def before_context(self, system: openmm.System, platform: object, alone: bool) -> None: ...
    def attach(self, context: openmm.Context) -> None: ...
    def intercept(self, context: openmm.Context, name: str, method: _Method) -> _Method:
        """What to call in place of a method that reads or changes the Context."""


# These read the velocities, or change them or the forces.
_ACCESSES = (
    "getState",
    "setState",
    "createCheckpoint",
    "loadCheckpoint",
    "reinitialize",
    "setPositions",
    "setVelocities",
    "setVelocitiesToTemperature",
    "setPeriodicBoxVectors",
    "setParameter",
    "applyConstraints",
    "applyVelocityConstraints",
    "computeVirtualSites",
)
_LISTENERS: weakref.WeakValueDictionary[int, Listener] = weakref.WeakValueDictionary()


def listen(listener: Listener) -> None:
    """From now on, tell it about the Context that is made with its integrator."""
    _LISTENERS[int(listener.integrator.this)] = listener


def listeners_of(integrator: Any) -> list[Listener]:
    """A CompoundIntegrator hands out new Python objects for its parts, so go by their addresses."""
    parts = [integrator] * isinstance(integrator, openmm.Integrator)
    if isinstance(integrator, openmm.CompoundIntegrator):
        parts = [integrator.getIntegrator(i) for i in range(integrator.getNumIntegrators())]
    found = ((_LISTENERS.get(int(part.this)), int(part.this)) for part in parts)
    # A listener whose program has been replaced has left its old address to others.
    return [known for known, address in found if known and int(known.integrator.this) == address]


def _install() -> None:
    openmm.Context.geomint_listeners = ()
    _patch(openmm.Context, "__init__", _creation)
    for name in _ACCESSES:
        _patch(openmm.Context, name, _access)
    for force in _subclasses(openmm.Force):
        if "updateParametersInContext" in vars(force):
            _patch(force, "updateParametersInContext", _update)


def _patch(owner: type, name: str, wrap: Callable[[str, _Method], _Method]) -> None:
    method = getattr(owner, name)
    setattr(owner, name, functools.wraps(method)(wrap(name, method)))


def _creation(name: str, method: _Method) -> _Method:
    def wrapper(self: openmm.Context, *args: Any) -> None:
        system, integrator, platform, *_ = *args, None, None, None
        listeners = listeners_of(integrator) if isinstance(system, openmm.System) else []
        bare = isinstance(integrator, openmm.CustomIntegrator) and not listeners
        if bare and isinstance(system, openmm.System):
            refuse_second_thermostat(system, integrator)
        for listener in listeners:
            listener.before_context(system, platform, listener.outer is integrator)
        method(self, *args)
        self.geomint_listeners = tuple(listeners)
        for listener in listeners:
            listener.attach(self)

    return wrapper


def _access(name: str, method: _Method) -> _Method:
    def wrapper(self: openmm.Context, *args: Any, **kwargs: Any) -> Any:
        if not self.geomint_listeners:
            return method(self, *args, **kwargs)
        call: _Method = functools.partial(method, self)
        for listener in self.geomint_listeners:
            call = listener.intercept(self, name, call)
        return call(*args, **kwargs)

    return wrapper


def _update(name: str, method: _Method) -> _Method:
    def wrapper(self: openmm.Force, context: openmm.Context, *args: Any, **kwargs: Any) -> Any:
        call = method
        for listener in getattr(context, "geomint_listeners", ()):
            call = listener.intercept(context, name, call)
        return call(self, context, *args, **kwargs)

    return wrapper


def restore_in_simulations(
    is_ours: Callable[[str], bool], restore: Callable[[str, openmm.System], openmm.Integrator]
) -> None:
    """Given the name of a file of ours, a Simulation would run the bare program in it."""

    def creation(name: str, method: _Method) -> _Method:
        def wrapper(self: openmm.Context, *args: Any) -> None:
            caller = sys._getframe(1)
            if caller.f_globals.get("__name__") == "openmm.app.simulation":
                simulation, given = map(caller.f_locals.get, ("self", "integrator"))
                if isinstance(given, str) and is_ours(xml := Path(given).read_text("utf-8")):
                    args = (args[0], restore(xml, args[0]), *args[2:])
                    vars(simulation)["integrator"] = args[1]
            method(self, *args)

        return wrapper

    _patch(openmm.Context, "__init__", creation)


def _subclasses(cls: type) -> Iterator[type]:
    subclasses: list[type] = cls.__subclasses__()
    for subclass in subclasses:
        yield subclass
        yield from _subclasses(subclass)


_install()
