"""The independent coordinates of a point in phase space, as one vector."""

import numpy as np

from openmm_geomint.algebra.expressions import names
from openmm_geomint.algebra.variables import BOX_EDGES
from openmm_geomint.inputs.system import Array
from openmm_geomint.observables.baths import Baths
from openmm_geomint.verification.phase import BOX, POSITIONS, VELOCITIES, PhaseSpace, Point


class Chart:
    """Each coordinate is in a unit of its own size. `start` and `end` are a few steps apart."""

    def __init__(self, space: PhaseSpace, start: Point, end: Point) -> None:
        self._start, self._d = start, space.run.facts.dimensions
        self._shears = any(names(v.log_metric) & set(BOX_EDGES) for v in space.variables)
        stretches = end[BOX].diagonal() / start[BOX].diagonal()
        together = np.abs(stretches[:, None] - stretches) < 1e-13
        self._edges = np.unique(together[stretches != 1], axis=0)
        """A mask for each set of edges that move as one. Their product is its coordinate."""
        self._widths = {POSITIONS: self._d, VELOCITIES: self._d}
        baths = Baths(space.integrator)
        for v in space.variables:
            self._widths[v.name] = baths.independent(v).shape[1] if v.per_dof else 0

        before, after = self._parts(start), self._parts(end)
        sizes = {name: np.abs([before[name], after[name]]).max(initial=0) for name in before}
        # The origin of a position, or of a bath's, is arbitrary.
        sizes[POSITIONS] = 3 * np.abs(after[POSITIONS] - before[POSITIONS]).max()
        sizes |= {v.name: 1 for v in space.variables if v.log_metric != "0" and not v.odd}
        self._units = {name: size or 1.0 for name, size in sizes.items()}

    def vector(self, point: Point) -> Array:
        return np.concatenate([x.ravel() / self._units[n] for n, x in self._parts(point).items()])

    def point(self, vector: Array) -> Point:
        point, used = {name: x.copy() for name, x in self._start.items()}, 0
        for name, old in self._parts(self._start).items():
            new = self._units[name] * vector[used : used + old.size].reshape(old.shape)
            used += old.size
            if name == BOX and self._shears:
                point[BOX][np.tril_indices(self._d)] = new
            elif name == BOX:
                for edges, factor in zip(self._edges, new / old, strict=True):
                    point[BOX][:, edges] *= factor ** (1 / edges.sum())
            elif self._widths[name]:
                point[name][:, : self._d] = new
            else:
                point[name] = new
        return point

    def _parts(self, point: Point) -> Point:
        parts = {n: point[n][:, :width] if width else point[n] for n, width in self._widths.items()}
        if self._shears:
            return parts | {BOX: point[BOX][np.tril_indices(self._d)]}
        return parts | {BOX: np.array([point[BOX].diagonal()[e].prod() for e in self._edges])}
