"""Making Contexts, and reading plain numbers from them."""

import functools
import os

import numpy as np
import openmm
import pytest
from openmm import unit

K_B = 0.00831446261815324
BAR = 0.0602214076
# The device tests ask for OpenCL, and get this platform. pytest's --platform sets it.
device_platform = "OpenCL"


def plain(quantity):
    return np.asarray(quantity.value_in_unit_system(unit.md_unit_system))


def context_for(system, integrator, positions, temperature=None, platform="Reference", **options):
    context = openmm.Context(system, integrator, find_platform(platform), options)
    context.setPositions(positions)
    context.computeVirtualSites()
    if temperature is not None:
        context.setVelocitiesToTemperature(temperature, 1)
        if _swaps_x_and_z():
            context.setVelocities(_drawn(masses(system), temperature)[:, ::-1])
            context.applyVelocityConstraints(1e-5)
    return context


@functools.cache
def _swaps_x_and_z():
    """Builds of OpenMM, such as 8.3.1's, differ in the order of a velocity's random numbers."""
    x, _, z = _drawn([1], 300)[0]
    return x > z


def _drawn(particle_masses, temperature):
    system = openmm.System()
    for mass in particle_masses:
        system.addParticle(mass)
    context = openmm.Context(system, openmm.VerletIntegrator(1), find_platform("Reference"))
    context.setPositions(np.zeros((len(particle_masses), 3)))
    context.setVelocitiesToTemperature(temperature, 1)
    return velocities(context)


def find_platform(name):
    if name == "OpenCL":
        name = device_platform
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
