"""The host's time for one checkpoint of a Restart, beside OpenMM's own ways to save."""

import os
import tempfile
import time

import numpy as np
import openmm
from openmm import app

from benchmarks import systems
from benchmarks.timing import heading, row, spread
from openmm_geomint import MTKIntegrator
from openmm_geomint.reporters import Restart


def cpu_seconds(function):
    start = time.process_time()
    function()
    return time.process_time() - start


def measure(atoms, rounds, folder):
    system, positions = systems.water_without_forces(atoms)
    integrator = MTKIntegrator(system, 300, 1, 0.002)
    platform = openmm.Platform.getPlatformByName("Reference")
    simulation = app.Simulation(app.Topology(), system, integrator, platform)
    simulation.context.setPositions(positions)
    simulation.context.setVelocitiesToTemperature(300, 1)
    simulation.step(1)
    restart = Restart(os.path.join(folder, "run.restart"), 1000)

    def stock():
        simulation.saveCheckpoint(os.path.join(folder, "run.chk"))
        simulation.saveState(os.path.join(folder, "run.xml"))

    def ours():
        restart.save(simulation)

    return np.array([(cpu_seconds(ours), cpu_seconds(stock)) for _ in range(rounds)]).T


def main(options):
    heading("Atoms", "Restart.save (ms)", "Over saveCheckpoint and saveState")
    for atoms in options.atoms or (24_000, 240_000):
        with tempfile.TemporaryDirectory() as folder:
            ours, stock = measure(atoms, options.rounds or 5, folder)
        row(f"{atoms:,}", f"{1000 * np.median(ours):.0f}", spread(ours / stock))
