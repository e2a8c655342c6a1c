"""A potential that gives its own virial is called once in a step, and gives the right run."""

import io
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import openmm
import pytest
from support.contexts import BAR, box, context_for, plain, positions, snapshot
from support.devices import DOUBLE, clone
from support.marks import needs_python_force
from support.schemes import RESPA, TOY_POSITIONS, assert_same, toy
from support.simulations import simulate

import openmm_geomint as g
from openmm_geomint.reporters import LogReporter
from openmm_geomint.verification import verify

pytestmark = needs_python_force
CALLS = []
# Across the boundary, so that the virial is not the sum of r.F.
START = TOY_POSITIONS + np.array([[0, 0, 0]] * 2 + [[0.8, 0, 0]] * 2)


def pairs(state, factor=1, offset=0):
    """The pair potential of `toy`, with its energy in single precision if there is an offset."""
    CALLS.append(1)
    x, h = plain(state.getPositions(True)), plain(state.getPeriodicBoxVectors(True))
    d = x[:, None] - x
    d -= np.round(d @ np.linalg.inv(h)) @ h
    u = np.maximum(0, 1 - np.sum(d * d, axis=2) / 0.25) * (1 - np.eye(len(x)))
    push, energy = (30 * 48 * u**5)[..., None] * d, 15 * np.sum(u**6)
    virial = np.einsum("ija,ijb->ab", d, push) / 2
    return np.float32(energy + offset) if offset else energy, push.sum(axis=1), factor * virial


def learned(**options):
    system = toy(constrained=True)
    system.removeForce(0)
    system.addForce(g.virial_force(partial(pairs, **options)))
    return system


def run(system, steps, platform="Reference", **options):
    integrator = g.MTKIntegrator(system, 250, 60, 0.001, **options)
    integrator.setConstraintTolerance(1e-10)
    context = context_for(
        system, integrator, START, None, platform, **DOUBLE if platform == "OpenCL" else {}
    )
    context.setVelocities(np.sin(np.arange(12)).reshape(4, 3) / 3)
    context.applyVelocityConstraints(1e-10)
    integrator.step(steps)
    return context


GIVEN = {"barostat_time": 1, "barostat_interval": 10}


@pytest.mark.parametrize("options", [{}, {"respa": RESPA}, {"barostat_interval": 3}], ids=str)
def test_float32_and_xml_change_nothing_beside_the_same_potential_as_a_force(options, backend):
    found, expected = (
        run(s, 200, **GIVEN | options) for s in (clone(learned(offset=1e7)), toy(True))
    )
    assert abs(box(found)[0, 0] - 1.5) > 0.01
    # The native run's central difference is off by the square of its step.
    assert_same(snapshot(found), snapshot(expected), 2e-5)


@pytest.mark.extended
@pytest.mark.parametrize("platform", ["Reference", "OpenCL"])
def test_so_in_a_flexible_cell(platform):
    found = run(learned(offset=1e7), 200, platform, cell="flexible", **GIVEN)
    assert_same(snapshot(found), snapshot(run(toy(True), 200, cell="flexible", **GIVEN)), 1e-4)


def test_the_stiffness_comes_from_the_virial_too():
    found, expected = (
        run(s, 26).getIntegrator().get_variable("piston_stiffness")
        for s in (learned(offset=1e7), toy(True))
    )
    assert found == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("cell", ["isotropic", "semi-isotropic", "flexible"])
def test_it_is_called_once_in_a_step_and_for_no_pressure_in_the_log(cell):
    def calls(pressure):
        system = learned()
        simulation = simulate(system, g.MTKIntegrator(system, 250, 60, 0.0002, cell=cell), START)
        simulation.step(450)
        simulation.integrator.set_variable("piston_age", 1001)
        if pressure is not None:
            simulation.reporters.append(LogReporter(io.StringIO(), 450, pressure=pressure))
        CALLS.clear()
        simulation.step(450)
        return len(CALLS)

    assert calls(None) == 450
    assert calls("tensor") == 450


