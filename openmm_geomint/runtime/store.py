"""A program's variables, which live in the CustomIntegrator so that OpenMM saves them."""

from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np
import openmm
from openmm import _openmm as raw

from openmm_geomint.compiler.emit import PREFIX, initial_per_dof_values, initial_values
from openmm_geomint.compiler.program import Program
from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.system import Array

_DELETED = (
    "This integrator's Context has been deleted, and its variables with it. Keep the Context "
    "alive, or copy the integrator before deleting it."
)
# The values of the unused tabulated function whose name holds the recipe.
TOKEN, HIDDEN_GROUPS = range(2)
_EARLIER_HIDDEN_GROUPS = "openmm_geomint hides "


class Store:
    def __init__(self, integrator: openmm.CustomIntegrator, program: Program) -> None:
        self.integrator = integrator
        self.particles = len(program.facts.masses)
        self.initial = initial_values(program)
        self.initial_per_dof = initial_per_dof_values(program)
        self._index = {name: i for i, name in enumerate(self.initial)}
        # A move of the box reads and writes dozens, so these skip OpenMM's Python layer.
        self._get = partial(raw.CustomIntegrator_getGlobalVariable, integrator.this)
        self._set = partial(raw.CustomIntegrator_setGlobalVariable, integrator.this)
        self.target_names = [name for name in self.initial if f"_ramp_{name}_end" in self]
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

    def update(self, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            self[name] = value

    def slots(self, names: Iterable[str]) -> list[int]:
        """For `read` and `write`, which take many at once."""
        return [self._index[name] for name in names]

    def read(self, slots: list[int]) -> list[float]:
        return list(map(self._get, slots))

    def write(self, slots: list[int], values: list[float]) -> None:
        """As many of the slots as there are values."""
        list(map(self._set, slots, map(float, values)))

    def sum_of_momenta(self) -> float:
        return float(sum(map(self._get, self._momenta)))

    def get_per_dof(self, name: str) -> Array:
        # Before there is a Context, one row may stand for all particles.
        rows = np.array(self.integrator.getPerDofVariableByName(PREFIX + name), dtype=float)
        return np.broadcast_to(rows, (self.particles, 3)).copy()

    def set_per_dof(self, name: str, values: Array | openmm.Vec3) -> None:
        rows = np.broadcast_to(np.asarray(values, dtype=float), (self.particles, 3))
        self.integrator.setPerDofVariableByName(PREFIX + name, np.ascontiguousarray(rows))

    def targets(self) -> dict[str, float]:
        return {name: self[name] for name in self.target_names}

    def reset(self) -> None:
        """Put everything back as it was built, the targets too."""
        self.update(self.initial)
        for name, vector in self.initial_per_dof.items():
            self.set_per_dof(name, vector)


def copy_integrator(source: openmm.CustomIntegrator, store: Store) -> None:
    """Give the store's integrator the variables and the settings of one with the same scheme."""
    for i in range(source.getNumGlobalVariables()):
        name = source.getGlobalVariableName(i).removeprefix(PREFIX)
        if name in store and name not in ("_format", "_registers"):
            store[name] = source.getGlobalVariable(i)
    for i in range(source.getNumPerDofVariables()):
        name = source.getPerDofVariableName(i).removeprefix(PREFIX)
        if name in store.initial_per_dof and name[0] != "_":
            store.set_per_dof(name, source.getPerDofVariable(i))
    store.integrator.setConstraintTolerance(source.getConstraintTolerance())
    store.integrator.setRandomNumberSeed(source.getRandomNumberSeed())
    openmm.Integrator.setIntegrationForceGroups(store.integrator, users_groups(source))


def users_groups(bare: openmm.CustomIntegrator) -> int:
    """The integration force groups, with those that are left out only for the helper's sake."""
    names = map(bare.getTabulatedFunctionName, range(bare.getNumTabulatedFunctions()))
    earlier = [name.split()[-1] for name in names if name.startswith(_EARLIER_HIDDEN_GROUPS)]
    hidden = int(earlier[-1]) if earlier else read_label(bare, HIDDEN_GROUPS)
    return int(openmm.Integrator.getIntegrationForceGroups(bare) | hidden) & 0xFFFFFFFF


def read_label(integrator: openmm.Integrator, index: int) -> int:
    custom = isinstance(integrator, openmm.CustomIntegrator)
    table = custom and integrator.getNumTabulatedFunctions() and integrator.getTabulatedFunction(0)
    values = table.getFunctionParameters() if isinstance(table, openmm.Discrete1DFunction) else ()
    return int(values[index]) if len(values) == 2 else 0


def write_label(integrator: openmm.CustomIntegrator, index: int, value: int) -> None:
    values = [value if i == index else read_label(integrator, i) for i in range(2)]
    integrator.getTabulatedFunction(0).setFunctionParameters(values)
