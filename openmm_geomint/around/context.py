"""The Context of `with_barostat`, in which the inner integrator has the say on velocities."""

import contextlib
from typing import Any

import openmm

from openmm_geomint.around import layouts
from openmm_geomint.around.engine import InnerAsCurrent, InnerEngine
from openmm_geomint.around.inner import InnerIntegrator
from openmm_geomint.errors import SimulationError
from openmm_geomint.persistence.context import BoundContext
from openmm_geomint.runtime.runtime import runtime_of
from openmm_geomint.signals import HeldSignals

_WHOLE_RUN = openmm.State.Positions | openmm.State.IntegratorParameters


class InnerContext(BoundContext):
    """Its States have the inner integrator's kinetic energy, and load into that one alone too."""

    def getState(self, *args: Any, **kwargs: Any) -> openmm.State:
        with HeldSignals(), InnerAsCurrent(self.getIntegrator()):
            self._follow_temperature()
            state = super().getState(*args, **kwargs)
        is_whole = state.getDataTypes() & _WHOLE_RUN == _WHOLE_RUN
        if is_whole and self._inner().has_state and not self.keeps_its_states:
            xml = layouts.for_inner(openmm.XmlSerializer.serialize(state))
            return openmm.XmlSerializer.deserialize(xml)
        return state

    def createCheckpoint(self) -> bytes:
        self._follow_temperature()
        return super().createCheckpoint()

    def setVelocitiesToTemperature(self, temperature: Any, *seed: int, **named: int) -> None:
        super().setVelocitiesToTemperature(temperature, *seed, **named)
        self._inner().cool_dipoles(self, self.getIntegrator().program.facts, temperature)

    def _follow_temperature(self) -> None:
        """Only the piston's copy of the inner integrator's temperature is saved."""
        with contextlib.suppress(SimulationError):
            runtime_of(self.getIntegrator()).controls.follow_links()

    def _inner(self) -> InnerIntegrator:
        engine = runtime_of(self.getIntegrator()).engine
        assert isinstance(engine, InnerEngine)
        return engine.inner
