"""A program's variables, which live in the CustomIntegrator so that OpenMM saves them."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Protocol

import numpy as np
import openmm
from openmm import _openmm as raw

from openmm_geomint.compiler.emit import (
    DESCRIPTION,
    PREFIX,
    initial_per_dof_values,
    initial_values,
    target_names,
)
from openmm_geomint.compiler.program import Program
from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.system import Array

_DELETED = (
    "This integrator's Context has been deleted, and its variables with it. Keep the Context "
    "alive, or copy the integrator before deleting it."
)


class Values(Protocol):
    """Global variables by name: a Store, or a dictionary of saved ones."""

    def __contains__(self, name: str, /) -> bool: ...

    def __getitem__(self, name: str, /) -> float: ...

    def __setitem__(self, name: str, value: float, /) -> None: ...


class Store:
    """Reads and writes the variables by their names in the program."""

    def __init__(self, integrator: openmm.CustomIntegrator, program: Program) -> None:
        self.integrator = integrator
        self.particles = len(program.facts.masses)
        self.initial = initial_values(program)
        self.initial_per_dof = initial_per_dof_values(program)
        self.target_names = target_names(program)
        self._index = {name: i for i, name in enumerate(self.initial)}
        # A move of the box reads and writes dozens, so these skip OpenMM's Python layer.
        self._get = partial(raw.CustomIntegrator_getGlobalVariable, integrator.this)
        self._set = partial(raw.CustomIntegrator_setGlobalVariable, integrator.this)
        self._momenta = self.slots(v.name for v in program.variables if v.odd and not v.per_dof)

    def __contains__(self, name: str) -> bool:
        return name in self._index

    def __getitem__(self, name: str) -> float:
        try:
            value: float = self._get(self._index[name])
            return value
        except openmm.OpenMMException as error:
            raise SimulationError(_DELETED) from error

    def __setitem__(self, name: str, value: float) -> None:
        try:
            self._set(self._index[name], float(value))
        except openmm.OpenMMException as error:
            raise SimulationError(_DELETED) from error

    def values(self) -> dict[str, float]:
        """All the global variables."""
        try:
            return dict(zip(self._index, map(self._get, self._index.values()), strict=True))
        except openmm.OpenMMException as error:
            raise SimulationError(_DELETED) from error

    def targets(self) -> dict[str, float]:
        return {name: self[name] for name in self.target_names}

    def update(self, values: Mapping[str, float]) -> None:
        try:
            for name, value in values.items():
                self._set(self._index[name], float(value))
        except openmm.OpenMMException as error:
            raise SimulationError(_DELETED) from error

    def slots(self, names: Iterable[str]) -> list[int]:
        """The places of these variables, for `read` and `write`, which take many at once."""
        return [self._index[name] for name in names]

    def read(self, slots: list[int]) -> list[float]:
        return list(map(self._get, slots))

    def write(self, slots: list[int], values: list[float]) -> None:
        """Fill as many of the slots as there are values."""
        for slot, value in zip(slots, values, strict=False):
            self._set(slot, float(value))

    def first_momentum(self) -> float:
        """That of one global bath, or 0. A NaN anywhere in the run soon reaches it."""
        return self._get(self._momenta[0]) if self._momenta else 0.0

    def get_per_dof(self, name: str) -> Array:
        # Before there is a Context, one row may stand for all particles.
        rows = np.array(self.integrator.getPerDofVariableByName(PREFIX + name), dtype=float)
        return np.broadcast_to(rows, (self.particles, 3)).copy()

    def set_per_dof(self, name: str, values: Array | openmm.Vec3) -> None:
        rows = np.broadcast_to(np.asarray(values, dtype=float), (self.particles, 3))
        self.integrator.setPerDofVariableByName(PREFIX + name, np.ascontiguousarray(rows))

    def reset(self, scratch: bool = True) -> None:
        """Put everything back as it was built, the targets too, and any per-DOF `scratch`."""
        self.update(self.initial)
        for name, vector in self.initial_per_dof.items():
            if scratch or not name.startswith("_"):
                self.set_per_dof(name, vector)

    def copy_from(self, source: openmm.CustomIntegrator) -> None:
        """Take the variables, the tolerance and the seed of an integrator with the same scheme."""
        for i in range(source.getNumGlobalVariables()):
            name = source.getGlobalVariableName(i).removeprefix(PREFIX)
            if name in self and name not in DESCRIPTION:
                self[name] = source.getGlobalVariable(i)
        for i in range(source.getNumPerDofVariables()):
            name = source.getPerDofVariableName(i).removeprefix(PREFIX)
            if name in self.initial_per_dof and not name.startswith("_"):
                self.set_per_dof(name, source.getPerDofVariable(i))
        self.integrator.setConstraintTolerance(source.getConstraintTolerance())
        self.integrator.setRandomNumberSeed(source.getRandomNumberSeed())
