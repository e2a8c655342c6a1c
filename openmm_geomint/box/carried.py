"""Per-particle vectors that follow their bodies through a series of strains."""

import numpy as np

from openmm_geomint.inputs.bodies import Bodies
from openmm_geomint.inputs.system import Array


def compose(first: Array, second: Array) -> Array:
    """(1 + first)(1 + second) - 1."""
    return np.asarray(first + second + first @ second)


class Carried:
    """Strains pile up in one 3x3 matrix, so the particles are gone over only when they are read."""

    def __init__(self, original: Array, *, anchored_too: bool) -> None:
        self.original = original
        self._anchored_too = anchored_too
        self._base = original
        self._bodies: Bodies | None = None
        self._centres = original
        self._change = np.zeros((3, 3))

    @property
    def vectors(self) -> Array:
        if self._bodies is None or not self._change.any():
            return self._base
        return self.changed(self._bodies, np.zeros((3, 3)))

    def centres(self, bodies: Bodies) -> Array:
        self._follow(bodies)
        return np.asarray(self._centres @ (np.eye(3) + self._change))

    def change(self, bodies: Bodies, change: Array) -> None:
        """Multiply the bodies' centres by 1 + change."""
        self._follow(bodies)
        self._change = compose(self._change, change)

    def changed(self, bodies: Bodies, change: Array) -> Array:
        """What `change` would make of the vectors."""
        self._follow(bodies)
        vectors = bodies.spread(self._centres @ compose(self._change, change))
        vectors += self._base
        return vectors

    def _follow(self, bodies: Bodies) -> None:
        if bodies is not self._bodies:
            self._base, self._change, self._bodies = self.vectors, np.zeros((3, 3)), bodies
            self._centres = bodies.centres(self._base)
            if bodies.count < len(bodies.masses) and not self._anchored_too:
                self._centres = self._centres * (bodies.masses > 0)
