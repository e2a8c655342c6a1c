"""The time that building an MTKIntegrator and its Context take, by size."""

import time

import numpy as np
import openmm

from benchmarks import systems
from benchmarks.timing import heading, row
from openmm_geomint import MTKIntegrator


def timed(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def measure(atoms):
    """A System without pair forces is the hardest case, since its stock Context is the quickest."""
    system, stock = (systems.water_without_forces(atoms)[0] for _ in range(2))
    building, integrator = timed(MTKIntegrator, system, 300, 1, 0.002)
    ours, _ = timed(systems.context_on, "OpenCL", system, integrator)
    stock.addForce(openmm.MonteCarloBarostat(1, 300))
    langevin = openmm.LangevinMiddleIntegrator(300, 1, 0.002)
    theirs, _ = timed(systems.context_on, "OpenCL", stock, langevin)
    return building, ours, theirs, ours / theirs


def main(options):
    measure(300)  # compiles the kernels
    heading("Atoms", "Integrator (s)", "OpenCL Context (s)", "Stock Context (s)", "Ratio")
    for atoms in (25_000, 250_000):
        figures = np.median([measure(atoms) for _ in range(options.rounds or 5)], axis=0)
        row(f"{atoms:,}", *(f"{figure:.2f}" for figure in figures))
