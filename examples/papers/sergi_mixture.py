"""Sergi and Ferrario (2001), figures 4 and 5: a bias demixes 216 tagged atoms in a plane.

The paper gives no density, temperature, thermostat mass or cutoff.
"""

import numpy as np
from experiment import Experiment, after, record
from fluids import plane_mixture
from scipy.spatial import KDTree

from openmm_geomint import BiasedNoseHooverIntegrator, analysis

ATOMS, DENSITY, TEMPERATURE, TIMESTEP, ALPHA = 216, 0.7, 1.0, 0.0025, 2
EDGE, KINDS = (ATOMS / DENSITY) ** 0.5, np.arange(ATOMS) < ATOMS // 2
# Of an atom's 215 partners, 108 are unlike it.
RANDOM = round(108 / 215, 4)

experiment = Experiment(__file__, __doc__)


def simulate():
    """One run, in which the bias is switched on after the first fifth."""
    model = plane_mixture(DENSITY, TEMPERATURE)
    units = model.units
    integrator = BiasedNoseHooverIntegrator(
        model.system,
        model.temperature,
        TIMESTEP * units.time,
        thermostat_time=0.1 * units.time,
        thermostat_position="ends",
        dimensions=2,
    )
    context = model.create_context(integrator, "CPU")

    def observe():
        state = context.getState(positions=True, energy=True, groups={0})
        return {
            "alpha": context.getParameter("alpha"),
            "x": (state.getPositions(asNumpy=True) / units.length)[:, :2] % EDGE,
            "T": integrator.computeSystemTemperature() / units.temperature,
            "potential": state.getPotentialEnergy() / units.energy,
            "bias": integrator.log_weight() * TEMPERATURE,
            "H": integrator.conserved_energy() / units.energy,
        }

    every = 20 if experiment.quick else 50
    steps = experiment.length(15_000, 400)
    first = record(integrator, observe, steps, every, "no bias")
    context.setParameter("alpha", ALPHA)
    second = record(integrator, observe, 4 * steps, every, "bias")
    return {key: np.concatenate([first[key], second[key]]) for key in first}


def unlike_neighbours(x, kinds=KINDS):
    """Their share among the pairs that are closer than 1.5."""
    i, j = KDTree(x, boxsize=EDGE).query_pairs(1.5, output_type="ndarray").T
    return np.mean(kinds[i] != kinds[j], axis=0)


whole = experiment.series("mixture", simulate)
mixed, biased = ({k: v[whole["alpha"] == alpha] for k, v in whole.items()} for alpha in (0, ALPHA))

(before, later), (energies, conserved) = experiment.figure(2, 2, height=3)
for name, run, axes, share in ("no bias", mixed, before, RANDOM), ("bias", biased, later, ""):
    kept = after(run, 0.5)
    unlike = [unlike_neighbours(x) for x in kept["x"]]
    experiment.row(f"{name}: unlike neighbours", analysis.mean(unlike), theory=share)
    experiment.row(f"{name}: T", analysis.mean(kept["T"]), theory=TEMPERATURE)
    for key in "potential", "bias":
        experiment.row(f"{name}: {key}", analysis.mean(kept[key]))
    experiment.row(f"{name}: range of H", round(np.ptp(run["H"]), 3), theory=0)
    axes.scatter(*run["x"][-1].T, 25, np.where(KINDS, "k", "w"), edgecolors="k", lw=0.5)
    axes.set(title=name, aspect="equal", xlim=(0, EDGE), ylim=(0, EDGE))
experiment.row("bias: its first value", round(biased["bias"][0], 1))
# Without the bias the kinds are only tags, so shuffling them shows what chance alone can do.
shuffles = np.random.default_rng(1).permuted(np.tile(KINDS[:, None], 200), axis=0)
chance = np.mean([unlike_neighbours(x, shuffles) for x in after(mixed, 0.5)["x"]], axis=0)
experiment.row("shuffled tags: deviation of the unlike share", round(chance.std(), 3))

time = biased["step"] * TIMESTEP
for key in "potential", "bias":
    energies.plot(time, biased[key], lw=0.7, label=key)
energies.set(xlabel="time", ylabel="energy")
conserved.plot(time, biased["H"] - biased["H"][0], "k", lw=0.5)
conserved.set(xlabel="time", ylabel="change in H")
experiment.finish(
    f"{mixed['step'][-1]} steps without the bias, then {biased['step'][-1]} with it.\n"
    "Means are over the second halves. The paper gives only pictures; theory is a random mixture."
)
