"""The stride: runs of time steps in OpenMM, and moves of the box in Python between them."""

import contextlib
import functools
from collections.abc import Sequence, Sized
from typing import NamedTuple

import openmm

from openmm_geomint.algebra.builder import BAROSTAT_OFF
from openmm_geomint.algebra.statements import Block
from openmm_geomint.box.cell import AFTER, BEFORE, ON_STEP
from openmm_geomint.box.lattice import Triangle
from openmm_geomint.box.reading import read_count, read_timestep, read_triangle, read_velocities
from openmm_geomint.compiler.emit import PHASE
from openmm_geomint.compiler.program import Program
from openmm_geomint.compiler.schedule import Plan, Task
from openmm_geomint.runtime.backends import Backend
from openmm_geomint.runtime.compiled import Compiled
from openmm_geomint.runtime.drive import Drive
from openmm_geomint.runtime.interpreter import Move
from openmm_geomint.runtime.pace import Intervals
from openmm_geomint.runtime.steps import Steps
from openmm_geomint.runtime.store import Store

_NEVER = 2**30


class _Phase(NamedTuple):
    """One time step of a stride, and the moves on either side of it."""

    before: Move | None
    after: Move | None
    between: Move | None
    """`after` and the next step's `before` as one move, for a call that goes on."""
    reach: int
    """The number of steps from this one up to the next move."""


