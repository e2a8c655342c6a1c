"""Constant stress: Parrinello and Rahman (1981), in the form of Shinoda, Shiga and Mikami (2004).

The external pressure tensor is P + S, with S traceless. The box is h = h0 F for the reference cell
h0, and the elastic energy is V0 tr(S (F F^T - 1))/2, besides PV.

The reference cell stays in its first basis. F is found from the box in whichever basis lies nearest
to the last F, so OpenMM's re-reduction of the box vectors changes neither.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from openmm import unit

from openmm_geomint.algebra.builder import Builder
from openmm_geomint.algebra.host import Action
from openmm_geomint.algebra.roles import ReferenceCell
from openmm_geomint.algebra.targets import STRESSES, pressure_targets
from openmm_geomint.algebra.variables import Target, Variable
from openmm_geomint.barostats.piston.loads import Load
from openmm_geomint.box.cell import Cell
from openmm_geomint.box.lattice import LOWER, matrix, nearest_basis
from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.quantities import Quantity, number
from openmm_geomint.inputs.system import Array

REFERENCE = tuple(f"reference_{'abc'[i]}{'xyz'[j]}" for i, j in zip(*LOWER, strict=True))
DEFORMATION = tuple(f"deformation_{'xyz'[i]}{'xyz'[j]}" for i, j in zip(*LOWER, strict=True))
# How far the logarithm of a principal stretch may lie from their mean. No solid is elastic so far.
_MOST_DISTORTION = 0.3
# This is 1 while the reference cell is the box that the run happened to start from.
PROVISIONAL = "_reference_is_provisional"

_F = {(int(i), int(j)): name for i, j, name in zip(*LOWER, DEFORMATION, strict=True)}
_S = {at: name for name, (i, j) in STRESSES.items() for at in ((i, j), (j, i))}
_V0 = "reference_ax*reference_by*reference_cz"


@dataclass(frozen=True)
class Stress(Load):
    """An external pressure that is a symmetric 3x3 tensor (bar)."""

    @property
    def variables(self) -> list[Variable]:
        targets = pressure_targets(self.pressure)
        variables = [Variable("pressure", targets["pressure"], energy="pressure*volume")]
        for name, (i, j) in STRESSES.items():
            stretch = " + ".join(f"{_F[i, k]}*{_F[j, k]}" for k in range(min(i, j) + 1))
            eta = f"({stretch} - 1)/2" if i == j else f"({stretch})"
            variables.append(Target(name, targets[name], energy=f"{_V0}*{name}*{eta}"))
        unstrained = map(Variable, DEFORMATION, np.eye(3)[LOWER])
        return [*variables, *map(Variable, REFERENCE), *unstrained]

    @property
    def notes(self) -> dict[str, float]:
        return {PROVISIONAL: 0.0}

    def look(self, builder: Builder) -> None:
        builder.roles.reference_cell = ReferenceCell(REFERENCE, referred_to, {PROVISIONAL: 0})
        state = (*REFERENCE, *DEFORMATION)
        builder.assign(PROVISIONAL, f"select({REFERENCE[0]}, {PROVISIONAL}, 1)")
        builder.call(_Deformation(), *STRESSES, *state, outputs=state)

    def settle(self, builder: Builder, settled: str) -> None:
        """The settled box replaces a reference cell that was only the first box."""
        due = builder.let(f"{settled}*{PROVISIONAL}")
        elastic = " + ".join(v.energy for v in self.variables if v.name in STRESSES)
        state = (*REFERENCE, *DEFORMATION, "_work")
        builder.call(_NewReference(), due, elastic, *state, outputs=state)
        builder.assign(PROVISIONAL, f"{PROVISIONAL} - {due}")

    def force(self, builder: Builder, component: str, strain: Array) -> str:
        """tr(E) P V + V0 tr(F^T S F E), for the component's strain E, which has one element."""
        ((a, b),) = np.argwhere(strain)
        pairs = product(range(a, 3), range(b, 3))
        elastic = " + ".join(f"{_F[i, a]}*{_S[i, j]}*{_F[j, b]}" for i, j in pairs)
        return f"({np.trace(strain):g}*pressure*box_volume + {_V0}*({elastic}))"

    def book_work(self, builder: Builder, amounts: Mapping[str, str]) -> None:
        self.look(builder)


def referred_to(vectors: Quantity, box: Array) -> dict[str, float]:
    """The variables' values for these reference vectors and the present box."""
    try:
        reference = np.array([[number("", x, unit.nanometer) for x in row] for row in vectors])
    except (TypeError, ValueError):
        reference = np.zeros(0)
    if reference.shape != (3, 3) or np.triu(reference, 1).any() or min(reference.diagonal()) <= 0:
        raise ValueError(
            "reference_cell takes three box vectors in OpenMM's form, (ax, 0, 0), (bx, by, 0) and "
            f"(cx, cy, cz), as getPeriodicBoxVectors gives them, but got {vectors!r:.200}."
        )
    F = _deformation(reference, box, np.eye(3))
    return dict(zip((*REFERENCE, *DEFORMATION), (*reference[LOWER], *F[LOWER]), strict=True))


def _deformation(reference: Array, box: Array, last: Array) -> Array:
    """F, for the basis of the box that is nearest to the reference cell deformed by `last`."""
    return np.asarray(np.linalg.solve(reference, nearest_basis(box, reference @ last)))


class _NewReference(Action):
    """Makes the box the reference cell, if that is due. The elastic energy goes into the work."""

    reads = frozenset({"box"})

    def __call__(self, cell: Cell, *inputs: float) -> Sequence[float]:
        due, elastic, *cells, work = inputs
        if not due:
            return *cells, work
        return *cell.box, *np.eye(3)[LOWER], work - elastic

    def __str__(self) -> str:
        return "take_the_box_as_reference_if"


class _Deformation(Action):
    """Measures F. If there is no reference cell yet, the box becomes it."""

    reads = frozenset({"box"})

    def __call__(self, cell: Cell, *inputs: float) -> Sequence[float]:
        stress = inputs[:6]
        reference = matrix(inputs[6:12])
        last = matrix(inputs[12:])
        if not reference.any():
            return *cell.box, *last[LOWER]
        F = _deformation(reference, matrix(cell.box), last)
        stretches = np.log(np.linalg.svd(F, compute_uv=False))
        distortion = np.abs(stretches - stretches.mean()).max()
        if any(stress) and distortion > _MOST_DISTORTION:
            raise SimulationError(
                "The cell keeps deforming under the stress: it is strained by more than "
                f"{_MOST_DISTORTION:.0%} from its reference cell. A liquid, or a solid beyond its "
                "yield stress, flows under a shear stress and has no equilibrium. Use one pressure "
                "or a smaller stress. If a solid has changed its structure, set "
                "integrator.reference_cell to the present box."
            )
        return *reference[LOWER], *F[LOWER]

    def __str__(self) -> str:
        return "deformation_from_the_reference_cell"
