"""Dynamics at fixed volume: velocity Verlet or RESPA, with a thermostat or without."""

from dataclasses import dataclass, replace

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.combinators import Composite, Repeat, Sequence, Subdivide, Trotter
from openmm_geomint.algebra.flows import Drift
from openmm_geomint.algebra.pacing import BATH_STEPS, ThermostatInterval
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.respa import Level, Respa
from openmm_geomint.thermostats.base import WholeStepThermostat
from openmm_geomint.thermostats.groups import Groups
from openmm_geomint.thermostats.langevin import FRICTION

POSITIONS = ("middle", "ends")
# Of a thermostat with a long interval. They run on the host, while a GPU waits.
_FEWEST_SUBSTEPS, _SUBSTEPS_IN_ITS_TIME = 5, 12


def in_the_middle(O: Propagator, levels: tuple[Level, ...]) -> Propagator:  # noqa: E741
    """B A O A B, where `Respa` puts the kicks B of each level around the rest."""
    A = Drift()
    return Respa(levels, Trotter(A, O))


def at_the_ends(O: Propagator, levels: tuple[Level, ...]) -> Propagator:  # noqa: E741
    """O B A B O."""
    A = Drift()
    return Trotter(O, Respa(levels, A))


@dataclass
class Particles(Composite):
    """The particles' time steps, with their thermostat.

    With an `interval`, which is odd, the thermostat acts in the middle step, for all of them. If it
    `follows`, that is only the longest interval, and the run shortens it at need.
    """

    levels: tuple[Level, ...]
    thermostat: Propagator | WholeStepThermostat | None
    position: str
    interval: int = 1
    follows: bool = False

    @property
    def bath_at_ends(self) -> Propagator | None:
        """The thermostat, or an empty flow for none, if it acts outside the kicks and drifts."""
        if self.thermostat is None:
            return Sequence()
        outside = self.position == "ends"
        return self.thermostat if outside and isinstance(self.thermostat, Propagator) else None

    def outer_kicks(self, builder: Builder) -> tuple[Level, ...]:
        """The half kicks with which the steps just written end, unless a bath acts outside them."""
        kicked = {group for group, _ in builder.last_kicks}
        all_kicked = kicked == {level.group for level in self.levels}
        return self.levels if all_kicked or not self.thermostat else ()

    def advance(self, builder: Builder, t: Time) -> None:
        bath = self.thermostat or Sequence()
        place = at_the_ends if self.bath_at_ends else in_the_middle
        if isinstance(bath, WholeStepThermostat):
            bath.declare_target(builder)
            with builder.labelled(type(bath).__name__, weakly=True):
                bath.step(builder, t, self.levels)
        elif self.interval == 1:
            builder.apply(place(bath, self.levels), t)
        else:
            with builder.capture() as plain:
                builder.apply(Respa(self.levels, Drift()), t)
            with builder.capture() as thermal:
                builder.apply(place(_Longer(bath, self.interval, self.follows), self.levels), t)
            if self.follows:
                builder.note(BATH_STEPS, self.interval)
                friction = FRICTION if FRICTION in builder.notes else None
                builder.roles.thermostat_interval = ThermostatInterval(self.interval, friction)
            around = builder.loop(builder.step(plain), self.interval // 2)
            builder.add(*around, *builder.step(thermal), *around)


@dataclass
class _Longer(Composite):
    """`bath` for `times` as long, or for the run's present interval if it `follows`.

    It takes substeps if it is not exact.
    """

    bath: Propagator
    times: int
    follows: bool

    def advance(self, builder: Builder, t: Time) -> None:
        bath = self.bath
        if isinstance(bath, Groups):
            bath = replace(bath, substeps=self.times)
        elif getattr(bath, "exact", False):
            pass
        elif self.times > _FEWEST_SUBSTEPS and (time := getattr(bath, "response_time", 0)):
            bath = Subdivide(bath, _FEWEST_SUBSTEPS, repr(_SUBSTEPS_IN_ITS_TIME / time))
        else:
            bath = Repeat(bath, self.times)
        longer = t * self.times
        if self.follows:
            longer = Time(t.factor, f"({BATH_STEPS}*{t.symbol})", steps=self.times)
        with builder.labelled(self.bath.label, t=longer):
            builder.apply(bath, longer)
