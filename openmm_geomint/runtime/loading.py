"""Loads States and checkpoints, whole or not at all, and rebuilds the Context.

Loaded data brings the state of the run, as far as it holds one: the particles, the baths, and the
targets with their ramps. The script keeps its settings, and any property that it has assigned.
"""

import contextlib
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import openmm
from openmm import _openmm as raw

from openmm_geomint.box.lattice import is_tilted
from openmm_geomint.box.reading import read_positions, read_time, settings_of, vectors_of
from openmm_geomint.box.transaction import all_or_nothing, upload_charges
from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.system import Array
from openmm_geomint.runtime import layouts, migration
from openmm_geomint.runtime.energy import kinetic_energies
from openmm_geomint.runtime.inner import AsCurrent
from openmm_geomint.runtime.runtime import Runtime, runtime_of
from openmm_geomint.signals import HeldSignals

_COUPLING = re.compile(r"^(\w*MonteCarlo|Andersen)\w*$")
_WHOLE_RUN = openmm.State.Positions | openmm.State.IntegratorParameters
_START_AFRESH = (
    "To take only positions, velocities and box, pass a State to integrator.start_from(state)."
)


class BoundContext(openmm.Context):
    """What the Context of one of our integrators does beyond a plain one.

    OpenMM would load another integrator's checkpoint as garbage, and only half of its State.
    """

    def setState(self, state: openmm.State) -> None:
        with HeldSignals():
            Loader(self).setState(super().setState, state)

    def createCheckpoint(self) -> bytes:
        upload_charges(self)
        return bytes(super().createCheckpoint())

    def loadCheckpoint(self, checkpoint: bytes) -> None:
        with HeldSignals():
            Loader(self).loadCheckpoint(super().loadCheckpoint, checkpoint)

    def reinitialize(self, preserveState: bool = False) -> None:
        with HeldSignals():
            Loader(self).reinitialize(super().reinitialize, preserveState)

    def setPositions(self, positions: Any) -> None:
        runtime = runtime_of(self.getIntegrator())
        before = read_positions(self) if runtime.has_run else None
        super().setPositions(positions)
        if before is not None and not np.allclose(before, read_positions(self)):
            runtime.recover()

    def setParameter(self, name: str, value: Any) -> None:
        super().setParameter(name, value)
        targets = runtime_of(self.getIntegrator()).targets
        for barostat in targets.idle:
            # The next step refuses what the integrator cannot follow.
            with contextlib.suppress(SimulationError):
                targets.jump(barostat.set_by(self, name))


class InnerContext(BoundContext):
    """For `with_barostat`, whose inner integrator has the say on velocities."""

    def getState(self, *args: Any, **kwargs: Any) -> openmm.State:
        with HeldSignals(), AsCurrent(self._up_to_date()):
            state = super().getState(*args, **kwargs)
        runtime = runtime_of(self.getIntegrator())
        whole = state.getDataTypes() & _WHOLE_RUN == _WHOLE_RUN
        if whole and runtime.inner and runtime.inner.has_state and not runtime.in_sampler:
            xml = layouts.for_inner(openmm.XmlSerializer.serialize(state))
            return openmm.XmlSerializer.deserialize(xml)
        return state

    def createCheckpoint(self) -> bytes:
        self._up_to_date()
        return super().createCheckpoint()

    def _up_to_date(self) -> openmm.Integrator:
        """Only the piston's copy of the inner integrator's temperature is saved."""
        with contextlib.suppress(SimulationError):
            runtime_of(self.getIntegrator()).targets.follow_links()
        return self.getIntegrator()

    def setVelocitiesToTemperature(self, temperature: Any, *seed: int, **named: int) -> None:
        super().setVelocitiesToTemperature(temperature, *seed, **named)
        runtime = runtime_of(self.getIntegrator())
        assert runtime.inner
        runtime.inner.cool_dipoles(self, runtime.program.facts, temperature)


