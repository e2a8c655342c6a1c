"""Hands the time steps to the user's own integrator. Our program only moves the box."""

import contextlib
from collections.abc import Iterator

import openmm
from openmm import _openmm as raw

from openmm_geomint.around import layouts
from openmm_geomint.around.inner import InnerIntegrator
from openmm_geomint.box.reading import read_count, read_groups, read_timestep
from openmm_geomint.compiler.emit import RAMP_STEPS
from openmm_geomint.compiler.program import Program
from openmm_geomint.runtime.compiled import Compiled, handle_on
from openmm_geomint.runtime.energy import potential
from openmm_geomint.runtime.engine import Engine
from openmm_geomint.runtime.pace import present_stride
from openmm_geomint.runtime.steps import Steps, clock_stopped

# The places of the two integrators in their CompoundIntegrator.
INNER = 0
PISTON = 1


class InnerEngine(Engine):
    """The inner integrator, and the CompoundIntegrator that holds it beside our program."""

    may_rewrite = False

    def __init__(self, inner: InnerIntegrator, pair: openmm.CompoundIntegrator) -> None:
        self.inner = inner
        self.pair = handle_on(pair, openmm.CompoundIntegrator)
        self.links = (inner,)
        self.has_own_state = inner.has_state

    def timestep(self, compiled: Compiled) -> float:
        return float(read_timestep(self.inner.integrator))

    def named_groups(self, program: Program) -> frozenset[int]:
        return self.inner.named_groups

    def reads_energy(self, program: Program) -> bool:
        return self.inner.reads_energy

    def steps(self, compiled: Compiled, on_gpu: bool) -> Steps:
        return InnerSteps(compiled, self.inner, self.pair)

    def before_context(self, compiled: Compiled) -> None:
        self.before_steps(compiled)
        inner = self.inner.integrator
        # A GPU platform refuses to build a Context with two different seeds.
        if hasattr(inner, "getRandomNumberSeed"):
            compiled.integrator.setRandomNumberSeed(inner.getRandomNumberSeed())

    def before_steps(self, compiled: Compiled) -> None:
        """Copy the settings that the script may have changed on the inner integrator itself."""
        inner = self.inner.integrator
        piston = compiled.integrator
        raw.Integrator_setStepSize(piston, read_timestep(inner))
        raw.Integrator_setConstraintTolerance(piston, raw.Integrator_getConstraintTolerance(inner))
        if read_groups(inner) != read_groups(piston):
            compiled.groups.want(read_groups(inner))

    def readable_state(self, xml: str) -> str:
        return layouts.for_both(xml)

    def after_load(self) -> None:
        self.pair.setCurrentIntegrator(PISTON)


class InnerSteps(Steps):
    """The user's own integrator makes the time steps. Our program only draws the piston's noise."""

    joins_runs = False

    def __init__(
        self, compiled: Compiled, inner: InnerIntegrator, pair: openmm.CompoundIntegrator
    ) -> None:
        super().__init__(compiled, compiled.program.plan)
        self._inner = inner
        self._as_current = InnerAsCurrent(pair)
        self.caches_forces = isinstance(inner.integrator, openmm.CustomIntegrator)

    def run(self, context: openmm.Context, phase: int, n: int, opens: bool, end: float) -> None:
        first = read_count(context)
        try:
            with self._as_current:
                self._inner.step(n)
        finally:
            made = read_count(context) - first
            ramp_left = max(0, self._store[RAMP_STEPS] - made)
            stride = present_stride(self._program, self._store)
            self._store.write(self._counters, [(phase + made) % stride, ramp_left])

    @contextlib.contextmanager
    def paused(self, context: openmm.Context, draws: bool = True) -> Iterator[None]:
        if draws and self._program.traits.stochastic:
            self._draw_noise(context)
        inner = self._inner.integrator
        carried = self._inner.carried_energies
        before = potential(context, self._groups.applied) if carried else 0
        try:
            with super().paused(context):
                yield
            for name in carried:
                # Otherwise the next step would count the move as work.
                moved = (
                    inner.getGlobalVariableByName(name)
                    + potential(context, self._groups.applied)
                    - before
                )
                inner.setGlobalVariableByName(name, moved)
        finally:
            self._inner.drop_forces(context)

    def _draw_noise(self, context: openmm.Context) -> None:
        counters = self._store.read(self._counters)
        with clock_stopped(context):
            self._execute(0)
        self._store.write(self._counters, counters)


class InnerAsCurrent:
    """Makes the inner integrator current for a while.

    At all other times the piston's program is, which refuses whoever steps the bare pair.
    """

    def __init__(self, pair: openmm.CompoundIntegrator) -> None:
        self._pair = pair.this

    def __enter__(self) -> None:
        raw.CompoundIntegrator_setCurrentIntegrator(self._pair, INNER)

    def __exit__(self, *_: object) -> None:
        raw.CompoundIntegrator_setCurrentIntegrator(self._pair, PISTON)
