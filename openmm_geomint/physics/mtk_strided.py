"""The MTK piston as a flow of its own, which can act once in many steps.

dR/dt = v_eps R,   dP/dt = -alpha v_eps P,   d(eps)/dt = v_eps,
d(p_eps)/dt = alpha sum(P^2/M) - dU/d(eps) - d P_ext V
"""

from dataclasses import dataclass

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.combinators import Sequence, Stride, Trotter
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.physics.particles import Particles
from openmm_geomint.physics.piston import (
    VELOCITY,
    Kinetic,
    Piston,
    ScaleBox,
    ScaleMomenta,
    Virial,
    VirialAndKicks,
)
from openmm_geomint.physics.piston_mass import TunePiston
from openmm_geomint.physics.respa import Level


def strided(particles: Particles, tune: TunePiston, bath: Propagator) -> Propagator:
    kick = Sequence(tune, _Kick(tune.piston, particles._last_kicks))
    return Stride(particles, Trotter(_Scale(tune.piston), kick, bath), tune.interval)


@dataclass
class _Scale(Propagator):
    piston: Piston

    def _lower(self, builder: Builder, t: Time) -> None:
        builder.call(ScaleBox(self.piston), f"{t}*{VELOCITY}", outputs=("box_volume",))
        builder.call(ScaleMomenta(self.piston), f"-{self.piston.alpha!r}*{t}*{VELOCITY}")


@dataclass
class _Kick(Propagator):
    piston: Piston
    last_kicks: tuple[Level, ...]

    def _lower(self, builder: Builder, t: Time) -> None:
        piston = self.piston
        (kinetic,) = builder.measure(Kinetic(piston))
        if self.last_kicks:
            # A thermostat in the middle makes the half-step momenta thermal. Their squares,
            # averaged over the half steps on either side, exceed the on-step ones by this much.
            virial, kicks = builder.measure(VirialAndKicks(piston, self.last_kicks), results=2)
            kinetic = f"({kinetic} + dt^2*{kicks})"
        else:
            (virial,) = builder.measure(Virial(piston, None, frozenset()))
        force = f"{piston.alpha!r}*{kinetic} + {virial} - {piston.dimensions}*pressure*box_volume"
        builder.assign("p_eps", f"p_eps + {t}*({force})")
