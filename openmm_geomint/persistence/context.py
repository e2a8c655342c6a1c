"""What the Context of one of our integrators does beyond a plain one."""

import contextlib
from typing import Any

import openmm
from openmm import _openmm as raw

from openmm_geomint.box.reading import settings_of
from openmm_geomint.box.transaction import upload_charges
from openmm_geomint.errors import SimulationError, second_context
from openmm_geomint.persistence import brief
from openmm_geomint.persistence.load import load_checkpoint, load_state
from openmm_geomint.runtime.compiled import Compiled, share_cpp_object
from openmm_geomint.runtime.runtime import Runtime, runtime_of
from openmm_geomint.signals import HeldSignals


class BoundContext(openmm.Context):
    """Checks what it loads, and lets the integrator follow the System when it is rebuilt.

    OpenMM would load another integrator's checkpoint as garbage, and only half of its State.
    """

    keeps_its_states = False
    """While this is set, its States will only go back into itself, so they may be brief."""

    def getState(self, *args: Any, **kwargs: Any) -> openmm.State:
        wants_variables = self.keeps_its_states and kwargs.get("integratorParameters")
        if not (wants_variables and brief.suffices_for(_runtime(self))):
            return super().getState(*args, **kwargs)
        state = super().getState(*args, **kwargs | {"integratorParameters": False})
        brief.attach_run(_runtime(self), state)
        return state

    def setState(self, state: openmm.State) -> None:
        if not isinstance(state, openmm.State):
            super().setState(state)  # OpenMM says what is wrong.
        with HeldSignals():
            load_state(_runtime(self), super().setState, state)

    def createCheckpoint(self) -> bytes:
        upload_charges(self)
        return bytes(super().createCheckpoint())

    def loadCheckpoint(self, checkpoint: bytes) -> None:
        if not isinstance(checkpoint, bytes):
            raise TypeError(
                f"loadCheckpoint takes the bytes from createCheckpoint, but got {checkpoint!r:.80}."
            )
        with HeldSignals():
            load_checkpoint(_runtime(self), super().loadCheckpoint, checkpoint)

    def setPositions(self, positions: Any) -> None:
        super().setPositions(positions)
        # No variable of the run changes. The search for far molecules only comes sooner.
        if binding := _runtime(self).binding:
            binding.note_new_positions()
            binding.stepper.note_dropped_forces(self)

    def setParameter(self, name: str, value: Any) -> None:
        super().setParameter(name, value)
        # The next step refuses what the integrator cannot follow.
        with contextlib.suppress(SimulationError):
            _runtime(self).controls.follow_parameter(self, name)

    def reinitialize(self, preserveState: bool = False) -> None:
        runtime = _runtime(self)
        with HeldSignals():
            # A Context whose last rebuilding failed has no parameters.
            with contextlib.suppress(openmm.OpenMMException):
                runtime.controls.follow_links()
            orders = runtime.controls.orders()
            compiled = runtime.compiled.for_system(self.getSystem(), runtime.engine.may_rewrite)
            if compiled.integrator is runtime.compiled.integrator:
                platform = self.getPlatform().getName()
                with runtime.outfitted(compiled, compiled.system, platform) as outfit:
                    super().reinitialize(preserveState)
                runtime.bind(self, compiled, outfit)
            else:
                _move_to_new_integrator(self, compiled, preserveState)
            if not preserveState:
                runtime.controls.rest(self, orders)


def load_in_place_of_checkpoint(context: openmm.Context, state: openmm.State) -> None:
    """Load a State into any Context, and let it bring all that a checkpoint would."""
    if not isinstance(context, BoundContext):
        context.setState(state)
        return
    with HeldSignals():
        load_state(_runtime(context), super(BoundContext, context).setState, state, "checkpoint")


def _move_to_new_integrator(context: Any, compiled: Compiled, keep_state: bool) -> None:
    """Put a new C++ integrator and Context behind the script's objects, once both exist."""
    runtime = _runtime(context)
    system = compiled.system
    platform = context.getPlatform()
    cure = "Make this change to the System before the Context is built."
    with (
        second_context("Rewriting the integrator for the changed System", cure),
        runtime.outfitted(compiled, system, platform.getName()) as outfit,
    ):
        new = raw.new_Context(system, compiled.integrator, platform, settings_of(context))
    checkpoint = context.createCheckpoint()
    # This frees the old Context, which needs the old integrator to the last.
    vars(context)["this"] = new
    share_cpp_object(context.getIntegrator(), compiled.integrator)
    runtime.bind(context, compiled, outfit)
    if keep_state:
        context.loadCheckpoint(checkpoint)


def _runtime(context: openmm.Context) -> Runtime:
    return runtime_of(context.getIntegrator())
