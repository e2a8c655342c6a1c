"""The three ways of making a run of time steps: compiled, in pieces, or by an inner integrator."""

import contextlib
from collections.abc import Hashable, Iterator
from typing import Any

import openmm
from openmm import _openmm as raw

from openmm_geomint.algebra.builder import BAROSTAT_OFF, SKIP_OPENING
from openmm_geomint.box.host import HostCell
from openmm_geomint.box.reading import read_count, read_time, read_timestep, write_count, write_time
from openmm_geomint.box.transaction import all_or_nothing
from openmm_geomint.compiler.emit import MOVER, PLAIN_KICK, SKIP_CLOSING
from openmm_geomint.compiler.program import Program
from openmm_geomint.compiler.schedule import Plan, Segment
from openmm_geomint.runtime.energy import potential
from openmm_geomint.runtime.inner import InnerIntegrator
from openmm_geomint.runtime.interpreter import Move
from openmm_geomint.runtime.store import Store


class Steps:
    """Each time step is one segment of the program, so one call to OpenMM makes many."""

    most = 2**30
    """The most steps that one run may have."""
    caches_forces = True
    """Whether a step begins with the forces of the last, as a CustomIntegrator's does."""

    def __init__(self, program: Program, store: Store, plan: Plan) -> None:
        self._program, self._store, self._plan = program, store, plan
        self._integrator = store.integrator
        self._segments = [[t.index for t in step if isinstance(t, Segment)] for step in plan]
        self._orders = store.slots(["_permit", "_segment", SKIP_OPENING, SKIP_CLOSING])
        self._counters = store.slots(["_phase", "_ramp_steps"])
        self._at_rest = True

    def run(self, context: openmm.Context, phase: int, n: int, opens: bool, closes: bool) -> None:
        """`opens` and `closes` say whether to make the first and the last half kick."""
        time = read_time(context)
        self._execute(self._segments[phase][0], n, opens, closes)
        # Reference and CPU advance the clock by the step size that the Context began with.
        write_time(context, time + n * read_timestep(self._integrator))

    def kick(self, context: openmm.Context, share: float) -> None:
        self._store["_kick_share"] = share
        with _clock_stopped(context):
            self._execute(PLAIN_KICK)

    def paused(
        self, context: openmm.Context, draws: bool = True
    ) -> contextlib.AbstractContextManager[None]:
        """For the time of a move, in which the program runs only the device back end's steps."""
        self._at_rest = False
        self._store.write(self._orders, [1, MOVER])
        return contextlib.nullcontext()

    def finish(self) -> None:
        """Without a permit, the program refuses whoever steps it behind Python's back."""
        if not self._at_rest:
            self._store.write(self._orders, [0, 0, 0, 0])
            self._at_rest = True

    def _execute(self, segment: int, n: int = 1, opens: bool = True, closes: bool = True) -> None:
        usual = self._at_rest and opens and closes and segment >= 0
        self._at_rest = False
        self._store.write(
            self._orders, [n, segment] if usual else [n, segment, not opens, not closes]
        )
        raw.CustomIntegrator_step(self._integrator, n)
        self._at_rest = usual


class PiecewiseSteps(Steps):
    """A time step has several segments: for virtual sites on a CPU, or for every-step MTK."""

    most = 1

    def __init__(self, program: Program, store: Store, plan: Plan) -> None:
        super().__init__(program, store, plan)
        # A strided barostat's moves lie between the steps, where the Stepper makes them.
        blocks = {t for step in plan for t in step if isinstance(t, tuple) and not program.stencil}
        self._moves = {b: Move(b, store, program.live_across_segments) for b in blocks}
        self._measured: dict[Hashable, Any] = {}

    def run(self, context: openmm.Context, phase: int, n: int, opens: bool, closes: bool) -> None:
        store, program, joints = self._store, self._program, self._program.joints
        moves = self._moves if self._moves and not store[BAROSTAT_OFF] else {}
        tasks = [t for t in self._plan[phase] if isinstance(t, Segment) or t in moves]
        time, count, counters = read_time(context), read_count(context), store.read(self._counters)
        dt = read_timestep(self._integrator)
        with all_or_nothing(context) if moves else contextlib.nullcontext():
            for at, task in enumerate(tasks, 1):
                if not isinstance(task, Segment):
                    cell = HostCell(context, program.facts, program.bodies, measured=self._measured)
                    moves[task].make(cell, dt)
                    continue
                # Each segment is a whole step to OpenMM, and only the last one may count.
                write_time(context, time)
                write_count(context, count)
                store.write(self._counters, counters)
                first = opens and (not joints or joints.segments[task.index].opens)
                self._execute(task.index, 1, first, closes or at < len(tasks))
                if task.moves_atoms:
                    self._measured.clear()
        write_time(context, time + dt)

    def finish(self) -> None:
        self._measured.clear()
        super().finish()


class InnerSteps(Steps):
    """The user's own integrator makes the time steps. Our program only draws the piston's noise."""

    def __init__(self, program: Program, store: Store, inner: InnerIntegrator) -> None:
        super().__init__(program, store, program.plan)
        self._inner = inner
        self.caches_forces = isinstance(inner.integrator, openmm.CustomIntegrator)

    def run(self, context: openmm.Context, phase: int, n: int, opens: bool, closes: bool) -> None:
        count, ramp = read_count(context), self._store["_ramp_steps"]
        try:
            self._inner.step(context, n)
        finally:
            made = read_count(context) - count
            self._store.write(
                self._counters, [(phase + made) % len(self._plan), max(0, ramp - made)]
            )

    @contextlib.contextmanager
    def paused(self, context: openmm.Context, draws: bool = True) -> Iterator[None]:
        if draws and self._program.traits.stochastic:
            counters = self._store.read(self._counters)
            with _clock_stopped(context):
                self._execute(0)
            self._store.write(self._counters, counters)
        inner, carried = self._inner.integrator, self._inner.carried_energies
        before = potential(context) if carried else 0
        try:
            with super().paused(context):
                yield
            for name in carried:
                # Otherwise the next step would count the move as work.
                moved = inner.getGlobalVariableByName(name) + potential(context) - before
                inner.setGlobalVariableByName(name, moved)
        finally:
            self._inner.drop_forces(context)


@contextlib.contextmanager
def _clock_stopped(context: openmm.Context) -> Iterator[None]:
    time, count = read_time(context), read_count(context)
    yield
    write_time(context, time)
    write_count(context, count)
