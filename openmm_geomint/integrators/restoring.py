"""Turns saved XML back into the full integrator."""

import openmm

from openmm_geomint.compiler.emit import PREFIX
from openmm_geomint.errors import SimulationError
from openmm_geomint.integrators.around import BarostattedIntegrator
from openmm_geomint.integrators.scheme import CLASSES, SchemeIntegrator
from openmm_geomint.persistence import recipes
from openmm_geomint.runtime import advice


def restore_integrator(xml: str, system: openmm.System) -> SchemeIntegrator | BarostattedIntegrator:
    """Turn the output of ``XmlSerializer.serialize(integrator)`` back into the full integrator.

    Examples
    --------
    >>> from openmm_geomint import MTKIntegrator, models
    >>> system = models.lennard_jones_fluid().system
    >>> xml = openmm.XmlSerializer.serialize(MTKIntegrator(system, 170, 500, 0.004))
    >>> print(restore_integrator(xml, system).getPressure())
    500.0 bar
    """
    integrator: SchemeIntegrator | BarostattedIntegrator
    if recipes.is_around(xml):
        integrator = object.__new__(BarostattedIntegrator)
    else:
        integrator = object.__new__(CLASSES.get(recipes.read(xml).class_name, SchemeIntegrator))
    integrator.restore_from(xml, system)
    return integrator


def revive(bare: openmm.Integrator, system: openmm.System) -> None:
    """Restore a bare copy in place, as when a Simulation has read it from a file."""
    if not (bare.thisown and recipes.is_bare_copy(bare)):
        return
    xml = openmm.XmlSerializer.serialize(bare)
    if isinstance(bare, openmm.CustomIntegrator):
        advice.refuse_second_thermostat(system, bare)
    try:
        kind = type(restore_integrator(xml, system))
    except (SimulationError, ValueError):
        # Without a barostat the program needs no Python, nor the classes that wrote it.
        if f"{PREFIX}pressure" in xml:
            raise
        return
    del vars(bare)["this"]
    bare.__class__ = kind
    bare.restore_from(xml, system)
