"""What a step sends to a device, and a projection of its price on a GPU.

Run as a module under `trace.run_traced`, this prints one set of figures as JSON.
"""

import json
import math
import sys
import warnings

import numpy as np
import openmm
from openmm import app

from benchmarks import systems, trace
from benchmarks.timing import heading, row
from openmm_geomint import MTKIntegrator, models
from openmm_geomint.barostats import pace
from openmm_geomint.selftest import contestants
from openmm_geomint.selftest.contestants import PEER, SHIFTED_PEER, settle_piston

SIZES = (2_700, 23_600, 250_000)


def like_a_membrane(timestep):
    """MTK for water, with the intervals that a bilayer gets by default at this time step."""

    def build(system, T, P, dt):
        lipids = models.coarse_grained_bilayer().system
        program = MTKIntegrator(lipids, T, P, timestep, cell="semi-isotropic").program
        waits = program.roles.thermostat_interval
        intervals = {
            "barostat_interval": program.period,
            "thermostat_interval": waits.longest if waits else 1,
        }
        return MTKIntegrator(system, T, P, dt, cell="semi-isotropic", **intervals)

    return build


BUILDERS = contestants.CONTESTANTS | {
    f"MTK, a membrane at {fs} fs": like_a_membrane(fs / 1000) for fs in (4, 20)
}
CONTESTANTS = [name for name in BUILDERS if name != SHIFTED_PEER]


def simulation_of(name, system, pressure, dt):
    integrator = BUILDERS[name](system, 300, pressure, dt)
    contestants.seed(system, integrator)
    platform = openmm.Platform.getPlatformByName("OpenCL")
    return app.Simulation(app.Topology(), system, integrator, platform, {"Precision": "mixed"})


def traffic(name):
    """Of 346 rigid waters. Each count spans two sortings of the atoms by the host."""
    case = systems.water("CPU", 2.2, steps=50, method=app.CutoffPeriodic).copied()
    simulation = simulation_of(name, case.system, 1, 0.002)
    simulation.context.setState(case.state)
    simulation.step(100)
    settle_piston(simulation.integrator)
    return trace.counts(trace.record(simulation.step, 500), 500, case.system.getNumParticles())


def project(atoms, rounds, names):
    """Microseconds of a step of PME water, for each time step, contestant and round.

    No pair or mesh kernel runs, so the molecules are an ideal gas, and are given its pressure.
    While calls are recorded no kernel runs at all, which keeps the host's caches warm.
    """
    # What the idle kernels leave in their buffers would look like a box that travels.
    pace._TRAVEL_WORK = math.inf
    runs = {}
    with trace.switched("forces", 0):
        for name in names:
            system, positions, pressure = systems.water_on_a_grid(atoms)
            simulation = simulation_of(name, system, pressure, 0.002)
            simulation.context.setPositions(positions)
            simulation.context.setVelocitiesToTemperature(300, 1)
            simulation.step(60)
            settle_piston(simulation.integrator)
            runs[name] = simulation, simulation.context.createCheckpoint()
        found = {dt: {name: [] for name in names} for dt in (0.002, 0.004)}
        for _ in range(rounds):
            for dt, times in found.items():
                for name, (simulation, start) in runs.items():
                    simulation.context.loadCheckpoint(start)
                    simulation.integrator.setStepSize(dt)
                    with trace.switched("dry", 1):
                        simulation.step(40)
                        calls = trace.record(simulation.step, 900)
                    times[name].append(trace.microseconds(calls, len(positions)) / 900)
    return found


def _figures(*arguments):
    # OpenMM may print a warning first.
    return json.loads(trace.run_traced("benchmarks.gpu", *arguments).splitlines()[-1])


def counted():
    return _figures("traffic")


def main(options):
    heading("In one step", "Blocking copies", "Bytes an atom", "Kernels")
    for name, found in counted().items():
        row(name, *(f"{figure:.2f}" for figure in found.values()))
    names = [PEER, *(options.contestants or CONTESTANTS[1:])]
    sizes = options.atoms or SIZES
    found = [_figures(atoms, options.rounds or 9, *names) for atoms in sizes]
    heading("Projected time over Monte Carlo's, at 2 and 4 fs", *(f"{n:,} atoms" for n in sizes))
    for name in names:
        cells = []
        for steps in found:
            figures = (np.divide(t[name], 1 if name == PEER else t[PEER]) for t in steps.values())
            form = "{:.0f}, {:.0f} us" if name == PEER else "{:.2f}, {:.2f}"
            cells.append(form.format(*map(np.median, figures)))
        row(name, *cells)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*jumps at its cutoff")
    if sys.argv[1] == "traffic":
        names = PEER, "MTK", "Langevin piston", "with_barostat"
        print(json.dumps({name: traffic(name) for name in names}))
    else:
        print(json.dumps(project(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3:])))
