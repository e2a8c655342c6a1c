"""Keeps an integrator's recipe inside it, where XmlSerializer finds it.

The recipe is JSON: the scheme's classes and their arguments. Their names are a stored format.
"""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import openmm

from openmm_geomint.algebra import combinators, flows
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.compiler.emit import FORMAT, PREFIX
from openmm_geomint.errors import SimulationError
from openmm_geomint.integrators.loading import unknown_format
from openmm_geomint.integrators.runtime import Recipe, Runtime
from openmm_geomint.physics.cell_rescaling import CellRescaling
from openmm_geomint.physics.density import DensityDynamics
from openmm_geomint.physics.dynamics import Dynamics
from openmm_geomint.physics.langevin import Langevin
from openmm_geomint.physics.langevin_piston import LangevinPiston
from openmm_geomint.physics.mtk import MTKBarostat
from openmm_geomint.physics.nose_andersen import AndersenPiston, NoseAndersen
from openmm_geomint.physics.nose_hoover import NoseHooverChain
from openmm_geomint.physics.nose_hoover_leapfrog import LeapfrogNoseHoover
from openmm_geomint.physics.nose_hoover_power import NoseHooverPower
from openmm_geomint.physics.nose_poincare import NosePoincare
from openmm_geomint.physics.stochastic_rescaling import StochasticRescaling

_MARK = "openmm_geomint "
_CLASSES: dict[str, type] = {
    cls.__name__: cls
    for cls in (
        Recipe,
        Variable,
        flows.Flow,
        flows.Kick,
        flows.Drift,
        combinators.Sequence,
        combinators.Trotter,
        combinators.Repeat,
        combinators.SuzukiYoshida,
        combinators.Stride,
        Dynamics,
        NoseHooverChain,
        MTKBarostat,
        DensityDynamics,
        LeapfrogNoseHoover,
        NoseHooverPower,
        NosePoincare,
        NoseAndersen,
        AndersenPiston,
        Langevin,
        StochasticRescaling,
        LangevinPiston,
        CellRescaling,
    )
}


def rebuilt(scheme: Propagator) -> Propagator:
    """A copy, checked afresh in case an attribute was changed after it was made."""
    copy: Propagator = _decode(_encode(scheme))
    return copy


def embed(integrator: openmm.CustomIntegrator, class_name: str, recipe: Recipe) -> None:
    """The name of an unused tabulated function is the one free text that OpenMM serialises."""
    text = json.dumps({"format": FORMAT, "integrator": class_name, "recipe": _encode(recipe)})
    integrator.addTabulatedFunction(_MARK + text, openmm.Discrete1DFunction([0.0]))


def read(xml: str) -> tuple[openmm.CustomIntegrator, str, Recipe]:
    """The bare integrator, the name of its class, and its recipe."""
    if not isinstance(xml, str):
        raise TypeError(f"xml must be the text from XmlSerializer.serialize, but got {xml!r:.80}.")
    try:
        bare = openmm.XmlSerializer.deserialize(xml.lstrip("\ufeff"))
    except (ValueError, openmm.OpenMMException) as error:
        raise ValueError(
            f"This is not the whole text from XmlSerializer.serialize(integrator): {error}"
        ) from None
    custom = isinstance(bare, openmm.CustomIntegrator) and bare.getNumTabulatedFunctions()
    if not (custom and bare.getTabulatedFunctionName(0).startswith(_MARK)):
        raise ValueError(
            f"This XML holds a {type(bare).__name__} that openmm_geomint did not make. "
            "Read it with XmlSerializer.deserialize."
        )
    saved = json.loads(bare.getTabulatedFunctionName(0).removeprefix(_MARK))
    if saved["format"] != FORMAT:
        raise SimulationError(unknown_format("integrator", saved["format"]))
    return bare, saved["integrator"], _decode(saved["recipe"])


def copy_state(bare: openmm.CustomIntegrator, runtime: Runtime) -> None:
    store, integrator = runtime.store, runtime.integrator
    if bare.getGlobalVariableByName(PREFIX + "_scheme") != store["_scheme"]:
        raise ValueError(
            "This System does not have the degrees of freedom of the one that the integrator was "
            "built for. Pass that System."
        )
    for name in store.initial:
        store[name] = bare.getGlobalVariableByName(PREFIX + name)
    for v in runtime.program.variables:
        if v.per_dof:
            store.set_per_dof(v.name, bare.getPerDofVariableByName(PREFIX + v.name))
    integrator.setConstraintTolerance(bare.getConstraintTolerance())
    integrator.setRandomNumberSeed(bare.getRandomNumberSeed())
    integrator.setIntegrationForceGroups(bare.getIntegrationForceGroups())


def _encode(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        cls = next(c for c in type(value).__mro__ if _CLASSES.get(c.__name__) is c)
        fields = {f.name: _encode(getattr(value, f.name)) for f in dataclasses.fields(cls)}
        return {"class": cls.__name__, **fields}
    if isinstance(value, Mapping):
        return {"class": "dict", "items": _encode(list(value.items()))}
    return [_encode(item) for item in value] if isinstance(value, list | tuple) else value


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    name = value["class"]
    fields = {key: _decode(item) for key, item in value.items() if key != "class"}
    if name == "dict":
        return dict(fields["items"])
    if name not in _CLASSES:
        raise SimulationError(f"This integrator uses {name}, unknown here. Upgrade openmm-geomint.")
    return _CLASSES[name](*fields.pop("parts", ()), **fields)
