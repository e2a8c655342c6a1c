"""From a matrix to a running integrator."""

import pickle
import sys

import numpy as np
import openmm
import pytest
from openmm import unit
from support.contexts import K_B, conserved, context_for, plain, positions, potential
from support.matrices import (
    BIAS,
    KT,
    Reference,
    assert_converges,
    first_state,
    flatten,
    load,
    read,
    ring,
    unflatten,
    write,
)
from support.statistics import assert_agrees, estimate, sample
from support.systems import small_water

from openmm_geomint import (
    GeometricIntegrator,
    MTKBarostat,
    NoseHooverChain,
    SchemeIntegrator,
    SuzukiYoshida,
    formalism,
    models,
)
from openmm_geomint.formalism import Equations

PARTICLES = "sum(p^2/(2*m)) + energy"
NEWTON = {("x", "p"): 1}
MASSIVE = Equations(
    ["x", "eta", "p", "u"],
    f"{PARTICLES} + sum(u^2/(2*Q*m) + kT*eta)",
    NEWTON | {("eta", "u"): 1, ("p", "u"): "-p"},
    per_dof=["eta", "u"],
)
# Nose's own s in place of eta, and a bath that also pulls on x and has a sum within a sum.
ELABORATE = Equations(
    ["x", "s", "p", "u", "w"],
    f"{PARTICLES} + u^2/(2*Q) + dof*kT*log(s) + w^2/2",
    NEWTON | {("s", "u"): "s", ("p", "u"): "-p", ("x", "w"): "p*sum(tanh(p^2*sum(p^2/m)/20))/15"},
)
CASES = {
    "chain": (formalism.nose_hoover_chain(3), {"Q1": 3.0, "Q2": 0.7, "Q3": 0.4}),
    "power": (formalism.nose_hoover_power(), {"Q1": 3.0, "power_time": 0.2}),
    "logistic": (formalism.density_dynamics("2*log(cosh(z/2))"), {"sigma": 1.5}),
    "massive": (MASSIVE, {"Q": 0.8}),
    "elaborate": (ELABORATE, {"Q": 3.0}),
}
# The friction has no variable to keep its account.
UNMEASURED = Equations(["x", "p", "u"], f"{PARTICLES} + u^2/2", NEWTON | {("p", "u"): "-p/4"})


def build(name, timestep, dimensions=3, stages=1):
    equations, values = CASES[name]
    scheme = SuzukiYoshida(equations.propagator(ring(), KT / K_B, values), stages)
    return SchemeIntegrator(ring(), scheme, timestep, dimensions=dimensions)


def start(name, dimensions=3):
    return first_state(CASES[name][0], ["eta", "u"] if name == "massive" else [], dimensions)


@pytest.mark.parametrize("dimensions", [3, 2])
@pytest.mark.parametrize("name", CASES)
def test_a_propagator_converges_to_its_equations(name, dimensions):
    state = start(name, dimensions)
    expected = Reference(*CASES[name], dimensions=dimensions).solve(state, 0.6)
    assert_converges(lambda h: build(name, h, dimensions), ring(), state, expected, 2)


def test_it_is_symmetric_so_that_its_order_can_be_raised():
    expected = Reference(*CASES["power"]).solve(start("power"), 0.6)
    assert_converges(lambda h: build("power", h, stages=3), ring(), start("power"), expected, 4)


def assert_jacobian_follows_the_metric(system, integrator, state):
    context = load(system, integrator, state)

    def advance(y):
        write(context, unflatten(y, state))
        before = integrator.log_metric()
        integrator.step(2)
        return flatten(read(context, state)), integrator.log_metric() - before

    y = flatten(state)
    jacobian = [(advance(y + d)[0] - advance(y - d)[0]) / 2e-5 for d in 1e-5 * np.eye(len(y))]
    change = advance(y)[1]
    assert abs(change) > 0.01
    assert np.linalg.slogdet(jacobian)[1] == pytest.approx(-change, abs=1e-7)


@pytest.mark.parametrize("name", CASES)
def test_a_long_step_keeps_the_measure_exactly(name):
    assert_jacobian_follows_the_metric(ring(), build(name, 0.1), start(name))


