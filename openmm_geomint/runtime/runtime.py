"""Holds an integrator's program, its binding to a Context and its controls, and makes its steps."""

import contextlib
import itertools
import math
import weakref
from collections.abc import Iterator, Sized

import openmm

from openmm_geomint.box.lattice import BLOWN_UP
from openmm_geomint.box.reading import read_count
from openmm_geomint.errors import SimulationError
from openmm_geomint.runtime import thermalising
from openmm_geomint.runtime.binding import Binding
from openmm_geomint.runtime.compiled import Compiled, share_cpp_object
from openmm_geomint.runtime.controls import Controls
from openmm_geomint.runtime.engine import Engine
from openmm_geomint.runtime.labels import TOKEN, read_label, write_label
from openmm_geomint.runtime.outfit import Outfit, expected_platform, outfitted
from openmm_geomint.signals import HeldSignals

_PARTS: "weakref.WeakValueDictionary[int, Runtime]" = weakref.WeakValueDictionary()
_TOKENS = itertools.count(1)


class Runtime:
    """A change of the System or the Context makes new parts, and assigns them once all is built."""

    def __init__(self, compiled: Compiled) -> None:
        self.compiled = compiled
        self.engine = Engine()
        self.binding: Binding | None = None
        self.controls = Controls(compiled, self.engine, None)
        self._must_tilt = False

    def hand_steps_to(self, engine: Engine) -> None:
        """Let another integrator make the time steps. There must be no Context yet."""
        self.engine = engine
        self.controls = Controls(self.compiled, engine, None)

    def become_part(self) -> None:
        """A CompoundIntegrator hands out new Python objects, so a token tells which is ours."""
        token = next(_TOKENS)
        _PARTS[token] = self
        write_label(self.compiled.integrator, TOKEN, token)

    @contextlib.contextmanager
    def first_context(
        self,
        context: openmm.Context,
        system: openmm.System,
        integrator: openmm.Integrator,
        platform: object,
    ) -> Iterator[None]:
        """Surrounds the Context's constructor, whose arguments these are."""
        if self.binding and self.binding.context_if_alive():
            yield  # OpenMM will refuse a second one.
            return
        alone = is_ours(integrator)
        fits = self._follow(system, integrator if alone else None)
        name = expected_platform(platform) if alone and fits else None
        with self.outfitted(self.compiled, system, name) as outfit:
            yield
        self.bind(context, self.compiled, outfit, fits)

    def outfitted(
        self, compiled: Compiled, system: openmm.System, platform: str | None
    ) -> contextlib.AbstractContextManager[Outfit]:
        """Build or rebuild the Context inside this block, and `bind` it afterwards."""
        is_new = self.binding is None or compiled.integrator is not self.compiled.integrator
        return outfitted(
            compiled, self.engine, system, platform, must_tilt=self._must_tilt, may_add_mover=is_new
        )

    def bind(
        self, context: openmm.Context, compiled: Compiled, outfit: Outfit, fits: bool = True
    ) -> None:
        binding = Binding(context, compiled, self.engine, outfit, fits)
        self.compiled = compiled
        self.binding = binding
        self.controls = Controls(compiled, self.engine, binding)
        self.controls.write_links()

    def context(self) -> openmm.Context:
        context = self.binding.context_if_alive() if self.binding else None
        if self.binding is None or context is None:
            raise SimulationError(
                "This integrator has no Context. Create a Simulation or a Context with it, and "
                "keep that alive."
            )
        if not self.binding.system_fits:
            # This raises the error, unless the script has mended the System since.
            self.bind(context, self.compiled.for_system(context.getSystem()), self.binding.outfit)
        return context

    def context_if_any(self) -> openmm.Context | None:
        return self.context() if self.binding and self.binding.context_if_alive() else None

    def bound(self) -> Binding:
        """The binding to a Context that is alive."""
        self.context()
        assert self.binding
        return self.binding

    def step(self, steps: int) -> None:
        while True:
            with HeldSignals() as signals:
                context = self.context()
                self.engine.before_steps(self.compiled)
                has_schedule = self.controls.before_steps()
                binding = self._ready_binding(context, has_schedule)
                try:
                    if has_schedule:
                        steps -= self._advance_on_schedule(context, steps, signals)
                    elif steps:
                        steps -= binding.advance(context, steps, signals)
                except openmm.OpenMMException as error:
                    if _has_blown_up(error):
                        self._report_blow_up(context, error)
                    raise
            if not steps:
                return

    def allow_tilt(self, context: openmm.Context) -> None:
        """A GPU's kernels for a rectangular box are faster, so they are replaced only at need."""
        if not self.bound().can_tilt:
            self._must_tilt = True
            self._rebuild(context)

    def _follow(self, system: openmm.System, owner: openmm.Integrator | None) -> bool:
        """Compile for the System of the first Context, and return whether that was possible.

        If it was not, the first use of the integrator says so.
        """
        may_rewrite = owner is not None and self.engine.may_rewrite
        try:
            compiled = self.compiled.for_system(system, may_rewrite)
        except (SimulationError, ValueError):
            return False
        if compiled.integrator is not self.compiled.integrator:
            share_cpp_object(owner, compiled.integrator)
        self.compiled = compiled
        self.controls = Controls(compiled, self.engine, None)
        return True

    def _ready_binding(self, context: openmm.Context, has_schedule: bool) -> Binding:
        """Rebuild the Context if the script's changes need that, and make any due checks."""
        if self.compiled.groups.changed_in_context():
            # OpenMM fixes a program's force groups when it first runs.
            self._rebuild(context)
        if has_schedule and self.controls.is_shearing:
            self.allow_tilt(context)
        assert self.binding
        self.binding.check(context)
        return self.binding

    def _rebuild(self, context: openmm.Context) -> None:
        before = self.bound()
        context.reinitialize(preserveState=True)
        if self.binding is before:
            # The Context of a user's CompoundIntegrator is a plain one, which tells us nothing.
            self.bind(context, self.compiled, before.outfit)

    def _advance_on_schedule(self, context: openmm.Context, steps: int, signals: Sized) -> int:
        """Make the steps up to the next event of a ramp or a warm-up, and return their number."""
        if not steps:
            return 0
        wait = thermalising.follow(context, self.compiled)
        stair = self.controls.follow_schedules()
        first = read_count(context)
        try:
            steps = int(min(steps, stair, wait))
            return self.bound().advance(context, steps, signals, self.controls.is_straining)
        finally:
            if wait < math.inf:
                thermalising.count(self.compiled.store, read_count(context) - first)

    def _report_blow_up(self, context: openmm.Context, error: openmm.OpenMMException) -> None:
        self.controls.rest_after_blow_up(context)
        if not isinstance(error, SimulationError):
            raise SimulationError(f"{error} {BLOWN_UP}") from error


def _has_blown_up(error: openmm.OpenMMException) -> bool:
    return BLOWN_UP in str(error) or "is NaN" in str(error)


def runtime_of(integrator: openmm.Integrator) -> Runtime:
    runtime: Runtime = integrator._runtime
    return runtime


def is_ours(integrator: object) -> bool:
    return isinstance(vars(integrator).get("_runtime"), Runtime)


def runtimes_in(integrator: openmm.Integrator) -> list[Runtime]:
    """That of one of our integrators, or those of our parts in a user's CompoundIntegrator."""
    if is_ours(integrator):
        return [runtime_of(integrator)]
    if not isinstance(integrator, openmm.CompoundIntegrator):
        return []
    found = []
    for part in map(integrator.getIntegrator, range(integrator.getNumIntegrators())):
        runtime = _PARTS.get(read_label(part, TOKEN))
        # A copy has the token too.
        if runtime and int(runtime.compiled.integrator.this) == int(part.this):
            found.append(runtime)
    return found
