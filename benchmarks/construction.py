"""The time that building an MTKIntegrator and its Context take, for 250,000 atoms."""

import time

import numpy as np
import openmm

from benchmarks import systems
from benchmarks.timing import heading, row
from openmm_geomint import MTKIntegrator

# The second is the hardest case, since its stock Context is the quickest.
SYSTEMS = {"with PME": systems.water_on_a_grid, "without forces": systems.water_without_forces}


def timed(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def measure(make, atoms):
    system, stock = (make(atoms)[0] for _ in range(2))
    building, integrator = timed(MTKIntegrator, system, 300, 1, 0.002)
    ours, _ = timed(systems.context_on, "OpenCL", system, integrator)
    stock.addForce(openmm.MonteCarloBarostat(1, 300))
    langevin = openmm.LangevinMiddleIntegrator(300, 1, 0.002)
    theirs, _ = timed(systems.context_on, "OpenCL", stock, langevin)
    return building, ours, theirs, ours / theirs


def main(options):
    heading("Rigid water", "Integrator (s)", "OpenCL Context (s)", "Stock Context (s)", "Ratio")
    for name, make in SYSTEMS.items():
        measure(make, 250_000)  # compiles the kernels
        rounds = [measure(make, 250_000) for _ in range(options.rounds or 9)]
        row(name, *(f"{figure:.2f}" for figure in np.median(rounds, axis=0)))
