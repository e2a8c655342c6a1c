"""Bond et al. (1999), figures 1 and 2: distributions and dynamics at T = 1.5, with Q = 1."""

import bond
import numpy as np
from experiment import Experiment, histogram, record
from fluids import shifted_force_fluid
from scipy import stats

from openmm_geomint import analysis

TEMPERATURE, DOF, TIMESTEP, EVERY = 1.5, 321, 0.005, 4

experiment = Experiment(__file__, __doc__, potential=("smoothed", "shifted-force"))
smoothed = experiment.options.potential == "smoothed"
fluid, units = bond.model if smoothed else shifted_force_fluid(108, 0.95, 2.4), bond.units


def simulate(method):
    (state,) = bond.equilibrated(TEMPERATURE, 1, 1000 if experiment.quick else 10_000, fluid)
    integrator, context, _ = bond.start(method, state, TEMPERATURE, 1, TIMESTEP, fluid)

    def observe():
        state = context.getState(positions=True, velocities=True)
        return {
            "x": np.float32(state.getPositions(asNumpy=True) / units.length),
            "v": np.float32(state.getVelocities(asNumpy=True) / (units.length / units.time)),
        }

    return record(integrator, observe, experiment.length(40_000, 1000), EVERY, method)


def reduced(estimate, factor=1):
    """The analysis takes bare numbers to be in nm and ps, so reduced units pass through it."""
    one = 1 * estimate.value.unit
    return analysis.Estimate(factor * estimate.value / one, factor * estimate.error / one)


(momenta, temperatures), (correlations, displacements) = experiment.figure(2, 2)
interval = EVERY * TIMESTEP
# The longest lags of the two integrals.
window, longest = (0.5, 0.5) if experiment.quick else (2, 5)
for method in bond.METHODS:
    run = experiment.series(method.replace(" ", "-"), simulate, method)
    x, v = run["x"], run["v"].astype(float)
    T, fourth = np.sum(v**2, axis=(1, 2)) / DOF, np.mean(v**4, axis=(1, 2))
    vacf = analysis.velocity_autocorrelation(v, interval, max_time=window)
    msd = analysis.mean_square_displacement(x, interval, max_time=longest)
    einstein = analysis.diffusion_coefficient(x, interval, fit=(0.4 * longest, longest))
    kurtosis = analysis.estimate(lambda v4, T: v4.mean() / (T.mean() * DOF / 324) ** 2, fourth, T)

    canonical = method != "Verlet"
    deviation = round(TEMPERATURE * (2 / DOF) ** 0.5, 4) if canonical else ""
    experiment.row(f"{method}: T", analysis.mean(T), TEMPERATURE, TEMPERATURE)
    experiment.row(f"{method}: deviation of T", analysis.estimate(np.std, T), theory=deviation)
    experiment.row(f"{method}: <p^4>/<p^2>^2", kurtosis, theory=3 if canonical else "")
    experiment.row(f"{method}: D, Einstein", reduced(einstein), 0.03)
    experiment.row(f"{method}: D, Green-Kubo", reduced(vacf.integral().at(window), 1 / 3), 0.03)

    heights, edges = np.histogram(v, np.linspace(-4.5, 4.5, 31), density=True)
    momenta.plot((edges[1:] + edges[:-1]) / 2, heights, "o", ms=3, label=method)
    histogram(temperatures, T, np.linspace(1.1, 1.9, 25))
    lags = interval * np.arange(len(msd.value))
    correlations.plot(lags[: len(vacf.value)], vacf.value / vacf.value[0], lw=1)
    displacements.plot(lags, msd.value / msd.value.unit, lw=1)

p, T = np.linspace(-4.5, 4.5, 200), np.linspace(1.1, 1.9, 200)
momenta.plot(p, stats.norm.pdf(p, scale=TEMPERATURE**0.5), "k", lw=1, label="canonical")
temperatures.plot(T, stats.gamma.pdf(T, DOF / 2, scale=2 * TEMPERATURE / DOF), "k", lw=1)
momenta.set(xlabel="p", ylabel="P(p)", xlim=(-4.5, 8))
temperatures.set(xlabel="T", ylabel="P(T)")
correlations.set(xlabel="time", ylabel="velocity autocorrelation", xlim=(0, 1))
displacements.set(xlabel="time", ylabel="mean-square displacement")
experiment.finish(
    f"{run['step'][-1]} steps each. The paper gives D and pictures; theory is canonical."
)
