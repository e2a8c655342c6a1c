"""Splits equations of motion into flows that are solved exactly: translations and scalings."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass

from openmm_geomint.algebra.symbolic import sympy
from openmm_geomint.formalism.blocks import VOLUME, Expr, P, Space, X, hide_sums, potentials, terms
from openmm_geomint.formalism.invariants import Rates, passive


@dataclass(frozen=True)
class Move:
    """dy/dt = speed, or dy/dt = speed*y if it scales. The speed does not depend on y."""

    variable: Expr
    scales: bool
    speed: Expr

    def __str__(self) -> str:
        return _describe(self.variable, self.speed * (self.variable if self.scales else 1))


Stage = tuple[Move, ...]
"""Moves that do not change each other's speeds, so that together they are one exact flow."""


def split(space: Space, rates: Rates) -> list[Stage]:
    """The stages from the outside of a time step to its centre, where x moves.

    A scaling changes the volume of phase space, and a passive variable makes up for it in the
    metric. Those whose speeds are proportional share a stage, which then keeps the measure.
    """
    if rates.get(VOLUME, 0) != 0:
        raise ValueError(
            f"{_describe(VOLUME, rates[VOLUME])} moves the box, which a Flow cannot do. Use "
            "NoseAndersenIntegrator, or give the thermostat alone to GeometricIntegrator with an "
            "MTKBarostat."
        )
    accounts = passive(space, rates)
    groups: dict[Hashable, dict[tuple[Expr, bool], Expr]] = defaultdict(dict)
    for y, rate in rates.items():
        for term in terms(rate):
            scales = space.depends(term, y)
            speed = term / y if scales else term
            if space.depends(speed, y):
                raise ValueError(
                    f"{_describe(y, term)} is neither a translation of {y} nor a scaling of it, "
                    "so its flow has no solution here. Change the matrix, or solve that term "
                    "yourself and write the scheme with Flow."
                )
            forces = potentials(hide_sums(speed)[0])
            key: Hashable = (y, *forces)
            if scales or y in accounts:
                key = space.split(space.contract(speed, y))[1]
            groups[key][y, scales] = groups[key].get((y, scales), sympy.S.Zero) + speed
    stages = [tuple(Move(*which, speed) for which, speed in g.items()) for g in groups.values()]
    inwards = [*accounts, *reversed([y for y in space.extended if y not in accounts]), P, X]
    return sorted(stages, key=lambda s: max((inwards.index(m.variable), not m.scales) for m in s))


def _describe(variable: Expr, term: Expr) -> str:
    return f"The term {term} of d({variable})/dt"
