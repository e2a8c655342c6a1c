"""What the correction for a plain cutoff costs a Lennard-Jones fluid, in CPU time."""

import time
from unittest import mock

import numpy as np
import openmm

import openmm_geomint as g
from benchmarks.systems import context_on
from benchmarks.timing import heading, row, spread

SIZES = (864, 4000)
STEPS = 450


def run_of(atoms, platform, interval):
    model = g.models.lennard_jones_fluid(atoms, cutoff=2.5)
    for force in model.system.getForces():
        if isinstance(force, openmm.NonbondedForce):
            force.setUseSwitchingFunction(False)
    integrator = g.MTKIntegrator(model.system, 170, 500, 0.008, barostat_interval=interval)
    context = context_on(platform, model.system, integrator)
    context.setPositions(model.positions)
    context.setVelocitiesToTemperature(170, 1)
    integrator.step(2 * STEPS)
    return context


def seconds(context):
    start = time.process_time()
    context.getIntegrator().step(STEPS)
    return time.process_time() - start


def main(options):
    heading("Atoms", "barostat_interval", "Time of a step, over that with no correction")
    for atoms in options.atoms or SIZES:
        for interval in (90, 50, 10):
            runs = [run_of(atoms, options.platform, interval)]
            with mock.patch("openmm_geomint.box.correction.needed_shifts", return_value=[]):
                runs.append(run_of(atoms, options.platform, interval))
            times = np.array([list(map(seconds, runs)) for _ in range(options.rounds or 5)])
            row(atoms, interval, spread(times[:, 0] / times[:, 1]))
