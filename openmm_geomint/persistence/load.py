"""Loads a State or a checkpoint into a Context, whole or not at all."""

import contextlib
import math
from collections.abc import Callable

import openmm

from openmm_geomint.box.lattice import is_tilted
from openmm_geomint.box.reading import vectors_of
from openmm_geomint.box.transaction import all_or_nothing
from openmm_geomint.compiler.emit import HAS_IMAGES, PHASE, SCHEME, STRIDE, VERSION
from openmm_geomint.compiler.program import Program
from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.system import Array
from openmm_geomint.persistence import brief, checkpoints, legacy, states
from openmm_geomint.persistence.merge import merge
from openmm_geomint.runtime.compiled import Compiled
from openmm_geomint.runtime.energy import kinetic_energies
from openmm_geomint.runtime.runtime import Runtime

_MISSING = -1
_POSSIBLE_VERSIONS = frozenset(range(1, 1000))


def load_state(
    runtime: Runtime, put: Callable[[openmm.State], None], state: openmm.State, kind: str = "State"
) -> None:
    """`put` is OpenMM's own setState. The `kind` "checkpoint" is for a State in place of one."""
    if brief.is_brief(state):
        # It is this Context's own, so nothing can be refused, and nothing need be undone.
        _load_run(runtime, lambda: brief.put(runtime, state), "State", may_fail=False)
        brief.resume(runtime, state)
        return
    state = states.without_foreign_couplings(state, runtime.context())
    _make_room_for_box(runtime, state)
    if not states.holds(state, openmm.State.IntegratorParameters):
        _load_particles(runtime, lambda: put(state))
        return
    try:
        _load_run(runtime, lambda: put(state), kind)
    except openmm.OpenMMException:
        # Only the XML tells why, and that is too slow to read for every State.
        _load_unlike_state(runtime, put, state, kind)


def load_checkpoint(runtime: Runtime, put: Callable[[bytes], None], checkpoint: bytes) -> None:
    """`put` is OpenMM's own loadCheckpoint."""
    context = runtime.context()
    fitted = checkpoints.fitted(checkpoint, runtime.compiled.program, runtime.compiled.store)

    def put_whole() -> None:
        # If it is no checkpoint of this Context's at all, OpenMM has the better message.
        put(fitted or checkpoint)
        if fitted is None:
            raise _other_scheme("checkpoint")

    _load_run(runtime, put_whole, "checkpoint")
    _make_room_for_box(runtime, context.getState())


def start_from(runtime: Runtime, state: openmm.State) -> None:
    """Take a State's particles, box, clock and parameters, and put the baths at rest."""
    context = runtime.context()
    _make_room_for_box(runtime, state)
    runtime.controls.follow_links()
    with all_or_nothing(context):
        context.setTime(state.getTime())
        context.setStepCount(state.getStepCount())
        context.setPeriodicBoxVectors(*state.getPeriodicBoxVectors())
        if states.holds(state, openmm.State.Positions):
            context.setPositions(state.getPositions(asNumpy=True))
        if states.holds(state, openmm.State.Velocities):
            context.setVelocities(_maxwellian_velocities(state, runtime.compiled))
        runtime.controls.rest(context, runtime.controls.orders())
        for name, value in states.parameters_in(state).items():
            # The old run's barostat and thermostat are not this run's.
            if not states.is_coupling(name):
                context.setParameter(name, value)


def _load_run(runtime: Runtime, put: Callable[[], None], kind: str, may_fail: bool = True) -> None:
    """The one route for data that holds our variables. `put` writes it over the Context."""
    context = runtime.context()
    program = runtime.compiled.program
    store = runtime.compiled.store
    controls = runtime.controls
    is_checkpoint = kind == "checkpoint"
    script = controls.snapshot()
    reference_cell = controls.reference_cell() if program.roles.reference_cell else None
    with all_or_nothing(context) if may_fail else contextlib.nullcontext():
        # OpenMM leaves alone whatever a State lacks.
        store.update({VERSION: _MISSING, SCHEME: _MISSING, HAS_IMAGES: 0, **program.notes})
        put()
        runtime.engine.after_load()
        found = store.values()
        _require_same_scheme(found, program, kind)
        saved = legacy.upgraded(found, script, program, is_checkpoint)
        merged = merge(saved, script, program, is_checkpoint)
        same_strides = saved[STRIDE] == script[STRIDE]
        if not same_strides:
            # The moves then fall on the same steps as in a run that always had this stride.
            merged.variables[PHASE] = context.getStepCount() % program.period
        changes = {name: x for name, x in merged.variables.items() if x != found[name]}
        controls.adopt(changes, merged.targets, same_strides)
        if merged.has_new_schedule:
            controls.note_schedules()
        if merged.keeps_reference_cell and reference_cell is not None:
            controls.set_reference_cell(context, reference_cell)
    runtime.bound().note_new_positions()


