"""One particle on a line, in units in which OpenMM's own are 1. Run them with dimensions=1."""

import numpy as np
import openmm
from openmm import unit

from openmm_geomint.inputs.quantities import positive
from openmm_geomint.models.model import Model
from openmm_geomint.models.units import ReducedUnits


def harmonic_oscillator(*, frequency: float = 1.0, temperature: float = 1.0) -> Model:
    """One particle of unit mass in one dimension, with U = omega^2 x^2/2.

    Parameters
    ----------
    frequency, temperature
        The frequency omega and the temperature, in reduced units.
    """
    omega = positive("frequency", frequency, unit.dimensionless)
    force = openmm.CustomExternalForce(f"{omega**2 / 2!r}*x^2")
    force.addParticle(0)
    return _one_particle(force, 1 / omega, temperature)


def cosine_potential(*, frequency: float = 1.0, temperature: float = 1.0) -> Model:
    """One particle in a periodic well that scales with the box.

    U = (omega V/2 pi)^2 (1 - cos(2 pi x/V)), which is equation 6.1 of Tuckerman et al. (2006). The
    box is V by 1 by 1, so its volume is its length.

    Parameters
    ----------
    frequency, temperature
        The frequency omega and the temperature, in reduced units.
    """
    omega = positive("frequency", frequency, unit.dimensionless)
    coordinate = openmm.CustomExternalForce("x")
    coordinate.addParticle(0)
    force = openmm.CustomCVForce(f"({omega!r}/k)^2*(1 - cos(k*q)); k = {2 * np.pi!r}/V")
    force.addCollectiveVariable("q", coordinate)
    force.addCollectiveVariable("V", openmm.CustomVolumeForce("v"))
    model = _one_particle(force, 0.3, temperature)
    model.system.setDefaultPeriodicBoxVectors(*np.diag([2.0, 1.0, 1.0]))
    return model


def _one_particle(force: openmm.Force, start: float, temperature: float) -> Model:
    system, units = openmm.System(), ReducedUnits()
    system.addParticle(1)
    system.addForce(force)
    positions = unit.Quantity(np.array([[start, 0, 0]]), unit.nanometer)
    return Model(system, positions, temperature * units.temperature, units, dimensions=1)
