"""Composing, compiling and printing schemes."""

import copy
import functools
import re

import numpy as np
import pytest
from support.contexts import conserved, context_for, positions, velocities, volume
from support.schemes import PAPER, RESPA, TOY_POSITIONS, assert_same, every_scheme, toy, whole_state

from openmm_geomint import (
    Drift,
    Flow,
    GeometricIntegrator,
    Kick,
    MTKBarostat,
    MTKIntegrator,
    NoseHooverChain,
    NoseHooverChainIntegrator,
    Repeat,
    SchemeIntegrator,
    SuzukiYoshida,
    Trotter,
    Variable,
    compile_scheme,
    models,
)
from openmm_geomint.compiler.passes.unrolling import _program_paths
from openmm_geomint.extending import check_contract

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
    program = compile_scheme(toy(), Trotter(Kick(0), Repeat(Trotter(Kick(1), Drift()), 4)))
    outer, inner = "kick by group 0(dt/2)", "kick by group 1(dt/8)"
    text = " ".join(str(program).split())
    assert f"1 step: {outer} [{inner} drift(dt/4) {inner}]^4 {outer}" in text
    assert "force evaluations 5 (0: 1, 1: 4)" in text
    assert "repeat 4:" in program.listing()
    assert "x[:] = x + 0.25*dt*v" in program.listing()


def test_the_main_job_prints_as_its_paper_writes_it():
    text = " ".join(str(mtk(toy(constrained=True)).program).split())
    plain = "12 steps: kick(dt/2) drift(dt) kick(dt/2)"
    bath = "1 step: kick(dt/2) drift(dt/2) NoseHooverChain(25 dt) drift(dt/2) kick(dt/2)"
    centre = "speed limit(50 dt) piston chain(50 dt)"
    move = f"strain(25 dt) piston kick(25 dt) {centre} piston kick(25 dt) strain(25 dt)"
    assert f"{plain} {bath} {plain} between steps: {move} {plain} {bath} {plain}" in text


def nested(depth, wrap):
    return functools.reduce(lambda scheme, _: wrap(scheme), range(depth), VERLET)


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (lambda: nested(30, lambda s: Repeat(s, 2)), "1000000 statements"),
        (lambda: nested(16, lambda s: Repeat(s, 2)), "14 loops"),
        (lambda: nested(5000, lambda s: Repeat(s, 1)), "100 levels deep"),
        (lambda: nested(60, lambda s: Trotter(s, s)), "50000 parts"),
        (lambda: Flow({"v": "(" * 5000 + "v" + ")" * 5000}), "200 operations deep"),
        (lambda: Flow({"v": "+".join("v" * 3000)}), "200 operations deep"),
        (
            lambda: Flow({"v": "a0" + "".join(f"; a{k} = a{k + 1}*a{k + 1}" for k in range(60))}),
            "100000 characters",
        ),
    ],
)
def test_what_is_far_too_large_is_refused_with_its_limit(make, limit):
    with pytest.raises(ValueError, match=limit):
        SchemeIntegrator(toy(), make(), 0.001)


def test_a_splitting_of_ones_own_runs_under_a_barostat():
    """Position Verlet around a chain, against its conserved energy and its XML copy."""
    own = Trotter(Drift(), Kick(), NoseHooverChain(250))
    integrator = SchemeIntegrator(system := toy(), own, 0.001, barostat=MTKBarostat(60, interval=4))
    context = context_for(system, integrator, TOY_POSITIONS, 400)
    before = conserved(integrator)
    integrator.step(100)
    assert abs(volume(context) / 1.5**3 - 1) > 0.01
    assert conserved(integrator) == pytest.approx(before, abs=5e-3)
    assert copy.copy(integrator).get_variable("p_xi1") == integrator.get_variable("p_xi1") != 0
    assert check_contract(
        lambda system: SchemeIntegrator(system, own, 0.002, barostat=MTKBarostat(60, interval=4))
    )


def test_repetition_stays_a_loop():
    few, many = (SchemeIntegrator(toy(), Repeat(VERLET, n), 0.001) for n in (2, 5000))
    assert few.getNumComputations() == many.getNumComputations()


@pytest.mark.parametrize("options", [{}, PAPER], ids=str)
def test_many_respa_levels_leave_openmm_few_loops_to_analyse(options):
    system, levels = toy(), [(group, 2**group) for group in range(6)]
    integrator = mtk(system, respa=levels, **options)
    assert _program_paths(integrator.program.segments) <= 50
    context = context_for(system, integrator, TOY_POSITIONS, 250)
    # The empty inner levels only cut the drift, and so the thermostat in it, finer.
    plain = mtk(system, respa=RESPA, thermostat_interval=1, **options)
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
@pytest.mark.usefixtures("silenced")
def test_built_in_schemes_do_not_depend_on_the_optimiser(scheme, monkeypatch):
    if scheme.barostatted:
        # A move that makes a step's kick is another splitting, which test_strided_move checks.
        monkeypatch.setattr("openmm_geomint.compiler.passes.joining.Joints.kick", lambda *_: False)
    integrator, context = scheme.start()
    assert len(str(integrator.program).splitlines()) <= 40
    assert not re.search(r"# ;|; ;|;$|sqrt\(kT/\(?kT", integrator.program.listing(), re.M)
    recipe, system = integrator._runtime.compiled.recipe, toy()
    spelled = SchemeIntegrator(
        system, recipe.scheme, 0.004, dimensions=recipe.dimensions, optimise=False
    )
    spelled_context = context_for(system, spelled, TOY_POSITIONS, 400)
    integrator.step(55)
    spelled.step(55)
    assert_same(whole_state(integrator, context), whole_state(spelled, spelled_context))


def mtk(system, **options):
    return MTKIntegrator(system, 250, 60, 0.002, **options)
