"""For random schemes, the optimised program equals the one that is run as it is spelled."""

import numpy as np
import openmm
import pytest
from hypothesis import HealthCheck, Phase, example, given, reject, settings
from hypothesis import strategies as st
from support.contexts import context_for, snapshot
from support.schemes import TOY_POSITIONS, toy

from openmm_geomint import (
    Drift,
    Flow,
    Kick,
    NoseHooverChain,
    Repeat,
    SchemeIntegrator,
    Sequence,
    Stride,
    SuzukiYoshida,
    Trotter,
    Variable,
)

VARIABLES = [Variable("a", 0.7), Variable("b", -0.4), Variable("w", 0.2, per_dof=True)]
UPDATES = [
    {"v": "v*exp(-t*a)"},
    {"v": "v/(1 + t*b^2)"},
    {"v": "v*exp(-t*w)"},
    {"v": "v + t*sin(x)*b"},
    {"v": "v + t*cross(v, vector(0, a, 1))"},
    {"a": "a + t*(sum(m*v*v)/dof - 2)"},
    {"a": "a + t*sum(abs(v))", "b": "b*exp(-t*a)"},
    {"b": "b + t*sum(v^4)/(1 + sum(v*v))"},
    {"b": "b + t*tanh(sum(v*f1))"},
    {"b": "b + t*sum(w*x)"},
    {"b": "b + t*tanh(energy0/height)"},
    {"w": "w + t*(m*v*v - a)"},
    {"w": "w + t*tanh(f0)", "v": "v - t*w"},
]
MOVES = [{"x": "x*exp(0.1*t*b)"}, {"x": "x + 0.1*t*w"}]
BASICS = [Kick(), Kick(0), Kick(1), Drift(), NoseHooverChain(250, length=1, stages=1)]


def schemes(updates):
    def combine(parts):
        several = st.lists(parts, min_size=2, max_size=4)
        return st.one_of(
            several.map(lambda p: Sequence(*p)),
            several.map(lambda p: Trotter(*p)),
            st.builds(Repeat, parts, st.integers(1, 3)),
            st.builds(SuzukiYoshida, parts, st.just(3)),
        )

    leaves = st.sampled_from(BASICS) | st.sampled_from([Flow(u, VARIABLES) for u in updates])
    parts = st.recursive(leaves, combine, max_leaves=8)
    # Every variable and force is in use, whatever else is drawn.
    whole = st.builds(lambda p, q: Sequence(Flow({}, VARIABLES), p, Kick(), q), parts, parts)
    return whole | st.builds(Stride, whole, parts, st.integers(1, 3))


def end_state(system, start, scheme, optimise):
    integrator = SchemeIntegrator(system, scheme, 0.003, optimise=optimise)
    integrator.setConstraintTolerance(1e-13)
    context = context_for(system, integrator, start, 300)
    integrator.step(5)
    values = [np.ravel(integrator.get_variable(v.name)) for v in integrator.program.variables]
    return np.concatenate([snapshot(context), *values])


def assert_equivalent(system, start, scheme):
    optimised, spelled = (end_state(system, start, scheme, flag) for flag in (True, False))
    assert np.isfinite(spelled).all()
    np.testing.assert_allclose(optimised, spelled, rtol=1e-8, atol=1e-8)


quick = settings(
    max_examples=80,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=list(HealthCheck),
)


@pytest.mark.extended
@quick
@given(schemes(UPDATES + MOVES), st.booleans())
@example(Repeat(Trotter(Flow({"b": "b + t*sum(w*x)"}, VARIABLES), Drift()), 3), False)
def test_free_particles(scheme, remove_momentum):
    assert_equivalent(toy(remove_momentum=remove_momentum), TOY_POSITIONS, scheme)


@quick
@given(schemes(UPDATES))
@example(Trotter(Kick(), Drift(), NoseHooverChain(250)))
def test_with_a_constraint(scheme):
    assert_equivalent(toy(constrained=True), TOY_POSITIONS, scheme)


@pytest.mark.extended
@settings(quick, max_examples=40)
@given(schemes(UPDATES + MOVES))
def test_with_a_virtual_site(scheme):
    system = toy()
    system.setVirtualSite(system.addParticle(0), openmm.TwoParticleAverageSite(2, 3, 1.4, -0.4))
    system.getForce(0).addParticle()
    try:
        assert_equivalent(system, np.vstack([TOY_POSITIONS, [0, 0, 0]]), scheme)
    except ValueError as error:
        if "different places" not in str(error):
            raise
        reject()
