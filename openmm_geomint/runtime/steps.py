"""The ways in which our own program makes a run of time steps: in one call, or in pieces."""

import contextlib
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import openmm
from openmm import _openmm as raw

from openmm_geomint.algebra.builder import BAROSTAT_OFF, SKIP_OPENING
from openmm_geomint.box.cell import AFTER, BEFORE, ON_STEP
from openmm_geomint.box.correction import correction_for
from openmm_geomint.box.host import HostCell
from openmm_geomint.box.reading import read_count, read_time, read_timestep, write_count, write_time
from openmm_geomint.box.transaction import all_or_nothing
from openmm_geomint.compiler.emit import MOVER, PHASE, PLAIN_KICK, RAMP_STEPS, SKIP_CLOSING
from openmm_geomint.compiler.schedule import Plan, Segment, Task
from openmm_geomint.runtime.compiled import Compiled
from openmm_geomint.runtime.energy import purpose_of
from openmm_geomint.runtime.interpreter import Move

# A signal waits for the end of a run.
_LONGEST_RUN = 100


class Steps:
    """Each time step is one segment of the program, so one call to OpenMM makes many."""

    caches_forces = True
    """Whether a step begins with the forces of the last, as a CustomIntegrator's does."""
    joins_runs = True
    """Whether a run can end AFTER the kick, which the next run then leaves out."""

    def __init__(self, compiled: Compiled, plan: Plan) -> None:
        self._program = program = compiled.program
        self._store = store = compiled.store
        self._groups = compiled.groups
        self._plan = plan
        self._integrator = store.integrator
        # OpenMM's own integrators can be interrupted in any step that calls Python.
        calls_python = any(force.name == "PythonForce" for force in program.facts.forces)
        self.most = 1 if calls_python else _LONGEST_RUN
        """The most steps that one run may have."""
        self._segments = [[t.index for t in step if isinstance(t, Segment)] for step in plan]
        self._orders = store.slots(["_permit", "_segment", SKIP_OPENING, SKIP_CLOSING])
        self._counters = store.slots([PHASE, RAMP_STEPS])
        self._at_rest = True
        """Whether the orders to the program are as they must be between two calls."""

    def run(self, context: openmm.Context, phase: int, n: int, opens: bool, end: float) -> None:
        """Make n steps. `opens` says whether to make the first half kick.

        `end` is the stage of the last kick at which the velocities are left.
        """
        time = read_time(context)
        self._execute(self._segments[phase][0], n, opens, end)
        # Reference and CPU advance the clock by the step size that the Context began with.
        write_time(context, time + n * read_timestep(self._integrator))

    def kick(self, context: openmm.Context, share: float) -> None:
        """Make this share of the kick between two steps."""
        self._store["_kick_share"] = share
        with clock_stopped(context):
            self._execute(PLAIN_KICK)

    def paused(
        self, context: openmm.Context, draws: bool = True
    ) -> contextlib.AbstractContextManager[None]:
        """Surrounds a move, in which the program runs only the device back end's steps."""
        self._at_rest = False
        self._store.write(self._orders, [1, MOVER])
        return contextlib.nullcontext()

    def finish(self) -> None:
        """Withdraw the permit, so that the program refuses whoever steps it without Python."""
        if not self._at_rest:
            self._store.write(self._orders, [0, 0, 0, 0])
            self._at_rest = True

    def _execute(self, segment: int, n: int = 1, opens: bool = True, end: float = ON_STEP) -> None:
        # The program makes the whole kick if its permit says that another step follows.
        permit = n + 1 if end == AFTER else n
        # Whole steps use up their permit and skip nothing, so they need no cleaning up.
        is_plain = self._at_rest and opens and end == ON_STEP and segment >= 0
        orders: list[float] = [permit, segment]
        if not is_plain:
            orders += [not opens, end == BEFORE]
        self._at_rest = False
        self._store.write(self._orders, orders)
        raw.CustomIntegrator_step(self._integrator, n)
        self._at_rest = is_plain


class PiecewiseSteps(Steps):
    """A time step has several segments: for virtual sites on a CPU, or for every-step MTK."""

    joins_runs = False

    def __init__(self, compiled: Compiled, plan: Plan) -> None:
        super().__init__(compiled, plan)
        program = compiled.program
        self.most = 1
        self._moves = {}
        # A strided barostat's moves lie between the steps, where the Stepper makes them.
        if not program.stencil:
            blocks = {task for step in plan for task in step if isinstance(task, tuple)}
            self._moves = {b: Move(b, self._store, program.live_across_segments) for b in blocks}
        self._measured: dict[Hashable, Any] = {}
        """The virials at the present positions, which the next move can use again."""

    def run(self, context: openmm.Context, phase: int, n: int, opens: bool, end: float) -> None:
        tasks = self._plan[phase]
        if self._moves and not self._store[BAROSTAT_OFF]:
            with all_or_nothing(context):
                self._run_tasks(context, tasks, opens, end)
        else:
            segments = [task for task in tasks if isinstance(task, Segment)]
            self._run_tasks(context, segments, opens, end)

    def finish(self) -> None:
        self._measured.clear()
        super().finish()

    def _run_tasks(
        self, context: openmm.Context, tasks: Sequence[Task], opens: bool, end: float
    ) -> None:
        program = self._program
        time = read_time(context)
        count = read_count(context)
        counters = self._store.read(self._counters)
        dt = read_timestep(self._integrator)
        for at, task in enumerate(tasks, 1):
            if not isinstance(task, Segment):
                cell = HostCell(
                    context,
                    program.facts,
                    program.bodies,
                    applied=self._groups.applied,
                    correction=correction_for(context, purpose_of(program, self._groups.applied)),
                    measured=self._measured,
                )
                self._moves[task].make(cell, dt)
                continue
            # Each segment is a whole step to OpenMM, and only the last one may count.
            write_time(context, time)
            write_count(context, count)
            self._store.write(self._counters, counters)
            has_opening = not program.joints or program.joints.segments[task.index].opens
            is_last = at == len(tasks)
            self._execute(task.index, 1, opens and has_opening, end if is_last else ON_STEP)
            if task.moves_atoms:
                self._measured.clear()
        write_time(context, time + dt)


@contextlib.contextmanager
def clock_stopped(context: openmm.Context) -> Iterator[None]:
    """Runs of the program inside this block do not count as time steps."""
    time = read_time(context)
    count = read_count(context)
    yield
    write_time(context, time)
    write_count(context, count)
