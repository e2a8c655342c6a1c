"""Simulations, for the reporters."""

from openmm import app

from openmm_geomint.models import Model
from support.contexts import find_platform
from support.schemes import TOY_POSITIONS, toy


def simulate(system, integrator, positions, temperature=300, platform="Reference", **options):
    topology = Model(system, positions, temperature, None).topology
    simulation = app.Simulation(topology, system, integrator, find_platform(platform), options)
    simulation.context.setPositions(positions)
    simulation.context.applyConstraints(1e-10)
    simulation.context.setVelocitiesToTemperature(temperature, 1)
    return simulation


def toy_simulation(build):
    system = toy()
    return simulate(system, build(system), TOY_POSITIONS, 400)
