"""Reads and edits a State through its XML, which alone shows the integrator's variables."""

import re

import openmm

from openmm_geomint.compiler.emit import ISOKINETIC, PREFIX
from openmm_geomint.persistence import legacy

_COUPLING = re.compile(r"\w*MonteCarlo\w*|Andersen\w*")
# with_barostat has a node for each of its two integrators, or our variables in the inner one's.
_AROUND = re.compile(rf"<IntegratorParameters [^>]*(currentIntegrator|{PREFIX})")


def holds(state: openmm.State, kind: int) -> bool:
    return bool(state.getDataTypes() & kind)


def variables_in(xml: str) -> dict[str, float]:
    """The global variables of our program. A State of another library's integrator has none."""
    return {name: float(value) for name, value in re.findall(rf' {PREFIX}(\w+)="([^"]*)"', xml)}


def is_around(xml: str) -> bool:
    """Whether it was saved by `with_barostat`."""
    return bool(_AROUND.search(xml))


def is_isokinetic(xml: str) -> bool:
    variables = variables_in(xml)
    if ISOKINETIC in variables:
        return bool(variables[ISOKINETIC])
    return legacy.is_isokinetic_state(xml)


def without_scratch(xml: str) -> str:
    """Leave out the scratch variables, of which it may have more than the loading program."""
    return re.sub(rf' {PREFIX}_r\d+="[^"]*"', "", xml)


def parameters_in(state: openmm.State) -> dict[str, float]:
    return dict(state.getParameters()) if holds(state, openmm.State.Parameters) else {}


def is_coupling(parameter: str) -> bool:
    """Whether it belongs to a Monte Carlo barostat or an Andersen thermostat."""
    return bool(_COUPLING.fullmatch(parameter))


def without_foreign_couplings(state: openmm.State, context: openmm.Context) -> openmm.State:
    """Leave out the parameters of a barostat or thermostat that this System does not have."""
    foreign = parameters_in(state).keys() - set(context.getParameters())
    names = [name for name in foreign if is_coupling(name)]
    if not names:
        return state
    xml = openmm.XmlSerializer.serialize(state)
    return openmm.XmlSerializer.deserialize(re.sub(rf' ({"|".join(names)})="[^"]*"', "", xml))
