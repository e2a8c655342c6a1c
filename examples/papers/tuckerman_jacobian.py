"""Tuckerman et al. (2006), table 3: the Jacobian of one step in the cosine potential.

The determinant of the 12 by 12 matrix of central differences should be exp(-change in ln sqrt g).
"""

import numpy as np
from experiment import Experiment
from tqdm import tqdm

from openmm_geomint import MTKIntegrator, models

# The paper's difference between the two determinants, for each time step.
PUBLISHED = {0.01: 5.6e-6, 0.03: 3.2e-6, 0.05: 5.0e-6, 0.07: 3.0e-7, 0.09: 5.0e-7, 0.1: 1.5e-6}
BATHS = ["p_eps", "p_eta1", "p_eta2", "p_xi1", "p_xi2", "eta1", "eta2", "xi1", "xi2"]
# q, p, V and the baths. The paper does not give its start.
START = np.array([0.3, 1, 2, 1, 0.5, 0.5, 0.5, 0.5, 0, 0, 0, 0])
DISPLACEMENT = 1e-6

experiment = Experiment(__file__, __doc__)


def determinants(timestep):
    """The numerical and the analytical one. In this model, OpenMM's units are the reduced ones."""
    model = models.cosine_potential()
    units = model.units
    integrator = MTKIntegrator(
        model.system,
        model.temperature,
        1 * units.pressure,
        timestep,
        barostat_mass=18,
        thermostat_masses=[1, 1],
        barostat_chain_masses=[1, 1],
        chain_stages=1,
        barostat_interval=1,
        thermostat_position="ends",
        dimensions=1,
    )
    context = model.create_context(integrator)

    def advance(point):
        q, p, volume, *baths = point
        context.setPeriodicBoxVectors(*np.diag([volume, 1, 1]))
        context.setPositions([(q, 0, 0)])
        context.setVelocities([(p, 0, 0)])
        for name, value in zip(BATHS, baths, strict=True):
            integrator.set_variable(name, value)
        integrator.step(1)
        state = context.getState(positions=True, velocities=True)
        q, p = state.getPositions()[0].x, state.getVelocities()[0].x
        volume = state.getPeriodicBoxVolume() / units.volume
        return np.array([q, p, volume, *map(integrator.get_variable, BATHS)])

    shifts = DISPLACEMENT * np.eye(len(START))
    jacobian = [(advance(START + h) - advance(START - h)) / (2 * DISPLACEMENT) for h in shifts]
    advance(START)  # at which ln sqrt g is zero
    return np.linalg.det(jacobian), np.exp(-integrator.log_metric())


steps = list(PUBLISHED)
numerical, analytical = np.transpose([determinants(step) for step in tqdm(steps, "Jacobians")])
differences = abs(numerical - analytical)
for step, found, exact, difference in zip(steps, numerical, analytical, differences, strict=True):
    experiment.row(f"dt = {step}: det J", found, theory=f"{exact:.7f}")
    experiment.row(f"dt = {step}: difference", difference, PUBLISHED[step], 0)

left, right = experiment.figure(1, 2)
left.plot(steps, analytical, label="A.19")
left.plot(steps, numerical, "o", label="central differences")
left.set(xlabel="time step", ylabel="det J")
right.semilogy(steps, differences, "o-", label="ours")
right.semilogy(steps, list(PUBLISHED.values()), "s-", label="table 3")
right.set(xlabel="time step", ylabel="difference")
experiment.finish("The paper gives no start, so only its differences can be compared with ours.")
