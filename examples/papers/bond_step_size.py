"""Bond et al. (1999), figures 3 and 4: the energy error against the step, at large and small Q."""

import bond
from experiment import Experiment

experiment = Experiment(__file__, __doc__)
# At Q = 0.1 the bath turns by 0.8 radians in a step of 0.004: too far for an order from two steps.
TIMESTEPS = [0.001, 0.002] if experiment.quick else [0.002, 0.004, 0.006, 0.008, 0.01, 0.014, 0.02]
DURATION, STARTS = 0.16 if experiment.quick else 10, max(2, experiment.length(3, 2))
SAMPLES = 16 if experiment.quick else 100
TEMPERATURES = [6.0] if experiment.quick else [1.5, 6.0]


def simulate(method, temperature, mass):
    states = bond.equilibrated(temperature, STARTS, 400 if experiment.quick else 10_000)
    return bond.scan(method, states, temperature, mass, TIMESTEPS, DURATION, DURATION / SAMPLES)


panels = experiment.figure(2, len(TEMPERATURES), sharex=True, sharey=True, squeeze=False)
for column, temperature in enumerate(TEMPERATURES):
    # Verlet has no Q.
    verlet = experiment.series(f"Verlet-{temperature}", simulate, "Verlet", temperature, 1)
    for row, mass in enumerate([10, 0.1]):
        axes, title = panels[row, column], f"T = {temperature}, Q = {mass}"
        axes.set(title=title)
        for method in bond.METHODS:
            file = f"{method}-{temperature}-{mass}".replace(" ", "-")
            arguments = method, temperature, mass
            run = verlet if method == "Verlet" else experiment.series(file, simulate, *arguments)
            name = f"{title}, {method}"
            bond.report_scan(experiment, axes, name, method, TIMESTEPS, run["largest"])

experiment.finish(
    f"{STARTS} starts of {DURATION} time units, at steps of {', '.join(map(str, TIMESTEPS))}.\n"
    "The paper gives only pictures; theory is second order, fitted to the shortest steps."
)
