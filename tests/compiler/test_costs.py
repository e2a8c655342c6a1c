"""What a step pays for on a GPU, as counts, and that the printed counts are the real ones."""

import sys
from collections import Counter
from unittest import mock

import numpy as np
import openmm
import pytest
from support.contexts import context_for, positions
from support.marks import needs_python_force
from support.schemes import PAPER, RESPA, TOY_POSITIONS, main_schemes, toy

import openmm_geomint as g
from openmm_geomint.integrators.trials import take_as_settled


def mtk(system, **options):
    return g.MTKIntegrator(system, 250, 60, 0.002, **options)


def chain(system, **options):
    return g.NoseHooverChainIntegrator(system, 250, 0.002, **options)


# In 100 steps: force evaluations, per-DOF passes, host synchronisations, trips to Python, and
# arrays of one vector a particle moved between host and device.
COSTS = {
    "verlet": (lambda s: g.VelocityVerletIntegrator(s, 0.002), (100, 200, 0, 0, 0)),
    "chain": (lambda s: chain(s, chain_length=9), (100, 220, 20, 0, 0)),
    "chain-every-step": (lambda s: chain(s, thermostat_interval=1), (100, 300, 100, 0, 0)),
    # Two moves, each of nine passes and four waits, and four actions of the thermostat.
    "mtk": (mtk, (102, 222, 12, 2, 0)),
    "langevin-piston": (
        lambda s: g.LangevinPistonIntegrator(s, 250, 60, 0.002),
        (102, 234, 8, 2, 0),
    ),
    "rescaling": (
        lambda s: g.StochasticRescalingIntegrator(s, 250, 0.002, 60),
        (102, 222, 12, 2, 0),
    ),
}


@pytest.mark.parametrize("name", COSTS)
def test_costs(name):
    build, expected = COSTS[name]
    costs = build(toy()).program.costs
    sums = costs.host_synchronisations - costs.python_trips
    arrays = (costs.transferred_bytes - 8 * sums) / (24 * 4)
    found = costs.force_evaluations, costs.per_dof_passes, costs.host_synchronisations
    assert 100 * np.array([*found, costs.python_trips, arrays]) == pytest.approx(expected)


def test_constraints_cost_one_solve_in_a_step_without_the_thermostat():
    """The thermostat's step needs the velocities projected, and a second solve for the drift."""
    costs = chain(toy(constrained=True)).program.costs
    assert 5 * costs.constraint_solves == pytest.approx(4 * 1 + 3)


def settled(integrator, system, start=TOY_POSITIONS):
    """Past the ages at which the piston's mass is checked."""
    context = context_for(system, integrator, start, 250)
    integrator.step(20)
    if hasattr(integrator, "getPressure"):
        take_as_settled(integrator)
        integrator.set_variable("piston_volume", 2)
    return context


@pytest.mark.parametrize("backend", ["device"], indirect=True)
@pytest.mark.parametrize(
    "options",
    [{}, {"respa": RESPA}, {"cell": "flexible", "scaling": "atoms"}, {"barostat_interval": 5}],
    ids=str,
)
def test_a_move_on_the_device_fetches_and_sends_no_atoms(options, backend):
    system, calls = toy(), Counter()
    integrator = mtk(system, **options)
    context = settled(integrator, system)

    def counted(owner, name, weigh):
        original = getattr(owner, name)

        def call(*arguments, **keywords):
            calls.update(weigh(keywords))
            return original(*arguments, **keywords)

        return mock.patch.object(owner, name, call)

    def fetched(keywords):
        return ["array" for name in ("positions", "velocities", "forces") if keywords.get(name)]

    with (
        counted(openmm.Context, "getState", fetched),
        counted(openmm.Context, "setPositions", lambda _: ["array"]),
        counted(openmm.Context, "setVelocities", lambda _: ["array"]),
        counted(openmm.Context, "createCheckpoint", lambda _: ["array"] * 2),
    ):
        integrator.step(100)
    costs = integrator.program.costs
    assert context.getStepCount() == 120 and integrator.box_backend.name == "device"
    assert calls["array"] == 0
    assert costs.transferred_bytes == pytest.approx(
        8 * (costs.host_synchronisations - costs.python_trips)
    )


def test_python_does_the_same_number_of_things_whatever_the_size():
    def lines_run(atoms):
        model = g.models.flexible_diatomics(atoms)
        integrator = g.MTKIntegrator(model.system, 600, 300, 0.001, barostat_interval=20)
        context, lines = settled(integrator, model.system, model.positions), Counter()

        def trace(frame, event, argument):
            lines[event] += 1
            return trace

        previous = sys.gettrace()
        sys.settrace(trace)
        try:
            integrator.step(20)
        finally:
            sys.settrace(previous)
        assert context.getStepCount() == 40
        return lines["line"]

    lines_run(256)
    assert lines_run(500) == pytest.approx(lines_run(256), abs=100)


def test_an_inner_level_of_bonds_never_returns_to_python():
    few, many = (mtk(toy(), respa=[(0, 1), (1, n)], **PAPER).program.costs for n in (2, 50))
    assert few.python_trips == many.python_trips
    assert many.evaluations_by_group["0"] == 3


@needs_python_force
@main_schemes
def test_the_printed_evaluations_are_those_that_openmm_makes(scheme):
    calls = []

    def count(state):
        calls.append(1)
        return 0, np.zeros((4, 3))

    system = toy()
    system.addForce(openmm.PythonForce(count))
    integrator = scheme.build(system, 0.0005)
    context = settled(integrator, system)
    totals = []
    for steps in (300, 600):
        context.setPositions(positions(context))
        calls.clear()
        integrator.step(steps)
        totals.append(len(calls))
    by_group = integrator.program.costs.evaluations_by_group
    assert (totals[1] - totals[0]) / 300 == pytest.approx(
        by_group.get("all", 0) + by_group.get("0", 0)
    )
