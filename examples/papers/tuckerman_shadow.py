"""Tuckerman et al. (2006), equation 3.21: velocity Verlet conserves a shadow Hamiltonian."""

import numpy as np
from experiment import Experiment, record

from openmm_geomint import VelocityVerletIntegrator, models

experiment = Experiment(__file__, __doc__)


def simulate(timestep):
    """From q = 1 and p = 0, with m = omega = 1."""
    model = models.harmonic_oscillator()
    integrator = VelocityVerletIntegrator(model.system, timestep * model.units.time, dimensions=1)
    context = model.create_context(integrator)
    context.setVelocities([(0, 0, 0)])

    def observe():
        state = context.getState(positions=True, velocities=True)
        return {"q": state.getPositions()[0].x, "p": state.getVelocities()[0].x}

    return record(integrator, observe, experiment.length(2000, 300), 1, f"dt = {timestep}")


left, right = experiment.figure(1, 2)
for timestep in 0.1, 0.5, 1.1, 1.9:
    run = experiment.series(f"dt-{timestep}", simulate, timestep)
    q, p, time = run["q"], run["p"], run["step"] * timestep
    root = np.sqrt(1 - timestep**2 / 4)
    frequency = np.arccos(1 - timestep**2 / 2) / timestep
    energy = (p**2 + q**2) / 2
    shadow = (p**2 / root + q**2 * root) / 2 * frequency
    phase = np.unwrap(np.arctan2(-p / root, q))

    name = f"dt = {timestep}"
    experiment.row(f"{name}: range of H", np.ptp(energy) / energy[0], theory=timestep**2 / 4)
    experiment.row(f"{name}: range of shadow", np.ptp(shadow) / shadow[0], theory=0)
    experiment.row(f"{name}: frequency", phase[-1] / time[-1], theory=f"{frequency:.7g}")
    (dots,) = left.plot(q[:300], p[:300], ".", markersize=3, label=name)
    early = time < 20
    right.plot(time[early], (energy / energy[0])[early], ".-", color=dots.get_color(), markersize=3)
    right.plot(time[early], (shadow / shadow[0])[early], "k", linewidth=1)

left.set(xlabel="q", ylabel="p", xlim=(-1.1, 2.2), aspect="equal")
right.set(xlabel="time", ylabel="H/H(0); the shadow in black")
experiment.finish("The paper gives the formula and no figures. Ranges are relative to the start.")
