"""Ties a compiled scheme to its integrator, and later to its Context."""

import contextlib
import itertools
import math
import weakref
from collections.abc import Iterator, Sized
from contextlib import AbstractContextManager
from dataclasses import dataclass

import openmm

from openmm_geomint.algebra.builder import BAROSTAT_OFF
from openmm_geomint.algebra.parts import Part
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.box.lattice import BLOWN_UP, BoxTooSmall
from openmm_geomint.box.reading import read_count, read_timestep, read_velocities
from openmm_geomint.compiler.emit import emit, emitted, fingerprint
from openmm_geomint.compiler.program import Program, compile_for
from openmm_geomint.compiler.schedule import segment_cycle
from openmm_geomint.errors import SimulationError
from openmm_geomint.forces.virial import MODE, stepping
from openmm_geomint.inputs.quantities import ROOM_KT
from openmm_geomint.inputs.system import read_system
from openmm_geomint.runtime import advice
from openmm_geomint.runtime.backends import Backend, expected_platform
from openmm_geomint.runtime.drive import Drive
from openmm_geomint.runtime.energy import shares
from openmm_geomint.runtime.inner import InnerIntegrator
from openmm_geomint.runtime.links import idle_barostats
from openmm_geomint.runtime.stepper import Stepper
from openmm_geomint.runtime.steps import InnerSteps, PiecewiseSteps, Steps
from openmm_geomint.runtime.store import TOKEN, Store, copy_integrator, read_label, write_label
from openmm_geomint.runtime.targets import Targets
from openmm_geomint.signals import HeldSignals

