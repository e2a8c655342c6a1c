"""A program's variables, which live in the CustomIntegrator so that OpenMM saves them."""

import numpy as np
import openmm

from openmm_geomint.compiler.emit import PREFIX, initial_per_dof_values, initial_values
from openmm_geomint.compiler.program import Program
from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.system import Array

_DELETED = (
    "This integrator's Context has been deleted, and its variables with it. Keep the Context "
    "alive, or copy the integrator before deleting it."
)


class Store:
    def __init__(self, integrator: openmm.CustomIntegrator, program: Program) -> None:
        self._integrator = integrator
        self._particles = len(program._facts.masses)
        self.initial = initial_values(program)
        self._initial_per_dof = initial_per_dof_values(program)
        self._index = {name: i for i, name in enumerate(self.initial)}
        self.target_names = [name for name in self.initial if f"_ramp_{name}_end" in self]

    def __contains__(self, name: str) -> bool:
        return name in self._index

    def __getitem__(self, name: str) -> float:
        try:
            return float(self._integrator.getGlobalVariable(self._index[name]))
        except openmm.OpenMMException as error:
            raise SimulationError(_DELETED) from error

    def __setitem__(self, name: str, value: float) -> None:
        try:
            self._integrator.setGlobalVariable(self._index[name], float(value))
        except openmm.OpenMMException as error:
            raise SimulationError(_DELETED) from error

    def get_per_dof(self, name: str) -> Array:
        # Before there is a Context, one row may stand for all particles.
        rows = np.array(self._integrator.getPerDofVariableByName(PREFIX + name), dtype=float)
        return np.broadcast_to(rows, (self._particles, 3)).copy()

    def set_per_dof(self, name: str, values: Array | openmm.Vec3) -> None:
        rows = np.broadcast_to(np.asarray(values, dtype=float), (self._particles, 3))
        vectors = [openmm.Vec3(*row) for row in rows.tolist()]
        self._integrator.setPerDofVariableByName(PREFIX + name, vectors)

    @property
    def checkpoint_size(self) -> int:
        """The bytes that the variables take in a checkpoint."""
        return 8 * (len(self.initial) + 3 * self._particles * len(self._initial_per_dof))

    def targets(self) -> dict[str, float]:
        return {name: self[name] for name in self.target_names}

    def reset(self) -> None:
        """Put everything back as it was built, the targets too."""
        for name, value in self.initial.items():
            self[name] = value
        for name, vector in self._initial_per_dof.items():
            self.set_per_dof(name, vector)
