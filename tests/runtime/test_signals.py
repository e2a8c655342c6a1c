"""A signal handler sees only whole states, wherever the signal arrives."""

import contextlib
import faulthandler
import itertools
import signal
import threading

import numpy as np
import openmm
import pytest
from support.contexts import context_for, snapshot
from support.guests import around
from support.marks import needs_python_force
from support.schemes import PAPER, RESPA, TOY_POSITIONS, assert_same, toy, with_virtual_site
from support.signals import handled, signalled

import openmm_geomint as g

pytestmark = pytest.mark.usefixtures("silenced")


def mtk(**options):
    return lambda system: g.MTKIntegrator(system, 250, 60, 0.004, **options)


RUNS = {
    "even": mtk(barostat_interval=4),
    "odd": mtk(barostat_interval=3, respa=RESPA),
    "sites": mtk(barostat_interval=4),
    "every-step": mtk(**PAPER),
    "random": lambda s: g.LangevinPistonIntegrator(s, 250, 60, 0.004, barostat_interval=1),
    "with_barostat": lambda s: around(s, "nose-hoover", g.MTKBarostat(60, interval=4)),
}


def start(name):
    system, x = (
        with_virtual_site() if name == "sites" else (toy(name != "every-step"), TOY_POSITIONS)
    )
    integrator = RUNS[name](system)
    integrator.setConstraintTolerance(1e-12)
    context = context_for(system, integrator, x, 400)
    integrator.step(12)
    integrator.set_variable("piston_age", 100)
    return integrator, context


@pytest.fixture
def handle():
    with contextlib.ExitStack() as stack:
        yield lambda handler: stack.enter_context(handled(signal.SIGTERM, handler))


@pytest.mark.extended
@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_from_a_handler_continues_the_run(name, backend, handle):
    integrator, context = start(name)
    first, saved = context.createCheckpoint(), []
    integrator.step(8)
    expected = snapshot(context)
    handle(lambda: saved.append(context.createCheckpoint()))

    def run():
        integrator.step(2)
        g.compute_pressure(context)
        integrator.step(3)

    for at in itertools.count(0, 7 if name == "even" else 41):
        context.loadCheckpoint(first)
        if not signalled(run, at):
            break
        assert context.getStepCount() == 17
        context.loadCheckpoint(saved.pop())
        integrator.step(20 - context.getStepCount())
        assert_same(snapshot(context), expected, 1e-9)
    assert at > 400


def test_ctrl_c_leaves_a_run_that_goes_on_and_the_handlers_as_they_were(backend):
    integrator, context = start("even")
    first = context.createCheckpoint()
    integrator.step(40)
    expected, stops = snapshot(context), set()
    for at in range(0, 4000, 31):
        context.loadCheckpoint(first)
        assert signalled(lambda: integrator.step(10**9), at, signal.SIGINT)
        stops.add(context.getStepCount())
        integrator.step(52 - context.getStepCount())
        assert_same(snapshot(context), expected)
    assert len(stops) > 2


def test_two_signals_both_arrive_even_if_the_first_handler_raises(handle):
    seen = []
    handle(lambda: seen.append("term"))
    handlers = list(map(signal.getsignal, (signal.SIGINT, signal.SIGTERM)))
    with pytest.raises(KeyboardInterrupt), g.signals.HeldSignals():
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGTERM)
        seen.append("held")
    assert seen == ["held", "term"]
    assert list(map(signal.getsignal, (signal.SIGINT, signal.SIGTERM))) == handlers


def test_another_thread_can_step():
    integrator, context = start("even")
    thread = threading.Thread(target=integrator.step, args=(8,))
    thread.start()
    thread.join()
    assert context.getStepCount() == 20


@needs_python_force
@pytest.mark.parametrize("name", ["even", "with_barostat"])
def test_forces_see_one_time_in_a_move(name, backend):
    system, seen = toy(), []

    def clock(state):
        seen.append((state.getStepCount(), round(state.getTime()._value / 0.004, 9)))
        return 0, np.zeros((4, 3))

    system.addForce(openmm.PythonForce(clock))
    integrator = RUNS[name](system)
    context = context_for(system, integrator, TOY_POSITIONS, 400)
    integrator.step(1)
    seen.clear()
    integrator.step(3)
    assert context.getStepCount() == 4
    assert seen == sorted(seen) and seen.count((2, 2)) > 6 and set(seen) <= {(1, 1), (2, 2), (3, 3)}


@needs_python_force
def test_a_signal_in_a_move_waits_one_step_and_not_for_the_next_move(handle):
    system, calls, seen = toy(), [], []

    def alarm(state):
        calls.append(state.getStepCount())
        # The move's probes are the first two evaluations at step 10.
        if calls[-1] == 10 and calls.count(10) == 2:
            signal.raise_signal(signal.SIGTERM)
        return 0, np.zeros((4, 3))

    system.addForce(openmm.PythonForce(alarm))
    integrator = mtk(barostat_interval=20)(system)
    context = context_for(system, integrator, TOY_POSITIONS, 400)
    handle(lambda: seen.append(context.getStepCount()))
    integrator.step(40)
    assert seen == [11] and context.getStepCount() == 40


@needs_python_force
@pytest.mark.parametrize("name", ["nvt", "npt", "with_barostat"])
def test_ctrl_c_stops_a_long_call_at_the_end_of_the_step(name):
    system, steps = toy(), []

    def interrupt(state):
        steps.append(state.getStepCount())
        if len(steps) == 30:
            signal.raise_signal(signal.SIGINT)
        return 0, np.zeros((4, 3))

    system.addForce(openmm.PythonForce(interrupt))
    if name == "nvt":
        integrator = g.NoseHooverChainIntegrator(system, 250, 0.004)
    else:
        integrator = mtk()(system) if name == "npt" else around(system)
    context = context_for(system, integrator, TOY_POSITIONS, 400)
    with pytest.raises(KeyboardInterrupt):
        integrator.step(20_000)
    assert context.getStepCount() <= steps[29] + 2


def test_without_python_forces_a_signal_waits_for_a_hundred_steps_at_most(handle):
    system, seen = toy(), []
    integrator = g.NoseHooverChainIntegrator(system, 250, 0.004)
    context = context_for(system, integrator, TOY_POSITIONS, 400)
    integrator.step(1)
    handle(lambda: seen.append(context.getStepCount()))
    for at in range(100, 220, 5):
        context.setStepCount(0)
        signalled(lambda: integrator.step(500), at)
    assert max(np.diff([0, *seen])) <= 101 and len(set(seen)) > 3


@pytest.mark.skipif(not hasattr(faulthandler, "register"), reason="not on Windows")
def test_a_handler_that_c_code_installed_runs_during_a_step_and_after_it(handle, tmp_path):
    integrator, _context = start("even")
    seen = []
    handle(lambda: seen.append("python"))
    with open(tmp_path / "traceback", "wb") as file:
        faulthandler.register(signal.SIGTERM, file, chain=True, all_threads=False)
        try:
            assert signalled(lambda: integrator.step(8), 300)
            signal.raise_signal(signal.SIGTERM)
        finally:
            faulthandler.unregister(signal.SIGTERM)
    assert (tmp_path / "traceback").read_text().count("most recent call first") == len(seen) == 2
