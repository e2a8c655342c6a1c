"""The host's work in a replica's turn, beside that of stock OpenMM and openmmtools.

It runs on the stand-in for CUDA, so nothing is computed, and a GPU would idle for all this time.
"""

import subprocess
import sys
import time
import warnings

import numpy as np
import openmm
from openmm import app, unit

import openmm_geomint as g
from benchmarks import systems
from benchmarks.timing import heading, row, spread
from openmm_geomint.selftest.contestants import settle_piston

STEPS = 50
TEMPERATURES = [300 * unit.kelvin, 301 * unit.kelvin]
MIXED = {"Precision": "mixed"}
# In nm. After some tens of nanoseconds, water has diffused this far.
FAR = 20


def langevin():
    return openmm.LangevinMiddleIntegrator(300, 1, 0.002)


OURS = {
    "MTK": lambda system, pressure: g.MTKIntegrator(system, 300, pressure, 0.002),
    "with_barostat": lambda system, pressure: g.with_barostat(system, langevin(), pressure),
}


def water(atoms, distance):
    system, positions, pressure = systems.water_on_a_grid(atoms)
    edge = system.getDefaultPeriodicBoxVectors()[0][0]._value
    images = np.random.default_rng(1).normal(0, distance / edge, (len(positions) // 3, 3)).round()
    return system, positions + edge * np.repeat(images, 3, axis=0), pressure


def exchange(name, system, positions, pressure):
    """A function that makes one turn of OpenMM's sampler, and one that makes only its steps."""
    from openmm_geomint import samplers

    if name in OURS:
        integrator = OURS[name](system, pressure)
        kind = samplers.ReplicaExchangeSampler
    else:
        system.addForce(openmm.MonteCarloBarostat(pressure, 300))
        integrator = langevin()
        kind = app.ReplicaExchangeSampler
    platform = openmm.Platform.getPlatformByName("CUDA")
    simulation = app.Simulation(app.Topology(), system, integrator, platform, MIXED)
    simulation.context.setPositions(positions)
    simulation.context.setVelocitiesToTemperature(300, 1)
    simulation.step(60)
    settle_piston(integrator)
    sampler = kind([{"temperature": T} for T in TEMPERATURES], simulation, STEPS)
    return lambda: sampler.simulate(1), integrator


def move(name, system, positions, pressure):
    """The same for a move of openmmtools."""
    tools = systems.openmmtools()
    from openmm_geomint.mcmc import GeometricMove

    ladder = [tools.states.ThermodynamicState(system, T, pressure * unit.bar) for T in TEMPERATURES]
    box = system.getDefaultPeriodicBoxVectors()
    samples = [
        tools.states.SamplerState(positions * unit.nanometer, box_vectors=box) for _ in ladder
    ]
    cache = tools.cache.ContextCache(openmm.Platform.getPlatformByName("CUDA"), MIXED)
    if name in OURS:
        chosen = GeometricMove(OURS[name](system, pressure), STEPS)
    else:
        chosen = tools.mcmc.LangevinDynamicsMove(
            2 * unit.femtoseconds, n_steps=STEPS, reassign_velocities=True
        )

    def iterate():
        for state, sample in zip(ladder, samples, strict=True):
            chosen.apply(state, sample, cache)

    iterate()
    (key,) = cache._lru
    return iterate, cache._lru[key].getIntegrator()


def _seconds(function, *arguments):
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def overheads(driver, atoms, distance, rounds):
    """For each contestant and round, the seconds that a turn takes beyond its steps."""
    runs = {name: driver(name, *water(atoms, distance)) for name in ("stock", *OURS)}
    found = {name: [] for name in runs}
    for _ in range(rounds + 1):
        for name, (iterate, integrator) in runs.items():
            # OpenMM sorts the atoms once in 250 steps, so each timing spans 500.
            turns = 500 // STEPS
            whole = sum(_seconds(iterate) for _ in range(turns // len(TEMPERATURES)))
            steps = sum(_seconds(integrator.step, STEPS) for _ in range(turns))
            found[name].append((whole - steps) / turns)
    return {name: np.array(seconds[1:]) for name, seconds in found.items()}


def measure(atoms, rounds):
    from benchmarks import stand_in

    stand_in.load()
    stand_in.hold_at(300, water(atoms, 0)[0])
    heading(f"A turn at {atoms:,} atoms", "Molecules", "Stock (ms)", *OURS)
    for title, driver in (("ReplicaExchangeSampler", exchange), ("GeometricMove", move)):
        for place, distance in (("in the box", 0), (f"{FAR} nm away", FAR)):
            found = overheads(driver, atoms, distance, rounds)
            stock = found.pop("stock")
            ratios = (spread(ours / stock) for ours in found.values())
            row(title, place, f"{1e3 * np.median(stock):.1f}", *ratios)


def main(options):
    # The stand-in would become the default platform of the other tables.
    for atoms in options.atoms or [24_000]:
        arguments = str(atoms), str(options.rounds or 31)
        subprocess.run([sys.executable, "-m", "benchmarks.replicas", *arguments], check=True)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*jumps at its cutoff")
    measure(*map(int, sys.argv[1:]))
