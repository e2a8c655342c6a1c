"""How the particles' push on a piston is measured: by the energy at small strains either way."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

from openmm_geomint.box.lattice import Triangle, expm1, plus_product, reduced, triangle
from openmm_geomint.inputs.bodies import Bodies
from openmm_geomint.inputs.system import Array

DEFAULT_STRAIN_STEP = 5e-4

Kicks = tuple[tuple[int | None, int], ...]
"""The force group and the substeps of each kick between two time steps."""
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
    return Probe(_change_for(triangle(strain)), component, slope, weight)


# A log makes the same few probes in every row.
_change_for = lru_cache(maxsize=256)(expm1)


@dataclass(frozen=True, eq=False)
class VirialStencil:
    """The probes that measure the virial of each component of a piston."""

    bodies: Bodies
    strains: tuple[Array, ...]
    """One for each component of the piston."""
    step: float
    kicks: Kicks = ()
    """With these, the kinetic energy is the mean of those before and after the kicks."""
    joined: bool = False
    """Whether the probes' mean force makes those kicks, in place of an evaluation of their own."""
    kinetic: bool = True
    """Whether it reads the velocities at all."""
    side: int = 0
    """1 or -1 for the half of a one-sided difference that is not the unstrained energy."""

    def probes(self, box: Triangle) -> list[Probe]:
        if self.side:
            return self._probes([((self.side, self.side, 0),)] * len(self.strains))
        if not self.shears or keeps_basis(box, self.step):
            return self._central
        formulas = [_formula(box, self.step * strain) for strain in self.strains]
        if set(formulas) == {_CENTRAL}:
            return self._central
        return self._probes(formulas)

    @cached_property
    def shears(self) -> bool:
        return not all(strain.diagonal().any() for strain in self.strains)

    @cached_property
    def _central(self) -> list[Probe]:
        return self._probes([_CENTRAL] * len(self.strains))

    def _probes(self, formulas: Sequence[Formula]) -> list[Probe]:
        probes = []
        for component, formula in enumerate(formulas):
            for multiple, slope, weight in formula:
                strain = multiple * self.step * self.strains[component]
                share = weight / len(formulas)
                probes.append(probe_at(strain, component, slope / self.step, share))
        return probes


def keeps_basis(box: Triangle, step: float) -> bool:
    """Whether no probe with this strain step can take a tilt beyond half an edge."""
    ax, bx, by, cx, cy, cz = box
    reach = 4 * step * max(ax, by, cz)
    return max(abs(bx), abs(cx)) + reach < ax / 2 and abs(cy) + reach < by / 2


def _formula(box: Triangle, step: Array) -> Formula:
    """A difference formula that does not straddle a change of basis, where PME's grid changes."""
    if step.diagonal().any():
        return _CENTRAL
    for formula in (_CENTRAL, *_ONE_SIDED):
        boxes = [plus_product(box, box, triangle(multiple * step)) for multiple, _, _ in formula]
        bases = {tuple(reduced(probed)[1]) for probed in boxes}
        if len(bases) == 1:
            return formula
    return _CENTRAL
