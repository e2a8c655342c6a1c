"""A job that may be killed at any moment, and that goes on where it stopped when it is run again.

    python examples/resumable_job.py [STEPS]

It writes its files into the working directory, and each of them gets every frame exactly once.
"""

import os
import signal
import sys

from openmm import Platform, app

from openmm_geomint import MTKIntegrator, models
from openmm_geomint.reporters import LogReporter, VelocityReporter, rewind

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
model = models.lennard_jones_fluid()
integrator = MTKIntegrator(model.system, 170, 500, 0.004)
platform = Platform.getPlatformByName("CPU")
simulation = app.Simulation(model.topology, model.system, integrator, platform)

if os.path.exists("run.chk"):
    simulation.loadCheckpoint("run.chk")
else:
    simulation.context.setPositions(model.positions)
    simulation.context.setVelocitiesToTemperature(170, 1)

log, velocities, dcd, xtc = rewind(simulation, "run.csv", "velocities.dcd", "run.dcd", "run.xtc")
simulation.reporters += [
    LogReporter("run.csv", 20, append=log),
    VelocityReporter("velocities.dcd", 20, append=velocities),
    app.DCDReporter("run.dcd", 40, append=dcd),
    app.XTCReporter("run.xtc", 40, append=xtc),
]

# A queue sends SIGTERM some time before SIGKILL, so the present stretch can still be saved.
warnings = []
signal.signal(signal.SIGTERM, lambda *_: warnings.append("time is up"))
while simulation.currentStep < steps and not warnings:
    simulation.step(min(100, steps - simulation.currentStep))
    simulation.saveCheckpoint("run.chk")
print(f"Stopped at step {simulation.currentStep} of {steps}.")
