"""The price of a row of the log with the pressure tensor, in time steps."""

import io
import time

import numpy as np
import openmm
from openmm import app

from benchmarks.timing import heading, row
from openmm_geomint import NoseHooverChainIntegrator, models
from openmm_geomint.reporters import LogReporter

ROWS, INTERVAL = 20, 5


def seconds(simulation, reporters):
    simulation.reporters[:] = reporters
    start = time.process_time()
    simulation.step(ROWS * INTERVAL)
    return time.process_time() - start


def steps_per_row(atoms, rounds):
    model = models.lennard_jones_fluid(atoms, cutoff=2.5)
    integrator = NoseHooverChainIntegrator(model.system, 170, 0.004)
    platform = openmm.Platform.getPlatformByName("CPU")
    simulation = app.Simulation(model.topology, model.system, integrator, platform)
    simulation.context.setPositions(model.positions)
    simulation.context.setVelocitiesToTemperature(340, 1)
    log = [LogReporter(io.StringIO(), INTERVAL, pressure="tensor")]
    seconds(simulation, log)
    ratios = [seconds(simulation, log) / seconds(simulation, []) for _ in range(rounds)]
    return INTERVAL * (np.median(ratios) - 1)


def main(options):
    sizes = options.atoms or (500, 4000)
    heading("A row with the tensor, in steps", *(f"{n:,} atoms" for n in sizes))
    row("Lennard-Jones fluid", *(f"{steps_per_row(n, options.rounds or 5):.1f}" for n in sizes))
