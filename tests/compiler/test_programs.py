"""Composing, compiling and printing schemes, and what they cost."""

import numpy as np
import openmm
import pytest
from support.contexts import context_for, positions, velocities
from support.schemes import PAPER, RESPA, TOY_POSITIONS, assert_same, every_scheme, toy, whole_state

from openmm_geomint import (
    Drift,
    Flow,
    GeometricIntegrator,
    Kick,
    MTKIntegrator,
    NoseHooverChainIntegrator,
    Repeat,
    SchemeIntegrator,
    SuzukiYoshida,
    Trotter,
    Variable,
    VelocityVerletIntegrator,
    compile_scheme,
    models,
)
from openmm_geomint.compiler.unrolling import _program_paths

VERLET = Trotter(Kick(), Drift())


@pytest.mark.parametrize(("stages", "order"), [(1, 2), (3, 4), (5, 4), (7, 6)])
def test_suzuki_yoshida_has_its_order(stages, order):
    model, errors = models.harmonic_oscillator(), []
    for steps in (10, 20):
        integrator = SchemeIntegrator(model.system, SuzukiYoshida(VERLET, stages), 2 / steps)
        context = context_for(model.system, integrator, model.positions)
        integrator.step(steps)
        found = positions(context)[0, 0], velocities(context)[0, 0]
        errors.append(np.hypot(found[0] - np.cos(2), found[1] + np.sin(2)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.05)


def test_a_program_prints_with_its_costs():
    text = str(compile_scheme(toy(), Trotter(Kick(0), Repeat(Trotter(Kick(1), Drift()), 4))))
    assert "repeat 4:" in text
    assert "x[:] = x + 0.25*dt*v" in text
    assert "force evaluations      6 (0: 1, 1: 5)" in text


def test_repetition_stays_a_loop():
    few, many = (SchemeIntegrator(toy(), Repeat(VERLET, n), 0.001) for n in (2, 5000))
    assert few.getNumComputations() == many.getNumComputations()


@pytest.mark.parametrize("options", [{}, PAPER], ids=str)
def test_many_respa_levels_leave_openmm_few_loops_to_analyse(options):
    system, levels = toy(), [(group, 2**group) for group in range(6)]
    integrator = mtk(system, respa=levels, **options)
    assert _program_paths(integrator.program._segments) <= 50
    context = context_for(system, integrator, TOY_POSITIONS, 250)
    # The empty inner levels only cut the drift, and so the thermostat in it, finer.
    plain = mtk(system, respa=RESPA, **options)
    plain_context = context_for(system, plain, TOY_POSITIONS, 250)
    integrator.step(20)
    plain.step(20)
    assert_same(positions(context), positions(plain_context), 1e-6)


def test_a_users_flow_is_a_thermostat_of_the_general_class():
    """Plain Nose-Hoover, written out, against the built-in chain of one link."""
    variables = [
        Variable("kT", 0.00831446261815324 * 250),
        Variable("zeta", odd=True, energy="zeta^2/(2*0.3)"),
        Variable("s", energy="dof*kT*s", log_metric="dof*s"),
    ]
    force = Flow({"zeta": "zeta + t*(sum(m*v^2) - dof*kT)"}, variables)
    friction = Flow({"v": "v*exp(-t*zeta/0.3)", "s": "s + t*zeta/0.3"})
    system = toy()
    mine = GeometricIntegrator(system, 0.004, thermostat=Trotter(force, friction))
    built_in = NoseHooverChainIntegrator(
        system, 250, 0.004, thermostat_masses=[0.3], chain_stages=1
    )
    contexts = [context_for(system, i, TOY_POSITIONS, 400) for i in (mine, built_in)]
    mine.step(50)
    built_in.step(50)
    assert_same(*map(positions, contexts))
    assert_same(mine.conserved_energy()._value, built_in.conserved_energy()._value)


@every_scheme
def test_built_in_schemes_do_not_depend_on_the_optimiser(scheme):
    integrator, context = scheme.start()
    recipe, system = integrator._runtime.recipe, toy()
    spelled = SchemeIntegrator(
        system, recipe.scheme, 0.004, dimensions=recipe.dimensions, optimise=False
    )
    spelled_context = context_for(system, spelled, TOY_POSITIONS, 400)
    integrator.step(25)
    spelled.step(25)
    assert_same(whole_state(integrator, context), whole_state(spelled, spelled_context))


def mtk(system, **options):
    return MTKIntegrator(system, 250, 60, 0.002, **options)


# Force evaluations, per-DOF passes, host synchronisations and trips to Python, per step.
COSTS = {
    "verlet": (lambda s: VelocityVerletIntegrator(s, 0.002), (1, 3, 0, 0)),
    "chain": (lambda s: NoseHooverChainIntegrator(s, 250, 0.002, chain_length=9), (1, 4, 1, 0)),
    "mtk": (mtk, (1 + 3 / 20, 4, 1 + 1 / 20, 1 / 20)),
}


@pytest.mark.parametrize("name", COSTS)
def test_costs(name):
    build, expected = COSTS[name]
    costs = build(toy()).program.costs
    found = costs.force_evaluations, costs.per_dof_passes, costs.host_synchronisations
    assert (*found, costs.python_trips) == pytest.approx(expected)


def test_an_inner_level_of_bonds_never_returns_to_python():
    few, many = (mtk(toy(), respa=[(0, 1), (1, n)], **PAPER).program.costs for n in (2, 50))
    assert few.python_trips == many.python_trips
    assert many.evaluations_by_group["0"] == 3


@pytest.mark.skipif(not hasattr(openmm, "PythonForce"), reason="needs OpenMM 8.5")
@pytest.mark.parametrize(
    "options",
    [{}, {"barostat_interval": 5}, PAPER, {"respa": RESPA}, {"respa": RESPA, **PAPER}],
    ids=str,
)
def test_the_printed_evaluations_are_those_that_openmm_makes(options):
    calls = []

    def count(state):
        calls.append(1)
        return 0, np.zeros((4, 3))

    system = toy()
    system.addForce(openmm.PythonForce(count))
    integrator = mtk(system, **options)
    context = context_for(system, integrator, TOY_POSITIONS, 250)
    # Past the ages at which the piston's mass is checked.
    integrator.step(20)
    integrator.set_variable("piston_age", 4097)
    integrator.set_variable("piston_volume", 0)
    totals = []
    for steps in (20, 40):
        context.setPositions(positions(context))
        calls.clear()
        integrator.step(steps)
        totals.append(len(calls))
    by_group = integrator.program.costs.evaluations_by_group
    assert (totals[1] - totals[0]) / 20 == pytest.approx(
        by_group.get("all", 0) + by_group.get("0", 0)
    )
