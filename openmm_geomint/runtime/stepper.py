"""Steps a program: as many steps as it can in OpenMM, and the box moves in Python."""

import contextlib
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import openmm

from openmm_geomint.algebra.builder import BAROSTAT_OFF
from openmm_geomint.box.cell import AFTER, BEFORE, ON_STEP, Cell
from openmm_geomint.box.lattice import BLOWN_UP
from openmm_geomint.box.reading import read_count, read_time, read_timestep, write_count, write_time
from openmm_geomint.box.transaction import all_or_nothing
from openmm_geomint.compiler.emit import UNCLOSED
from openmm_geomint.compiler.program import Program
from openmm_geomint.compiler.schedule import Plan, Segment
from openmm_geomint.errors import SimulationError
from openmm_geomint.runtime.backends import Backend
from openmm_geomint.runtime.inner import InnerIntegrator
from openmm_geomint.runtime.interpreter import Routine
from openmm_geomint.runtime.store import Store
from openmm_geomint.runtime.targets import Targets

_MOST_STEPS = 2**30


class _Step(NamedTuple):
    """One time step of a stride."""

    tasks: tuple[Segment | Routine, ...]
    segments: tuple[Segment, ...]
    followers: int
    """How many steps after it OpenMM can add to the same run."""
    unclosed: bool
    """Whether a move comes next, and makes its closing kicks."""


class Stepper:
    """Between calls to `advance` the user may change anything, and `settle` must come first."""

    def __init__(
        self,
        program: Program,
        store: Store,
        backend: Backend,
        targets: Callable[[], Targets],
    ) -> None:
        self._integrator = store.integrator
        self._program = program
        self._store = store
        self._backend = backend
        self._targets = targets
        stops = program.facts.has_sites and backend.places_sites_late
        plan = program.plan_with_stops if stops else program.plan
        # While the box is held, the same steps are made with no moves between them.
        bare = tuple(tuple(t for t in step if isinstance(t, Segment)) for step in plan)
        follows_phase = program.follows_phase and not stops
        self._steps = [
            _steps(p, follows_phase, program, store)
            for p in (plan, bare)[: 1 + (BAROSTAT_OFF in store)]
        ]
        self._period = len(plan)
        self._momenta = [v.name for v in program.variables if v.odd and not v.per_dof]
        self._momentum_slots = store.slots(self._momenta)
        self._counters = store.slots(
            ["_phase", "_ramp_steps", *[BAROSTAT_OFF] * (BAROSTAT_OFF in store)]
        )
        self._orders = store.slots(["_permit", "_segment"])
        self._measured: dict[Hashable, Any] = {}
        self._stage = ON_STEP

    def advance(self, context: openmm.Context, steps: int) -> None:
        self._measured = {}
        while steps > 0:
            phase, ramp, *held = self._store.read(self._counters)
            stride = self._steps[1 if held and held[0] else 0]
            stair = self._targets().follow_ramp() if ramp else steps
            # Data that was saved under a longer thermostat stride may be further on.
            step = stride[int(phase) % self._period]
            if step.segments and step.tasks[-1] is step.segments[0]:
                made = min(steps, stair, 1 + step.followers)
                unclosed = stride[int(phase + made - 1) % self._period].unclosed
                self._move_and_run(context, step, made, unclosed)
                steps -= made
            else:
                (self._step_in_turn if self._backend.mover else self._step_whole)(context, step)
                steps -= 1
        momenta = self._store.read(self._momentum_slots)
        if not math.isfinite(sum(momenta)):
            pairs = zip(self._momenta, momenta, strict=True)
            name = next((name for name, p in pairs if not math.isfinite(p)), self._momenta[0])
            raise SimulationError(f"{name} is not a number. {BLOWN_UP}")

    @property
    def unsettled(self) -> bool:
        return self._stage != ON_STEP

    def settle(self, context: openmm.Context) -> None:
        """Bring the velocities to the end of the time step, if a call left them beside a move.

        That takes an evaluation, and the move then takes the kick back. So it waits until someone
        looks, which nobody does between the short calls that a Simulation makes.
        """
        stencil = self._program.stencil
        assert stencil
        cell = self._backend.cell(context, {}, self._stage)
        try:
            cell.go_to(ON_STEP, stencil)
            cell.commit()
            self._stage = ON_STEP
        except openmm.OpenMMException:
            # The run has blown up. The next step will say so, and the user must be able to mend it.
            self._stage = ON_STEP
        except BaseException:
            if self._stage != ON_STEP:
                cell.undo()
            raise

    def _move_and_run(
        self, context: openmm.Context, step: _Step, times: int, unclosed: bool
    ) -> None:
        """Python's work ahead of a time step stands only if that step is made."""
        if isinstance(routine := step.tasks[0], Segment):
            self._run(context, routine, times, unclosed)
        else:
            self._move(
                context, routine, lambda: self._run(context, step.segments[0], times, unclosed)
            )

    def _move(
        self, context: openmm.Context, routine: Routine, then: Callable[[], None] | None = None
    ) -> None:
        """The cell can restore the old state, so this needs no checkpoint."""
        stage, values, count = self._stage, routine.read(), None
        cell: Cell = self._backend.cell(context, self._measured, stage)
        try:
            while changes := routine.run(cell, read_timestep(self._integrator), values):
                routine.undo(cell, values)
                store = self._store
                store.update(changes.values | {k: f * store[k] for k, f in changes.factors.items()})
                values, cell = routine.read(), self._backend.cell(context, self._measured, stage)
            self._stage = cell.stage
            if then:
                count = read_count(context)
                then()
        except BaseException as error:
            # A step that fails half way has overwritten what the device would restore.
            spoilt = self._backend.mover and isinstance(error, openmm.OpenMMException)
            if count is None or (count == read_count(context) and not spoilt):
                self._stage = stage
                with contextlib.suppress(openmm.OpenMMException):
                    routine.undo(cell, values)
            raise

    def _step_in_turn(self, context: openmm.Context, step: _Step) -> None:
        """A checkpoint would fetch the atoms. So a move that fails after its step is left out."""
        count, last = read_count(context), step.tasks[-1]
        if len(step.segments) != 1 or isinstance(last, Segment):
            self._step_whole(context, step)
            return
        try:
            self._move_and_run(context, step, 1, step.unclosed)
            self._move(context, last)
        except KeyboardInterrupt:
            if read_count(context) > count and self._stage == BEFORE:
                self._move(context, last)
            raise

    def _step_whole(self, context: openmm.Context, step: _Step) -> None:
        time, count, stage = read_time(context), read_count(context), self._stage
        counters = self._store.read(self._counters)
        try:
            with all_or_nothing(context):
                for task in step.tasks:
                    if isinstance(task, Routine):
                        self._move(context, task)
                        continue
                    # Each segment is a whole step to OpenMM, and only the last one may count.
                    write_time(context, time)
                    write_count(context, count)
                    self._store.write(self._counters, counters)
                    self._run(context, task, 1, step.unclosed and task is step.segments[-1])
        except BaseException:
            if read_count(context) == count:
                self._stage = stage
            raise

    def _run(self, context: openmm.Context, segment: Segment, times: int, unclosed: bool) -> None:
        integrator, joints = self._integrator, self._program.joints
        opens = self._stage != AFTER and (not joints or joints.segments[segment.index].opens)
        permit = (times + UNCLOSED * unclosed) * (1 if opens else -1)
        time, count = read_time(context), read_count(context)

        def finish(made: int) -> None:
            self._store.write(self._orders, [0])
            if made:
                self._stage = BEFORE if unclosed and made == times else ON_STEP
                # Reference and CPU advance the clock by the step size that the Context began with.
                write_time(context, time + made * read_timestep(integrator))

        if segment.moves_atoms or times > 1:
            self._measured = {}
        try:
            self._store.write(self._orders, [permit, segment.index])
            openmm.CustomIntegrator.step(integrator, times)
            finish(times)
        except BaseException:
            finish(read_count(context) - count)
            raise


