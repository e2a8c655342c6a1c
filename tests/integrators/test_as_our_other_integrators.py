"""Restarts, copies, reporters, verify and sweeps of what with_barostat returns."""

import copy
import gc
import pickle

import numpy as np
import openmm
import pytest
from openmm import app
from support.contexts import box, context_for, plain, snapshot, volume
from support.faults import started
from support.guests import GUESTS, around, every_guest, start
from support.schemes import TOY_POSITIONS, assert_same, toy
from support.simulations import simulate
from support.sweeps import assert_identical, run
from support.systems import periodic_system

from openmm_geomint import (
    LangevinPiston,
    MTKBarostat,
    MTKIntegrator,
    SimulationError,
    analysis,
    restore_integrator,
    with_barostat,
)
from openmm_geomint.box.cell import Cell
from openmm_geomint.reporters import LogReporter
from openmm_geomint.sweep import StatePoint
from openmm_geomint.verification import verify

QUIET = {"friction": 1e-20}


def chain():
    return MTKBarostat(600, interval=4)


def through_checkpoint(integrator, context):
    new, twin = start(integrator.guest, chain(), **integrator.options)
    twin.loadCheckpoint(context.createCheckpoint())
    return new, twin


def through_state(integrator, context):
    new, twin = start(integrator.guest, chain(), **integrator.options)
    state = context.getState(True, True, parameters=True, integratorParameters=True)
    twin.setState(openmm.XmlSerializer.clone(state))
    return new, twin


def through(clone):
    def restart(integrator, context):
        new = clone(integrator)
        twin = context_for(toy(), new, TOY_POSITIONS)
        twin.loadCheckpoint(context.createCheckpoint())
        return new, twin

    return restart


RESTARTS = {
    "checkpoint": through_checkpoint,
    "state": through_state,
    "pickle": through(lambda integrator: pickle.loads(pickle.dumps(integrator))),
    "copy": through(copy.deepcopy),
    "xml": through(lambda old: restore_integrator(openmm.XmlSerializer.serialize(old), toy())),
}


@pytest.mark.parametrize("route", RESTARTS)
@pytest.mark.parametrize("guest", ["langevin", "nose-hoover", "openmmtools"])
def test_a_restart_continues_the_run(guest, route):
    options = {} if guest == "nose-hoover" else QUIET
    integrator, context = start(guest, chain(), **options)
    integrator.guest, integrator.options = guest, options
    integrator.step(14)
    new, twin = RESTARTS[route](integrator, context)
    for each in (integrator, new):
        each.step(13)
    assert_same(snapshot(twin), snapshot(context), 1e-8)
    assert new.move_error() == pytest.approx(integrator.move_error(), abs=1e-8)


@every_guest
def test_a_pickle_keeps_the_inner_class_and_the_targets(guest):
    integrator, _context = start(guest)
    integrator.setPressure(80)
    new = pickle.loads(pickle.dumps(integrator))
    assert type(new.inner) is type(integrator.inner)
    assert (new.getPressure(), new.getTemperature()) == (
        integrator.getPressure(),
        integrator.getTemperature(),
    )


def test_it_does_not_run_without_its_python_step():
    integrator, context = start()
    with pytest.raises(openmm.OpenMMException, match="restore_integrator"):
        openmm.CompoundIntegrator.step(integrator, 1)
    assert_same(box(context), 1.5 * np.eye(3))


@pytest.mark.parametrize("other", ["nose-hoover", "own", "mtk"])
def test_another_integrators_checkpoint_is_refused_and_nothing_is_lost(other):
    system = toy()
    foreign = MTKIntegrator(system, 250, 60, 0.004) if other == "mtk" else around(system, other)
    checkpoint = context_for(system, foreign, TOY_POSITIONS + 0.1, 300).createCheckpoint()
    integrator, context = start()
    integrator.step(3)
    before = snapshot(context)
    with pytest.raises(SimulationError, match="checkpoint"):
        context.loadCheckpoint(checkpoint)
    assert_same(snapshot(context), before)


@pytest.mark.parametrize("guest", ["langevin", "nose-hoover", "own"])
def test_a_state_of_the_integrator_alone_starts_it(guest):
    alone = GUESTS[guest](250, 5, 0.004)
    first = context_for(toy(), alone, TOY_POSITIONS, 400)
    alone.step(7)
    integrator, context = start(guest)
    context.setState(first.getState(True, True, parameters=True, integratorParameters=True))
    assert_same(snapshot(context), snapshot(first))
    integrator.step(30)
    assert volume(context) != pytest.approx(1.5**3, abs=1e-6)


def test_it_is_freed_with_its_context():
    integrator, context = start()
    integrator.step(30)
    inner = integrator.inner
    del integrator, context
    gc.collect()
    # The inner one keeps what owns it alive, so that it is never a dangling pointer.
    assert plain(inner.getTemperature()) == 250


def test_reporters(tmp_path):
    system = toy()
    simulation = simulate(
        system, around(system, barostat=LangevinPiston(60, interval=5)), TOY_POSITIONS
    )
    stock = app.StateDataReporter(str(tmp_path / "stock.csv"), 7, step=True, temperature=True)
    simulation.reporters += [LogReporter(tmp_path / "log.csv", 7), stock]
    simulation.step(70)
    log = analysis.read_log(tmp_path / "log.csv")
    expected = np.loadtxt(tmp_path / "stock.csv", delimiter=",")
    assert list(log["Step"]) == list(expected[:, 0])
    assert_same(log["Temperature (K)"], expected[:, 1], 1e-3)
    last = log.iloc[-1]
    rms = simulation.integrator.move_error().rms
    assert last["Error of a Box Move (kT)"] == pytest.approx(rms, 1e-4)
    assert last["Box Volume (nm^3)"] == pytest.approx(volume(simulation.context), 1e-6)


@pytest.mark.extended
def test_verify_passes_it_but_not_with_a_wrong_virial(monkeypatch):
    def verdict():
        context = started(lambda system: around(system, barostat=LangevinPiston(300, interval=5)))
        return verify(context, steps=5000, checks=["drift", "order"])

    assert (right := verdict()).status == "pass"
    measure = Cell.measure
    monkeypatch.setattr(Cell, "measure", lambda *a: (*measure(*a)[:2], 1.5 * measure(*a)[2] + 500))
    wrong = verdict()
    assert wrong.status != "pass"
    assert wrong.checks["drift"].figures["rms"] > 100 * right.checks["drift"].figures["rms"]


def test_a_sweep_resumes_it(tmp_path):
    def point():
        system = periodic_system([1, 2, 5], 2.4)
        barostat = LangevinPiston(12, time=0.4, interval=2)
        return StatePoint(system, around(system, "mts", barostat, 300, 0.02), TOY_POSITIONS[:3])

    (whole,) = run([point()], tmp_path / "whole", steps=100)
    run([point()], tmp_path / "parts", steps=50)
    (parts,) = run([point()], tmp_path / "parts", steps=100)
    assert_identical(whole, parts)
    assert np.ptp(whole.samples["volume"]._value) > 1


def test_a_short_verify_has_an_error_bar_beside_a_long_stride():
    system, inner = toy(), openmm.LangevinMiddleIntegrator(250, 5, 0.001)
    integrator = with_barostat(system, inner, LangevinPiston(3, interval=90))
    inner.setRandomNumberSeed(1)
    context = context_for(system, integrator, TOY_POSITIONS, 250)
    figures = verify(context, steps=1000, checks=["drift"]).checks["drift"].figures
    assert 0 < figures["drift error"] < 1e-3
