"""Tuckerman et al. (2006), tables 1 and 2: 256 flexible diatomics at T = 5 and P = 1.5, by RESPA.

The energy error is measured at the paper's steps, n x 0.0001. The averages are taken at an outer
step of 0.004, which covers more time for the cost. The coupling times follow the outer step.
"""

from functools import cache

import numpy as np
from experiment import Experiment, after, record
from scipy.spatial import KDTree

from openmm_geomint import MTKIntegrator, analysis, compute_pressure, models

ATOMS, PRESSURE, INNER_STEP, LONG_STEP = 512, 1.5, 0.0001, 0.004
# The paper's energy per atom, density and energy error, for each pressure split and n.
PUBLISHED = {
    ("B", 1): (-1.851, 0.569, 2.8e-6),
    ("B", 2): (-1.843, 0.569, 2.9e-6),
    ("B", 4): (-1.853, 0.570, 2.9e-6),
    ("B", 8): (-1.848, 0.570, 3.2e-6),
    ("A", 4): (-1.853, 0.571, 3.1e-6),
    ("C", 4): (-1.851, 0.571, 2.7e-6),
}

experiment = Experiment(__file__, __doc__)
cases = [("C", 4)] if experiment.quick else list(PUBLISHED)
model = models.flexible_diatomics()
units = model.units
target = model.system, model.temperature, PRESSURE * units.pressure
SPLITS = {"A": "A", "B": "B", "C": {1: 1.79 * units.pressure, 0: -0.29 * units.pressure}}


@cache
def melted():
    """A fluid state, from the cheaper strided barostat."""
    integrator = MTKIntegrator(*target, LONG_STEP * units.time, respa=[(0, 1), (1, 2)])
    context = model.create_context(integrator, "CPU")
    record(integrator, dict, 100 if experiment.quick else 4000, 100, "melting")
    return context.getState(positions=True, velocities=True)


def start(split, n, outer_step):
    step = outer_step * units.time
    integrator = MTKIntegrator(
        *target,
        step,
        respa=[(0, 1), (1, n)],
        pressure_split=SPLITS[split],
        thermostat_time=20 * step,
        barostat_time=100 * step,
        chain_length=2,
        barostat_interval=1,
        thermostat_position="ends",
    )
    context = model.create_context(integrator, "CPU")
    integrator.start_from(melted())
    return integrator, context


def unshifted_pair_energy(x, edge):
    i, j = KDTree(x % edge, boxsize=edge).query_pairs(4, output_type="ndarray").T
    separations = (x[i] - x[j])[i // 2 != j // 2]
    r2 = np.sum((separations - edge * np.round(separations / edge)) ** 2, axis=1)
    return 4 * np.sum(r2**-6 - r2**-3)


def averages(split, n):
    integrator, context = start(split, n, LONG_STEP)

    def observe():
        bonds = context.getState(positions=True, forces=True, energy=True, groups={1})
        x = bonds.getPositions(asNumpy=True) / units.length
        forces = bonds.getForces(asNumpy=True) / (units.energy / units.length)
        volume = bonds.getPeriodicBoxVolume() / units.volume
        temperature = integrator.computeSystemTemperature() / units.temperature
        pressure = compute_pressure(context, scaling="atoms") / units.pressure
        # The paper's pressure has no share for a centre of mass that is held still.
        pressure -= (3 * ATOMS - integrator.degrees_of_freedom) * temperature / (3 * volume)
        fast = (integrator.degrees_of_freedom * temperature + np.sum(x * forces)) / (3 * volume)
        unshifted = unshifted_pair_energy(x, volume ** (1 / 3))
        return {
            "T": temperature,
            "P": pressure,
            "P2": pressure - fast,
            "density": ATOMS / volume,
            "U/N": context.getState(energy=True).getPotentialEnergy() / units.energy / ATOMS,
            "unshifted U/N": (unshifted + bonds.getPotentialEnergy() / units.energy) / ATOMS,
        }

    steps, every = experiment.length(5000, 40), 4 if experiment.quick else 20
    return record(integrator, observe, steps, every, f"{split}, n = {n}")


def energy_error(split, n):
    integrator, _context = start(split, n, n * INNER_STEP)

    def observe():
        return {"conserved": integrator.conserved_energy() / units.energy}

    steps = experiment.length(500, 20)
    return record(integrator, observe, steps, 10, f"{split}, n = {n}, energy error")


left, right = experiment.figure(1, 2)
for index, case in enumerate(cases):
    energy, density, error = PUBLISHED[case]
    name = "{}, n = {}".format(*case)
    short = experiment.series("error-{}-{}".format(*case), energy_error, *case)
    run = after(experiment.series("averages-{}-{}".format(*case), averages, *case), 0.1)
    published = {
        "T": 5.0,
        "P": PRESSURE,
        "P2": -0.29,
        "density": density,
        "U/N": "",
        "unshifted U/N": energy,
    }
    found = {key: analysis.mean(run[key]) for key in published}
    for key, value in published.items():
        experiment.row(f"{name}: {key}", found[key], value)
    relative = short["conserved"] / short["conserved"][0] - 1
    experiment.row(f"{name}: mean |E - E0|/|E0|", float(f"{np.mean(abs(relative)):.2g}"), error)

    left.errorbar(name, found["density"].value, found["density"].error, fmt="o")
    left.plot(name, density, "k_", ms=20, label=None if index else "paper")
    right.plot(short["step"], 1e6 * relative, lw=0.7)

left.set(ylabel="density")
left.tick_params("x", labelsize="small")
right.set(xlabel="step", ylabel="(E - E0)/E0, in millionths")
experiment.finish(
    f"Averages over {run['step'][-1]} steps of {LONG_STEP}, and "
    f"errors over {short['step'][-1]} of n x {INNER_STEP}; the paper has 2,000,000.\n"
    "U/N has the pair energy shifted to zero at the cutoff, and P2 is the pairs' pressure."
)
