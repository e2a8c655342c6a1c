"""What all our integrators have, whether they make the time steps or only move the box."""

import copy
from typing import Any, TypeVar

import numpy as np
import openmm
from openmm import unit

from openmm_geomint.algebra.builder import BAROSTAT_OFF
from openmm_geomint.algebra.parts import outside_classes
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.box.reading import mask_of, read_box
from openmm_geomint.compiler.program import Program
from openmm_geomint.inputs import quantities
from openmm_geomint.inputs.system import Array
from openmm_geomint.integrators.accessors import Accessors
from openmm_geomint.integrators.describing import describe
from openmm_geomint.persistence import load
from openmm_geomint.runtime.backends import BoxBackend
from openmm_geomint.signals import HeldSignals

_MOST_STEPS = 2**62
_Self = TypeVar("_Self", bound="Common")


class Common(Accessors):
    OWN_ATTRIBUTES: tuple[str, ...] = ("this", "_runtime")

    @property
    def program(self) -> Program:
        """The compiled scheme. Print it to see its factorisation and its costs."""
        return self._runtime.compiled.program

    @property
    def degrees_of_freedom(self) -> int:
        """d per massive particle, less the constraints, less d with a CMMotionRemover."""
        return self.program.facts.degrees_of_freedom

    @property
    def box_backend(self) -> BoxBackend | None:
        """Where the barostat moves the atoms in this Context, and why. None without a barostat."""
        backend = self._runtime.bound().backend
        return backend.choice if "pressure" in self._runtime.compiled.store else None

    @property
    def barostat_active(self) -> bool:
        """Set it to False to hold the box, and to True to release it.

        A checkpoint brings it back, unless the script has set it. A State never does.
        """
        self._require_barostat()
        return self._runtime.controls.barostat_active

    @barostat_active.setter
    def barostat_active(self, active: bool) -> None:
        self._require_barostat()
        if not isinstance(active, bool | np.bool_):
            raise TypeError(f"barostat_active must be True or False, but got {active!r}.")
        self._runtime.controls.switch_barostat(bool(active))

    @property
    def barostat_interval(self) -> int:
        """The number of time steps for each move of the box, at present."""
        self._require_barostat("barostat_interval")
        return self._runtime.controls.stride

    @property
    def box_settled(self) -> bool:
        """Whether the box has stopped travelling, and no ramp or strain is under way.

        The material may still be relaxing at its own pace.
        """
        if not self.program.roles.stride_policy:
            raise AttributeError(
                "Only a barostat that chooses its own stride has box_settled. Leave out its "
                "interval, time and mass."
            )
        return self._runtime.controls.box_settled

    @property
    def reference_cell(self) -> quantities.Quantity:
        """The box vectors, as rows, from which the strain is measured under a pressure tensor.

        By default they are the box when it first settles, and until then, or if the stride is
        fixed, the box at the barostat's first move. They are saved with the run, but once the
        script has set them, no load changes them. The conserved energy does not jump.
        """
        self._require_reference_cell()
        box = read_box(self._runtime.context())
        reference = self._runtime.controls.reference_cell()
        return unit.Quantity(reference if reference.any() else box, unit.nanometer)

    @reference_cell.setter
    def reference_cell(self, vectors: quantities.Quantity) -> None:
        self._require_reference_cell()
        self._runtime.controls.set_reference_cell(self._runtime.context(), vectors)

    def step(self, steps: int) -> None:
        """Make this many time steps."""
        if type(steps) is not int or not 0 <= steps <= _MOST_STEPS:
            steps = quantities.count("steps", steps, least=0, most=_MOST_STEPS)
        self._runtime.step(steps)

    def getIntegrationForceGroups(self) -> int:
        return self._runtime.compiled.groups.wanted

    def setIntegrationForceGroups(self, groups: int | set[int]) -> None:
        mask = mask_of(groups) if isinstance(groups, set) else int(groups)
        named = self._runtime.engine.named_groups(self.program)
        if left_out := sorted(g for g in named if not mask >> g & 1):
            raise ValueError(
                f"The scheme applies force group {left_out[0]} by name, as respa does, so it "
                "cannot be switched off. Build an integrator for a System without it."
            )
        self._runtime.compiled.groups.want(mask)

    def get_variable(self, name: str) -> float | Array:
        """One of ``program.variables``, in OpenMM's units; an (N, 3) array if it is per-DOF."""
        store = self._runtime.compiled.store
        return store.get_per_dof(name) if self._variable(name).per_dof else store[name]

    def set_variable(self, name: str, value: float | Array) -> None:
        """Change one of ``program.variables`` that is not a target."""
        per_dof = self._variable(name).per_dof
        if name in self._runtime.compiled.store.target_names:
            raise ValueError(f"{name} is a target. Use setTemperature, setPressure or their like.")
        if unit.is_quantity(value) or not np.isfinite(value).all():
            raise ValueError(f"{name} takes finite numbers in OpenMM's units, but got {value}.")
        if per_dof:
            self._runtime.compiled.store.set_per_dof(name, np.asarray(value))
        else:
            self._runtime.compiled.store[name] = float(value)

    def start_from(self, state: openmm.State) -> None:
        """Take a State's particles, box, time and parameters, and put the baths at rest."""
        if not isinstance(state, openmm.State):
            raise TypeError(
                f"start_from takes a State, but got {state!r:.80}. Read a saved one with "
                "XmlSerializer.deserialize."
            )
        with HeldSignals():
            load.start_from(self._runtime, state)

    def __repr__(self) -> str:
        return describe(self)

    def __getstate__(self) -> dict[str, Any]:
        xml = openmm.XmlSerializer.serialize(self)
        # Unpickling these imports their modules.
        classes = outside_classes(self._runtime.compiled.recipe)
        state = {"xml": xml, "system": self._runtime.compiled.system, "classes": classes}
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

    def _require_barostat(self, attribute: str = "barostat_active") -> None:
        if BAROSTAT_OFF not in self.program.notes:
            raise AttributeError(f"This integrator has no barostat, so no {attribute}.")

    def _require_reference_cell(self) -> None:
        if not self.program.roles.reference_cell:
            raise AttributeError(
                "This integrator has no reference_cell. Build it with cell='flexible' and a 3x3 "
                "tensor for the pressure."
            )
