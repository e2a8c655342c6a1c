"""The file says where the run stands, and the script says what to simulate. Nothing warns."""

import copy
import pickle
from pathlib import Path

import numpy as np
import openmm
import pytest
from support.contexts import box, conserved, context_for, plain, snapshot
from support.guests import around
from support.schemes import TOY_POSITIONS, assert_same, toy

import openmm_geomint as g

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WHOLE = dict.fromkeys(("positions", "velocities", "parameters", "integratorParameters"), True)
FIXTURES = Path(__file__).parents[1] / "fixtures"
routes = pytest.mark.parametrize("route", ["checkpoint", "state"])
kinds = pytest.mark.parametrize("kind", ["mtk", "around"])


def job(T=250, P=20, kind="mtk", dt=0.002, system=None, **options):
    system = system or toy()
    if kind == "around":
        integrator = around(system, "nose-hoover", g.MTKBarostat(P, **options), T, dt)
    else:
        integrator = g.MTKIntegrator(system, T, P, dt, **options)
    return integrator, context_for(system, integrator, TOY_POSITIONS, 250)


def tensile(**options):
    return job(cell="anisotropic", fixed_axes="yz", **options)


def saved(route, context):
    return context.createCheckpoint() if route == "checkpoint" else context.getState(**WHOLE)


def load(context, data):
    context.loadCheckpoint(data) if isinstance(data, bytes) else context.setState(data)


def targets(integrator):
    return integrator.getTemperature()._value, integrator.getPressure()._value


def strains(context):
    """Along y and z."""
    return box(context).diagonal()[1:] / 1.5 - 1


@routes
@kinds
def test_a_job_that_was_made_alike_continues_the_files_targets_and_ramp(kind, route):
    (first, source), (second, context) = job(kind=kind), job(kind=kind)
    first.setPressure(30)
    first.ramp(0.2, temperature=300)
    first.step(30)
    load(context, saved(route, source))
    assert targets(second) == (265, 30)
    second.step(70)
    assert targets(second) == (300, 30)


@routes
@kinds
@pytest.mark.parametrize("made", [(200, 20), (250, 25)])
def test_a_job_that_was_made_with_other_targets_has_its_own(made, kind, route):
    (first, source), (second, context) = job(kind=kind), job(*made, kind=kind)
    first.ramp(0.2, temperature=300, pressure=30)
    first.step(30)
    load(context, saved(route, source))
    second.step(70)
    assert targets(second) == made
    assert plain(getattr(second, "inner", second).getTemperature()) == pytest.approx(made[0])


def test_the_same_targets_in_other_units_are_the_same():
    (first, source), (second, context) = job(P=1.01325), job(P=1 * openmm.unit.atmosphere)
    first.setTemperature(300)
    load(context, saved("state", source))
    assert targets(second) == (300, 1.01325)


@routes
@kinds
def test_a_setter_acts_the_same_before_a_load_and_after_it(kind, route):
    first, source = job(kind=kind)
    first.ramp(0.2, temperature=300, pressure=30)
    first.step(30)
    (early, early_context), (late, late_context) = job(kind=kind), job(kind=kind)
    early.setTemperature(280)
    for context in (early_context, late_context):
        load(context, saved(route, source))
    late.setTemperature(280)
    for integrator in (early, late):
        integrator.step(70)
    assert targets(early) == (280, 30)
    assert_same(snapshot(early_context), snapshot(late_context))
    assert plain(early.work()) == pytest.approx(plain(late.work()))


def through_xml(integrator):
    return g.restore_integrator(openmm.XmlSerializer.serialize(integrator), toy())


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, through_xml, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_copy_knows_what_the_script_has_set(duplicate):
    (first, source), (second, _context) = job(), job()
    first.barostat_active = False
    first.setTemperature(300)
    second.barostat_active = True
    second.setTemperature(280)
    twin = duplicate(second)
    context = context_for(toy(), twin, TOY_POSITIONS)
    load(context, saved("checkpoint", source))
    assert twin.barostat_active and targets(twin) == (280, 20)


@routes
def test_the_copies_of_the_targets_follow_the_script_too(route):
    contexts = []
    for T in (250, 300):
        system = toy()
        system.addForce(openmm.MonteCarloBarostat(20, T, 5))
        contexts.append(
            context_for(system, g.NoseHooverChainIntegrator(system, T, 0.002), TOY_POSITIONS, T)
        )
    load(contexts[1], saved(route, contexts[0]))
    contexts[1].getIntegrator().step(1)
    assert contexts[1].getParameter("MonteCarloTemperature") == pytest.approx(300)


def test_so_does_a_barostats_own_temperature():
    def start(own):
        baths = [g.Langevin(200, atoms=[0, 1]), g.Langevin(300, atoms=[2, 3])]
        barostat = g.MTKBarostat(20, temperature=own)
        integrator = g.GeometricIntegrator(toy(), 0.002, thermostat=baths, barostat=barostat)
        return integrator, context_for(toy(), integrator, TOY_POSITIONS, 250)

    (_, source), (second, context) = start(200), start(300)
    own = second.get_variable("barostat_kT")
    load(context, saved("state", source))
    assert second.get_variable("barostat_kT") == own


@routes
def test_another_ramp_of_the_scripts_replaces_the_files(route):
    (first, source), (second, context) = job(), job()
    first.ramp(0.2, temperature=400, pressure=30)
    first.step(30)
    second.ramp(0.1, temperature=300)
    load(context, saved(route, source))
    second.step(20)
    assert targets(second) == (270, 23)
    second.step(100)
    assert targets(second) == (300, 23)