def test_without_a_measure_it_warns_and_follows_the_contraction():
    with pytest.warns(UserWarning, match="No invariant measure") as caught:
        integrator = SchemeIntegrator(ring(), UNMEASURED.propagator(ring()), 0.1)
    assert caught[0].filename == __file__ or sys.version_info < (3, 12)
    assert_jacobian_follows_the_metric(ring(), integrator, first_state(UNMEASURED))


@pytest.mark.parametrize("name", CASES)
def test_it_carries_the_energy_and_the_odd_variables(name):
    integrator, state = build(name, 0.05), start(name)
    context = load(ring(), integrator, state)
    hamiltonian = Reference(*CASES[name]).function([CASES[name][0].hamiltonian])
    assert conserved(integrator) == pytest.approx(hamiltonian(state)[0], rel=1e-12)
    for _ in range(2):
        before = positions(context)
        integrator.step(10)
        assert np.abs(positions(context) - before).max() > 0.1
        write(context, {"x": positions(context), "p": -read(context, ["p"])["p"]})
        for variable in filter(lambda v: v.odd, integrator.program.variables):
            integrator.set_variable(variable.name, -integrator.get_variable(variable.name))
    assert flatten(read(context, state)) == pytest.approx(flatten(state), abs=1e-10)


def test_a_bias_is_absorbed_by_shifting_eta():
    equations, system = formalism.biased_nose_hoover(), ring(bias=True)
    reference, state = Reference(equations, {"Q1": 3}, bias=True), first_state(equations)
    scheme = equations.propagator(system, KT / K_B, {"Q1": 3})

    def shifted(state):
        context = context_for(system, openmm.VerletIntegrator(1), state["x"])
        return state | {"eta1": state["eta1"] - potential(context, {BIAS}) / (9 * KT)}

    def make(timestep):
        return SchemeIntegrator(system, scheme, timestep)

    assert_converges(make, system, shifted(state), shifted(reference.solve(state, 0.6)), 2)
    assert_jacobian_follows_the_metric(system, make(0.1), state)
    context = load(system, make(0.1), shifted(state))
    energy = reference.function([equations.hamiltonian])(state)[0]
    assert conserved(context.getIntegrator()) == pytest.approx(energy, rel=1e-12)


def test_the_bath_alone_serves_rigid_water_under_respa_and_a_barostat():
    """One link has one splitting, so it must retrace the built-in chain, through a new target."""
    system, _, first = small_water()
    ours = formalism.nose_hoover_chain(1).thermostat(system, 300, {"Q1": "dof*kT*0.05^2"})
    ends = []
    for bath in (ours, NoseHooverChain(300, time=0.05, length=1, stages=1)):
        barostat = MTKBarostat(1, interval=2)
        integrator = GeometricIntegrator(
            system, 0.001, thermostat=bath, barostat=barostat, respa=[(0, 2)]
        )
        context = context_for(system, integrator, first, 300)
        integrator.step(6)
        integrator.setTemperature(350)
        integrator.step(6)
        ends.append([*positions(context).ravel(), conserved(integrator), integrator.log_metric()])
    assert abs(ends[1][-1]) > 0.1
    assert ends[0] == pytest.approx(ends[1], abs=1e-8)


def test_it_costs_one_force_evaluation_and_survives_pickling():
    integrator = build("power", 0.01)
    assert integrator.program.costs.force_evaluations == 1
    assert pickle.loads(pickle.dumps(integrator)).program.listing() == integrator.program.listing()
    assert plain(integrator.getTemperature()) == pytest.approx(KT / K_B)


def test_values_take_units_and_a_systems_parameter_needs_none():
    system = ring(bias=True)
    system.getForce(1).addGlobalParameter("lambda", 0.5)
    matrix = NEWTON | {("eta", "u"): "lambda", ("p", "u"): "-lambda*p"}
    equations = Equations(["x", "eta", "p", "u"], f"{PARTICLES} + u^2/Q + dof*kT*eta", matrix)
    values = {"Q": 2 * unit.kilocalorie_per_mole * unit.picosecond**2, "u": 3}
    integrator = SchemeIntegrator(system, equations.propagator(system, 300, values), 0.01)
    assert [integrator.get_variable(name) for name in values] == pytest.approx([8.368, 3])