def _load_particles(runtime: Runtime, put: Callable[[], None]) -> None:
    """A State without the integrator's variables leaves them all as they are."""
    runtime.controls.follow_links()
    put()
    runtime.controls.write_links()
    runtime.bound().note_new_positions()


def _load_unlike_state(
    runtime: Runtime, put: Callable[[openmm.State], None], state: openmm.State, kind: str
) -> None:
    """A State that OpenMM or our check refused may be of another kind of run, or layout."""
    program = runtime.compiled.program
    xml = openmm.XmlSerializer.serialize(state)
    saved = states.variables_in(xml)
    if VERSION not in saved or _is_other_stage(xml, saved, runtime.compiled):
        if kind == "checkpoint":
            raise _other_scheme(kind)
        start_from(runtime, state)
        return
    _require_same_scheme(saved, program, kind)
    xml = states.without_scratch(runtime.engine.readable_state(xml))
    readable = openmm.XmlSerializer.deserialize(xml)
    _load_run(runtime, lambda: put(readable), kind)


def _is_other_stage(xml: str, saved: dict[str, float], compiled: Compiled) -> bool:
    """Whether the State is of another kind of run, which no one would take for a restart."""
    if saved[VERSION] not in legacy.FORMATS:
        return False
    same_ensemble = ("pressure" in saved) == ("pressure" in compiled.store)
    same_engine = states.is_around(xml) == bool(compiled.program.inner)
    return not (same_ensemble and same_engine)


def _require_same_scheme(saved: dict[str, float], program: Program, kind: str) -> None:
    # OpenMM reads another GPU's checkpoint from the wrong place, which gives any number at all.
    if saved[VERSION] not in _POSSIBLE_VERSIONS or SCHEME not in saved:
        raise _other_scheme(kind)
    legacy.require_known_format(kind, saved[VERSION])
    if not legacy.is_of_scheme(saved, program):
        raise _other_scheme(kind)


def _other_scheme(kind: str) -> SimulationError:
    message = (
        f"This {kind} was cut short, or saved by a different scheme: another integrator, chain "
        "length, cell or number of degrees of freedom. Build the integrator as it was then. To "
        "take only positions, velocities and box, pass a State to integrator.start_from(state)."
    )
    if kind == "checkpoint":
        message += (
            " A plain checkpoint from another model of GPU is refused in the same way. To go on "
            "on any device, save with reporters.Restart."
        )
    return SimulationError(message)


def _make_room_for_box(runtime: Runtime, state: openmm.State) -> None:
    """A driven shear may have tilted the box, and a GPU may have kernels for a rectangular one."""
    if runtime.compiled.program.facts.periodic and is_tilted(state.getPeriodicBoxVectors()):
        runtime.allow_tilt(runtime.context())


def _maxwellian_velocities(state: openmm.State, compiled: Compiled) -> Array:
    """The State's velocities. An isokinetic run's are far wider, and are scaled to its target."""
    program = compiled.program
    velocities = vectors_of(state, openmm.State.Velocities)
    if program.kinetic_energy or not states.holds(state, openmm.State.IntegratorParameters):
        return velocities
    xml = openmm.XmlSerializer.serialize(state)
    kinetic = kinetic_energies(program, compiled.store, velocities).sum()
    if not (kinetic and states.is_isokinetic(xml)):
        return velocities
    wanted = program.facts.degrees_of_freedom * states.variables_in(xml)["kT"] / 2
    return math.sqrt(wanted / kinetic) * velocities
