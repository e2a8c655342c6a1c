"""A job that may be killed at any moment, and that goes on where it stopped when it is run again.

    python examples/resumable_job.py [STEPS]

It writes its files into the working directory, and each of them gets every frame exactly once.
"""

import signal
import sys

from openmm import Platform, app

from openmm_geomint import MTKIntegrator, models
from openmm_geomint.reporters import LogReporter, Restart, VelocityReporter

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
model = models.lennard_jones_fluid()
integrator = MTKIntegrator(model.system, 170, 500, 0.004)
platform = Platform.getPlatformByName("CPU")
simulation = app.Simulation(model.topology, model.system, integrator, platform)

restart = Restart("run.restart", 100, files=["run.csv", "velocities.dcd", "run.dcd", "run.xtc"])
resumed = restart.resume(simulation)
if not resumed:
    simulation.context.setPositions(model.positions)
    simulation.context.setVelocitiesToTemperature(170, 1)

simulation.reporters += [
    restart,
    LogReporter("run.csv", 20, append=resumed),
    VelocityReporter("velocities.dcd", 20, append=resumed),
    app.DCDReporter("run.dcd", 40, append=resumed),
    app.XTCReporter("run.xtc", 40, append=resumed),
]


def save_and_stop(*_):
    restart.save(simulation)
    print(f"Stopped at step {simulation.currentStep} of {steps}.")
    sys.exit()


# A queue sends SIGTERM some time before SIGKILL, so the steps since the last checkpoint are kept.
signal.signal(signal.SIGTERM, save_and_stop)
simulation.step(steps - simulation.currentStep)
save_and_stop()
