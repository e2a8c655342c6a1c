"""Small state points, and ways to run them."""

import threading
from concurrent.futures import Executor, Future

import numpy as np
import openmm

from openmm_geomint.sweep import StatePoint, run_state_points
from openmm_geomint.sweep.worker import run_job
from support.systems import periodic_system

START = np.array([[0.1, 0, 0], [0, 0.2, 0], [0, 0, 0.3], [0.1, 0.1, 0.1]])


class Inline(Executor):
    """Does a worker's job in this process, which saves starting Python for each point."""

    def __init__(self):
        self.names = []

    def submit(self, _, job):
        self.names.append(job.name)
        run_job(job, threading.Event())
        future = Future()
        future.set_result(None)
        return future


def wells(stiffness=100.0):
    """Four particles in a harmonic well (group 1), in a box."""
    system = periodic_system([10, 12, 14, 16], 2.0)
    force = openmm.CustomExternalForce("k*(x^2 + y^2 + z^2)/2")
    force.addGlobalParameter("k", stiffness)
    force.setForceGroup(1)
    for index in range(4):
        force.addParticle(index)
    system.addForce(force)
    return system


def langevin(name=None, temperature=300, system=None, start=START, **options):
    integrator = openmm.LangevinMiddleIntegrator(temperature, 5, 0.02)
    return StatePoint(system or wells(), integrator, start, name=name, **options)


def run(points, directory, **options):
    defaults = {"steps": 50, "interval": 10, "platform": "Reference", "seed": 1, "progress": False}
    return run_state_points(points, directory, **{"executor": Inline(), **defaults, **options})


def assert_identical(first, second):
    assert first.samples.keys() == second.samples.keys()
    for name, values in first.samples.items():
        np.testing.assert_array_equal(values._value, second.samples[name]._value, name)
    ends = (result.state.getPositions(asNumpy=True)._value for result in (first, second))
    np.testing.assert_array_equal(*ends)
