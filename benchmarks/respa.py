"""What multiple time steps gain, per simulated time."""

import numpy as np
import openmm

import openmm_geomint as g
from benchmarks import systems
from benchmarks.timing import heading, race, row, runner, spread

# The outer step (ps), and how often each part is applied within it.
SPLITS = {
    "2 fs": (0.002, {}),
    "reciprocal space at 4 fs": (0.004, {"bonded": 2, "direct": 2}),
    "3 fs": (0.003, {}),
    "all but bonds at 4 fs": (0.004, {"bonded": 2}),
    "4 fs": (0.004, {}),
}


def diatomics(options):
    case = systems.diatomics(options.platform)
    T, P, dt = case.temperature, case.pressure, case.timestep
    heading("Diatomics", "Speed at n = 8 over n = 1")
    for name, keywords in {
        "default": {},
        "every-step MTK": {"barostat_interval": 1, "thermostat_position": "ends"},
    }.items():
        runners = {
            n: runner(
                case, g.MTKIntegrator(case.system, T, P, n * dt, respa=[(0, 1), (1, n)], **keywords)
            )
            for n in (1, 8)
        }
        seconds = race(runners, options.rounds or 7)
        row(name, spread(8 * seconds[1] / seconds[8]))


def energy_error(case, timestep, respa, samples=60):
    """At constant energy: the scatter of the energy about its trend, over that of U."""
    integrator = g.VelocityVerletIntegrator(case.system, timestep, respa=respa)
    context, rows = case.start(integrator), []
    integrator.step(10)
    for _ in range(samples):
        integrator.step(round(0.004 / timestep))
        state = context.getState(energy=True)
        rows.append([state.getPotentialEnergy()._value, state.getKineticEnergy()._value])
    U, K = np.transpose(rows)
    times = np.arange(samples)
    return np.std(U + K - np.polyval(np.polyfit(times, U + K, 1), times)) / np.std(U)


def villin(options):
    base = systems.villin(options.platform)
    T, P, runners, errors = base.temperature, base.pressure, {}, {}
    for split, (dt, parts) in SPLITS.items():
        case = base.copied()
        respa = g.split_forces(case.system, **parts) if parts else None
        errors[split] = energy_error(case, dt, respa)
        if parts:
            peer = openmm.MTSLangevinIntegrator(T, 1, dt, respa)
            ours = g.MTKIntegrator(case.system, T, P, dt, respa=respa)
            runners["MTKIntegrator", split] = runner(case, ours)
        else:
            peer = openmm.LangevinMiddleIntegrator(T, 1, dt)
        runners[type(peer).__name__, split] = runner(case.with_monte_carlo(), peer)
    seconds = race(runners, options.rounds or 3)
    speeds = {key: 86.4 * SPLITS[key[1]][0] / times for key, times in seconds.items()}
    heading("Villin, NPT", "Steps", "Energy error", "ns/day", "Over LangevinMiddle at 2 fs")
    for (name, split), speed in speeds.items():
        ratios = speed / speeds["LangevinMiddleIntegrator", "2 fs"]
        row(name, split, f"{errors[split]:.3f}", f"{np.median(speed):.3g}", spread(ratios))
