"""Finds the Context that an integrator belongs to, and lets the integrator check its loads."""

import functools
import gc
from collections.abc import Callable
from typing import Any

import openmm

_WRAPPED = ("setState", "loadCheckpoint", "reinitialize")


def owns(context: openmm.Context, integrator: openmm.Integrator) -> bool:
    held = getattr(context, "_integrator", None)
    if isinstance(held, openmm.CompoundIntegrator):
        parts = map(held.getIntegrator, range(held.getNumIntegrators()))
        return any(int(part.this) == int(integrator.this) for part in parts)
    return held is integrator and hasattr(context, "this")


def find_owner(integrator: openmm.Integrator) -> openmm.Context | None:
    """OpenMM gives an integrator no handle on its Context, so look among the live objects."""
    contexts = (item for item in gc.get_objects() if issubclass(type(item), openmm.Context))
    return next((context for context in contexts if owns(context, integrator)), None)


@functools.cache
def watch_loads() -> None:
    """Route three Context methods through the integrator, where it is one of ours.

    OpenMM loads another integrator's checkpoint as garbage, and rejects its State halfway
    through. It offers no callback, so the methods are wrapped. Other Contexts are unaffected.
    """
    for name in _WRAPPED:
        setattr(openmm.Context, name, _wrap(name, getattr(openmm.Context, name)))


def _wrap(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def wrapper(context: openmm.Context, *args: Any, **kwargs: Any) -> Any:
        loader = getattr(getattr(context, "_integrator", None), "_loader", None)
        if loader is None:
            return method(context, *args, **kwargs)
        return getattr(loader(context), name)(functools.partial(method, context), *args, **kwargs)

    return wrapper
