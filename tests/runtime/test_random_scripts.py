"""Random scripts: whatever is done between steps, the run is that of a fresh Context.

The `subject` keeps one Context for the whole script, and is looked at and interrupted. The
`control` makes the same writes and steps, but moves to a fresh Context before each run.
"""

import copy
import gc
import pickle
import signal

import numpy as np
import openmm
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from support.contexts import box, context_for, positions, snapshot, velocities
from support.devices import DOUBLE
from support.schemes import TOY_POSITIONS, assert_same, toy
from support.signals import handled, signalled

import openmm_geomint as g

BUILDS = {
    "default": lambda s: g.MTKIntegrator(s, 250, 20, 0.002),
    "default with_barostat": lambda s: g.with_barostat(
        s, openmm.NoseHooverIntegrator(250, 5, 0.002), g.MTKBarostat(20)
    ),
    "compiled": lambda s: g.MTKIntegrator(s, 250, 60, 0.002, barostat_time=2, barostat_interval=4),
    "odd": lambda s: g.MTKIntegrator(s, 250, 60, 0.002, barostat_time=2, barostat_interval=3),
    "with_barostat": lambda s: g.with_barostat(
        s, openmm.NoseHooverIntegrator(250, 5, 0.002), g.MTKBarostat(60, time=2, interval=4)
    ),
}
EVERYTHING = dict.fromkeys(("positions", "velocities", "parameters", "integratorParameters"), True)


class Run:
    def __init__(self, kind, platform):
        self.kind, self.platform, self.saved = kind, platform, None
        self.system = toy(constrained=True)
        self.open(BUILDS[kind](self.system))
        self.context.setVelocitiesToTemperature(300, 1)

    def open(self, integrator):
        self.integrator, options = integrator, DOUBLE if self.platform == "OpenCL" else {}
        integrator.setConstraintTolerance(1e-12)
        self.context = context_for(
            self.system, integrator, TOY_POSITIONS, None, self.platform, **options
        )

    def move_house(self, integrator=None):
        state, self.system = self.context.getState(**EVERYTHING), copy.deepcopy(self.system)
        # What the script has set has a say in later loads, so a plain new integrator will not do.
        xml = openmm.XmlSerializer.serialize(self.integrator)
        self.open(integrator or g.restore_integrator(xml, self.system))
        self.context.setState(state)


def add_force(run):
    force = openmm.CustomBondForce("50*(r - 0.3)^2")
    force.addBond(1, 2)
    force.setUsesPeriodicBoundaryConditions(True)
    assert run.system.addForce(force) == run.system.getNumForces() - 1
    run.context.reinitialize(preserveState=True)


def remove_force(run):
    if run.system.getNumForces() > 2:
        run.system.removeForce(run.system.getNumForces() - 1)
        run.context.reinitialize(preserveState=True)


def change_bond(run):
    bonds = run.system.getForce(1)
    bonds.setBondParameters(1, 2, 3, 0.2, 1.1 * bonds.getBondParameters(1)[3])
    bonds.updateParametersInContext(run.context)


def save(run):
    run.saved = run.context.createCheckpoint(), run.context.getState(**EVERYTHING)


WRITES = {
    "positions": lambda r: r.context.setPositions(positions(r.context) + np.eye(3)[0] * 0.4),
    "velocities": lambda r: openmm.Context.setVelocities(r.context, -velocities(r.context)),
    "box": lambda r: openmm.Context.setPeriodicBoxVectors(r.context, *1.02 * box(r.context)),
    "parameter": lambda r: r.context.setParameter("height", 5 + r.context.getParameter("height")),
    "temperature": lambda r: r.integrator.setTemperature(1.05 * r.integrator.getTemperature()),
    "ramp": lambda r: r.integrator.ramp(0.03, pressure=90),
    "bond": change_bond,
    "add a force": add_force,
    "remove a force": remove_force,
    "save": save,
    "load checkpoint": lambda r: r.saved and r.context.loadCheckpoint(r.saved[0]),
    "load state": lambda r: r.saved and r.context.setState(r.saved[1]),
}
LOOKS = {
    "energy": lambda r: r.context.getState(energy=True, forces=True),
    "one group": lambda r: r.context.getState(forces=True, groups={1}),
    "pressure": lambda r: g.compute_pressure(r.context),
    "checkpoint": lambda r: r.context.loadCheckpoint(r.context.createCheckpoint()),
    "reinitialize": lambda r: r.context.reinitialize(preserveState=True),
    "delete": lambda r: (r.move_house(pickle.loads(pickle.dumps(r.integrator))), gc.collect(0)),
    "stock context": lambda r: context_for(r.system, openmm.VerletIntegrator(1), TOY_POSITIONS),
}
# Steps, and the line of the package before which a signal arrives.
STEPS = st.tuples(st.integers(0, 11) | st.integers(20, 30), st.integers(0, 600))
TURNS = st.tuples(st.lists(st.sampled_from([*WRITES, *LOOKS]), max_size=4), STEPS)


def play(script, kind, platform):
    subject, control = Run(kind, platform), Run(kind, "Reference")
    for actions, (steps, line) in script:
        for action in actions:
            for run in (subject, control) if action in WRITES else (subject,):
                (WRITES | LOOKS)[action](run)
        control.move_house()
        control.integrator.step(steps)
        with handled(signal.SIGTERM, lambda: LOOKS["checkpoint"](subject)):
            signalled(lambda steps=steps: subject.integrator.step(steps), line)
        # OpenCL rounds the forces' parameters to single precision.
        tolerance = 1e-8 if platform == "Reference" else 1e-4
        assert_same(snapshot(subject.context), snapshot(control.context), tolerance)
        assert subject.system.getNumForces() == control.system.getNumForces()


def seeded(examples):
    checks = list(HealthCheck)
    return settings(
        max_examples=examples,
        derandomize=True,
        deadline=None,
        suppress_health_check=checks,
        phases=[Phase.generate],
    )


@pytest.mark.extended
@pytest.mark.parametrize("kind", BUILDS)
@seeded(12)
@given(script=st.lists(TURNS, min_size=4, max_size=10))
def test_on_reference(kind, backend, script):
    play(script, kind, "Reference")


@pytest.mark.extended
@pytest.mark.parametrize("kind", ["default", "with_barostat"])
@seeded(2)
@given(script=st.lists(TURNS, min_size=6, max_size=8))
def test_on_opencl(kind, script):
    play(script, kind, "OpenCL")