class Loader:
    """Each method stands in for the Context's method of that name, and is handed the original."""

    def __init__(self, context: openmm.Context, runtime: Runtime | None = None) -> None:
        self._context, self._runtime = context, runtime or runtime_of(context.getIntegrator())
        self._store, self._targets = self._runtime.store, self._runtime.targets

    def setState(self, load: Callable[[openmm.State], None], state: openmm.State) -> None:
        if isinstance(state, openmm.State):
            state = self._without_foreign_couplings(state)
            self._fit_box(state)
        carries_baths = openmm.State.IntegratorParameters
        if not (isinstance(state, openmm.State) and state.getDataTypes() & carries_baths):
            self._targets.follow_links()
            time = read_time(self._context)
            load(state)
            self._targets.write_links()
            if self._runtime.has_run and read_time(self._context) != time:
                self._runtime.recover()
            return
        try:
            self._load(lambda: load(state), "State")
        except openmm.OpenMMException:
            xml = openmm.XmlSerializer.serialize(state)
            saved = migration.saved_globals(xml)
            version, scheme = map(saved.get, ("_format", "_scheme"))
            if version is None or (version in migration.FORMATS and self._is_other_stage(saved)):
                self.start_from(state)
                return
            self._check(version, scheme, "State")
            xml = layouts.for_both(xml) if self._runtime.inner else xml
            fitted = openmm.XmlSerializer.deserialize(migration.without_scratch(xml))
            self._load(lambda: load(fitted), "State")

    def loadCheckpoint(self, load: Callable[[bytes], None], checkpoint: bytes) -> None:
        def load_whole() -> None:
            converted = None
            if isinstance(checkpoint, bytes):
                program = self._runtime.program
                converted = migration.converted_checkpoint(checkpoint, program, self._store)
            # If it is no checkpoint of this Context's at all, OpenMM has the better message.
            load(converted or checkpoint)
            if not converted:
                self._store["_scheme"] = -1

        self._load(load_whole, "checkpoint")
        # OpenMM would go on with the kernels for a rectangular box.
        self._fit_box(self._context.getState())

    def reinitialize(self, rebuild: Callable[[bool], None], preserveState: bool) -> None:
        runtime, context = self._runtime, self._context
        # A Context whose last rebuilding failed has no parameters.
        with contextlib.suppress(openmm.OpenMMException):
            self._targets.follow_links()
        system, platform, kept = context.getSystem(), context.getPlatform(), self._targets.kept()
        before, this = dict(vars(runtime)), runtime.integrator.this
        rewritten = runtime.reread(system, may_rewrite=True)
        try:
            with runtime.building(system, platform.getName()):
                if rewritten:
                    new = raw.new_Context(system, runtime.outer, platform, settings_of(context))
                else:
                    rebuild(preserveState)
        except BaseException:
            if rewritten:
                vars(runtime).update(before)
                vars(runtime.integrator)["this"] = this
            raise
        if rewritten:
            # The old integrator outlives the old Context, which is freed here.
            saved, vars(context)["this"] = context.createCheckpoint(), new
            self._store = runtime.store
            if preserveState:
                context.loadCheckpoint(saved)
        runtime.attach(context)
        if not preserveState:
            self._rest_at(kept)

    def start_from(self, state: openmm.State) -> None:
        context, kinds = self._context, state.getDataTypes()
        self._fit_box(state)
        self._targets.follow_links()
        with HeldSignals(), all_or_nothing(context):
            context.setTime(state.getTime())
            context.setStepCount(state.getStepCount())
            context.setPeriodicBoxVectors(*state.getPeriodicBoxVectors())
            if kinds & openmm.State.Positions:
                openmm.Context.setPositions(context, state.getPositions(asNumpy=True))
            if kinds & openmm.State.Velocities:
                context.setVelocities(self._maxwellian(state))
            self._rest_at(self._targets.kept())
            parameters = state.getParameters() if kinds & openmm.State.Parameters else {}
            for name, value in parameters.items():
                # The old run's barostat and thermostat are not this run's.
                if not _COUPLING.search(name):
                    context.setParameter(name, value)

    def _without_foreign_couplings(self, state: openmm.State) -> openmm.State:
        """Less the parameters of a barostat or thermostat that this System does not have."""
        theirs = state.getParameters() if state.getDataTypes() & openmm.State.Parameters else {}
        foreign = set(theirs) - set(self._context.getParameters())
        if not (names := "|".join(filter(_COUPLING.search, foreign))):
            return state
        xml = re.sub(rf' ({names})="[^"]*"', "", openmm.XmlSerializer.serialize(state))
        return openmm.XmlSerializer.deserialize(xml)

    def _is_other_stage(self, saved: dict[str, float]) -> bool:
        """Whether the State is of another kind of run, which no one would take for a restart."""
        theirs = "pressure" in saved, "_audits" in saved
        return theirs != ("pressure" in self._store, "_audits" in self._store)

    def _fit_box(self, state: openmm.State) -> None:
        """A driven shear may have tilted it."""
        if "pressure" in self._store and is_tilted(state.getPeriodicBoxVectors()):
            self._runtime.allow_tilt(self._context)

    def _maxwellian(self, state: openmm.State) -> Array:
        """Its velocities. An isokinetic run's are far wider, so they are scaled to its target."""
        velocities, program = vectors_of(state, openmm.State.Velocities), self._runtime.program
        if program.kinetic_energy or not state.getDataTypes() & openmm.State.IntegratorParameters:
            return velocities
        xml = openmm.XmlSerializer.serialize(state)
        kinetic = kinetic_energies(program, self._store, velocities).sum()
        if not (kinetic and migration.is_isokinetic(xml)):
            return velocities
        wanted = program.facts.degrees_of_freedom * migration.saved_globals(xml)["kT"] / 2
        return math.sqrt(wanted / kinetic) * velocities

    def _rest_at(self, kept: dict[str, float]) -> None:
        self._targets.rest_at(kept)
        self._runtime.after_load()

    def _load(self, load: Callable[[], None], kind: str) -> None:
        self._targets.follow_links()
        store, program, aims = self._store, self._runtime.program, self._targets.aims()
        settings = self._targets.settings()
        with all_or_nothing(self._context):
            store.update({"_format": -1, "_scheme": -1, "_has_images": 0, **program.notes})
            load()
            self._check(store["_format"], store["_scheme"], kind)
            if store["_scheme"] != store.initial["_scheme"]:
                store["_phase"] = self._context.getStepCount() % program.period
            store.update(migration.own_layout(store) | settings)
            if self._runtime.inner:
                openmm.CompoundIntegrator.setCurrentIntegrator(self._runtime.outer, 1)
        self._targets.write_links()
        self._targets.expected = aims | self._targets.expected
        self._runtime.after_load()

    def _check(self, version: float, scheme: float | None, kind: str) -> None:
        if scheme != -1 and version.is_integer() and 0 < version < 1000:
            migration.check_format(kind, version)
        if version not in migration.FORMATS or scheme not in migration.schemes(
            self._runtime.program
        ):
            raise SimulationError(
                f"This {kind} was cut short, or saved by a different scheme: another integrator, "
                "chain length, barostat_interval or number of degrees of freedom. Build the "
                f"integrator as it was then. {_START_AFRESH}"
            )
