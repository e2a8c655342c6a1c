"""The MTK piston as a flow of its own, which can act once in many steps.

With A = sum_k E_k p_k/W_k and D(E) = E^T + (alpha - 1) tr(E)/d,

dh/dt = h A,   dR/dt = R A,   dP/dt = -P D(A),
dp_k/dt = sum(P D(E_k) P/M) - dU/d(eps_k) - tr(E_k) P_ext V
"""

from collections.abc import Mapping
from dataclasses import dataclass

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.combinators import Sequence, Trotter
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.physics.loads import Load
from openmm_geomint.physics.particles import Particles
from openmm_geomint.physics.piston import Piston, Push, ScaleBox, ScaleMomenta
from openmm_geomint.physics.piston_mass import TunePiston
from openmm_geomint.physics.respa import Level


def piston_move(particles: Particles, tune: TunePiston, load: Load, bath: Propagator) -> Propagator:
    kick = Sequence(tune, _Kick(tune.piston, load, particles._last_kicks))
    return Trotter(_Scale(tune.piston, load), kick, bath)


def strain_cell(builder: Builder, piston: Piston, load: Load, amounts: Mapping[str, str]) -> None:
    """Strain the box, the centres and the momenta by an amount for each component."""
    builder.call(ScaleBox(piston), *amounts.values(), outputs=("box_volume",))
    builder.call(ScaleMomenta(piston), *amounts.values())
    load.book_work(builder, amounts)


def net_forces(
    builder: Builder, piston: Piston, load: Load, last_kicks: tuple[Level, ...]
) -> dict[str, str]:
    """On each component: the particles' push, less the load."""
    pushes = {name: builder.temporary() for name in piston.strains}
    builder.call(Push(piston, last_kicks), "dt", outputs=tuple(pushes.values()))
    return {
        name: f"({push} - {load.force(builder, name, piston.strains[name])})"
        for name, push in pushes.items()
    }


@dataclass
class _Scale(Propagator):
    piston: Piston
    load: Load

    def _lower(self, builder: Builder, t: Time) -> None:
        amounts = {name: f"{t}*{self.piston.velocity(name)}" for name in self.piston.strains}
        strain_cell(builder, self.piston, self.load, amounts)


@dataclass
class _Kick(Propagator):
    piston: Piston
    load: Load
    last_kicks: tuple[Level, ...]

    def _lower(self, builder: Builder, t: Time) -> None:
        for name, force in net_forces(builder, self.piston, self.load, self.last_kicks).items():
            builder.assign(f"p_{name}", f"p_{name} + {t}*{force}")
