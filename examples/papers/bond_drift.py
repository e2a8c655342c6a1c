"""Bond et al. (1999), figure 6: the energy drift at T = 6, with Q = 0.1 and a step of 0.006."""

import bond
import numpy as np
from experiment import Experiment, over_runs
from tqdm import tqdm

from openmm_geomint import analysis

TEMPERATURE, MASS, BLOCKS = 6.0, 0.1, 50

experiment = Experiment(__file__, __doc__, timestep=[0.006, 0.004])
TIMESTEP = experiment.options.timestep
STEPS, EVERY = experiment.length(500_000, 1000), 20 if experiment.quick else 100


def simulate(method):
    (state,) = bond.equilibrated(TEMPERATURE, 1, 400 if experiment.quick else 10_000)
    with tqdm(total=STEPS, desc=method, unit="step", mininterval=1) as progress:
        conditions = TEMPERATURE, MASS, TIMESTEP, STEPS, EVERY, progress
        errors, temperatures = bond.energy_errors(method, state, *conditions)
    return {"error": errors, "T": temperatures}


def trend(errors):
    """The mean rise in 100,000 steps. Its error says how far a random walk would get by chance."""
    size = max(1, len(errors) // BLOCKS)
    means = errors[: len(errors) // size * size].reshape(-1, size).mean(axis=1)
    rise = over_runs(np.diff(means) * 100_000 / (size * EVERY))
    # Neighbouring rises share a block, which makes their mean 1.5 times as variable.
    return analysis.Estimate(rise.value, rise.error * 1.5**0.5)


axes = experiment.figure(1, 1)
for method in bond.METHODS:
    run = experiment.series(method.replace(" ", "-"), simulate, method)
    survived = np.isfinite(run["error"])
    errors, time = run["error"][survived], TIMESTEP * EVERY * (1 + np.flatnonzero(survived))
    experiment.row(f"{method}: steps made", EVERY * len(errors), 500_000)
    experiment.row(f"{method}: T", analysis.mean(run["T"][survived]), theory=TEMPERATURE)
    experiment.row(f"{method}: largest error", float(f"{abs(errors).max():.2g}"))
    experiment.row(f"{method}: trend in 100,000 steps", trend(errors), theory=0)
    axes.plot(time, errors, lw=0.5, label=method)

axes.set(xlabel="time", ylabel="relative error in the energy")
experiment.finish("The paper gives only a picture; in theory the error is zero.")
