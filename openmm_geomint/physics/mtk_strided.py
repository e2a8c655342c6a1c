"""The MTK piston as a flow of its own, which can act once in many steps.

With A = sum_k E_k p_k/W_k and D(E) = E^T + (alpha - 1) tr(E)/d,

dh/dt = h A,   dR/dt = R A,   dP/dt = -P D(A),
dp_k/dt = sum(P D(E_k) P/M) - dU/d(eps_k) - tr(E_k) P_ext V
"""

from dataclasses import dataclass

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.combinators import Sequence, Stride, Trotter
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.physics.loads import Load
from openmm_geomint.physics.particles import Particles
from openmm_geomint.physics.piston import Piston, Push, ScaleBox, ScaleMomenta
from openmm_geomint.physics.piston_mass import TunePiston
from openmm_geomint.physics.respa import Level


def strided(particles: Particles, tune: TunePiston, load: Load, bath: Propagator) -> Propagator:
    kick = Sequence(tune, _Kick(tune.piston, load, particles._last_kicks))
    return Stride(particles, Trotter(_Scale(tune.piston, load), kick, bath), tune.interval)


@dataclass
class _Scale(Propagator):
    piston: Piston
    load: Load

    def _lower(self, builder: Builder, t: Time) -> None:
        amounts = {name: f"{t}*{self.piston.velocity(name)}" for name in self.piston.strains}
        builder.call(ScaleBox(self.piston), *amounts.values(), outputs=("box_volume",))
        builder.call(ScaleMomenta(self.piston), *amounts.values())
        self.load.book_work(builder, amounts)


@dataclass
class _Kick(Propagator):
    piston: Piston
    load: Load
    last_kicks: tuple[Level, ...]

    def _lower(self, builder: Builder, t: Time) -> None:
        pushes = {name: builder.temporary() for name in self.piston.strains}
        builder.call(Push(self.piston, self.last_kicks), "dt", outputs=tuple(pushes.values()))
        for name, push in pushes.items():
            outside = self.load.force(builder, name, self.piston.strains[name])
            builder.assign(f"p_{name}", f"p_{name} + {t}*({push} - {outside})")
