"""Steps a program: as many steps as it can in OpenMM, and the box moves in Python."""

import math
from collections.abc import Hashable
from typing import Any

import openmm

from openmm_geomint.box.frame import Frame
from openmm_geomint.box.lattice import BLOWN_UP
from openmm_geomint.box.transaction import all_or_nothing
from openmm_geomint.compiler.program import Program
from openmm_geomint.compiler.schedule import Segment, Task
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
        self._measured: dict[Hashable, Any] = {}

    def advance(self, steps: int) -> None:
        while steps > 0:
            most = min(steps, self._targets.follow_ramp() or _MOST_STEPS)
            phase = int(self._store["_phase"])
            first, *others = self._plan[phase]
            if isinstance(first, Segment) and not others:
                made = self._alike(phase, most)
                self._run(first, made)
            else:
                made = 1
                with all_or_nothing(self._context):
                    self._step_with_python(self._plan[phase])
            steps -= made
        for variable in self._program.variables:
            if variable.odd and not (variable.per_dof or math.isfinite(self._store[variable.name])):
                raise SimulationError(f"{variable.name} is not a number. {BLOWN_UP}")

    def _alike(self, phase: int, most: int) -> int:
        """How many steps from here on have the same tasks."""
        plan = self._plan
        differ = (n for n in range(1, len(plan)) if plan[(phase + n) % len(plan)] != plan[phase])
        return min(most, next(differ, most))

    def _step_with_python(self, tasks: tuple[Task, ...]) -> None:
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
                frame = Frame(context, self._program._facts, self._measured)
                Interpreter(store, frame, self._timestep).run(task)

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
        if segment.moves_atoms:
            self._measured.clear()
