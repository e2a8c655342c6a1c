"""Dynamics at fixed volume: velocity Verlet or RESPA, with a thermostat or without."""

from dataclasses import dataclass

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.combinators import Repeat, Sequence, Trotter
from openmm_geomint.algebra.flows import Drift
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.physics.respa import Level, Respa
from openmm_geomint.physics.thermostat import WovenThermostat

POSITIONS = ("middle", "ends")


@dataclass
class Particles(Propagator):
    """With an `interval`, which is odd, the thermostat acts in the middle step, for all of them."""

    levels: tuple[Level, ...]
    thermostat: Propagator | WovenThermostat | None
    position: str
    interval: int = 1

    @property
    def bath_at_ends(self) -> Propagator | None:
        """The thermostat, or an empty flow for none, if it acts outside the kicks and drifts."""
        if isinstance(self.thermostat, WovenThermostat) or self._last_kicks:
            return None
        return self.thermostat or Sequence()

    @property
    def _steps(self) -> int | None:
        return self.interval if self.interval > 1 else None

    @property
    def _last_kicks(self) -> tuple[Level, ...]:
        if isinstance(self.thermostat, WovenThermostat):
            return self.levels if self.thermostat._sees_half_steps else ()
        return self.levels if self.thermostat and self.position == "middle" else ()

    def _lower(self, builder: Builder, t: Time) -> None:
        bath = self.thermostat or Sequence()
        if isinstance(bath, WovenThermostat):
            bath._weave(builder, t, self.levels)
        elif self.interval == 1:
            self._step_with(bath)._lower(builder, t)
        else:
            with builder.capture() as plain:
                self._verlet._lower(builder, t)
            with builder.capture() as thermal:
                self._step_with(_Longer(bath, self.interval))._lower(builder, t)
            around = builder.loop(builder.step(plain), self.interval // 2)
            builder.add(*around, *builder.step(thermal), *around)

    @property
    def _verlet(self) -> Propagator:
        return Respa(self.levels, Drift())

    def _step_with(self, bath: Propagator) -> Propagator:
        if self._last_kicks:
            return Respa(self.levels, Trotter(Drift(), bath))
        return Trotter(bath, self._verlet)


@dataclass
class _Longer(Propagator):
    """`bath` for `times` as long, with substeps as short as before."""

    bath: Propagator
    times: int

    def _lower(self, builder: Builder, t: Time) -> None:
        Repeat(self.bath, 1 if self.bath._exact else self.times)._lower(builder, t * self.times)
