"""The price of a step, beside OpenMM's own integrators."""

from functools import partial

import numpy as np
import openmm

import openmm_geomint as g
from benchmarks import systems
from benchmarks.timing import heading, race, row, runner, spread

PAPER = {"barostat_interval": 1, "thermostat_position": "ends"}
NOSE, NOSE_MC = "NoseHooverIntegrator", "NoseHooverIntegrator, Monte Carlo"
LANGEVIN_MC = "LangevinMiddleIntegrator, Monte Carlo"
PEERS = {
    "NVT": NOSE,
    "NPT": NOSE_MC,
    "NVT, thermostat_interval=1": NOSE,
    "every-step MTK": NOSE,
    "Langevin piston": LANGEVIN_MC,
    "with_barostat": LANGEVIN_MC,
    "stochastic rescaling, NPT": LANGEVIN_MC,
    "openmmtools' chain": "NVT",
}
MAIN = ["NVT", "NPT"]
STOCHASTIC = [name for name, peer in PEERS.items() if peer == LANGEVIN_MC]


def prepare(name, case):
    """The case, with any Monte Carlo barostat, and the integrator."""
    system, T, P, dt = case.system, case.temperature, case.pressure, case.timestep
    langevin = partial(openmm.LangevinMiddleIntegrator, T, 1, dt)
    build = {
        "NVT": lambda: g.NoseHooverChainIntegrator(system, T, dt),
        "NPT": lambda: g.MTKIntegrator(system, T, P, dt),
        "NVT, thermostat_interval=1": lambda: g.NoseHooverChainIntegrator(
            system, T, dt, thermostat_interval=1
        ),
        "every-step MTK": lambda: g.MTKIntegrator(system, T, P, dt, **PAPER),
        "Langevin piston": lambda: g.LangevinPistonIntegrator(system, T, P, dt),
        "with_barostat": lambda: g.with_barostat(system, langevin(), P),
        "stochastic rescaling, NPT": lambda: g.StochasticRescalingIntegrator(system, T, dt, P),
        "openmmtools' chain": lambda: (
            systems.openmmtools().integrators.NoseHooverChainVelocityVerletIntegrator(
                system, T * openmm.unit.kelvin, timestep=dt * openmm.unit.picosecond
            )
        ),
        NOSE: lambda: openmm.NoseHooverIntegrator(T, 10, dt),
        NOSE_MC: lambda: openmm.NoseHooverIntegrator(T, 10, dt),
        LANGEVIN_MC: langevin,
    }[name]
    return case.with_monte_carlo() if "Monte Carlo" in name else case, build()


def main(options):
    platform = options.platform
    table = {
        "lj256": (lambda: systems.lennard_jones(platform, 256), 30, ["openmmtools' chain"]),
        "lj4000": (lambda: systems.lennard_jones(platform, 4000), 7, ["every-step MTK"]),
        "water": (lambda: systems.water(platform), 5, ["NVT, thermostat_interval=1", *STOCHASTIC]),
        "villin": (lambda: systems.villin(platform), 5, []),
        "dhfr": (lambda: systems.dhfr(platform), 3, []),
    }
    heading("System", "Step", "Beside", "ms", "Time over the peer's")
    for key in options.systems or table:
        build, rounds, others = table[key]
        case, names = build(), MAIN + others
        everyone = dict.fromkeys([*names, *map(PEERS.get, names)])
        runners = {name: runner(*prepare(name, case)) for name in everyone}
        seconds = race(runners, options.rounds or rounds)
        for name in names:
            cost = f"{1e3 * np.median(seconds[name]):.3g}"
            row(case.name, name, PEERS[name], cost, spread(seconds[name] / seconds[PEERS[name]]))
