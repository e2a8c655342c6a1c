"""Limits on a piston and its bath, which hold only until the box has settled.

They leave thermal motion alone. What they take is booked, so the conserved energy stays level.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from openmm_geomint.algebra.builder import FREEZE_ADAPTATION, Builder, Time
from openmm_geomint.algebra.pacing import WARM_UP_HEAT
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.barostats.pace import IS_PUSHED, SETTLED
from openmm_geomint.thermostats.chain import Chain

# Near equilibrium, no momentum is capped at less than this many thermal widths.
_THERMAL_WIDTHS = 4
_MOST_STRAIN_IN_A_MOVE = 0.005


@dataclass
class LimitPiston(Propagator):
    """Caps the piston's speed, since its free fall from a loose start would crush the material."""

    momenta: Mapping[str, str]
    """Their variables, each with an expression for its mass."""
    kT: str
    per_strain: str = "1"
    """How far the piston travels for a unit of strain."""
    label = "speed limit"

    def advance(self, builder: Builder, t: Time) -> None:
        for p, W in self.momenta.items():
            thermal = f"{_THERMAL_WIDTHS}*sqrt({W}*{self.kT})"
            limit = f"{W}*{self.per_strain}*{_MOST_STRAIN_IN_A_MOVE!r}/{t}"
            # In a small, soft System, thermal motion alone is faster than that.
            _cap(builder, p, W, f"select({IS_PUSHED}, {limit}, max({thermal}, {limit}))")


@dataclass
class LimitChain(Propagator):
    """Caps the speeds of a chain's links.

    A travelling box gives the chain far more heat than it can pass on. Its last link would stay hot
    for thousands of moves, and the piston would ring with the first.
    """

    chain: Chain

    def advance(self, builder: Builder, t: Time) -> None:
        for p, Q in zip(self.chain.momenta, self.chain.masses, strict=True):
            _cap(builder, p, Q, f"{_THERMAL_WIDTHS}*sqrt({Q}*{self.chain.kT})")


def _cap(builder: Builder, momentum: str, mass: str, most: str) -> None:
    is_off = f"{SETTLED} + {builder.note(FREEZE_ADAPTATION)}"
    within = f"max(-{most}, min({most}, {momentum}))"
    capped = builder.let(f"select({is_off}, {momentum}, {within})")
    builder.assign(WARM_UP_HEAT, f"{WARM_UP_HEAT} + ({capped}^2 - {momentum}^2)/(2*{mass})")
    builder.assign(momentum, capped)
