"""What all our integrators have, whether they make the time steps or only move the box."""

import copy
from typing import Any, TypeVar

import numpy as np
import openmm
from openmm import unit

from openmm_geomint.algebra.builder import BAROSTAT_OFF
from openmm_geomint.algebra.parts import outside_classes
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.barostats.piston import stress
from openmm_geomint.box.lattice import matrix
from openmm_geomint.box.reading import read_box
from openmm_geomint.compiler.program import Program
from openmm_geomint.inputs import quantities
from openmm_geomint.inputs.system import Array
from openmm_geomint.integrators.accessors import Accessors
from openmm_geomint.integrators.describing import describe
from openmm_geomint.runtime.backends import BoxBackend
from openmm_geomint.runtime.loading import Loader

_MOST_STEPS = 2**62
_Self = TypeVar("_Self", bound="Common")


class Common(Accessors):
    OWN_ATTRIBUTES: tuple[str, ...] = ("this", "_runtime")

    @property
    def program(self) -> Program:
        """The compiled scheme. Print it to see its factorisation and its costs."""
        return self._runtime.program

    @property
    def degrees_of_freedom(self) -> int:
        """d per massive particle, less the constraints, less d with a CMMotionRemover."""
        return self.program.facts.degrees_of_freedom

    @property
    def box_backend(self) -> BoxBackend | None:
        """Where the barostat moves the atoms in this Context, and why. None without a barostat."""
        self._runtime.context()
        return self._runtime.backend.choice if "pressure" in self._runtime.store else None

    @property
    def barostat_active(self) -> bool:
        """Set it to False to hold the box, and to True to release it.

        It is saved with the run, but once the script has set it, no load changes it.
        """
        return not self._runtime.store[self._switch()]

    @barostat_active.setter
    def barostat_active(self, active: bool) -> None:
        name = self._switch()
        if not isinstance(active, bool | np.bool_):
            raise TypeError(f"barostat_active must be True or False, but got {active!r}.")
        if active and self.program.holds_box:
            raise ValueError("fixed_axes holds the whole box, so there is no piston to switch on.")
        if self._runtime.drive.left:
            self._runtime.drive.refuse_free(self._runtime.drive.strain, bool(active))
        self._runtime.store[name] = not active
        self._runtime.assigned["barostat_active"] = active
        self._runtime.targets.expected.pop(name, None)

    @property
    def reference_cell(self) -> quantities.Quantity:
        """The box vectors, as rows, from which the strain is measured under a pressure tensor.

        By default they are the box at the barostat's first move. They are saved with the run, but
        once the script has set them, no load changes them. The conserved energy does not jump.
        """
        box = self._box_under_stress()
        reference = matrix([self._runtime.store[name] for name in stress.REFERENCE])
        return unit.Quantity(reference if reference.any() else box, unit.nanometer)

    @reference_cell.setter
    def reference_cell(self, vectors: quantities.Quantity) -> None:
        values, runtime = stress.referred_to(vectors, self._box_under_stress()), self._runtime
        if any(values[name] != runtime.store[name] for name in stress.REFERENCE):
            with runtime.targets.booked(set(values)):
                runtime.store.update(values)
        runtime.assigned["reference_cell"] = matrix([values[name] for name in stress.REFERENCE])

    def _box_under_stress(self) -> Array:
        if stress.REFERENCE[0] not in self._runtime.store:
            raise AttributeError(
                "This integrator has no reference_cell. Build it with cell='flexible' and a 3x3 "
                "tensor for the pressure."
            )
        return read_box(self._runtime.context())

    def attach(self, context: openmm.Context) -> None:
        """Check that this is the integrator's Context, which it learns of by itself."""
        if context is None or context is not self._runtime.context_if_any():
            raise ValueError("attach takes the Context that was created with this integrator.")

    def step(self, steps: int) -> None:
        """Make this many time steps."""
        if type(steps) is not int or not 0 <= steps <= _MOST_STEPS:
            steps = quantities.count("steps", steps, least=0, most=_MOST_STEPS)
        self._runtime.step(steps)

    def getIntegrationForceGroups(self) -> int:
        return self._runtime.backend.groups

    def setIntegrationForceGroups(self, groups: int | set[int]) -> None:
        mask = sum(1 << g for g in groups) if isinstance(groups, set) else int(groups)
        named = self._runtime.named_groups
        if left_out := sorted(g for g in named if not mask >> g & 1):
            raise ValueError(
                f"The scheme applies force group {left_out[0]} by name, as respa does, so it "
                "cannot be switched off. Build an integrator for a System without it."
            )
        self._runtime.backend.groups = mask

    def get_variable(self, name: str) -> float | Array:
        """One of ``program.variables``, in OpenMM's units; an (N, 3) array if it is per-DOF."""
        store = self._runtime.store
        return store.get_per_dof(name) if self._variable(name).per_dof else store[name]

    def set_variable(self, name: str, value: float | Array) -> None:
        """Change one of ``program.variables`` that is not a target."""
        per_dof = self._variable(name).per_dof
        if name in self._runtime.store.target_names:
            raise ValueError(f"{name} is a target. Use setTemperature, setPressure or their like.")
        if unit.is_quantity(value) or not np.isfinite(value).all():
            raise ValueError(f"{name} takes finite numbers in OpenMM's units, but got {value}.")
        self._runtime.has_run = False
        if per_dof:
            self._runtime.store.set_per_dof(name, np.asarray(value))
        else:
            self._runtime.store[name] = float(value)

    def start_from(self, state: openmm.State) -> None:
        """Take a State's particles, box, time and parameters, and put the baths at rest."""
        if not isinstance(state, openmm.State):
            raise TypeError(
                f"start_from takes a State, but got {state!r:.80}. Read a saved one with "
                "XmlSerializer.deserialize."
            )
        Loader(self._runtime.context(), self._runtime).start_from(state)

    def __repr__(self) -> str:
        return describe(self)

    def __getstate__(self) -> dict[str, Any]:
        xml = openmm.XmlSerializer.serialize(self)
        # Unpickling these imports their modules.
        classes = outside_classes(self._runtime.recipe)
        state = {"xml": xml, "system": self._runtime.system, "classes": classes}
        return state | {"attributes": self._user_attributes()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.restore_from(state["xml"], state["system"])
        self.__dict__.update(state["attributes"])

    def __copy__(self: _Self) -> _Self:
        clone = object.__new__(type(self))
        clone.__setstate__(self.__getstate__())
        return clone

    def __deepcopy__(self: _Self, memo: dict[int, Any]) -> _Self:
        clone = self.__copy__()
        clone.__dict__.update(copy.deepcopy(self._user_attributes(), memo))
        return clone

    def restore_from(self, xml: str, system: openmm.System) -> None:
        raise NotImplementedError

    def _user_attributes(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in self.OWN_ATTRIBUTES}

    def _variable(self, name: str) -> Variable:
        known = {variable.name: variable for variable in self.program.variables}
        if name not in known:
            raise ValueError(f"There is no variable {name!r}. There are: {', '.join(known)}.")
        return known[name]

    def _switch(self) -> str:
        if BAROSTAT_OFF not in self._runtime.store:
            raise AttributeError("This integrator has no barostat, so no barostat_active.")
        return BAROSTAT_OFF
