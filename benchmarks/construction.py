"""The time and the memory that building an MTKIntegrator and its Context take, by size."""

import time
import tracemalloc

import openmm

from benchmarks import systems
from benchmarks.timing import heading, row
from openmm_geomint import MTKIntegrator


def measure(atoms):
    system, _ = systems.water_without_forces(atoms)
    start = time.perf_counter()
    integrator = MTKIntegrator(system, 300, 1, 0.002)
    built = time.perf_counter()
    systems.context_on("OpenCL", system, integrator)
    ours = time.perf_counter() - built

    system, _ = systems.water_without_forces(atoms)
    begun = time.perf_counter()
    systems.context_on("OpenCL", system, openmm.VerletIntegrator(0.002))
    stock = time.perf_counter() - begun

    tracemalloc.start()
    MTKIntegrator(system, 300, 1, 0.002)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return built - start, ours, stock, peak / 1e6


def main(options):
    measure(300)  # compiles the kernels
    columns = "Integrator (s)", "OpenCL Context (s)", "Verlet's Context (s)", "Peak memory (MB)"
    heading("Atoms", *columns)
    for atoms in (25_000, 250_000):
        row(f"{atoms:,}", *(f"{figure:.1f}" for figure in measure(atoms)))