_STEPS_BETWEEN_CHECKS = 10_000
# In kT. No momentum of a bath or a piston has this energy near equilibrium.
_WRECKED = 50
_PARTS: "weakref.WeakValueDictionary[int, Runtime]" = weakref.WeakValueDictionary()
_TOKENS = itertools.count(1)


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
        self.integrator, self.system, self.recipe = integrator, system, recipe
        self.outer: openmm.Integrator = integrator
        """The integrator that the user holds, and gives to the Context."""
        self.inner: InnerIntegrator | None = None
        """The user's own integrator, if that makes the time steps."""
        facts = read_system(system, recipe.dimensions)
        self.program = compile_for(facts, recipe.scheme, recipe.optimise)
        self.program.check_timestep(read_timestep(integrator))
        emit(self.program, integrator)
        self.store = Store(integrator, self.program)
        self.backend = Backend(integrator, self.store)
        self.targets, self.drive = Targets(self), Drive(self)
        self._context: weakref.ref[openmm.Context] | None = None
        self._stepper: Stepper | None = None
        self._system_fits = True
        self._until_check = 0
        self._blown_up = self.has_run = False
        """Whether the baths are as the last steps left them."""
        self.assigned: dict[str, object] = {}
        """The integrator's properties that the script has set, which no load overrides."""
        self.in_sampler = False
        """Whether a sampler of ours sets the targets, and keeps the States to itself."""

    @property
    def named_groups(self) -> frozenset[int]:
        return self.inner.named_groups if self.inner else self.program.named_groups

    def wrap(self, inner: InnerIntegrator, outer: openmm.CompoundIntegrator) -> None:
        self.inner, self.outer, self.backend.outer = inner, outer, outer

    def become_part(self) -> None:
        """A CompoundIntegrator hands out new Python objects, so a token tells which is ours."""
        _PARTS[token := next(_TOKENS)] = self
        write_label(self.integrator, TOKEN, token)

    @contextlib.contextmanager
    def first_context(self, system: openmm.System, platform: object, alone: bool) -> Iterator[None]:
        """Around the Context's constructor. Unless `alone`, this is a part of its integrator."""
        if self._context and self._context():
            yield  # OpenMM will refuse a second one.
            return
        self._system_fits = False
        # If the System does not fit, the first use of the integrator says so.
        with contextlib.suppress(SimulationError, ValueError):
            self.reread(system, may_rewrite=alone)
        name = expected_platform(platform) if alone and self._system_fits else None
        with self.building(system, name):
            yield

    def building(self, system: openmm.System, platform: str | None) -> AbstractContextManager[None]:
        if self.inner:
            self.inner.lend_settings(self.integrator, self.backend)
            self.inner.lend_seed(self.integrator)
        facts, named = self.program.facts, self.named_groups
        reads_energy = self.inner.reads_energy if self.inner else self.program.reads_energy
        needed = reads_energy or facts.barostats or platform is None
        spared = frozenset() if needed else facts.energy_groups - named
        return self.backend.building(system, self.program, platform, named, spared)

    def attach(self, context: openmm.Context) -> None:
        """The Context has just been built, or rebuilt."""
        self._context, self._stepper = weakref.ref(context), None
        self.backend.choose(context, self.program)
        fits = self._system_fits and not self.program.facts.barostats
        system, names = context.getSystem(), self.store.target_names
        self.targets.link_to(idle_barostats(system, names) if fits else [])

    def reread(self, system: openmm.System, may_rewrite: bool = False) -> bool:
        """Follow changes to the System. Return whether that took a new C++ integrator."""
        recipe, old, same = self.recipe, self.program, True
        facts = read_system(system, recipe.dimensions)
        if not facts.same_as(old.facts):
            program = compile_for(facts, recipe.scheme, recipe.optimise)
            alike = len(facts.masses) == len(old.facts.masses)
            alike &= fingerprint(program) == fingerprint(old)
            same = alike and emitted(program) == emitted(old)
            if not (same or (alike and may_rewrite and not self.inner)):
                raise SimulationError(
                    "The System is not the one that this integrator was built for: its particles, "
                    "constraints, force groups or CMMotionRemover differ (degrees of freedom: "
                    f"{facts.degrees_of_freedom}, were {old.facts.degrees_of_freedom}). Finish "
                    "the System first, and then make a new integrator and a new Context."
                )
            if not same:
                self._rewrite(program)
            self.program = program
        self.system, self._system_fits = system, True
        return not same

    def _rewrite(self, program: Program) -> None:
        """OpenMM cannot change a program, so the Python object gets a new C++ one behind it."""
        old, new = self.integrator, openmm.CustomIntegrator(self.integrator.getStepSize())
        emit(program, new)
        new.addTabulatedFunction(old.getTabulatedFunctionName(0), openmm.Discrete1DFunction([0, 0]))
        copy_integrator(old, Store(new, program))
        vars(old)["this"] = new.this
        self.store = Store(old, program)
        self.backend = Backend(old, self.store)

    def context_if_any(self) -> openmm.Context | None:
        context = self._context() if self._context else None
        if context is not None and not self._system_fits:
            self.reread(context.getSystem())
        return context

    def context(self) -> openmm.Context:
        if (context := self.context_if_any()) is None:
            raise SimulationError(
                "This integrator has no Context. Create a Simulation or a Context with it, and "
                "keep that alive."
            )
        return context

    def after_load(self) -> None:
        self._blown_up, self.has_run, self._until_check = False, False, 0
        if self.program.holds_box:
            self.store[BAROSTAT_OFF] = 1
        for name, value in list(self.assigned.items()):
            setattr(self.outer, name, value)

    def recover(self) -> None:
        """The particles are of another moment, as in a retry. Wrecked baths are put at rest."""
        store, limit = self.store, _WRECKED * self.store.targets().get("kT", ROOM_KT)
        self.backend.find_far_molecules(self.context())
        momenta = [v for v in self.program.variables if v.odd and not v.per_dof]
        energies = shares("energy", self.program, store, self.context(), momenta).values()
        if self._blown_up or not all(energy < limit for energy in energies):
            reference = {name: store[name] for name in store.initial if "reference_" in name}
            self.targets.rest_at(self.targets.kept() | reference | {"_phase": store["_phase"]})
            self.after_load()
        elif "piston_age" in store and store["piston_age"] > 0:
            # A clash may have made the piston heavy, so its mass is checked anew.
            store.update({"piston_age": 1, "piston_stiffness": 0})

    def step(self, steps: int) -> None:
        while True:
            with HeldSignals() as signals:
                context = self.context()
                driven = self.drive.left
                self._prepare(context, driven)
                if steps:
                    ramp = self.targets.follow_ramp()
                    stair = self.drive.follow(context) if driven else steps
                    most = min(steps, self._until_check, ramp or steps, stair)
                    count = driven and read_count(context)
                    try:
                        made = self._advance(context, most, signals)
                    finally:
                        if driven:
                            self.drive.count(read_count(context) - count)
                    steps, self._until_check = steps - made, max(0, self._until_check - made)
            if not steps:
                return

    def _prepare(self, context: openmm.Context, driven: int) -> None:
        """Take in whatever the user has changed since the last call."""
        if self.inner:
            self.inner.lend_settings(self.integrator, self.backend)
        self.targets.before_step()
        if self._blown_up:
            self.recover()
        if self.backend.groups_changed():
            # OpenMM fixes a program's force groups when it first runs.
            context.reinitialize(preserveState=True)
            self.attach(context)
        if driven and any(self.drive.strain[k] for k in (1, 3, 4)):
            self.allow_tilt(context)
        if self._stepper is None:
            # Lets OpenMM object to missing positions, before a move of the box supplies zeros.
            context.getState(forces=True, groups=0)
            self.backend.check_helper(context, self.program)
            advice.on_first_step(context, self.program, self.store)
            self._stepper = Stepper(self.program, self.store, self.backend, self._steps())
            self._until_check = 0
        if not self._until_check:
            self._until_check = _STEPS_BETWEEN_CHECKS
            self.backend.find_far_molecules(context)
            advice.check_precision(context, self.program, self.store)

    def allow_tilt(self, context: openmm.Context) -> None:
        """A GPU's kernels for a rectangular box are faster, so they are replaced only at need."""
        if not self.backend.can_tilt:
            self.backend.must_tilt = True
            context.reinitialize(preserveState=True)

    @property
    def stepper(self) -> Stepper:
        assert self._stepper
        return self._stepper

    def _steps(self) -> Steps:
        program = self.program
        if self.inner:
            return InnerSteps(program, self.store, self.inner)
        stops = program.facts.has_sites and self.backend.places_sites_late
        plan = program.plan_with_stops if stops else program.plan
        return (Steps if segment_cycle(plan) else PiecewiseSteps)(program, self.store, plan)

    def _advance(self, context: openmm.Context, steps: int, signals: Sized) -> int:
        self.has_run = True
        advance = self.stepper.advance
        if MODE in self.program.facts.parameters:
            advance = stepping()(advance)
        try:
            made = advance(context, steps, signals)
            # The other platforms notice that by themselves.
            unwatched = self.backend.platform == "Reference" and read_velocities(context).sum()
            if not math.isfinite(unwatched + self.store.sum_of_momenta()):
                raise SimulationError(
                    f"A velocity or a bath's momentum is not a number. {BLOWN_UP}"
                )
        except openmm.OpenMMException as error:
            self._blown_up = "NaN" in str(error) or BLOWN_UP in str(error)
            self._blown_up |= isinstance(error, BoxTooSmall)
            if self._blown_up and not isinstance(error, SimulationError):
                raise SimulationError(f"{error} {BLOWN_UP}") from error
            raise
        return made


def runtime_of(integrator: openmm.Integrator) -> Runtime:
    runtime: Runtime = integrator._runtime
    return runtime


def is_ours(integrator: object) -> bool:
    return isinstance(vars(integrator).get("_runtime"), Runtime)


def runtimes_within(integrator: openmm.Integrator) -> list[Runtime]:
    """Those of our integrators that are parts of the user's CompoundIntegrator."""
    count = (
        integrator.getNumIntegrators() if isinstance(integrator, openmm.CompoundIntegrator) else 0
    )
    parts = [integrator.getIntegrator(i) for i in range(count)]
    found = ((_PARTS.get(read_label(part, TOKEN)), part) for part in parts)
    # A copy has the token too.
    return [ours for ours, part in found if ours and int(ours.integrator.this) == int(part.this)]
