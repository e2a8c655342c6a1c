"""Turns saved XML back into the full integrator."""

import openmm

from openmm_geomint.integrators.around import BarostattedIntegrator
from openmm_geomint.integrators.scheme import CLASSES, SchemeIntegrator
from openmm_geomint.runtime import openmm_hooks, saving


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
    if saving.is_around(xml):
        integrator = object.__new__(BarostattedIntegrator)
    else:
        integrator = object.__new__(CLASSES.get(saving.read(xml)[1], SchemeIntegrator))
    integrator.restore_from(xml, system)
    return integrator


openmm_hooks.restore_in_simulations(saving.is_ours, restore_integrator)
