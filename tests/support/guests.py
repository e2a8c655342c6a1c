"""Integrators that are not ours, for with_barostat."""

import numpy as np
import openmm
import pytest
from openmm import unit

from openmm_geomint import with_barostat
from support.contexts import K_B, context_for
from support.schemes import TOY_POSITIONS, toy
from support.systems import periodic_system


class OwnLangevin(openmm.CustomIntegrator):
    """As a user would write it, with no accessor of the temperature."""

    def __init__(self, temperature, friction, timestep, name="thermal"):
        super().__init__(timestep)
        self.addGlobalVariable(name, K_B * temperature)
        self.addGlobalVariable("a", np.exp(-friction * timestep))
        self.addPerDofVariable("x1", 0)
        self.addUpdateContextState()
        self.addComputePerDof("v", "v + dt*f/m")
        self.addConstrainVelocities()
        self.addComputePerDof("x", "x + dt*v/2")
        self.addComputePerDof("v", f"a*v + sqrt((1 - a^2)*{name}/m)*gaussian")
        self.addComputePerDof("x", "x + dt*v/2")
        self.addComputePerDof("x1", "x")
        self.addConstrainPositions()
        self.addComputePerDof("v", "v + (x - x1)/dt")


def _tools(name, **options):
    def build(temperature, friction, timestep):
        integrators = pytest.importorskip("openmmtools.integrators")
        return getattr(integrators, name)(
            temperature * unit.kelvin,
            friction / unit.picosecond,
            timestep * unit.picosecond,
            **options,
        )

    return build


def _mts(temperature, friction, timestep):
    parts = temperature * unit.kelvin, friction / unit.picosecond, timestep * unit.picosecond
    return openmm.MTSLangevinIntegrator(*parts, [(0, 1), (2, 1), (1, 2)])


GUESTS = {
    "langevin": openmm.LangevinMiddleIntegrator,
    "nose-hoover": openmm.NoseHooverIntegrator,
    "mts": _mts,
    "openmmtools": _tools("LangevinIntegrator"),
    "own": OwnLangevin,
}
every_guest = pytest.mark.parametrize("guest", GUESTS)


def around(system, guest="langevin", barostat=60, temperature=250, timestep=0.004, friction=5):
    inner = GUESTS[guest](temperature, friction, timestep)
    integrator = with_barostat(system, inner, barostat, temperature=temperature)
    integrator.setRandomNumberSeed(1)
    return integrator


def start(guest="langevin", barostat=60, system=None, **options):
    system = system or toy()
    integrator = around(system, guest, barostat, **options)
    return integrator, context_for(system, integrator, TOY_POSITIONS, 400)


def drude_gas(count=3):
    """Polarisable atoms that do not see each other."""
    system, drude = periodic_system([9.6, 0.4] * count, 2.4), openmm.DrudeForce()
    for atom in range(0, 2 * count, 2):
        drude.addParticle(atom + 1, atom, -1, -1, -1, -1, 0.1, 1, 1)
    system.addForce(drude)
    return system, np.repeat(np.random.default_rng(1).random((count, 3)), 2, axis=0)
