"""Sergi and Ferrario (2001), figures 1 to 3: an oscillator under Nose-Hoover, a chain and NHP.

The paper gives neither the masses nor the start, and of tau only that it is above 0.5.
"""

import numpy as np
from experiment import Experiment, record

from openmm_geomint import NoseHooverChainIntegrator, NoseHooverPowerIntegrator, analysis, models

PAPER_STEP, TIMESTEP = 0.0025, 0.02
# Each thermostat's mass and tau. NHP with tau = 0 is Nose-Hoover.
CASES = {"Nose-Hoover": (1, 0), "chain": (1, None), "NHP, M = 1": (1, 1), "NHP, M = 0.1": (0.1, 1)}
SECTORS, RADII = np.linspace(-np.pi, np.pi, 13), np.linspace(0, 4, 21)

experiment = Experiment(__file__, __doc__)


def simulate(name, timestep, steps, every):
    """In this model, OpenMM's units are the reduced ones."""
    model, (mass, tau) = models.harmonic_oscillator(), CASES[name]
    arguments = model.system, model.temperature, timestep
    if tau is None:
        integrator = NoseHooverChainIntegrator(
            *arguments, thermostat_masses=[mass, mass], thermostat_position="ends", dimensions=1
        )
    else:
        integrator = NoseHooverPowerIntegrator(
            *arguments, thermostat_mass=mass, power_time=tau, order=4, dimensions=1
        )
    context = model.create_context(integrator)
    context.setVelocities([(0.5, 0, 0)])  # at q = 1
    integrator.set_variable("p_eta1", 0.3 * mass)

    def observe():
        state = context.getState(positions=True, velocities=True)
        return {
            "q": state.getPositions()[0].x,
            "p": state.getVelocities()[0].x,
            "conserved": integrator.conserved_energy() / model.units.energy,
        }

    return record(integrator, observe, steps, every, f"{name}, dt = {timestep}")


portraits, profiles = experiment.figure(2, 4, height=2.3, sharex="row", sharey="row")
for index, name in enumerate(CASES):
    steps = experiment.length(1_200_000, 5000)
    run = experiment.series(f"portrait-{index}", simulate, name, TIMESTEP, steps, 50)
    steps = experiment.length(20_000, 500)
    fine = experiment.series(f"energy-{index}", simulate, name, PAPER_STEP, steps, 50)
    q, p, energy = run["q"], run["p"], fine["conserved"]
    for power, canonical in (2, 1), (4, 3):
        experiment.row(f"{name}: <q^{power}>", analysis.mean(q**power), theory=canonical)
        experiment.row(f"{name}: <p^{power}>", analysis.mean(p**power), theory=canonical)
    error = float(f"{np.std(energy) / energy[0]:.2g}")
    experiment.row(f"{name}: relative deviation of H", error, 1e-9 if "NHP" in name else "")

    # Equation 36: the share of each ring, in each sector of 30 degrees.
    shares = 12 * np.histogram2d(np.hypot(q, p), np.arctan2(p, q), [RADII, SECTORS])[0] / len(q)
    centres = (RADII[1:] + RADII[:-1]) / 2
    portraits[index].plot(q[:10_000], p[:10_000], "k,")
    portraits[index].set(title=name, xlabel="q", xlim=(-4, 4), ylim=(-4, 4))
    profiles[index].plot(centres, shares, color="C0", lw=0.4)
    profiles[index].plot(centres, -np.diff(np.exp(-(RADII**2) / 2)), "k")
    profiles[index].plot(centres, shares.mean(axis=1), "o", color="C1", ms=3)
    profiles[index].set(xlabel="r")

portraits[0].set(ylabel="p")
profiles[0].set(ylabel="share of each ring")
experiment.finish(
    f"Moments over {run['step'][-1]} steps of {TIMESTEP}, and H over {fine['step'][-1]} of "
    f"{PAPER_STEP}.\nThe paper gives only pictures of the distributions; theory is canonical."
)
