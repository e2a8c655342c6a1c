"""What the experiments of Bond et al. (1999) share: the four methods, and equilibrated starts."""

from functools import cache

import numpy as np
import openmm
from experiment import over_runs, record
from fluids import smoothed_fluid
from scipy.stats import linregress
from tqdm import tqdm

from openmm_geomint import (
    ExplicitNoseHooverIntegrator,
    ImplicitNoseHooverIntegrator,
    NoseHooverChainIntegrator,
    NosePoincareIntegrator,
    SimulationError,
    VelocityVerletIntegrator,
)
from openmm_geomint.analysis import Estimate

THERMOSTATS = ["implicit Nose-Hoover", "explicit Nose-Hoover", "Nose-Poincare"]
METHODS = [*THERMOSTATS, "Verlet"]
COLOURS = {method: f"C{index}" for index, method in enumerate(METHODS)}
BLOW_UPS = SimulationError, openmm.OpenMMException

model = smoothed_fluid()
units = model.units


@cache
def equilibrated(temperature, count=1, steps=10_000, fluid=model):
    """Independent fluid states. Each has the mean energy, so Verlet too keeps the temperature."""
    integrator = NoseHooverChainIntegrator(
        fluid.system, 6 * units.temperature, 0.004 * units.time, thermostat_interval=1
    )
    context = fluid.create_context(integrator, "CPU")
    integrator.step(steps // 10)  # melts the lattice
    integrator.setTemperature(temperature * units.temperature)
    integrator.step(steps // 10)

    def observe():
        return {"U": context.getState(energy=True).getPotentialEnergy() / units.energy}

    potential = record(integrator, observe, steps, 20, f"equilibrating to {temperature}")["U"]
    energy = potential.mean() + integrator.degrees_of_freedom * temperature / 2
    states = []
    while len(states) < count:
        integrator.step(200)
        state = context.getState(velocities=True, energy=True)
        ratio = (energy * units.energy - state.getPotentialEnergy()) / state.getKineticEnergy()
        context.setVelocities(state.getVelocities(asNumpy=True) * ratio**0.5)
        states.append(context.getState(positions=True, velocities=True))
    return states


def start(method, state, temperature, mass, timestep, fluid=model):
    """An integrator and its Context, with s = 1 and pi = 0, and E(0)."""
    arguments = fluid.system, temperature * units.temperature, timestep * units.time
    mass = mass * units.bath_mass
    if method == "implicit Nose-Hoover":
        integrator = ImplicitNoseHooverIntegrator(*arguments, thermostat_mass=mass)
    elif method == "explicit Nose-Hoover":
        integrator = ExplicitNoseHooverIntegrator(*arguments, thermostat_mass=mass)
    elif method == "Nose-Poincare":
        integrator = NosePoincareIntegrator(*arguments, thermostat_masses=[mass])
    else:
        integrator = VelocityVerletIntegrator(fluid.system, timestep * units.time)
    context = fluid.create_context(integrator, "CPU")
    integrator.start_from(state)
    energy = integrator.conserved_energy()
    if method == "Nose-Poincare":
        # The paper keeps H0 at E(0). Left alone, the integrator corrects it for the step's error.
        integrator.set_variable("H0", energy / openmm.unit.kilojoule_per_mole)
        integrator.set_variable("hold_H0", 1)
    return integrator, context, energy


def energy_errors(method, state, temperature, mass, timestep, steps, every, progress):
    """(E - E(0))/|E(0)| and the temperature, every so many steps. After a blow-up they are NaN."""
    errors, temperatures = np.full((2, steps // every), np.nan)
    try:
        integrator, _context, first = start(method, state, temperature, mass, timestep)
        for sample in range(len(errors)):
            integrator.step(every)
            errors[sample] = (integrator.conserved_energy() - first) / abs(first)
            temperatures[sample] = integrator.computeSystemTemperature() / units.temperature
            progress.update(every)
            if not abs(errors[sample]) < 1000:
                break
    except BLOW_UPS:
        pass
    return errors, temperatures


def scan(method, states, temperature, mass, timesteps, duration, interval):
    """The largest relative error, for each time step and start; NaN where a run is unstable.

    Unstable means, as in the paper, that the temperature is more than 5% off.
    """
    largest = np.full((len(timesteps), len(states)), np.nan)
    total = len(states) * sum(round(duration / step) for step in timesteps)
    label = f"{method}, T = {temperature}, Q = {mass}"
    with tqdm(total=total, desc=label, unit="step", mininterval=1) as progress:
        for i, j in np.ndindex(largest.shape):
            step = timesteps[i]
            lengths = round(duration / step), max(1, round(interval / step))
            errors, T = energy_errors(
                method, states[j], temperature, mass, step, *lengths, progress
            )
            if abs(T.mean() / temperature - 1) < 0.05:
                largest[i, j] = abs(errors).max()
    return {"largest": largest}


def report_scan(experiment, axes, name, method, timesteps, largest):
    """Rows for the shortest step, the order over the first three, the longest stable; a curve."""
    stable = np.logical_and.accumulate(np.isfinite(largest).all(axis=1))
    if stable.sum() < 2:
        experiment.row(f"{name}: stable steps, too few for an order", stable.sum())
        return
    steps, largest = np.array(timesteps)[stable], largest[stable]
    errors = [over_runs(row) for row in largest]
    fit = linregress(np.log(steps[:3]).repeat(largest.shape[1]), np.log(largest[:3]).ravel())
    experiment.row(f"{name}: error at {steps[0]}", errors[0])
    experiment.row(f"{name}: order", Estimate(fit.slope, fit.stderr), theory=2)
    experiment.row(f"{name}: longest stable step", steps[-1])
    values, bars = [e.value for e in errors], [e.error for e in errors]
    axes.errorbar(steps, values, bars, fmt="o-", ms=3, lw=1, color=COLOURS[method], label=method)
    axes.set(xscale="log", yscale="log", xlabel="time step", ylabel="largest relative error")
    ticks = [tick for tick in (0.001, 0.002, 0.004, 0.008, 0.02) if tick in timesteps]
    axes.set_xticks(ticks, map(str, ticks))
    axes.set_xticks([], minor=True)
