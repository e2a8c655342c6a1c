"""Box vectors as a matrix of rows: strains, and OpenMM's reduced form."""

import numpy as np
import openmm

from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.system import Array

_LARGEST_STRAIN = 0.5
_INVISIBLE_TILT = 1e-20
BLOWN_UP = (
    "The simulation has blown up. Minimise the energy first, or use a shorter time step or a "
    "longer barostat_time."
)


def expm1(strain: Array) -> Array:
    """exp(strain) - 1 for a lower triangular matrix. Zero rows and columns stay exactly zero."""
    size = np.maximum.reduce(np.abs(strain), axis=None)
    if not size <= _LARGEST_STRAIN:
        raise SimulationError(f"The box would be strained by {size:.3g} in one move. {BLOWN_UP}")
    if not (strain[1, 0] or strain[2, 0] or strain[2, 1]):
        return np.expm1(strain)
    total, term, order = strain, strain, 1
    while np.abs(term).max() > 1e-17 * size:
        order += 1
        term = term @ strain / order
        total = total + term
    return total


def compose(first: Array, second: Array) -> Array:
    """(1 + first)(1 + second) - 1."""
    both: Array = first + second + first @ second
    return both


def reduced(box: Array) -> tuple[Array, list[int]]:
    """The same lattice with no tilt beyond half an edge, and the shifts that it took."""
    shifts = [0, 0, 0]
    for i, (row, column) in enumerate([(2, 1), (2, 0), (1, 0)]):
        while 2 * abs(box[row, column]) > box[column, column]:
            box = box.copy()
            shift = round(box[row, column] / box[column, column]) or int(np.sign(box[row, column]))
            box[row] -= shift * box[column]
            shifts[i] += shift
    return box, shifts


def allow_tilts(system: openmm.System) -> None:
    """GPU platforms can tilt the box only if the System's default box is tilted already."""
    a, b, c = (v.value_in_unit(v.unit) for v in system.getDefaultPeriodicBoxVectors())
    if not (b[0] or c[0] or c[1]):
        system.setDefaultPeriodicBoxVectors(a, openmm.Vec3(_INVISIBLE_TILT, b[1], 0), c)
