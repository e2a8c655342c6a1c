"""The few point masses that have a body's mass, centre of mass and inertia tensor."""

from dataclasses import dataclass

import numpy as np
import openmm

from openmm_geomint.inputs.system import Array

# Below this moment (Da nm^2) a body spins at over 50 rad/ps at room temperature.
_LEAST_MOMENT = 1e-3
_SLENDER = 1e-2
# Each gives another set of carriers, in case one of them falls on an atom.
_VARIANTS = (1.0, 0.8, 0.6)
_CLEARANCE = 0.02


@dataclass(frozen=True, eq=False)
class Shape:
    """A body whose mass spreads along `rank` axes: a line, a plane or a solid."""

    positions: Array
    mass: float
    centre: Array
    axes: Array
    """The principal axes as rows, the longest first."""
    spreads: Array
    """The mass-weighted mean square of the coordinate along each axis in use."""

    @property
    def rank(self) -> int:
        return len(self.spreads)


def find_shape(label: str, masses: Array, positions: Array, tolerance: float) -> Shape:
    """Atoms that are all within `tolerance` of a line or a plane are moved onto it."""
    mass, massive = masses.sum(), masses > 0
    centre = masses @ positions / mass
    offsets = positions - centre
    axes = np.linalg.eigh(masses * offsets.T @ offsets)[1].T[::-1]
    local = offsets @ axes.T
    spreads = masses @ local**2 / mass
    off_axis = np.linalg.norm(local[:, 1:], axis=1)
    if np.linalg.norm(local[massive], axis=1).max() <= tolerance:
        raise ValueError(
            f"{label} has all its mass within {tolerance:g} nm of one point, so nothing resists "
            "its rotation. Check its positions and masses, or lower the tolerance."
        )
    if off_axis[massive].max() <= tolerance:
        if off_axis.max() > tolerance:
            raise ValueError(
                f"{label} has its mass on a line, but a massless atom {off_axis.max():.3g} nm off "
                "it, so nothing resists its spin. Give that atom a mass, or move it to the line."
            )
        rank, local[:, 1:] = 1, 0
    elif spreads[1:].sum() < min(_LEAST_MOMENT / mass, _SLENDER * spreads[0]):
        raise ValueError(
            f"{label} is nearly linear: its atoms are up to {off_axis.max():.3g} nm from its axis. "
            "It would have a sixth degree of freedom, a spin too fast for a time step. Give it "
            "straight positions, or raise the tolerance above that distance to straighten it."
        )
    elif np.abs(local[massive, 2]).max() <= tolerance:
        rank, local[massive, 2] = 2, 0
    else:
        rank = 3
    return Shape(centre + local @ axes, mass, centre, axes[:rank], spreads[:rank])


def can_carry_itself(shape: Shape, masses: Array) -> bool:
    """Whether distances between the massive atoms hold the body, and OpenMM solves them well."""
    points, masses = shape.positions[masses > 0], masses[masses > 0]
    if len(points) != 3 or shape.rank != 2:
        return len(points) == 2
    # OpenMM gives any isosceles triangle to SETTLE, which takes the masses at its base as equal.
    opposite = np.linalg.norm(np.roll(points, 1, axis=0) - np.roll(points, 2, axis=0), axis=1)
    at_base = np.isclose(opposite, np.roll(opposite, 1), rtol=1e-6, atol=0)
    return bool((masses == np.roll(masses, 1))[at_base].all())


def find_carriers(shape: Shape) -> tuple[Array, Array]:
    """The masses and positions of rank + 1 points."""

    def clearance(carriers: tuple[Array, Array]) -> float:
        # Even without a charge or a size, a particle on top of another gives 0/0.
        nearest = np.linalg.norm(carriers[1][:, None] - shape.positions, axis=2).min()
        return float(min(nearest, _CLEARANCE * np.sqrt(shape.spreads[0])))

    return max((_simplex(shape, variant) for variant in _VARIANTS), key=clearance)


def _simplex(shape: Shape, variant: float) -> tuple[Array, Array]:
    """Each axis adds one point, at a height above the centre of mass of those before it.

    Its share of the mass is in proportion to the spread along that axis. So a thin body gets a
    light point at a full height, and its constraints are as well conditioned as a round body's.
    """
    shares = variant * np.array([0.5, 0.3, 0.25])[: shape.rank] * shape.spreads / shape.spreads[0]
    if shape.rank > 1:
        # An isosceles triangle with equal masses at its base is solved exactly, by SETTLE.
        shares[0] = 0.5
    weights, local = np.ones(1), np.zeros((1, shape.rank))
    for axis, share in enumerate(shares):
        weights = np.append(weights * (1 - share), share)
        local = np.vstack([local, np.eye(shape.rank)[axis]])
        local -= weights @ local
    local *= np.sqrt(shape.spreads / (weights @ local**2))
    return shape.mass * weights, shape.centre + local @ shape.axes


def attach(position: Array, carriers: list[int], frame: Array) -> openmm.VirtualSite:
    """A site that stays at `position` relative to the carriers, which are now at `frame`."""
    # A GPU swaps molecules that it finds identical, and it compares these kinds of site in full.
    edges, offset = frame[1:3] - frame[0], position - frame[0]
    if len(carriers) == 2:
        along = float(offset @ edges[0] / (edges[0] @ edges[0]))
        return openmm.TwoParticleAverageSite(*carriers, 1 - along, along)
    weights = np.linalg.solve(np.column_stack([*edges, np.cross(*edges)]), offset)
    return openmm.OutOfPlaneSite(*carriers[:3], *weights.tolist())
