"""The time and the memory that building an MTKIntegrator takes, against the System's size."""

import time
import tracemalloc

import numpy as np
import openmm

from benchmarks.timing import heading, row
from openmm_geomint import MTKIntegrator


def rigid_water(atoms):
    system, force = openmm.System(), openmm.NonbondedForce()
    system.setDefaultPeriodicBoxVectors(*np.eye(3) * (atoms / 100) ** (1 / 3))
    force.setNonbondedMethod(force.PME)
    for oxygen in range(0, atoms - 2, 3):
        for mass in (16, 1, 1):
            system.addParticle(mass)
            force.addParticle(0, 0.3, 0)
        for i, j, length in ((0, 1, 0.096), (0, 2, 0.096), (1, 2, 0.151)):
            system.addConstraint(oxygen + i, oxygen + j, length)
    system.addForce(force)
    return system


def measure(system):
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        MTKIntegrator(system, 300, 1, 0.002)
        seconds.append(time.perf_counter() - start)
    tracemalloc.start()
    MTKIntegrator(system, 300, 1, 0.002)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds), peak / 1e6


def main(options):
    heading("Atoms", "Construction (s)", "Peak memory (MB)")
    for atoms in (25_000, 250_000):
        seconds, megabytes = measure(rigid_water(atoms))
        row(f"{atoms:,}", f"{seconds:.2f}", f"{megabytes:.1f}")
