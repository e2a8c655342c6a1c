"""An integrator in one line: its method, its present targets, and any unusual settings."""

import dataclasses
from typing import Any

from openmm import unit

from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.quantities import plain
from openmm_geomint.runtime.runtime import is_ours, runtime_of
from openmm_geomint.thermostats.groups import Groups

_TARGETS = {"Temperature": "K", "Pressure": "bar", "SurfaceTension": "bar nm", "Friction": "/ps"}
# The line begins with the present values of these, and the last describes another integrator.
_SHOWN = ("temperature", "pressure", "surface_tension", "guest")
# What the fields that have no default usually hold.
_USUAL = (None, "middle")


def describe(integrator: Any) -> str:
    name = type(integrator).__name__
    if not is_ours(integrator):
        return f"<{name}, not yet built>"
    runtime = runtime_of(integrator)
    parts = [f"{integrator.getStepSize().value_in_unit(unit.femtosecond):g} fs"]
    try:
        for target, symbol in _TARGETS.items():
            if getter := getattr(integrator, f"get{target}", None):
                numbers = plain(getter()).ravel()
                parts.append(f"{', '.join(f'{x:g}' for x in numbers)} {symbol}".replace(" /", "/"))
        parts += ["box held"] * (not getattr(integrator, "barostat_active", True))
    except SimulationError:
        parts.append("Context deleted")
    scheme = runtime.recipe.scheme
    method = _fields(scheme) if hasattr(scheme, "barostat") else [_spell(scheme)]
    if runtime.inner:
        method.insert(0, f"around {type(runtime.inner.integrator).__name__}")
    method += [f"dimensions={runtime.recipe.dimensions}"] * (runtime.recipe.dimensions < 3)
    return f"<{name}: {', '.join(parts)}{'; ' * bool(method)}{', '.join(method)}>"


def _spell(value: Any) -> str:
    if isinstance(value, Groups):
        several = len({part.temperature for part in value.thermostats}) > 1
        described = (_spell(p) + f" at {p.temperature:g} K" * several for p in value.thermostats)
        return f"[{', '.join(described)}]"
    if dataclasses.is_dataclass(value):
        return f"{type(value).__name__}({', '.join(_fields(value))})"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_spell, value))}]"
    return f"{value:g}" if isinstance(value, float) else repr(value)


def _fields(value: Any) -> list[str]:
    if hasattr(value, "parts"):
        return list(map(_spell, value.parts))
    pairs = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
    return [
        f"{len(item)} atoms" if field.name == "atoms" else f"{field.name}={_spell(item)}"
        for field, item in pairs
        if item != field.default and item not in (*_USUAL, ()) and field.name not in _SHOWN
    ]
