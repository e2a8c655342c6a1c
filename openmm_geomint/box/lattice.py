"""Box vectors as a matrix of rows: strains, and OpenMM's reduced form."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from operator import add, sub
from typing import Any

import numpy as np
import openmm

from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.system import Array, SystemFacts

Triangle = tuple[float, ...]
"""A lower triangular matrix, as xx, yx, yy, zx, zy, zz.

A GPU waits for the dozen products in a move, and plain floats make them sooner than NumPy does.
"""
LOWER = np.tril_indices(3)
ZERO: Triangle = (0.0,) * 6

# Taking b from c, a from c and a from b: the tilt, the edge that limits it, and what changes.
_REDUCTIONS = ((4, 2, ((3, 1), (4, 2))), (3, 0, ((3, 0),)), (1, 0, ((1, 0),)))
_LARGEST_STRAIN = 0.5
_INVISIBLE_TILT = 1e-20
BLOWN_UP = (
    "The simulation has blown up. Minimise the energy first, or use a shorter time step or a "
    "longer barostat_time."
)
_COLLAPSED = (
    "The cell has changed shape, and a liquid does not resist that, so a free cell flattens "
    "without limit. For a liquid use cell='isotropic', or hold axes with fixed_axes."
)


class BoxTooSmall(SimulationError):
    """A strain would take the box below twice the cutoff."""


def triangle(lower: Array) -> Triangle:
    return tuple(lower[LOWER].tolist())


def matrix(elements: Sequence[float]) -> Array:
    xx, yx, yy, zx, zy, zz = elements
    return np.array(((xx, 0.0, 0.0), (yx, yy, 0.0), (zx, zy, zz)))


def plus_product(total: Triangle, left: Triangle, right: Triangle) -> Triangle:
    """total + left @ right."""
    xx, yx, yy, zx, zy, zz = left
    XX, YX, YY, ZX, ZY, ZZ = right
    return (
        total[0] + xx * XX,
        total[1] + (yx * XX + yy * YX),
        total[2] + yy * YY,
        total[3] + (zx * XX + zy * YX + zz * ZX),
        total[4] + (zy * YY + zz * ZY),
        total[5] + zz * ZZ,
    )


def compose(first: Triangle, second: Triangle) -> Triangle:
    """(1 + first)(1 + second) - 1."""
    return second if first is ZERO else plus_product(tuple(map(add, first, second)), first, second)


def relative(first: Triangle, second: Triangle) -> Triangle:
    """The change that leads from the first to the second: (1 + first)^-1 (1 + second) - 1."""
    xx, yx, yy, zx, zy, zz = first
    XX, YX, YY, ZX, ZY, ZZ = map(sub, second, first)
    XX, YY = XX / (1 + xx), YY / (1 + yy)
    YX = (YX - yx * XX) / (1 + yy)
    return XX, YX, YY, (ZX - zx * XX - zy * YX) / (1 + zz), (ZY - zy * YY) / (1 + zz), ZZ / (1 + zz)


def expm1(strain: Triangle) -> Triangle:
    """exp(strain) - 1. Zero rows and columns stay exactly zero."""
    for element in strain:
        if not -_LARGEST_STRAIN <= element <= _LARGEST_STRAIN:
            size = np.abs(strain).max()
            raise SimulationError(
                f"The box would be strained by {size:.3g} in one move. {BLOWN_UP}"
            )
    if not (strain[1] or strain[3] or strain[4]):
        return tuple(map(math.expm1, strain))
    total, term, order, size = strain, strain, 1, max(map(abs, strain))
    while max(map(abs, term)) > 1e-17 * size:
        order += 1
        term = tuple([element / order for element in plus_product(ZERO, term, strain)])
        total = tuple(map(add, total, term))
    return total


def reduced(box: Triangle) -> tuple[Triangle, list[int]]:
    """The same lattice with no tilt beyond half an edge, and the shifts that it took."""
    elements, shifts = list(box), [0, 0, 0]
    for i, (tilt, edge, pairs) in enumerate(_REDUCTIONS):
        while 2 * abs(elements[tilt]) > box[edge]:
            shift = round(elements[tilt] / box[edge]) or int(math.copysign(1, elements[tilt]))
            for changed, other in pairs:
                elements[changed] -= shift * elements[other]
            shifts[i] += shift
    return tuple(elements), shifts


def strained(box: Triangle, change: Triangle, facts: SystemFacts) -> Triangle:
    """box (1 + change), in reduced form."""
    box = ax, bx, by, cx, cy, cz = plus_product(box, box, change)
    if (narrowest := min(ax, by, cz)) < 2 * facts.cutoff:
        stretches = {*(change[0], change[2], change[5])[: facts.dimensions]}
        flattened = len(stretches) > 1 and max(ax, by, cz) > 1.1 * narrowest
        raise BoxTooSmall(
            f"The box would shrink to a width of {math.floor(1e4 * narrowest) / 1e4:.4f} nm, less "
            f"than twice the cutoff of {facts.cutoff:g} nm. "
            f"{_COLLAPSED + ' Otherwise use' if flattened else 'Use'} a larger system or a shorter "
            "cutoff."
        )
    return reduced(box)[0] if bx or cx or cy else box


def nearest_basis(box: Array, like: Array | None) -> Array:
    """The same lattice, with the tilts that are nearest to those of another box."""
    if like is None:
        return box
    return np.asarray((np.eye(3) + np.tril(np.round(like @ np.linalg.inv(box)), -1)) @ box)


def is_tilted(vectors: Any) -> bool:
    _, b, c = (v.value_in_unit(v.unit) for v in vectors)
    return bool(b[0] or c[0] or c[1])


@contextmanager
def tiltable(system: openmm.System) -> Iterator[None]:
    """A GPU Context can tilt its box only if the System's default box was tilted at its birth."""
    a, b, c = (v.value_in_unit(v.unit) for v in system.getDefaultPeriodicBoxVectors())
    try:
        if not (b[0] or c[0] or c[1]):
            system.setDefaultPeriodicBoxVectors(a, openmm.Vec3(_INVISIBLE_TILT, b[1], 0), c)
        yield
    finally:
        system.setDefaultPeriodicBoxVectors(a, b, c)
