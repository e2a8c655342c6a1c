"""The extended phase space as a vector, and the Jacobian of a run in it."""

import numpy as np

from support.contexts import box, positions, velocities
from support.schemes import dynamic_variables


class Coordinates:
    """x, v, the baths, and the box: its volume, its area and height, or its free elements."""

    def __init__(self, scheme, integrator, context):
        self.integrator, self.context = integrator, context
        self.d = d = scheme.options.get("dimensions", 3)
        self.variables = dynamic_variables(integrator)
        # One chain per particle is stored once for each axis.
        self.width = 1 if scheme.options.get("coupling") == "particle" else d
        singly = [[axis] for axis in range(d)]
        groups = {"isotropic": [list(range(d))], "semi-isotropic": [[0, 1], [2]]}
        fixed = scheme.options.get("fixed_axes", "")
        together = groups.get(scheme.cell, singly) if scheme.barostatted else []
        self.edges = [axes for axes in together if "xyz"[axes[0]] not in fixed]
        self.tilts = np.tril_indices(d if scheme.cell == "flexible" else 0, -1)

    def get(self):
        parts = [positions(self.context)[:, : self.d], velocities(self.context)[:, : self.d]]
        for v in self.variables:
            value = self.integrator.get_variable(v.name)
            parts.append(value[:, : self.width] if v.per_dof else value)
        vectors = box(self.context)
        parts += [vectors.diagonal()[axes].prod() for axes in self.edges]
        return np.concatenate([np.ravel(part) for part in [*parts, vectors[self.tilts]]])

    def set(self, vector):
        values = iter(vector)

        def fill(array, width):
            array[:, : self.d] = [[next(values) for _ in range(width)] for _ in array]
            return array

        self.context.setPositions(fill(positions(self.context), self.d))
        self.context.setVelocities(fill(velocities(self.context), self.d))
        for v in self.variables:
            old = self.integrator.get_variable(v.name)
            self.integrator.set_variable(
                v.name, fill(old, self.width) if v.per_dof else next(values)
            )
        vectors = box(self.context)
        for axes in self.edges:
            vectors[axes, axes] *= (next(values) / vectors[axes, axes].prod()) ** (1 / len(axes))
        vectors[self.tilts] = list(values)
        self.context.setPeriodicBoxVectors(*vectors)

    def jacobian(self, steps, h=1e-5):
        """By central differences. It leaves the Context at the end of the unperturbed run."""
        if any(v.name == "hold_H0" for v in self.integrator.program.variables):
            self.integrator.set_variable("hold_H0", 1)
        start, saved = self.get(), self.context.createCheckpoint()

        def advance(point):
            self.context.loadCheckpoint(saved)
            self.set(point)
            self.integrator.step(steps)
            return self.get()

        columns = [advance(start + e) - advance(start - e) for e in h * np.eye(len(start))]
        advance(start)
        return np.transpose(columns) / (2 * h)
