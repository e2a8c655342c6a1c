"""Shares a piston's kinetic energy among its components.

All velocities are scaled alike, so only the virial ties the cell's shape to the particles, and a
gas has next to none. A chain scales the components alike too. It would give the volume all the
heat that is meant for the shape, and the volume would fluctuate too much.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.combinators import Trotter
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.thermostats.chain import Chain


def stirring(weights: Mapping[str, float], chain: Chain) -> list[Propagator]:
    """Rotations of p_k/sqrt(W_k), for each component with the next.

    They keep the energy and the measure, because they leave their own rate unchanged. That rate is
    odd in time, so they are reversible.
    """
    # It fades far from equilibrium, where the volume's rush would otherwise deform the cell.
    rate = f"{chain.velocities[-1]}/(1 + ({chain.warmth}/2)^4)"
    turns = []
    for first, second in pairwise(weights):
        ratio = (weights[first] / weights[second]) ** 0.5
        turns.append(_Turn(f"p_{first}", f"p_{second}", ratio, rate))
    return [Trotter(*turns)] if turns else []


@dataclass
class _Turn(Propagator):
    """A rotation of two momenta. `ratio` is the root of the first one's mass over the second's."""

    first: str
    second: str
    ratio: float
    rate: str

    @property
    def label(self) -> str:
        return f"turn {self.first} and {self.second} into each other"

    def advance(self, builder: Builder, t: Time) -> None:
        p = self.first
        q = self.second
        r = repr(self.ratio)
        angle = builder.let(f"{t}*{self.rate}")
        turned = builder.let(f"{p}*cos({angle}) + {r}*{q}*sin({angle})")
        builder.assign(q, f"{q}*cos({angle}) - {p}*sin({angle})/{r}")
        builder.assign(p, turned)