@routes
@pytest.mark.parametrize("steps", [0, 33, 120])
def test_a_script_that_gives_its_orders_before_it_loads_still_resumes(steps, route):
    runs = tensile(), tensile()
    for integrator, _ in runs:
        integrator.ramp(0.2, temperature=300)
        integrator.deform(0.2, zz=0.04)
    (first, source), (second, context) = runs
    first.step(steps)
    load(context, saved(route, source))
    for integrator in (first, second):
        integrator.step(130 - steps)
    assert_same(strains(context), [0, 0.04])
    assert_same(snapshot(context), snapshot(source))


@routes
@pytest.mark.parametrize("theirs", [{}, {"zz": 0.04}])
@pytest.mark.parametrize("begun", [0, 30])
def test_another_strain_of_the_scripts_is_made_in_full(begun, theirs, route):
    (first, source), (second, context) = tensile(), tensile()
    first.deform(0.2, **theirs)
    first.step(50)
    # The elements of the two strains have the same sum under some weights.
    second.deform(0.2, yy=0.02, zz=-0.01)
    second.step(begun)
    load(context, saved(route, source))
    second.step(110)
    assert_same(box(context).diagonal()[1:] / box(source).diagonal()[1:], [1.02, 0.99])


def test_a_finished_strain_is_not_made_again_and_an_order_to_stop_holds():
    integrator, context = tensile()
    start = saved("checkpoint", context)
    integrator.deform(0.2, zz=0.04)
    integrator.step(50)
    middle = saved("checkpoint", context)
    integrator.step(60)
    for checkpoint, strain in ((start, 0), (middle, 0.04)):
        load(context, checkpoint)
        integrator.step(110)
        assert_same(strains(context), [0, strain])
    integrator.deform(1)
    load(context, middle)
    integrator.step(110)
    assert_same(strains(context), [0, 0.02])


@routes
@kinds
def test_a_checkpoint_brings_a_held_box_and_a_state_does_not(kind, route):
    (first, source), (second, context) = job(kind=kind), job(kind=kind)
    first.barostat_active = False
    first.step(10)
    load(context, saved(route, source))
    second.step(100)
    assert second.barostat_active == (route == "state") == (box(context)[0, 0] != 1.5)


@routes
def test_a_strain_that_needs_a_hold_loads_whole_and_the_step_names_the_cure(route):
    (first, source), (second, context) = job(), job()
    first.barostat_active = False
    first.deform(0.2, zz=0.04)
    first.step(33)
    second.barostat_active = True
    load(context, saved(route, source))
    with pytest.raises(ValueError, match="barostat_active = False"):
        second.step(1)
    assert_same(snapshot(context), snapshot(source), 0)
    second.barostat_active = False
    second.step(70)
    assert_same(strains(context), [0, 0.04])


@routes
@pytest.mark.parametrize(("before", "after"), [(30, None), (None, 10), (7, 20), (20, 1)])
def test_any_stride_loads_into_any_other(before, after, route):
    (first, source), (second, context) = (job(barostat_interval=n) for n in (before, after))
    first.step(113)
    load(context, saved(route, source))
    assert conserved(second) == pytest.approx(conserved(first), abs=1e-10)
    second.step(100)
    assert conserved(second) == pytest.approx(conserved(first), abs=0.1)


@routes
def test_after_another_stride_the_box_moves_at_the_steps_of_a_run_that_never_had_it(route):
    def steps_with_moves(integrator, context):
        found = []
        while context.getStepCount() < 80:
            before = box(context)[0, 0]
            integrator.step(1)
            if box(context)[0, 0] != before:
                found.append(context.getStepCount())
        return found

    runs = [job(barostat_interval=n) for n in (30, 20, 20)]
    (first, source), (second, context), (plain_run, plain_context) = runs
    for integrator in (first, plain_run):
        integrator.step(37)
    load(context, saved(route, source))
    assert steps_with_moves(second, context) == steps_with_moves(plain_run, plain_context) != []


@pytest.mark.parametrize(
    ("name", "route", "expected"),
    [("mtk", "checkpoint", 250), ("mtk", "state", 200), ("ramp", "state", 300)],
)
def test_an_older_file_is_a_continuation_if_it_is_a_checkpoint_or_has_a_ramp(name, route, expected):
    data = np.load(FIXTURES / "format-3" / "defaults.npz")[f"{name} {route}"].tobytes()
    integrator, context = job(T=200, system=toy(constrained=True))
    load(
        context, data if route == "checkpoint" else openmm.XmlSerializer.deserialize(data.decode())
    )
    integrator.step(90)
    assert plain(integrator.getTemperature()) == expected


@pytest.mark.parametrize("how", ["setStepSize", "inner", "checkpoint", "state"])
@pytest.mark.parametrize("dt", [0.001, 0.004])
def test_a_ramp_and_a_strain_keep_their_rates_in_time_when_the_step_changes(how, dt):
    integrator, context = tensile(kind="around" if how == "inner" else "mtk")
    integrator.ramp(0.4, temperature=350)
    integrator.deform(0.4, zz=0.04)
    integrator.step(40)
    if how in ("checkpoint", "state"):
        data = saved(how, context)
        integrator, context = tensile(dt=dt)
        load(context, data)
    else:
        getattr(integrator, "inner", integrator).setStepSize(dt)
    for T, strain, time in ((300, 0.02, 0.12), (350, 0.04, 0.2)):
        integrator.step(round(time / dt))
        assert plain(integrator.getTemperature()) == pytest.approx(T)
        assert strains(context)[1] == pytest.approx(strain)
