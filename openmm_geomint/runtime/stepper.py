"""The stride: runs of time steps in OpenMM, and moves of the box in Python between them."""

import contextlib
import functools
from collections.abc import Sized
from typing import NamedTuple

import openmm

from openmm_geomint.algebra.builder import BAROSTAT_OFF
from openmm_geomint.algebra.statements import Block
from openmm_geomint.box.cell import ON_STEP
from openmm_geomint.box.lattice import Triangle
from openmm_geomint.box.reading import read_timestep, read_triangle, read_velocities
from openmm_geomint.compiler.program import Program
from openmm_geomint.compiler.schedule import Plan
from openmm_geomint.runtime.backends import Backend
from openmm_geomint.runtime.interpreter import Move
from openmm_geomint.runtime.steps import Steps
from openmm_geomint.runtime.store import Store


class _Phase(NamedTuple):
    """One time step of a stride, and the moves on either side of it."""

    before: Move | None
    after: Move | None
    between: Move | None
    """`after` and the next step's `before` as one move, for a call that goes on."""
    reach: int
    """The number of steps from this one up to the next move."""


class Stepper:
    """No state passes from one call to the next, so the user may change anything in between."""

    def __init__(self, program: Program, store: Store, backend: Backend, steps: Steps) -> None:
        self._store, self._backend, self._steps = store, backend, steps
        self._moving = _phases(program.plan if program.stencil else (), program, store)
        self._still = [_Phase(None, None, None, 2**30)] * program.period
        self._stage = ON_STEP
        self._box: Triangle | None = None
        self._others_move_box = bool(program.facts.barostats) or (
            BAROSTAT_OFF in store and not self._moving
        )

    def advance(self, context: openmm.Context, steps: int, signals: Sized) -> int:
        """Return the number of steps made, which is less if `signals` are waiting."""
        stride = self._moving if self._moving and not self._store[BAROSTAT_OFF] else self._still
        phase, left = int(self._store["_phase"]) % len(stride), steps
        if self._steps.caches_forces:
            box, self._box = self._box, read_triangle(context)
            if box not in (None, self._box):
                # Setting the box leaves the cached forces stale. Setting velocities drops them.
                context.setVelocities(read_velocities(context))
        try:
            if move := stride[phase].before:
                self._move(context, move)
            while True:
                n = 1 if signals else min(left, stride[phase].reach, self._steps.most)
                left, last = left - n, stride[(phase + n - 1) % len(stride)]
                ends = not left or bool(signals)
                move = last.after if ends else last.between
                # A move makes the kick between two steps, so the steps leave their halves out.
                opens, closes = self._stage == ON_STEP, not move or move.start == ON_STEP
                self._stage = ON_STEP
                self._steps.run(context, phase, n, opens, closes)
                self._stage, phase = move.start if move else ON_STEP, (phase + n) % len(stride)
                if move:
                    self._move(context, move)
                if ends:
                    self._kick_to(context, ON_STEP)
                    return steps - left
        except BaseException:
            with contextlib.suppress(openmm.OpenMMException):
                self._kick_to(context, ON_STEP)
            raise
        finally:
            self._steps.finish()
            if self._others_move_box:
                self._box = read_triangle(context)

    def drive(self, context: openmm.Context, change: Triangle, speed_up: float) -> None:
        """Strain the box between two steps, as a move does but in any component."""
        cell = self._backend.cell(context, ON_STEP)
        cell.change(change, speed_up)
        try:
            with self._steps.paused(context, draws=False):
                cell.commit()
        finally:
            self._steps.finish()
        self._box = cell.box

    def _move(self, context: openmm.Context, move: Move) -> None:
        self._kick_to(context, move.start)
        cell = self._backend.cell(context, self._stage)
        try:
            with self._steps.paused(context):
                move.make(cell, read_timestep(self._store.integrator))
        finally:
            self._stage, self._box = cell.stage, cell.box
        self._kick_to(context, move.end)

    def _kick_to(self, context: openmm.Context, stage: float) -> None:
        """A plain kick, or part of one, for a call that begins or ends beside a move."""
        share, self._stage = stage - self._stage, stage
        if share:
            self._steps.kick(context, share)


def _phases(plan: Plan, program: Program, store: Store) -> list[_Phase]:
    @functools.cache
    def move(block: Block) -> Move | None:
        return Move(block, store, program.live_across_segments) if block else None

    befores = [step[0] if isinstance(step[0], tuple) else () for step in plan]
    afters = [step[-1] if isinstance(step[-1], tuple) else () for step in plan]
    joined = [after + befores[(at + 1) % len(plan)] for at, after in enumerate(afters)]
    ends = [at for at, block in enumerate(joined * 2, 1) if block]
    reaches = [next(end - at for end in ends if end > at) for at in range(len(plan))]
    return list(map(_Phase, map(move, befores), map(move, afters), map(move, joined), reaches))
