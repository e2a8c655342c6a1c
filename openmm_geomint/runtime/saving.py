"""Keeps an integrator's recipe inside it, where XmlSerializer finds it."""

import json
import re
from typing import Any

import openmm

from openmm_geomint.algebra.builder import SETTING
from openmm_geomint.algebra.parts import decode, encode
from openmm_geomint.box.reading import read_timestep
from openmm_geomint.compiler.emit import FORMAT, PREFIX
from openmm_geomint.runtime import migration
from openmm_geomint.runtime.runtime import Recipe
from openmm_geomint.runtime.store import Store, copy_integrator, users_groups

_MARK = "openmm_geomint "
_COMPOUND = re.compile(r'type="CompoundIntegrator"')


def embed(integrator: openmm.CustomIntegrator, class_name: str, recipe: Recipe) -> None:
    """The name of an unused tabulated function is the one free text that OpenMM serialises."""
    text = json.dumps({"format": FORMAT, "integrator": class_name, "recipe": encode(recipe)})
    integrator.addTabulatedFunction(_MARK + text, openmm.Discrete1DFunction([0, 0]))


def is_bare_copy(integrator: openmm.Integrator) -> bool:
    """Whether it is one of ours that XmlSerializer has stripped of its Python class."""
    if type(integrator) is openmm.CompoundIntegrator and integrator.getNumIntegrators() == 2:
        return '"guest"' in _recipe_text(integrator.getIntegrator(1))
    return type(integrator) is openmm.CustomIntegrator and bool(_recipe_text(integrator))


def _recipe_text(bare: openmm.Integrator) -> str:
    custom = isinstance(bare, openmm.CustomIntegrator) and bare.getNumTabulatedFunctions()
    name: str = bare.getTabulatedFunctionName(0) if custom else ""
    return name.removeprefix(_MARK) if name.startswith(_MARK) else ""


def is_around(xml: str) -> bool:
    """Whether it is that of `with_barostat`."""
    return isinstance(xml, str) and bool(_COMPOUND.search(xml)) and "&quot;guest&quot;" in xml


def split(xml: str) -> tuple[openmm.Integrator, str]:
    """The inner integrator of `with_barostat`, and the XML of the piston's program."""
    both = _deserialize(xml)
    inner, piston = map(both.getIntegrator, (0, 1))
    return openmm.XmlSerializer.clone(inner), openmm.XmlSerializer.serialize(piston)


def _deserialize(xml: str) -> Any:
    if not isinstance(xml, str):
        raise TypeError(f"xml must be the text from XmlSerializer.serialize, but got {xml!r:.80}.")
    try:
        return openmm.XmlSerializer.deserialize(xml.lstrip("\ufeff"))
    except (ValueError, openmm.OpenMMException) as error:
        raise ValueError(
            f"This is not the whole text from XmlSerializer.serialize(integrator): {error}"
        ) from None


def read(xml: str) -> tuple[openmm.CustomIntegrator, str, Recipe]:
    """The bare integrator, the name of its class, and its recipe."""
    bare = _deserialize(xml)
    if not (text := _recipe_text(bare)):
        raise ValueError(
            f"This XML holds a {type(bare).__name__} that openmm_geomint did not make. "
            "Read it with XmlSerializer.deserialize."
        )
    saved = json.loads(text)
    migration.check_format("integrator", saved["format"])
    return bare, saved["integrator"], decode(saved["recipe"])


def settings(xml: str) -> str:
    """All in an integrator's XML that shapes a run, and nothing that the compiler chose."""
    if is_around(xml):
        inner, piston = split(xml)
        inner.setIntegrationForceGroups(-1)
        return f"{openmm.XmlSerializer.serialize(inner)}{settings(piston)}"
    bare, name, recipe = read(xml)
    globals_ = map(bare.getGlobalVariableName, range(bare.getNumGlobalVariables()))
    per_dof = map(bare.getPerDofVariableName, range(bare.getNumPerDofVariables()))
    kept = re.compile(rf"{PREFIX}(?:[^_]|_ramp|_phase|{SETTING})").match
    values = {key: bare.getGlobalVariableByName(key) for key in filter(kept, globals_)}
    # Format 2 has no driven strain, and a point without one must keep its digest.
    values = {key: x for key, x in values.items() if x or "_ramp_strain" not in key}
    values |= {key: bare.getPerDofVariableByName(key) for key in filter(kept, per_dof)}
    options = read_timestep(bare), bare.getConstraintTolerance(), users_groups(bare)
    return json.dumps([name, encode(recipe), options, values])


def with_intervals(text: str, barostat: int, thermostat: int) -> str:
    """An integrator's XML or its `settings`, with other intervals in the recipe."""
    for name, value in (("interval", barostat), ("thermostat_interval", thermostat)):
        text = re.sub(rf'(("|&quot;){name}\2: )\d+', rf"\g<1>{value}", text)
    return text


def copy_state(bare: openmm.CustomIntegrator, store: Store) -> None:
    if bare.getGlobalVariableByName(PREFIX + "_scheme") != store["_scheme"]:
        raise ValueError(
            "This System does not have the degrees of freedom of the one that the integrator was "
            "built for. Pass that System."
        )
    copy_integrator(bare, store)