@pytest.mark.parametrize("cls", [g.NoseHooverChainIntegrator, g.MTKIntegrator])
def test_frequent_rows_of_the_log_call_it_no_further(cls):
    def calls(logged):
        system = learned()
        targets = (250, 60) if cls is g.MTKIntegrator else (250,)
        simulation = simulate(system, cls(system, *targets, 0.0002), START)
        if logged:
            simulation.reporters.append(LogReporter(io.StringIO(), 10, pressure="tensor"))
        simulation.step(20)
        CALLS.clear()
        simulation.step(60)
        return len(CALLS)

    assert calls(logged=True) == calls(logged=False)


WEIGHTS = {}


def swelling(state):
    """The energy k/V, whose pressure is k/V^2."""
    energy = WEIGHTS["k"] / plain(state.getPeriodicBoxVolume())
    time.sleep(0.0002)  # A real model lets other threads run, too.
    return energy, np.zeros((4, 3)), energy * np.eye(3)


def gas():
    system = toy()
    for index in reversed(range(system.getNumForces())):
        system.removeForce(index)
    system.addForce(g.virial_force(swelling))
    return system


def test_the_pressure_follows_a_change_of_the_models_weights():
    context = context_for(gas(), openmm.VerletIntegrator(1), START)
    for k in (50, 500):
        WEIGHTS["k"] = k
        assert g.compute_pressure(context)._value * BAR == pytest.approx(k / 1.5**6, rel=1e-6)


def test_two_contexts_in_threads_run_as_they_do_in_turn():
    WEIGHTS["k"] = 20

    def edges(workers):
        system = gas()
        options = {"barostat_interval": 2, "barostat_time": 1}
        runs = [g.MTKIntegrator(system, 300, P, 0.002, **options) for P in (20, 200)]
        contexts = [context_for(system, integrator, START, 300) for integrator in runs]
        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(lambda integrator: integrator.step(40), runs))
        return [box(context)[0, 0] for context in contexts]

    assert edges(2) == pytest.approx(edges(1), rel=1e-9)


@pytest.mark.parametrize("offset", [0, 1e5])
@pytest.mark.parametrize(
    ("factor", "words"),
    [(-1, "sign is wrong"), (1 / 1.5**3, "a stress"), (1 / 96.485, "in eV"), (2, "2.* times")],
)
def test_a_wrong_virial_is_refused_before_the_first_step(factor, words, offset):
    system = learned(factor=factor, offset=offset)
    integrator = g.MTKIntegrator(system, 250, 60, 0.001)
    context = context_for(system, integrator, START, 300)
    for attempt in (lambda: integrator.step(1), lambda: g.compute_pressure(context)):
        with pytest.raises(g.SimulationError, match=f"virial_force.*{words}"):
            attempt()
    assert context.getStepCount() == 0
    assert_same(positions(context), START)


def test_molecular_scaling_gives_the_molecular_pressure():
    contexts = (
        context_for(s, openmm.VerletIntegrator(1), START, 300) for s in (learned(), toy(True))
    )
    found, expected = (g.compute_pressure_tensor(context)._value for context in contexts)
    assert_same(found, expected, 1e-4 * abs(expected).max())


def test_a_virial_of_the_wrong_shape_is_a_clear_error():
    system = toy()
    system.addForce(g.virial_force(lambda state: (0, np.zeros((4, 3)), np.zeros(6))))
    with pytest.raises(openmm.OpenMMException, match=r"3x3 virial.*\(6,\).*Voigt"):
        run(system, 1)


@pytest.mark.parametrize(
    ("factor", "words"),
    [
        (1, ""),
        (-1, "sign is wrong"),
        (1 / 96.485, "in eV"),
        (-1 / 1.5**3, "sign.*stress"),
        (2, "2 times"),
    ],
)
def test_verify_names_a_wrong_sign_or_unit(factor, words):
    context = context_for(learned(factor=factor), openmm.VerletIntegrator(0.001), START)
    check = verify(context, checks="virial").checks["virial"]
    assert check.status == ("fail" if words else "pass")
    assert all(word in check.summary for word in words.split(".*"))


@pytest.mark.extended
def test_the_example_agrees_with_ases_own_stress():
    script = Path(__file__).parents[2] / "examples" / "ase_potential.py"
    output = subprocess.check_output([sys.executable, script, "--steps", "90"], text=True)
    assert float(output.split("differ by")[1].split()[0]) < 0.1
