"""Tapias et al. (2016), figures 1 to 5 and table 2: three thermostat densities on 256 atoms."""

import numpy as np
from experiment import Experiment, after, histogram, record
from fluids import at_temperature, shifted_force_fluid
from scipy import stats

from openmm_geomint import DensityDynamicsIntegrator, analysis

ATOMS, DOF, TIMESTEP = 256, 765, 0.005
Q, M, C = 1.0, 2.0, 0.1
# Table 2: the mean and the deviation of the covariance over 50 runs, at each temperature.
COVARIANCES = {
    "gaussian": {1.5: (-6.22e-4, 0.017), 2.0: (-1.67e-3, 0.014), 2.5: (-6.76e-4, 0.012)},
    "logistic": {1.5: (8.64e-3, 0.025), 2.0: (5.73e-3, 0.018), 2.5: (2.66e-3, 0.014)},
    "quartic": {1.5: (-1.23e-3, 0.015), 2.0: (1.00e-4, 0.013), 2.5: (7.61e-4, 0.008)},
}
# C_V/Nk of real argon at 33.65 mol/L, from the equation of state of Tegeler et al. (1999).
ARGON = {1.5: 2.294, 2.0: 2.232, 2.5: 2.184}

experiment = Experiment(__file__, __doc__)
temperatures = [1.5] if experiment.quick else list(ARGON)


def simulate(density, temperature):
    """From the lattice, with zeta = 0. Our z is zeta/scale, or zeta - m for the logistic."""
    model = at_temperature(shifted_force_fluid(ATOMS, 0.8, 2.5), temperature)
    units = model.units
    scale = {"gaussian": (Q * temperature) ** 0.5, "logistic": 1, "quartic": C**-0.25}[density]
    integrator = DensityDynamicsIntegrator(
        model.system,
        model.temperature,
        TIMESTEP * units.time,
        density=density,
        thermostat_scale=scale * units.energy * units.time,
        thermostat_position="ends",
    )
    context = model.create_context(integrator, "CPU")
    if density == "logistic":
        integrator.set_variable("z", -M)

    def observe():
        state = context.getState(energy=True)
        return {
            "K": state.getKineticEnergy() / units.energy,
            "U": state.getPotentialEnergy() / units.energy,
            "invariant": integrator.conserved_energy() / units.energy,
        }

    steps = experiment.length(50_000, 1000)
    return record(
        integrator, observe, steps, 10 if experiment.quick else 20, f"{density}, T = {temperature}"
    )


def scaled_covariance(a, b, kinetic):
    """Equations 37 and 38."""
    return np.cov(a, b)[0, 1] / ATOMS / (2 * kinetic.mean() / DOF) ** 2


(drifts, distributions), (capacities, covariances) = experiment.figure(2, 2)
for index, density in enumerate(COVARIANCES):
    style = {"fmt": "o", "color": f"C{index}", "ms": 4}
    for T in temperatures:
        run = after(experiment.series(f"{density}-{T}", simulate, density, T), 0.1)
        K, U, name = run["K"], run["U"], f"{density}, T = {T}"
        capacity = analysis.estimate(lambda e, k: scaled_covariance(e, e, k), K + U, K)
        covariance = analysis.estimate(lambda k, u: scaled_covariance(k, u, k), K, U)
        mean, deviation = COVARIANCES[density][T]
        published = analysis.Estimate(mean, deviation / 50**0.5)
        change = (run["invariant"] - run["invariant"][0]) / abs(run["invariant"][0])

        experiment.row(f"{name}: <K>", analysis.mean(K), theory=DOF * T / 2)
        experiment.row(f"{name}: var K", analysis.estimate(np.var, K), theory=DOF * T**2 / 2)
        experiment.row(f"{name}: heat capacity", capacity, theory=ARGON[T])
        experiment.row(f"{name}: cov(K, U)", covariance, published, 0)
        experiment.row(f"{name}: invariant's largest change", float(f"{abs(change).max():.2g}"))

        x = T + 0.05 * (index - 1)
        capacities.errorbar(x, capacity.value, capacity.error, **style)
        covariances.errorbar(x, covariance.value, covariance.error, **style)
        covariances.plot(x, mean, "k_", label="table 2" if x == 1.5 else None)
        if T == 1.5:
            drifts.plot(run["step"] * TIMESTEP, 1e3 * change, lw=0.5, label=density)
            histogram(distributions, K, np.linspace(474, 674, 21))

grid = np.linspace(474, 674, 200)
distributions.plot(grid, stats.gamma.pdf(grid, DOF / 2, scale=1.5), "k", lw=1, label="gamma")
capacities.plot(list(ARGON), list(ARGON.values()), "k", lw=1, label="argon")
covariances.axhline(0, color="grey", lw=0.5)
drifts.set(xlabel="time", ylabel="invariant's change x 1000")
distributions.set(xlabel="K at T = 1.5", ylabel="P(K)")
capacities.set(xlabel="T", ylabel="heat capacity per atom")
covariances.set(xlabel="T", ylabel="cov(K, U), scaled")
experiment.finish(
    f"{run['step'][-1]} steps each. The paper gives figures for the covariance alone.\n"
    "The heat capacity stands beside that of real argon, as in the paper's picture."
)
