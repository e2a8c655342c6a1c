"""Making Contexts, and reading plain numbers from them."""

import os

import numpy as np
import openmm
import pytest
from openmm import unit

K_B = 0.00831446261815324
BAR = 0.0602214076


def plain(quantity):
    return np.asarray(quantity.value_in_unit_system(unit.md_unit_system))


def context_for(system, integrator, positions, temperature=None, platform="Reference", **options):
    context = openmm.Context(system, integrator, find_platform(platform), options)
    context.setPositions(positions)
    context.computeVirtualSites()
    if temperature is not None:
        context.setVelocitiesToTemperature(temperature, 1)
    return context


def find_platform(name):
    try:
        return openmm.Platform.getPlatformByName(name)
    except openmm.OpenMMException:
        (pytest.fail if os.environ.get("REQUIRE_OPENCL") else pytest.skip)(f"no {name} platform")


def positions(context):
    return plain(context.getState(positions=True).getPositions(asNumpy=True))


def velocities(context):
    return plain(context.getState(velocities=True).getVelocities(asNumpy=True))


def box(context):
    return plain(context.getState().getPeriodicBoxVectors(asNumpy=True))


def volume(context):
    return float(np.prod(box(context).diagonal()))


def potential(context, groups=-1):
    return float(plain(context.getState(energy=True, groups=groups).getPotentialEnergy()))


def conserved(integrator):
    return float(plain(integrator.conserved_energy()))


def temperature(integrator):
    return float(plain(integrator.computeSystemTemperature()))


def masses(system):
    return np.array([plain(system.getParticleMass(i)) for i in range(system.getNumParticles())])


def snapshot(context):
    """Positions, velocities, box, time and step count, as one vector."""
    parts = positions(context), velocities(context), box(context)
    clock = [plain(context.getTime()), context.getStepCount()]
    return np.concatenate([*map(np.ravel, parts), clock])
