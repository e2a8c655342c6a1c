"""Tuckerman et al. (2006), section 7.1: 256 Lennard-Jones atoms at T = 1.4 and P = 1.279.

The dispersion is summed over the lattice, and every atom has a chain of its own.
"""

from functools import cache

import numpy as np
from experiment import Experiment, after, histogram, record
from openmm.unit import md_unit_system

from openmm_geomint import MTKIntegrator, VelocityVerletIntegrator, analysis, models

ATOMS, TEMPERATURE, PRESSURE, TIMESTEP = 256, 1.4, 1.279, 0.002
# The paper's mean relative error in the conserved energy, for each (tau_p, tau_b).
PUBLISHED = {(0.2, 0.2): 4.2e-5, (0.2, 2.0): 5.0e-6, (2.0, 0.2): 4.7e-7}
# The paper's mean and deviation, and the equation of state.
AVERAGES = {"density": (0.70, 0.02, 0.6990), "U/N": (-4.63, 0.12, -4.633)}

experiment = Experiment(__file__, __doc__)
EVERY = 4 if experiment.quick else 20
cases = [(0.2, 0.2)] if experiment.quick else list(PUBLISHED)
model = models.lennard_jones_fluid(ATOMS, lattice_sum=True, remove_momentum=False)
units = model.units
target = model.system, model.temperature, PRESSURE * units.pressure
# OpenMM's default grid misses 0.008 of the energy per atom. No atom is charged.
model.system.getForce(0).setLJPMEParameters(1.1 / units.length, 24, 24, 24)
model.system.getForce(0).setPMEParameters(1.1 / units.length, 6, 6, 6)


@cache
def melted():
    """A fluid state, from the cheaper strided barostat."""
    integrator = MTKIntegrator(*target, 0.005 * units.time, coupling="particle", chain_stages=1)
    context = model.create_context(integrator, "CPU")
    record(integrator, dict, 100 if experiment.quick else 4000, 100, "melting")
    return context.getState(positions=True, velocities=True)


def run(integrator, context, steps, label):
    def observe():
        state = context.getState(energy=True)
        return {
            "density": ATOMS * units.volume / state.getPeriodicBoxVolume(),
            "U/N": state.getPotentialEnergy() / units.energy / ATOMS,
            "T": integrator.computeSystemTemperature() / units.temperature,
            "conserved": integrator.conserved_energy() / units.energy,
        }

    return record(integrator, observe, steps, EVERY, label)


def constant_pressure(tau_p, tau_b):
    integrator = MTKIntegrator(
        *target,
        TIMESTEP * units.time,
        thermostat_time=tau_p * units.time,
        barostat_time=tau_b * units.time,
        coupling="particle",
        chain_length=2,
        barostat_interval=1,
        thermostat_position="ends",
    )
    context = model.create_context(integrator, "CPU")
    integrator.start_from(melted())
    # 512 links at rest would cool the fluid for many tau_p, so give them thermal momenta.
    random = np.random.default_rng(1)
    spread = (TEMPERATURE * units.energy * tau_p * units.time).value_in_unit_system(md_unit_system)
    for name, count in ("p_eta1", 3), ("p_eta2", 1):
        momenta = random.normal(0, spread * count**0.5, (ATOMS, 1))
        integrator.set_variable(name, np.repeat(momenta, 3, axis=1))
    return run(integrator, context, experiment.length(25_000, 40), f"tau = {tau_p}, {tau_b}")


def constant_energy():
    integrator = VelocityVerletIntegrator(model.system, TIMESTEP * units.time)
    context = model.create_context(integrator, "CPU")
    integrator.start_from(melted())
    return run(integrator, context, experiment.length(25_000, 40), "Verlet")


def energy_rows(name, energy, paper=""):
    """The paper's measure depends on the arbitrary E0, and on the length of the run."""
    error = np.mean(abs(energy - energy[0])) / abs(energy[0])
    experiment.row(f"{name}: mean |E - E0|/|E0|", float(f"{error:.2g}"), paper)
    experiment.row(f"{name}: E0", round(energy[0]))
    lag = 1 if experiment.quick else 25
    change = analysis.estimate(lambda d: np.mean(d**2) ** 0.5, energy[lag:] - energy[:-lag])
    experiment.row(f"{name}: rms change of E in {lag * EVERY} steps", change)


left, right = experiment.figure(1, 2)
for times in cases:
    name = "tau = {}, {}".format(*times)
    whole = experiment.series("tau-{}-{}".format(*times), constant_pressure, *times)
    kept, energy = after(whole, 0.1), whole["conserved"]
    experiment.row(f"{name}: T", analysis.mean(kept["T"]), TEMPERATURE, TEMPERATURE)
    for key, (mean, deviation, theory) in AVERAGES.items():
        experiment.row(f"{name}: {key}", analysis.mean(kept[key]), mean, theory)
        experiment.row(
            f"{name}: deviation of {key}", analysis.estimate(np.std, kept[key]), deviation
        )
    energy_rows(name, energy, PUBLISHED[times])
    histogram(left, kept["density"], np.linspace(0.63, 0.77, 15), name, "o-")
    right.plot(whole["step"] * TIMESTEP, energy - energy[0], lw=0.5)

verlet = experiment.series("verlet", constant_energy)
energy = verlet["conserved"]
energy_rows("Verlet", energy)
right.plot(verlet["step"] * TIMESTEP, energy - energy[0], "k", lw=0.5, label="Verlet, NVE")
left.set(xlabel="density", ylabel="P(density)")
right.set(xlabel="time", ylabel="E - E0")
experiment.finish(
    f"{whole['step'][-1]} steps each; the paper has 2,000,000. Its +- are taken to be deviations.\n"
    "Theory is the equation of state of Thol et al. (2016)."
)
