"""Dynamics at fixed volume: velocity Verlet or RESPA, with a thermostat or without."""

from dataclasses import dataclass

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.combinators import Sequence, Trotter
from openmm_geomint.algebra.flows import Drift
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.physics.respa import Level, nest, plain_kick
from openmm_geomint.physics.thermostat import WovenThermostat

POSITIONS = ("middle", "ends")


@dataclass
class Particles(Propagator):
    levels: tuple[Level, ...]
    thermostat: Propagator | WovenThermostat | None
    position: str

    @property
    def bath_at_ends(self) -> Propagator | None:
        """The thermostat, or an empty flow for none, if it acts outside the kicks and drifts."""
        if isinstance(self.thermostat, WovenThermostat) or self._last_kicks:
            return None
        return self.thermostat or Sequence()

    @property
    def _last_kicks(self) -> tuple[Level, ...]:
        if isinstance(self.thermostat, WovenThermostat):
            return self.levels if self.thermostat._sees_half_steps else ()
        return self.levels if self.thermostat and self.position == "middle" else ()

    def _lower(self, builder: Builder, t: Time) -> None:
        bath = self.thermostat or Sequence()
        if isinstance(bath, WovenThermostat):
            bath._weave(builder, t, self.levels)
        elif self._last_kicks:
            nest(self.levels, plain_kick, Trotter(Drift(), bath))._lower(builder, t)
        else:
            Trotter(bath, nest(self.levels, plain_kick, Drift()))._lower(builder, t)
