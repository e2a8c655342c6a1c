"""An integrator in one line: its method, its present targets, and any unusual settings."""

import dataclasses
from typing import Any

from openmm import unit

from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.quantities import plain
from openmm_geomint.runtime.view import view_of
from openmm_geomint.thermostats.groups import Groups

_TARGETS = {"Temperature": "K", "Pressure": "bar", "SurfaceTension": "bar nm", "Friction": "/ps"}
# The line begins with the present values of these, and the last describes another integrator.
_SHOWN = ("temperature", "pressure", "surface_tension", "guest", "automatic")
# What the fields that have no default usually hold.
_USUAL = (None, "middle")


def describe(integrator: Any) -> str:
    name = type(integrator).__name__
    view = view_of(integrator)
    if view is None:
        return f"<{name}, not yet built>"
    recipe = view.recipe
    parts = [f"{integrator.getStepSize().value_in_unit(unit.femtosecond):g} fs"]
    try:
        for target, symbol in _TARGETS.items():
            if getter := getattr(integrator, f"get{target}", None):
                numbers = plain(getter()).ravel()
                parts.append(f"{', '.join(f'{x:g}' for x in numbers)} {symbol}".replace(" /", "/"))
        if not getattr(integrator, "barostat_active", True):
            parts.append("box held")
    except SimulationError:
        parts.append("Context deleted")
    method = (
        _fields(recipe.scheme) if hasattr(recipe.scheme, "barostat") else [_spell(recipe.scheme)]
    )
    if hasattr(type(integrator), "inner"):
        method.insert(0, f"around {type(integrator.inner).__name__}")
    if recipe.dimensions < 3:
        method.append(f"dimensions={recipe.dimensions}")
    sections = [", ".join(words) for words in (parts, method) if words]
    return f"<{name}: {'; '.join(sections)}>"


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
