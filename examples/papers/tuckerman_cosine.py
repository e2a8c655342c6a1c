"""Tuckerman et al. (2006), figure 1: P(q) and P(V) of a particle in a cosine potential."""

import numpy as np
from experiment import Experiment, after, histogram, record
from scipy.integrate import dblquad, quad

from openmm_geomint import MTKIntegrator, analysis, models

LARGEST_VOLUME = 40

experiment = Experiment(__file__, __doc__)


def simulate():
    model = models.cosine_potential()
    units = model.units
    integrator = MTKIntegrator(
        model.system,
        model.temperature,
        1 * units.pressure,
        0.05 * units.time,
        barostat_mass=18 * units.bath_mass,
        thermostat_masses=[1 * units.bath_mass] * 2,
        barostat_chain_masses=[20**-0.5 * units.bath_mass] * 2,
        chain_substeps=4,
        chain_stages=3,
        barostat_interval=1,
        thermostat_position="ends",
        dimensions=1,
    )
    context = model.create_context(integrator)

    def observe():
        state = context.getState(positions=True)
        volume = state.getPeriodicBoxVolume() / units.volume
        return {
            "q": state.getPositions()[0][0] / units.length % volume,
            "V": volume,
            "conserved": integrator.conserved_energy() / units.energy,
        }

    return record(integrator, observe, experiment.length(160_000, 1000), 10, "cosine")


def potential(q, volume):
    return (volume / (2 * np.pi)) ** 2 * (1 - np.cos(2 * np.pi * q / volume))


def weight(q, volume):
    return np.exp(-potential(q, volume) - volume)


def integral(function):
    return dblquad(lambda q, v: function(q, v) * weight(q, v), 0, LARGEST_VOLUME, 0, lambda v: v)[0]


run = after(experiment.series("cosine", simulate), 0.02)
partition_function = integral(lambda q, v: 1)
observables = {
    "<V>": lambda q, v: v,
    "<V^2>": lambda q, v: v**2,
    "<q>": lambda q, v: q,
    "<U>": potential,
}
for name, function in observables.items():
    exact = round(integral(function) / partition_function, 4)
    experiment.row(name, analysis.mean(function(run["q"], run["V"])), theory=exact)
experiment.row("range of the conserved energy", round(np.ptp(run["conserved"]), 3))

left, right = experiment.figure(1, 2)
grid = np.linspace(1e-6, 7, 200)
p_q = [quad(lambda v, q=q: weight(q, v), q, LARGEST_VOLUME)[0] for q in grid]
p_v = [quad(weight, 0, volume, args=(volume,))[0] for volume in grid]
for axes, name, exact in (left, "q", p_q), (right, "V", p_v):
    axes.plot(grid, np.array(exact) / partition_function, "k", lw=1, label="quadrature")
    histogram(axes, run[name], np.linspace(0, 7, 36), "ours")
    axes.set(xlabel=name, ylabel=f"P({name})")
experiment.finish(f"{run['step'][-1]} steps. The paper gives only a picture; theory is quadrature.")
