"""How the particles' push on a piston is measured: by the energy at small strains either way."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from openmm_geomint.box.lattice import Triangle, expm1, plus_product, reduced, triangle
from openmm_geomint.inputs.bodies import Bodies
from openmm_geomint.inputs.system import Array

DEFAULT_STRAIN_STEP = 5e-4

Formula = tuple[tuple[float, float, float], ...]
# Multiples of a strain step, each with its weights for the slope and for the value at zero.
_CENTRAL: Formula = ((-1, -0.5, 0.5), (1, 0.5, 0.5))
_ONE_SIDED: tuple[Formula, ...] = (
    ((0, -1.5, 1), (1, 2, 0), (2, -0.5, 0)),
    ((0, 1.5, 1), (-1, -2, 0), (-2, 0.5, 0)),
    ((1, -2.5, 3), (2, 4, -3), (3, -1.5, 1)),
    ((-1, 2.5, 3), (-2, -4, -3), (-3, 1.5, 1)),
)


class Probe(NamedTuple):
    """A small strain at which the energy is evaluated."""

    change: Triangle
    """exp(strain) - 1."""
    component: int = 0
    slope: float = 0.0
    """Its energy's weight in dU/d(eps) of that component."""
    weight: float = 0.0
    """Its forces' weight in the mean force."""


def probe_at(strain: Array, component: int = 0, slope: float = 0.0, weight: float = 0.0) -> Probe:
    return Probe(expm1(triangle(strain)), component, slope, weight)


@dataclass(frozen=True, eq=False)
class VirialStencil:
    bodies: Bodies
    strains: tuple[Array, ...]
    """One for each component of the piston."""
    step: float
    kicks: tuple[tuple[int | None, int], ...] = ()
    """The force group and the substeps of each kick between two time steps.

    With these, the kinetic energy is the mean of those before and after the kicks.
    """
    joined: bool = False
    """Whether the probes' mean force makes those kicks, in place of an evaluation of their own."""
    kinetic: bool = True
    """Whether it reads the velocities at all."""

    def probes(self, box: Triangle) -> list[Probe]:
        if not self.shears or _far_from_reduction(box, 4 * self.step):
            return self._central
        formulas = [_formula(box, self.step * strain) for strain in self.strains]
        return self._central if set(formulas) == {_CENTRAL} else self._probes(formulas)

    @cached_property
    def shears(self) -> bool:
        return not all(strain.diagonal().any() for strain in self.strains)

    @cached_property
    def _central(self) -> list[Probe]:
        return self._probes([_CENTRAL] * len(self.strains))

    def _probes(self, formulas: Sequence[Formula]) -> list[Probe]:
        return [
            probe_at(n * self.step * strain, k, slope / self.step, weight / len(formulas))
            for k, (strain, formula) in enumerate(zip(self.strains, formulas, strict=True))
            for n, slope, weight in formula
        ]


def _far_from_reduction(box: Triangle, strain: float) -> bool:
    ax, bx, by, cx, cy, cz = box
    reach = strain * max(ax, by, cz)
    return max(abs(bx), abs(cx)) + reach < ax / 2 and abs(cy) + reach < by / 2


def _formula(box: Triangle, step: Array) -> Formula:
    """One that does not straddle a change of basis, where PME's grid changes."""

    def smooth(formula: Formula) -> bool:
        shifts = [reduced(plus_product(box, box, triangle(n * step)))[1] for n, _, _ in formula]
        return all(shift == shifts[0] for shift in shifts)

    if step.diagonal().any():
        return _CENTRAL
    return next(filter(smooth, (_CENTRAL, *_ONE_SIDED)), _CENTRAL)
