"""Loads States and checkpoints, whole or not at all."""

import re
import struct
from collections.abc import Callable

import openmm

from openmm_geomint.box.transaction import all_or_nothing
from openmm_geomint.compiler.emit import FORMAT, PREFIX
from openmm_geomint.errors import SimulationError
from openmm_geomint.integrators.runtime import Runtime

_START_AFRESH = (
    "To take only positions, velocities and box, pass a State to integrator.start_from(state)."
)


class Loader:
    """Each method stands in for the Context's method of that name, and is handed the original."""

    def __init__(self, runtime: Runtime, context: openmm.Context) -> None:
        self._runtime = runtime
        self._store = runtime.store
        self._context = context

    def setState(self, load: Callable[[openmm.State], None], state: openmm.State) -> None:
        carries_baths = openmm.State.IntegratorParameters
        if not (isinstance(state, openmm.State) and state.getDataTypes() & carries_baths):
            load(state)
            return
        try:
            self._load(lambda: load(state), "State")
        except openmm.OpenMMException:
            # OpenMM shows a State's integrator variables only in its XML.
            xml = openmm.XmlSerializer.serialize(state)
            version, scheme = (_attribute(xml, PREFIX + name) for name in ("_format", "_scheme"))
            if version is None:
                self.start_from(state)
                return
            self._check(version, scheme, "State")
            raise

    def loadCheckpoint(self, load: Callable[[bytes], None], checkpoint: bytes) -> None:
        def load_whole() -> None:
            load(checkpoint)
            # OpenMM reads past the end in silence. The integrator's variables come last.
            ours = checkpoint[-self._store.checkpoint_size :]
            if self._store["_format"] == FORMAT and not ours.startswith(struct.pack("d", FORMAT)):
                self._store["_scheme"] = -1

        self._load(load_whole, "checkpoint")

    def reinitialize(self, rebuild: Callable[[bool], None], preserveState: bool = False) -> None:
        self._runtime.attach(self._context)
        self._runtime.reread(self._context.getSystem())
        targets = self._store.targets()
        rebuild(preserveState)
        if not preserveState:
            self._rest_at(targets)

    def start_from(self, state: openmm.State) -> None:
        context, kinds = self._context, state.getDataTypes()
        with all_or_nothing(context):
            context.setTime(state.getTime())
            context.setStepCount(state.getStepCount())
            context.setPeriodicBoxVectors(*state.getPeriodicBoxVectors())
            if kinds & openmm.State.Positions:
                context.setPositions(state.getPositions(asNumpy=True))
            if kinds & openmm.State.Velocities:
                context.setVelocities(state.getVelocities(asNumpy=True))
            self._rest_at(self._store.targets())
            parameters = state.getParameters() if kinds & openmm.State.Parameters else {}
            for name, value in parameters.items():
                # The old run's barostat and thermostat are not this run's.
                if not name.startswith(("MonteCarlo", "Andersen")):
                    context.setParameter(name, value)

    def _rest_at(self, targets: dict[str, float]) -> None:
        self._store.reset()
        for v in self._runtime.program.variables:
            if v.name in targets:
                self._store[v.name] = targets[v.name]
            elif "kT" in targets and not v.per_dof:
                ratio = targets["kT"] / self._store.initial["kT"]
                self._store[v.name] *= ratio**v.temperature_power

    def _load(self, load: Callable[[], None], kind: str) -> None:
        store, targets = self._store, self._store.targets()
        with all_or_nothing(self._context):
            store["_format"] = store["_scheme"] = -1
            load()
            self._check(store["_format"], store["_scheme"], kind)
        self._runtime.expected_targets = targets | self._runtime.expected_targets

    def _check(self, version: float, scheme: float | None, kind: str) -> None:
        if version != FORMAT and version.is_integer() and 0 < version < 1000:
            raise SimulationError(unknown_format(kind, version))
        if (version, scheme) != (FORMAT, self._store.initial["_scheme"]):
            raise SimulationError(
                f"This {kind} was cut short, or saved by a different scheme: another integrator, "
                "chain length, barostat_interval or number of degrees of freedom. Build the "
                f"integrator as it was then. {_START_AFRESH}"
            )


def unknown_format(kind: str, version: object) -> str:
    return (
        f"This {kind} has format version {version:g}, but this openmm_geomint reads version "
        f"{FORMAT}. Upgrade openmm-geomint."
    )


def _attribute(xml: str, name: str) -> float | None:
    match = re.search(rf'\b{name}="([^"]*)"', xml)
    return float(match[1]) if match else None