class Stepper:
    """Makes the steps and the moves of one call, and leaves the Context at the end of a step."""

    def __init__(self, compiled: Compiled, backend: Backend, steps: Steps) -> None:
        program = compiled.program
        self._store = store = compiled.store
        self._drive = Drive(compiled)
        self._leaves_kicks = bool(program.outer_kicks)
        """Whether the steps can leave the kick between them to a stair of a driven strain."""
        self._backend = backend
        self._steps = steps
        self._intervals = Intervals(program, store)
        plans = _plans(program)
        self._moving = {n: _phases(plans[n], program, store) for n in plans if program.stencil}
        """The steps of each stride that the run may take, by its length."""
        self._still = {n: [_Phase(None, None, None, _NEVER)] * n for n in plans}
        """The same, for a box that is held."""
        self._position = store.slots([PHASE, BAROSTAT_OFF] if self._moving else [PHASE])
        self._stage = ON_STEP
        """Where the velocities stand in the kick between two steps."""
        self._box: Triangle | None = None
        """The box in which the cached forces were computed."""
        moves_within_steps = BAROSTAT_OFF in store and not self._moving
        self._steps_move_box = moves_within_steps or bool(program.facts.barostats)

    def advance(self, context: openmm.Context, steps: int, signals: Sized, is_driven: bool) -> int:
        """Return the number of steps made, which is less if `signals` are waiting.

        `is_driven` says whether a driven strain is under way.
        """
        if self._steps.caches_forces:
            box = read_triangle(context)
            if self._box is not None and self._box != box:
                # The script has set the box. OpenMM keeps the old forces until velocities are set.
                context.setVelocities(read_velocities(context))
            self._box = box
        first = read_count(context) if is_driven else 0
        try:
            return self._run(context, steps, signals, is_driven)
        except BaseException:
            with contextlib.suppress(openmm.OpenMMException):
                self._kick_to(context, ON_STEP)
            raise
        finally:
            self._steps.finish()
            if is_driven:
                self._drive.strain.count(read_count(context) - first)
            if self._steps_move_box:
                self._box = read_triangle(context)

    def note_dropped_forces(self, context: openmm.Context) -> None:
        """Positions have just been set, so OpenMM has no forces from an earlier box."""
        self._box = read_triangle(context)

    def _run(self, context: openmm.Context, steps: int, signals: Sized, is_driven: bool) -> int:
        stored_phase, *is_held = self._store.read(self._position)
        strides = self._moving if self._moving and not any(is_held) else self._still
        typical = self._intervals.update()
        stride = strides[len(typical)]
        phase = int(stored_phase) % len(stride)
        made = 0
        if move := stride[phase].before:
            self._move(context, move)
            typical, phase = self._after_move(len(stride), phase)
            stride = strides[len(typical)]
        while True:
            to_stair = _NEVER
            if is_driven:
                is_at_move = stride[phase - 1].between is not None
                to_stair = self._follow_drive(context, made, is_at_move)
            n = 1 if signals else min(steps - made, stride[phase].reach, self._steps.most, to_stair)
            made += n
            is_last_run = made == steps or bool(signals)
            last_step = stride[(phase + n - 1) % len(stride)]
            move = last_step.after if is_last_run else last_step.between
            if move:
                end = move.start
            elif is_last_run:
                end = ON_STEP
            elif n == to_stair:
                end = BEFORE if self._leaves_kicks else ON_STEP
            else:
                # The run is cut only so that a signal can be noticed.
                end = AFTER if self._steps.joins_runs else ON_STEP
            self._run_steps(context, typical[phase], n, end)
            phase = (phase + n) % len(stride)
            if move:
                self._move(context, move)
                typical, phase = self._after_move(len(stride), phase)
                stride = strides[len(typical)]
            if is_last_run:
                if self._stage != ON_STEP:
                    self._kick_to(context, ON_STEP)
                return made

    def _follow_drive(self, context: openmm.Context, steps_made: int, is_at_move: bool) -> int:
        """Climb the strain's stair if it is due, and return the steps before the next one."""
        # A stair takes over the kick between two steps, and a move has taken this one.
        share, wait = self._drive.strain.next_stair(steps_made, may_wait=is_at_move)
        if wait:
            return int(min(wait, _NEVER))
        cell = self._drive.cell(context, self._stage)
        try:
            with self._steps.paused(context, draws=False):
                self._drive.climb(context, cell, share)
        finally:
            self._stage = cell.stage
            self._box = cell.box
            self._steps.finish()
        return self._follow_drive(context, steps_made, is_at_move)

    def _after_move(self, stride: int, phase: int) -> tuple[Sequence[int], int]:
        """The steps and the phase to go on with. A new stride is entered at its move."""
        typical = self._intervals.update()
        if len(typical) != stride:
            phase = len(typical) // 2
            self._store[PHASE] = phase
        return typical, phase

    def _run_steps(self, context: openmm.Context, phase: int, n: int, end: float) -> None:
        """A move makes the kick between two steps, so the steps beside it leave their half out."""
        opens = self._stage == ON_STEP
        self._stage = ON_STEP
        self._steps.run(context, phase, n, opens, end)
        self._stage = end

    def _move(self, context: openmm.Context, move: Move) -> None:
        self._kick_to(context, move.start)
        cell = self._backend.cell(context, self._stage)
        try:
            with self._steps.paused(context):
                move.make(cell, read_timestep(self._store.integrator))
        finally:
            self._stage = cell.stage
            self._box = cell.box
        self._kick_to(context, move.end)

    def _kick_to(self, context: openmm.Context, stage: float) -> None:
        """Make a plain kick, or part of one, for a call that begins or ends beside a move."""
        share = stage - self._stage
        self._stage = stage
        if share:
            self._steps.kick(context, share)


def _plans(program: Program) -> dict[int, Plan]:
    """For each stride that the run may take, as much of the plan as lies around its move."""
    plans = {program.period: program.plan}
    if policy := program.roles.stride_policy:
        first = (policy.long - policy.short) // 2
        plans[policy.short] = program.plan[first : first + policy.short]
    return plans


def _phases(plan: Plan, program: Program, store: Store) -> list[_Phase]:
    @functools.cache
    def move(block: Block) -> Move | None:
        return Move(block, store, program.live_across_segments) if block else None

    period = len(plan)
    befores = [_python_work(step[0]) for step in plan]
    afters = [_python_work(step[-1]) for step in plan]
    betweens = [afters[at] + befores[(at + 1) % period] for at in range(period)]
    steps_with_moves = [at for at in range(2 * period) if betweens[at % period]]
    phases = []
    for at in range(period):
        reach = next(later for later in steps_with_moves if later >= at) - at + 1
        phases.append(_Phase(move(befores[at]), move(afters[at]), move(betweens[at]), reach))
    return phases


def _python_work(task: Task) -> Block:
    """The task's statements, or none if it is a run of OpenMM's."""
    return task if isinstance(task, tuple) else ()
