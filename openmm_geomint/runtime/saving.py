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
from openmm_geomint.runtime.backends import hidden_groups
from openmm_geomint.runtime.runtime import Recipe, Runtime

_MARK = "openmm_geomint "
_COMPOUND = re.compile(r'type="CompoundIntegrator"')


def embed(integrator: openmm.CustomIntegrator, class_name: str, recipe: Recipe) -> None:
    """The name of an unused tabulated function is the one free text that OpenMM serialises."""
    text = json.dumps({"format": FORMAT, "integrator": class_name, "recipe": encode(recipe)})
    integrator.addTabulatedFunction(_MARK + text, openmm.Discrete1DFunction([0.0]))


def is_ours(xml: str) -> bool:
    return f'"{_MARK}' in xml and (is_around(xml) or not _COMPOUND.search(xml))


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
    custom = isinstance(bare, openmm.CustomIntegrator) and bare.getNumTabulatedFunctions()
    if not (custom and bare.getTabulatedFunctionName(0).startswith(_MARK)):
        raise ValueError(
            f"This XML holds a {type(bare).__name__} that openmm_geomint did not make. "
            "Read it with XmlSerializer.deserialize."
        )
    saved = json.loads(bare.getTabulatedFunctionName(0).removeprefix(_MARK))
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
    values |= {key: bare.getPerDofVariableByName(key) for key in filter(kept, per_dof)}
    groups = bare.getIntegrationForceGroups() | hidden_groups(bare)
    options = read_timestep(bare), bare.getConstraintTolerance(), groups & 0xFFFFFFFF
    return json.dumps([name, encode(recipe), options, values])


def copy_state(bare: openmm.CustomIntegrator, runtime: Runtime) -> None:
    store, integrator = runtime.store, runtime.integrator
    if bare.getGlobalVariableByName(PREFIX + "_scheme") != store["_scheme"]:
        raise ValueError(
            "This System does not have the degrees of freedom of the one that the integrator was "
            "built for. Pass that System."
        )
    names = map(bare.getGlobalVariableName, range(bare.getNumGlobalVariables()))
    saved = {name.removeprefix(PREFIX): bare.getGlobalVariableByName(name) for name in names}
    store.update({name: value for name, value in saved.items() if name in store})
    store.update(migration.own_layout(store))
    for v in runtime.program.variables:
        if v.per_dof:
            store.set_per_dof(v.name, bare.getPerDofVariableByName(PREFIX + v.name))
    integrator.setConstraintTolerance(bare.getConstraintTolerance())
    integrator.setRandomNumberSeed(bare.getRandomNumberSeed())
    integrator.setIntegrationForceGroups(bare.getIntegrationForceGroups() | hidden_groups(bare))
