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

_LARGEST_STRAIN = 0.5
HOW_TO_TILT = (
    "a, b, c = system.getDefaultPeriodicBoxVectors(); "
    "system.setDefaultPeriodicBoxVectors(a, b + 1e-9*a, c)"
)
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
    if first is ZERO:
        return second
    return plus_product(tuple(map(add, first, second)), first, second)


def relative(first: Triangle, second: Triangle) -> Triangle:
    """The change that leads from the first to the second: (1 + first)^-1 (1 + second) - 1."""
    xx, yx, yy, zx, zy, zz = first
    XX, YX, YY, ZX, ZY, ZZ = map(sub, second, first)
    # Forward substitution, row by row.
    XX = XX / (1 + xx)
    YX = (YX - yx * XX) / (1 + yy)
    YY = YY / (1 + yy)
    ZX = (ZX - zx * XX - zy * YX) / (1 + zz)
    ZY = (ZY - zy * YY) / (1 + zz)
    ZZ = ZZ / (1 + zz)
    return XX, YX, YY, ZX, ZY, ZZ


def expm1(strain: Triangle) -> Triangle:
    """exp(strain) - 1. Zero rows and columns stay exactly zero."""
    for element in strain:
        if not -_LARGEST_STRAIN <= element <= _LARGEST_STRAIN:
            size = np.abs(strain).max()
            raise SimulationError(
                f"The box would be strained by {size:.3g} in one move. {BLOWN_UP}"
            )
    _, yx, _, zx, zy, _ = strain
    if not (yx or zx or zy):
        return tuple(map(math.expm1, strain))
    # Taylor's series.
    negligible = 1e-17 * max(map(abs, strain))
    order = 1
    term = strain
    total = strain
    while max(map(abs, term)) > negligible:
        order += 1
        term = tuple([element / order for element in plus_product(ZERO, term, strain)])
        total = tuple(map(add, total, term))
    return total


def reduced(box: Triangle) -> tuple[Triangle, list[int]]:
    """The same lattice with no tilt beyond half an edge.

    Also returns how many times b was taken from c, a from c, and a from b.
    """
    ax, bx, by, cx, cy, cz = box
    cy, b_from_c = _within_half(cy, by)
    cx -= b_from_c * bx
    cx, a_from_c = _within_half(cx, ax)
    bx, a_from_b = _within_half(bx, ax)
    return (ax, bx, by, cx, cy, cz), [b_from_c, a_from_c, a_from_b]


def _within_half(tilt: float, edge: float) -> tuple[float, int]:
    """The tilt less whole edges, and their number. Rounding may call for a second pass."""
    taken = 0
    while 2 * abs(tilt) > edge:
        edges = round(tilt / edge) or int(math.copysign(1, tilt))
        tilt -= edges * edge
        taken += edges
    return tilt, taken


def strained(box: Triangle, change: Triangle, facts: SystemFacts) -> Triangle:
    """box (1 + change), in reduced form."""
    box = plus_product(box, box, change)
    ax, bx, by, cx, cy, cz = box
    if min(ax, by, cz) < 2 * facts.cutoff:
        raise _too_small(box, change, facts)
    if not (bx or cx or cy):
        return box
    return reduced(box)[0]


def _too_small(box: Triangle, change: Triangle, facts: SystemFacts) -> BoxTooSmall:
    edges = matrix(box).diagonal()
    stretches = matrix(change).diagonal()[: facts.dimensions]
    flattened = len(set(stretches)) > 1 and edges.max() > 1.1 * edges.min()
    advice = f"{_COLLAPSED} Otherwise use" if flattened else "Use"
    width = math.floor(1e4 * edges.min()) / 1e4
    return BoxTooSmall(
        f"The box would shrink to a width of {width:.4f} nm, less than twice the cutoff of "
        f"{facts.cutoff:g} nm. {advice} a larger system or a shorter cutoff."
    )


def nearest_basis(box: Array, like: Array | None) -> Array:
    """The same lattice, with the tilts that are nearest to those of another box."""
    if like is None:
        return box
    multiples = np.tril(np.round(like @ np.linalg.inv(box)), -1)
    return np.asarray((np.eye(3) + multiples) @ box)


def box_energy(box: Array, pressure: float, surface_tension: float) -> float:
    """PV - gamma A, for the area of the xy plane."""
    ax, by, cz = box.diagonal()
    return float(ax * by * (pressure * cz - surface_tension))


def is_tilted(vectors: Any) -> bool:
    _, b, c = (v.value_in_unit(v.unit) for v in vectors)
    return bool(b[0] or c[0] or c[1])


@contextmanager
def tiltable(system: openmm.System) -> Iterator[None]:
    """Give the System's default box an invisible tilt, for a Context built inside this block.

    A GPU Context can tilt its box only if the default box was tilted when it was made.
    """
    vectors = system.getDefaultPeriodicBoxVectors()
    a, b, c = (v.value_in_unit(v.unit) for v in vectors)
    try:
        if not is_tilted(vectors):
            system.setDefaultPeriodicBoxVectors(a, openmm.Vec3(_INVISIBLE_TILT, b[1], 0), c)
        yield
    finally:
        system.setDefaultPeriodicBoxVectors(a, b, c)
