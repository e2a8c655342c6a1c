"""Steps a program: as many steps as it can in OpenMM, and the box moves in Python."""

import math
from collections.abc import Hashable
from typing import Any

import openmm

from openmm_geomint.algebra.statements import Block
from openmm_geomint.box.frame import Frame
from openmm_geomint.box.lattice import BLOWN_UP
from openmm_geomint.box.transaction import all_or_nothing
from openmm_geomint.compiler.program import Program
from openmm_geomint.compiler.schedule import (
    Segment,
    Task,
    is_plain,
    needs_checkpoint,
)
from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.quantities import plain
from openmm_geomint.integrators.interpreter import Interpreter
from openmm_geomint.integrators.store import Store
from openmm_geomint.integrators.targets import Targets

_HOST_PLATFORMS = ("Reference", "CPU")
_MOST_STEPS = 2**30


class Stepper:
    """Serves one call to ``step``. Between calls the user may change anything."""

    def __init__(
        self,
        integrator: openmm.CustomIntegrator,
        context: openmm.Context,
        program: Program,
        store: Store,
    ) -> None:
        self._integrator = integrator
        self._context = context
        self._program = program
        self._store = store
        self._timestep = float(plain(integrator.getStepSize()))
        self._targets = Targets(program, store, context)
        stops = program._facts.has_sites and context.getPlatform().getName() in _HOST_PLATFORMS
        self._plan = program._plan_with_stops if stops else program._plan
        self._follows_phase = program._follows_phase and not stops
        self._measured: dict[Hashable, Any] = {}

    def advance(self, steps: int) -> None:
        while steps > 0:
            most = min(steps, self._targets.follow_ramp() or _MOST_STEPS)
            # Data that was saved under a longer thermostat stride may be further on.
            phase = int(self._store["_phase"]) % len(self._plan)
            tasks = self._plan[phase]
            if needs_checkpoint(tasks) or not isinstance(tasks[-1], Segment):
                with all_or_nothing(self._context):
                    self._step_in_pieces(tasks)
                steps -= 1
                continue
            made = 1 + self._plain_steps(phase + 1, most - 1, tasks[-1])
            if isinstance(tasks[0], Segment):
                self._run(tasks[-1], made)
            else:
                self._move_and_run(tasks[0], tasks[-1], made)
            steps -= made
        for variable in self._program.variables:
            if variable.odd and not (variable.per_dof or math.isfinite(self._store[variable.name])):
                raise SimulationError(f"{variable.name} is not a number. {BLOWN_UP}")

    def _plain_steps(self, phase: int, most: int, after: Segment) -> int:
        """How many steps from here on OpenMM can add to a run by itself."""
        for n in range(min(most, len(self._plan))):
            tasks = self._plan[(phase + n) % len(self._plan)]
            if not (is_plain(tasks) and (self._follows_phase or tasks[0] == after)):
                return n
        return most

    def _move_and_run(self, block: Block, segment: Segment, times: int) -> None:
        """The frame holds the old state already, so this needs no checkpoint."""
        count = self._context.getStepCount()
        interpreter = self._interpreter()
        try:
            interpreter.run(block)
            self._run(segment, times)
        except BaseException:
            if self._context.getStepCount() == count:
                interpreter.undo()
            raise

    def _step_in_pieces(self, tasks: tuple[Task, ...]) -> None:
        context, store = self._context, self._store
        time, count = context.getTime(), context.getStepCount()
        counters = {name: store[name] for name in ("_phase", "_ramp_steps")}
        for task in tasks:
            if isinstance(task, Segment):
                # Each segment is a whole step to OpenMM, and only the last one may count.
                context.setTime(time)
                context.setStepCount(count)
                for name, value in counters.items():
                    store[name] = value
                self._run(task, 1)
            else:
                self._interpreter().run(task)

    def _interpreter(self) -> Interpreter:
        frame = Frame(self._context, self._program._facts, self._measured)
        return Interpreter(self._store, frame, self._timestep)

    def _run(self, segment: Segment, times: int) -> None:
        start = float(plain(self._context.getTime()))
        self._store["_segment"] = segment.index
        try:
            self._store["_permit"] = times
            openmm.CustomIntegrator.step(self._integrator, times)
        finally:
            self._store["_permit"] = 0
        # Reference and CPU advance the clock by the step size that the Context was made with.
        self._context.setTime(start + times * self._timestep)
        if segment.moves_atoms or times > 1:
            self._measured.clear()
