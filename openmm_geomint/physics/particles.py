"""Dynamics at fixed volume: velocity Verlet or RESPA, with a thermostat or without."""

from dataclasses import dataclass

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.combinators import Sequence, Trotter
from openmm_geomint.algebra.flows import Drift, Kick
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.physics.respa import Level, nest

POSITIONS = ("middle", "ends")


@dataclass
class Particles(Propagator):
    levels: tuple[Level, ...]
    thermostat: Propagator | None
    position: str

    @property
    def bath(self) -> Propagator:
        return self.thermostat or Sequence()

    @property
    def _last_kicks(self) -> tuple[Level, ...]:
        if self.thermostat is None or self.position == "ends":
            return ()
        return self.levels

    def _lower(self, builder: Builder, t: Time) -> None:
        if self._last_kicks:
            scheme = nest(self.levels, _kicks, Trotter(Drift(), self.bath))
        else:
            scheme = Trotter(self.bath, nest(self.levels, _kicks, Drift()))
        scheme._lower(builder, t)


def _kicks(level: Level) -> list[Propagator]:
    return [Kick(level.group)]