@pytest.mark.slow
def test_a_matrix_gives_a_fluid_its_canonical_kinetic_energy():
    model = models.lennard_jones_fluid(108, cutoff=2.5)
    values = {"Q1": "dof*kT*0.1^2", "Q2": "kT*0.1^2"}
    scheme = formalism.nose_hoover_chain().propagator(model.system, model.temperature, values)
    integrator = SchemeIntegrator(model.system, scheme, 0.008)
    context = model.create_context(integrator, "CPU")
    kT = K_B * plain(model.temperature)

    def kinetic():
        return plain(context.getState(energy=True).getKineticEnergy()) / kT

    series = sample(integrator, kinetic, 4000, 20, 2000)
    assert_agrees("mean", estimate(series), 321 / 2, resolves=1.5)
    assert_agrees("variance", estimate(series, np.var), 321 / 2, resolves=40)


def bath(entry, row="p", hamiltonian=PARTICLES):
    return Equations(["x", "p", "u"], f"{hamiltonian} + u^2/2", NEWTON | {(row, "u"): entry})


def with_extra(constraint=False, remover=False):
    system = ring()
    if constraint:
        system.addConstraint(0, 1, 1)
    if remover:
        system.addForce(openmm.CMMotionRemover())
    return system


POWER = (CASES["power"][0], 300, CASES["power"][1])


@pytest.mark.parametrize(
    ("system", "arguments", "words"),
    [
        (ring, [bath("-p^3")], r"term -p\*\*3\*u of d\(p\)/dt is neither a translation"),
        (ring, [bath("f", "x")], r"term f\*u of d\(x\)/dt is neither"),
        (ring, [bath("-p*sum(p^2)")], r"sum\(p\*\*2\) of d\(p\)/dt is neither"),
        (ring, [formalism.nose_andersen()], r"d\(volume\)/dt moves the box.*NoseAndersen"),
        (ring, [bath("-p", hamiltonian=f"{PARTICLES} + sum(x^2)")], r"by sum\(x\*\*2\)"),
        (ring, [bath("-p", hamiltonian="sum(p^2/(2*m))")], "differs from that by -energy"),
        (ring, [Equations(["a", "b"], "a*b", {("a", "b"): 1})], "must include x and p"),
        (ring, [POWER[0], 300, {"Q1": 1}], "number in values for power_time"),
        (ring, [POWER[0], 300, POWER[2] | {"Q": 1}], "cannot set Q. It can set: Q1"),
        (ring, [POWER[0], 300, POWER[2] | {"Q1": "p_eta1"}], "Q1 must be a constant"),
        (ring, [POWER[0], None, POWER[2]], "Give a temperature"),
        (ring, [UNMEASURED, 300], "Give a temperature"),
        (lambda: ring(periodic=True), [bath("x", "x")], "periodic image"),
        (lambda: with_extra(constraint=True), POWER, r"d\(x\)/dt would break.* constraints"),
        (lambda: with_extra(constraint=True), [MASSIVE, 300, {"Q": 1}], "would break"),
        (lambda: with_extra(remover=True), [MASSIVE, 300, {"Q": 1}], "CMMotionRemover"),
        (lambda: with_extra(remover=True), [bath("1")], r"term u of d\(p\)/dt does not conserve"),
        (lambda: with_extra(remover=True), [bath("m*f")], "does not conserve momentum"),
    ],
)
def test_a_refusal_names_the_term(system, arguments, words):
    equations, *rest = arguments
    with pytest.raises(ValueError, match=words):
        equations.propagator(system(), *rest)


def test_a_scaled_force_conserves_the_energy_beside_a_cm_motion_remover():
    system = with_extra(remover=True)
    integrator = SchemeIntegrator(system, bath("f").propagator(system), 0.002)
    context = load(system, integrator, first_state(bath("f")))
    integrator.step(1)
    energy, before = conserved(integrator), potential(context)
    integrator.step(200)
    assert abs(conserved(integrator) - energy) < 1e-3 * abs(potential(context) - before)


def test_a_bath_that_moves_x_is_no_thermostat():
    with pytest.raises(ValueError, match="Use propagator and SchemeIntegrator"):
        POWER[0].thermostat(ring(), *POWER[1:])
