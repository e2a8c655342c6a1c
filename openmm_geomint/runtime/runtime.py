"""Ties a compiled scheme to its integrator, and later to its Context."""

import contextlib
import math
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import openmm

from openmm_geomint.algebra.builder import BAROSTAT_OFF
from openmm_geomint.algebra.parts import Part
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.box.lattice import allow_tilts
from openmm_geomint.box.reading import read_timestep, read_velocities
from openmm_geomint.compiler.emit import emit, fingerprint, listing
from openmm_geomint.compiler.program import compile_for
from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.system import read_system
from openmm_geomint.runtime import advice, openmm_hooks
from openmm_geomint.runtime.backends import Backend, expected_platform
from openmm_geomint.runtime.inner import InnerIntegrator
from openmm_geomint.runtime.links import IdleBarostat, Link, idle_barostats
from openmm_geomint.runtime.loading import Loader
from openmm_geomint.runtime.rebuilding import replace_program
from openmm_geomint.runtime.stepper import GuestStepper, Stepper
from openmm_geomint.runtime.store import Store
from openmm_geomint.runtime.targets import Targets

_STEPS_BETWEEN_CHECKS = 50_000
_Method = Callable[..., Any]


@dataclass
class Recipe(Part):
    """All that is needed, besides the System, to build an integrator's program."""

    scheme: Propagator
    dimensions: int
    optimise: bool


