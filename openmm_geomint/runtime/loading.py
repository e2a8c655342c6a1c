"""Loads States and checkpoints, whole or not at all."""

import re
from collections.abc import Callable
from typing import TYPE_CHECKING

import openmm

from openmm_geomint.algebra.builder import BAROSTAT_OFF
from openmm_geomint.box.transaction import all_or_nothing
from openmm_geomint.errors import SimulationError
from openmm_geomint.runtime import migration
from openmm_geomint.runtime.rebuilding import replace_context

if TYPE_CHECKING:
    from openmm_geomint.runtime.runtime import Runtime

_COUPLING = re.compile(r"^(\w*MonteCarlo|Andersen)\w*$")
_START_AFRESH = (
    "To take only positions, velocities and box, pass a State to integrator.start_from(state)."
)


class Loader:
    """Each method stands in for the Context's method of that name, and is handed the original."""

    def __init__(self, runtime: "Runtime", context: openmm.Context) -> None:
        self._runtime = runtime
        self._store = runtime.store
        self._context = context

    def setState(self, load: Callable[[openmm.State], None], state: openmm.State) -> None:
        if isinstance(state, openmm.State):
            state = self._without_foreign_couplings(state)
        carries_baths = openmm.State.IntegratorParameters
        if not (isinstance(state, openmm.State) and state.getDataTypes() & carries_baths):
            self._runtime.follow_links()
            load(state)
            self._runtime.write_links()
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
            trimmed = openmm.XmlSerializer.deserialize(migration.without_scratch(xml))
            self._load(lambda: load(trimmed), "State")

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

    def reinitialize(self, rebuild: Callable[[bool], None], preserveState: bool = False) -> None:
        runtime, context = self._runtime, self._context
        runtime.follow_links()
        system, kept = context.getSystem(), self._kept()
        replaced = runtime.reread(system, may_replace=True)
        runtime.backend.prepare(
            system, runtime.program, context.getPlatform().getName(), runtime.named_groups
        )
        if replaced:
            self._store, saved = runtime.store, context.createCheckpoint()
            replace_context(context, system)
            if preserveState:
                context.loadCheckpoint(saved)
        else:
            rebuild(preserveState)
        runtime.attach(context)
        if not preserveState:
            self._rest_at(kept)

    def start_from(self, state: openmm.State) -> None:
        context, kinds = self._context, state.getDataTypes()
        self._runtime.follow_links()
        with all_or_nothing(context):
            context.setTime(state.getTime())
            context.setStepCount(state.getStepCount())
            context.setPeriodicBoxVectors(*state.getPeriodicBoxVectors())
            if kinds & openmm.State.Positions:
                context.setPositions(state.getPositions(asNumpy=True))
            if kinds & openmm.State.Velocities:
                context.setVelocities(state.getVelocities(asNumpy=True))
            self._rest_at(self._kept())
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

    def _settings(self) -> dict[str, float]:
        return {name: self._store[name] for name in self._runtime.program.settings}

    def _kept(self) -> dict[str, float]:
        """What the user has set, as against what the run has made."""
        switch = {BAROSTAT_OFF: self._store[BAROSTAT_OFF]} if BAROSTAT_OFF in self._store else {}
        return self._store.targets() | self._settings() | switch

    def _rest_at(self, kept: dict[str, float]) -> None:
        store = self._store
        store.reset()
        if "kT" in kept:
            self._runtime.targets().rescale_baths(kept["kT"] / store["kT"])
        store.update(kept)
        self._runtime.write_links()

    def _load(self, load: Callable[[], None], kind: str) -> None:
        self._runtime.follow_links()
        store, targets, settings = self._store, self._store.targets(), self._settings()
        with all_or_nothing(self._context):
            store.update({"_format": -1, "_scheme": -1, **self._runtime.program.notes})
            load()
            self._check(store["_format"], store["_scheme"], kind)
            store.update(migration.own_layout(store) | settings)
            if self._runtime.inner:
                openmm.CompoundIntegrator.setCurrentIntegrator(self._runtime.outer, 1)
        self._runtime.write_links()
        self._runtime.expected_targets = targets | self._runtime.expected_targets

    def _check(self, version: float, scheme: float | None, kind: str) -> None:
        if scheme != -1 and version.is_integer() and 0 < version < 1000:
            migration.check_format(kind, version)
        if version not in migration.FORMATS or scheme != self._store.initial["_scheme"]:
            raise SimulationError(
                f"This {kind} was cut short, or saved by a different scheme: another integrator, "
                "chain length, barostat_interval or number of degrees of freedom. Build the "
                f"integrator as it was then. {_START_AFRESH}"
            )
