"""What a step sends to an OpenCL device, and a projection of its price on a GPU."""

from unittest import mock

import numpy as np

from benchmarks import systems, traffic
from benchmarks.profile import split
from benchmarks.timing import heading, row, settle_piston

SIZES = (2_500, 25_000, 250_000)
# A recent GPU: a step for each atom, a blocking copy, a kernel's launch, a byte over PCIe (s).
ATOM, WAIT, KERNEL, BYTE = 5e-9, 10e-6, 3e-6, 1 / 12e9
EVALUATIONS = {"Monte Carlo": 1.08, "MTK": 1.05, "Langevin piston": 1.05, "with_barostat": 1.08}


def python_time(build, atoms, platform="OpenCL"):
    """Seconds for one step outside OpenMM's steps and evaluations, in calls of 10 steps."""
    system, positions = systems.water_without_forces(atoms)
    integrator = build(system)
    context = systems.context_on(platform, system, integrator)
    context.setPositions(positions)
    context.setVelocitiesToTemperature(300, 1)
    if hasattr(integrator, "setPressure"):
        # The pressure of this ideal gas.
        integrator.setPressure(1390)
    integrator.step(100)
    settle_piston(integrator)

    def run(steps):
        for _ in range(steps // 10):
            integrator.step(10)

    return np.median([split(run, 100)[-1] / 100 for _ in range(3)])


def warm_time(build):
    """The device's code on a tiny System. OpenCL on a CPU would evict Python from the caches."""
    with mock.patch("openmm_geomint.runtime.backends.HOST_PLATFORMS", ()):
        return np.median([python_time(build, 81, "Reference") for _ in range(5)])


def price(name, counts, python, atoms):
    """Nothing is taken to overlap, and only the kernels beyond the peer's are charged."""
    found, peer = counts[name], counts["Monte Carlo"]
    device = atoms * (EVALUATIONS[name] * ATOM + found["bytes"] * BYTE)
    return device + found["waits"] * WAIT + (found["kernels"] - peer["kernels"]) * KERNEL + python


def main(options):
    counts = traffic.counts()
    heading("In one step", "Blocking copies", "Bytes an atom", "Kernels")
    for name, found in counts.items():
        row(name, *(f"{found[kind]:.2f}" for kind in traffic.KINDS))

    builds = {name: build for name, (build, _) in traffic.CONTESTANTS.items()}
    times = {
        name: [warm_time(build), *(python_time(build, atoms) for atoms in SIZES)]
        for name, build in builds.items()
    }
    sizes = [f"{atoms:,} atoms" for atoms in SIZES]
    heading("Python's time in a step (microseconds)", "Warm caches", *sizes)
    for name, seconds in times.items():
        row(name, *(f"{1e6 * each:.0f}" for each in seconds))

    heading("Projected time over Monte Carlo's, with warm to cold caches", *sizes)
    for name, (warm, *cold) in list(times.items())[1:]:
        cells = []
        for atoms, seconds in zip(SIZES, cold, strict=True):
            peer = price("Monte Carlo", counts, times["Monte Carlo"][0], atoms)
            ratios = (price(name, counts, each, atoms) / peer for each in (warm, seconds))
            cells.append("{:.2f} to {:.2f}".format(*ratios))
        row(name, *cells)
