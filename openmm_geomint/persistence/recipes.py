"""Keeps an integrator's recipe inside it, where XmlSerializer finds it, and reads it back."""

import json
import re
from typing import Any, NamedTuple

import openmm

from openmm_geomint.algebra.builder import SETTING
from openmm_geomint.algebra.parts import decode, encode
from openmm_geomint.box.reading import read_groups, read_timestep
from openmm_geomint.compiler.emit import FORMAT, PHASE, PREFIX, SCHEME, VERSION
from openmm_geomint.persistence import legacy
from openmm_geomint.runtime.compiled import Compiled, Recipe
from openmm_geomint.runtime.labels import HIDDEN_GROUPS, add_labels, read_label, read_text

_MARK = "openmm_geomint "
# The methods' own variables, the schedules, the phase and the settings, but no other bookkeeping.
_SHAPES_A_RUN = re.compile(rf"{PREFIX}(?:[^_]|_ramp|{PHASE}|{SETTING})")


class SavedIntegrator(NamedTuple):
    bare: openmm.CustomIntegrator
    """As XmlSerializer reads it, without our Python class."""
    class_name: str
    recipe: Recipe


def embed(integrator: openmm.CustomIntegrator, class_name: str, recipe: Recipe) -> None:
    text = json.dumps({"format": FORMAT, "integrator": class_name, "recipe": encode(recipe)})
    add_labels(integrator, _MARK + text)


def read(xml: str) -> SavedIntegrator:
    bare = _deserialize(xml)
    text = _recipe_text(bare)
    if not text:
        raise ValueError(
            f"This XML holds a {type(bare).__name__} that openmm_geomint did not make. "
            "Read it with XmlSerializer.deserialize."
        )
    saved = json.loads(text, object_hook=legacy.upgraded_part)
    legacy.require_known_format("integrator", saved["format"])
    return SavedIntegrator(bare, saved["integrator"], decode(saved["recipe"]))


def copy_state(bare: openmm.CustomIntegrator, compiled: Compiled) -> None:
    """Give a newly compiled integrator the variables and the settings of a saved one."""
    header = {name: bare.getGlobalVariableByName(PREFIX + name) for name in (VERSION, SCHEME)}
    if not legacy.is_of_scheme(header, compiled.program):
        raise ValueError(
            "This System does not have the degrees of freedom of the one that the integrator was "
            "built for. Pass that System."
        )
    compiled.store.copy_from(bare)
    compiled.groups.want(_wanted_groups(bare))


def is_bare_copy(integrator: openmm.Integrator) -> bool:
    """Whether it is one of ours that XmlSerializer has stripped of its Python class."""
    if type(integrator) is openmm.CompoundIntegrator and integrator.getNumIntegrators() == 2:
        return '"guest"' in _recipe_text(integrator.getIntegrator(1))
    return type(integrator) is openmm.CustomIntegrator and bool(_recipe_text(integrator))


def is_around(xml: str) -> bool:
    """Whether the XML is that of `with_barostat`."""
    return (
        isinstance(xml, str) and 'type="CompoundIntegrator"' in xml and "&quot;guest&quot;" in xml
    )


def split(xml: str) -> tuple[openmm.Integrator, str]:
    """The inner integrator of `with_barostat`, and the XML of the piston's program."""
    both = _deserialize(xml)
    inner = openmm.XmlSerializer.clone(both.getIntegrator(0))
    return inner, openmm.XmlSerializer.serialize(both.getIntegrator(1))


def settings(xml: str) -> str:
    """All in an integrator's XML that shapes a run, and nothing that the compiler chose."""
    if is_around(xml):
        inner, piston = split(xml)
        inner.setIntegrationForceGroups(-1)
        return f"{openmm.XmlSerializer.serialize(inner)}{settings(piston)}"
    bare, class_name, recipe = read(xml)
    values = {}
    for name in map(bare.getGlobalVariableName, range(bare.getNumGlobalVariables())):
        value = bare.getGlobalVariableByName(name)
        if _SHAPES_A_RUN.match(name) and not legacy.is_absent_from_digests(name, value):
            values[name] = value
    for name in map(bare.getPerDofVariableName, range(bare.getNumPerDofVariables())):
        if _SHAPES_A_RUN.match(name):
            values[name] = bare.getPerDofVariableByName(name)
    options = read_timestep(bare), bare.getConstraintTolerance(), _wanted_groups(bare)
    return json.dumps([class_name, encode(recipe), options, values])


def _wanted_groups(bare: openmm.CustomIntegrator) -> int:
    """The integration force groups, with those that are left out only for our Forces' sake."""
    hidden = legacy.hidden_groups(bare)
    if hidden is None:
        hidden = read_label(bare, HIDDEN_GROUPS)
    return int(read_groups(bare) | hidden) & 0xFFFFFFFF


def _recipe_text(bare: openmm.Integrator) -> str:
    text = read_text(bare)
    return text.removeprefix(_MARK) if text.startswith(_MARK) else ""


def _deserialize(xml: str) -> Any:
    if not isinstance(xml, str):
        raise TypeError(f"xml must be the text from XmlSerializer.serialize, but got {xml!r:.80}.")
    try:
        return openmm.XmlSerializer.deserialize(xml.lstrip("\ufeff"))
    except (ValueError, openmm.OpenMMException) as error:
        raise ValueError(
            f"This is not the whole text from XmlSerializer.serialize(integrator): {error}"
        ) from None
