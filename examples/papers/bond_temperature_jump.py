"""Bond et al. (1999), figure 5: the energy error after a jump from T = 1.5 to 6, with Q = 0.1."""

import bond
import numpy as np
from experiment import Experiment, over_runs
from tqdm import tqdm

TEMPERATURE, MASS, SHOWN_STEP = 6.0, 0.1, 0.006

experiment = Experiment(__file__, __doc__)
TIMESTEPS = [0.001, 0.002] + (
    [] if experiment.quick else [0.003, 0.004, 0.005, 0.006, 0.007, 0.008]
)
DURATION, STARTS = 0.1 if experiment.quick else 1, max(2, experiment.length(4, 2))


def simulate(method):
    states = bond.equilibrated(1.5, STARTS, 400 if experiment.quick else 10_000)
    steps = round(DURATION / SHOWN_STEP)
    with tqdm(total=STARTS * steps, desc=method, unit="step") as progress:
        conditions = TEMPERATURE, MASS, SHOWN_STEP, steps, 1, progress
        shown = [bond.energy_errors(method, state, *conditions)[0] for state in states]
    scanned = bond.scan(method, states, TEMPERATURE, MASS, TIMESTEPS, DURATION, interval=0)
    return {"shown": shown, **scanned}


left, right = experiment.figure(1, 2)
for method in bond.THERMOSTATS:
    run = experiment.series(method.replace(" ", "-"), simulate, method)
    bond.report_scan(experiment, left, method, method, TIMESTEPS, run["largest"])
    errors = run["shown"]
    lasting = errors[:, errors.shape[1] // 2 :].mean(axis=1)
    survived = np.isfinite(lasting)
    experiment.row(f"{method}: blow-ups at {SHOWN_STEP}", np.sum(~survived))
    if survived.all():
        largest = abs(errors).max(axis=1)
        experiment.row(f"{method}: largest error at {SHOWN_STEP}", over_runs(largest))
        experiment.row(f"{method}: lasting error at {SHOWN_STEP}", over_runs(lasting))
    right.plot(SHOWN_STEP * (1 + np.arange(errors.shape[1])), errors[0], lw=0.6)

right.set(xlabel="time", ylabel=f"relative error at a step of {SHOWN_STEP}", ylim=(-6, 6))
experiment.finish(
    f"{STARTS} starts of {DURATION} time units; the lasting error is the second half's mean.\n"
    "The paper gives only pictures; theory is second order, fitted to the shortest steps."
)