class GuestStepper(Stepper):
    """The user's own integrator makes the time steps. Our program only draws the piston's noise."""

    def __init__(self, guest: InnerIntegrator, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._guest = guest

    def _move(
        self, context: openmm.Context, routine: Routine, then: Callable[[], None] | None = None
    ) -> None:
        def go_on() -> None:
            if self._backend.mover:
                self._guest.drop_forces(context)
            if then:
                then()

        time, count = read_time(context), read_count(context)
        counters = self._store.read(self._counters)
        try:
            if self._program.traits.stochastic:
                super()._run(context, Segment(0, moves_atoms=False), 1, False)
        finally:
            self._store.write(self._counters, counters)
            write_time(context, time)
            write_count(context, count)
        try:
            super()._move(context, routine, go_on)
        except BaseException:
            self._guest.drop_forces(context)
            raise

    def _run(self, context: openmm.Context, segment: Segment, times: int, unclosed: bool) -> None:
        count, (phase, ramp, _) = read_count(context), self._store.read(self._counters)

        def finish() -> None:
            made = read_count(context) - count
            self._store.write(self._counters, [(phase + made) % self._period, max(0, ramp - made)])

        self._measured = {}
        try:
            self._guest.step(times)
            finish()
        except BaseException:
            finish()
            raise


def _steps(plan: Plan, follows_phase: bool, program: Program, store: Store) -> list[_Step]:
    lasting = program.live_across_segments
    blocks = {task for step in plan for task in step if isinstance(task, tuple)}
    routines = {block: Routine(block, store, lasting) for block in blocks}
    # A segment may come twice in a step, so each gets an identity of its own.
    steps = [
        tuple(
            routines[t] if isinstance(t, tuple) else Segment(t.index, t.moves_atoms) for t in step
        )
        for step in plan
    ]

    def describe(at: int) -> _Step:
        tasks, later = steps[at], steps[at + 1 :] + steps[: at + 1]
        segments = tuple(task for task in tasks if isinstance(task, Segment))
        followers = _MOST_STEPS
        for n, (first, *others) in enumerate(later):
            if others or not (isinstance(first, Segment) and (follows_phase or first == tasks[-1])):
                followers = n
                break
        following = later[0][0] if isinstance(tasks[-1], Segment) else tasks[-1]
        unclosed = isinstance(following, Routine) and following.takes_kick
        return _Step(tasks, segments, followers, unclosed)

    return list(map(describe, range(len(plan))))