class Runtime:
    """Holds nothing that a restart needs: that is all in the store."""

    def __init__(
        self, integrator: openmm.CustomIntegrator, system: openmm.System, recipe: Recipe
    ) -> None:
        self.integrator = integrator
        self.system = system
        self.recipe = recipe
        facts = read_system(system, recipe.dimensions)
        self.program = compile_for(facts, recipe.scheme, recipe.optimise)
        self.program.check_timestep(read_timestep(integrator))
        emit(self.program, integrator)
        if self.program.shears:
            allow_tilts(system)
        self.store = Store(integrator, self.program)
        self.backend = Backend(integrator, self.store)
        self.expected_targets: dict[str, float] = {}
        """The targets that a load replaced, until the user sets them or the run goes on."""
        self.inner: InnerIntegrator | None = None
        """The user's own integrator, if that makes the time steps."""
        self._idle: list[IdleBarostat] = []
        self._drivers_targets: dict[str, float] = {}
        self._context: weakref.ref[openmm.Context] | None = None
        self._stepper: Stepper | None = None
        self._system_fits = True
        self._stale_forces = False
        self._until_check = 0
        openmm_hooks.listen(self)

    @property
    def outer(self) -> openmm.Integrator:
        """The integrator that the user holds, and gives to the Context."""
        return self.backend.outer()

    @property
    def named_groups(self) -> frozenset[int]:
        return self.inner.named_groups if self.inner else self.program.named_groups

    def host(self, guest: InnerIntegrator, front: openmm.CompoundIntegrator) -> None:
        self.inner, self.backend.outer = guest, lambda: front

    def before_context(self, system: openmm.System, platform: object, alone: bool) -> None:
        if self._context and self._context():
            return  # OpenMM will refuse a second one.
        self._system_fits = False
        # If the System does not fit, the first use of the integrator says so.
        with contextlib.suppress(SimulationError, ValueError):
            self.reread(system, may_replace=alone)
        if self.inner:
            self.inner.lend_settings(self.integrator, self.backend)
        name = expected_platform(platform) if alone and self._system_fits else None
        self.backend.prepare(system, self.program, name, self.named_groups)

    def attach(self, context: openmm.Context) -> None:
        """The Context has just been built, or rebuilt."""
        self._context, self._stepper = weakref.ref(context), None
        self.backend.choose(context, self.program)
        known = [link.name for link in self._idle]
        fits = self._system_fits and not self.program.facts.barostats
        self._idle = idle_barostats(context.getSystem(), self.store.target_names) if fits else []
        for link in self._idle:
            if link.name not in known:
                advice.on_disagreement(link.name, self.store.targets(), link.read(context))
        if self._idle:
            self.write_links(self._idle)

    def intercept(self, context: openmm.Context, name: str, method: _Method) -> _Method:
        if name in ("setPeriodicBoxVectors", "setState", "setPositions"):
            self._stale_forces = name != "setPositions"
        self.settle()
        if context.getIntegrator() is not self.outer:
            return method
        if name in ("createCheckpoint", "getState") and (self._idle or self.inner):
            method = partial(self._save, name, method)
        if name in ("setState", "loadCheckpoint", "reinitialize"):
            # OpenMM loads another integrator's checkpoint as garbage, and half of its State.
            return partial(getattr(self.loader(context), name), method)
        if self.inner and name == "setVelocitiesToTemperature":
            return partial(self.inner.draw_velocities, method, context, self.program.facts)
        if self.inner and name == "getState":
            return partial(self._as_guest, method)
        return method

    def _save(self, name: str, method: _Method, *args: Any, **kwargs: Any) -> Any:
        """What is saved must have the targets that a driver has just set."""
        saved = method(*args, **kwargs)
        if name == "getState" and not saved.getDataTypes() & openmm.State.IntegratorParameters:
            return saved
        before = self.store.targets()
        with contextlib.suppress(SimulationError):
            self.follow_links()
        return saved if self.store.targets() == before else method(*args, **kwargs)

    def _as_guest(self, method: _Method, *args: Any, **kwargs: Any) -> Any:
        """The Context takes its kinetic energy from whichever part is current."""
        try:
            openmm.CompoundIntegrator.setCurrentIntegrator(self.outer, 0)
            return method(*args, **kwargs)
        finally:
            openmm.CompoundIntegrator.setCurrentIntegrator(self.outer, 1)

    def loader(self, context: openmm.Context) -> Loader:
        return Loader(self, context)

    def reread(self, system: openmm.System, may_replace: bool = False) -> Store | None:
        """Follow changes to the System. Return the old store, if that takes a new program."""
        recipe, old, replaced = self.recipe, self.program, None
        facts = read_system(system, recipe.dimensions)
        if not facts.same_as(old.facts):
            program = compile_for(facts, recipe.scheme, recipe.optimise)
            alike = len(facts.masses) == len(old.facts.masses)
            alike &= fingerprint(program) == fingerprint(old)
            same = alike and listing(program) == listing(old)
            if not (same or (alike and may_replace and not self.inner)):
                raise SimulationError(
                    "The System is not the one that this integrator was built for: its particles, "
                    "constraints, force groups or CMMotionRemover differ (degrees of freedom: "
                    f"{facts.degrees_of_freedom}, were {old.facts.degrees_of_freedom}). Finish "
                    "the System first, and then make a new integrator and a new Context."
                )
            if not same:
                replaced = self.store
                self.store = replace_program(self.integrator, replaced, program)
                self.backend = Backend(self.integrator, self.store)
                openmm_hooks.listen(self)
            self.program = program
        self.system, self._system_fits = system, True
        return replaced

    def context_if_any(self) -> openmm.Context | None:
        context = self._context() if self._context else None
        if context is not None and not self._system_fits:
            self.reread(context.getSystem())
        return context

    def context(self) -> openmm.Context:
        if self._system_fits and self._context and (context := self._context()):
            return context
        context = self.context_if_any()
        if context is None:
            raise SimulationError(
                "This integrator has no Context. Create a Simulation or a Context with it, and "
                "keep that alive."
            )
        return context

    def targets(self) -> Targets:
        context = self.context_if_any()
        return Targets(self.program, self.store, context, self._links(context))

    def set_targets(self, values: dict[str, float]) -> None:
        if BAROSTAT_OFF in self.store and not self.store[BAROSTAT_OFF]:
            earlier, sees = self._drivers_targets, bool(self._idle)
            self._drivers_targets = advice.refuse_drivers_without_pv(values, earlier, sees)
        for name, value in values.items():
            self.expected_targets.pop(name, None)
            self.targets().jump(name, value)

    def follow_links(self) -> None:
        """Take over what others have done to their copies of the targets."""
        context = self.context_if_any()
        for link in self._links(context):
            theirs = link.read(context)
            close = partial(math.isclose, rel_tol=1e-9, abs_tol=1e-12)
            if changed := {key: x for key, x in theirs.items() if not close(x, self.store[key])}:
                self.set_targets(changed)

    def write_links(self, links: Sequence[Link] | None = None) -> None:
        context, targets = self.context_if_any(), self.store.targets()
        for link in self._links(context) if links is None else links:
            for name in link.read(context):
                link.write(context, name, targets)

    def _links(self, context: openmm.Context | None) -> list[Link]:
        return [*([self.inner] if self.inner else []), *(self._idle if context else [])]

    def settle(self) -> None:
        """Finish the last time step, before anything looks at it or changes what it depends on."""
        if self._stepper and self._stepper.unsettled and (context := self.context_if_any()):
            listeners = context.geomint_listeners
            try:
                context.geomint_listeners = ()
                self._stepper.settle(context)
            finally:
                context.geomint_listeners = listeners

    def step(self, steps: int) -> None:
        context = self.context()
        if self.inner:
            self.inner.lend_settings(self.integrator, self.backend)
        if self.inner or self._idle:
            self.follow_links()
        if self.backend.groups_changed():
            # OpenMM fixes a program's force groups when it first runs.
            context.reinitialize(preserveState=True)
            self.attach(context)
        if self.expected_targets:
            advice.on_replaced_targets(self.expected_targets, self.store.targets())
            self.expected_targets = {}
        if self._stepper is None:
            # Lets OpenMM object to missing positions, before a move of the box supplies zeros.
            context.getState(forces=True, groups=0)
            advice.on_first_step(context, self.program, self.store)
            parts = self.program, self.store, self.backend, self.targets
            self._stepper = GuestStepper(self.inner, *parts) if self.inner else Stepper(*parts)
            self._until_check = 0
        if self._stale_forces:
            # Setting the box leaves OpenMM's cached forces stale. Setting velocities drops them.
            context.setVelocities(read_velocities(context))
            self._stale_forces = False
        listeners = context.geomint_listeners
        try:
            context.geomint_listeners = ()
            while steps:
                if not self._until_check:
                    self._until_check = _STEPS_BETWEEN_CHECKS
                    advice.check_precision(context, self.program, self.store)
                made = min(steps, self._until_check)
                steps, self._until_check = steps - made, self._until_check - made
                if self.inner:
                    self._as_guest(self._stepper.advance, context, made)
                else:
                    self._stepper.advance(context, made)
        finally:
            context.geomint_listeners = listeners
            if context.getIntegrator() is not self.integrator:
                # The other parts of a CompoundIntegrator step without a word to us.
                self.settle()


def runtime_of(integrator: openmm.Integrator) -> Runtime:
    runtime: Runtime = integrator._runtime
    return runtime


def is_ours(integrator: object) -> bool:
    return isinstance(vars(integrator).get("_runtime"), Runtime)
