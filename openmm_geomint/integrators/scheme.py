"""The integrator that runs any scheme. All the others derive from it."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import openmm
from openmm import unit

from openmm_geomint.algebra.host import only
from openmm_geomint.algebra.propagator import Propagator, Traits, require_propagator
from openmm_geomint.algebra.statements import evaluated_groups, walk
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.box.frame import read_box
from openmm_geomint.compiler.program import Program
from openmm_geomint.inputs import quantities
from openmm_geomint.inputs.quantities import Quantity
from openmm_geomint.inputs.system import Array, SystemFacts, require_system
from openmm_geomint.integrators import observables, serial
from openmm_geomint.integrators.accessors import Accessors, only_with
from openmm_geomint.integrators.loading import Loader
from openmm_geomint.integrators.owner import owns
from openmm_geomint.integrators.runtime import Recipe, Runtime

_CLASSES: dict[str, type["SchemeIntegrator"]] = {}


class SchemeIntegrator(Accessors, openmm.CustomIntegrator):
    """Compiles a propagator for a System, and runs it.

    Parameters
    ----------
    system
        The finished System. Its constraints and forces set the degrees of freedom.
    scheme
        One time step, or a Stride of them.
    timestep
        The time step (ps).
    dimensions
        With 1 or 2, particles move along x, or along x and y, only.
    optimise
        False runs the scheme exactly as it is spelled.

    Examples
    --------
    >>> from openmm_geomint import Drift, Kick, SuzukiYoshida, Trotter, models
    >>> system = models.harmonic_oscillator().system
    >>> fourth_order = SuzukiYoshida(Trotter(Kick(), Drift()), 3)
    >>> SchemeIntegrator(system, fourth_order, 0.01).program.costs.force_evaluations
    3.0
    """

    def __init__(
        self,
        system: openmm.System,
        scheme: Propagator,
        timestep: Quantity,
        *,
        dimensions: int = 3,
        optimise: bool = True,
    ) -> None:
        require_system(system)
        scheme = serial.rebuilt(require_propagator("scheme", scheme, stride=True))
        super().__init__(_timestep(scheme, timestep))
        dimensions = quantities.count("dimensions", dimensions, most=3)
        recipe = Recipe(scheme, dimensions, bool(optimise))
        self._runtime = Runtime(self, system, recipe)
        ours = next(c for c in type(self).__mro__ if _CLASSES.get(c.__name__) is c)
        serial.embed(self, ours.__name__, recipe)

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith(f"{__package__}."):
            _CLASSES[cls.__name__] = cls

    @property
    def program(self) -> Program:
        """The compiled scheme. Print it to see its statements and its costs."""
        return self._runtime.program

    @property
    def degrees_of_freedom(self) -> int:
        """d per massive particle, less the constraints, less d with a CMMotionRemover."""
        return self.program._facts.degrees_of_freedom

    @property
    def traits(self) -> Traits:
        """The method's order, and whether it is reversible, measure-preserving and stochastic."""
        return replace(self._runtime.recipe.scheme._traits, stochastic=self.program._stochastic)

    def attach(self, context: openmm.Context) -> None:
        """Name the Context, for when the integrator cannot find it (after gc.freeze, say)."""
        if not (isinstance(context, openmm.Context) and owns(context, self)):
            raise ValueError("attach takes the Context that was created with this integrator.")
        self._runtime.attach(context)

    def step(self, steps: int) -> None:
        self._runtime.step(quantities.count("steps", steps, least=0, most=2**62))

    def conserved_energy(self) -> Quantity:
        """K + U, plus the baths' and the piston's shares, less the work of changing targets."""
        runtime = self._runtime
        energy = observables.conserved_energy(runtime.context(), runtime.program, runtime.store)
        return energy * unit.kilojoule_per_mole

    def log_metric(self) -> float:
        """ln sqrt(g). The Jacobian determinant of a run is exp(-change in this)."""
        runtime = self._runtime
        box = read_box(runtime.context())
        return sum(observables.shares("log_metric", runtime.program, runtime.store, box).values())

    @only_with("bias_group", lambda runtime: runtime.recipe.scheme._bias_group is not None)
    def log_weight(self) -> float:
        """The bias over kT. The unbiased mean of O is <O w>/<w>, with w = exp(log_weight)."""
        runtime = self._runtime
        bias = observables.potential(runtime.context(), only(runtime.recipe.scheme._bias_group))
        return bias / runtime.store["kT"]

    def computeSystemTemperature(self) -> Quantity:
        """The kinetic temperature where the thermostat acts. StateDataReporter reports this."""
        context, scheme = self._runtime.context(), self._runtime.recipe.scheme
        return observables.temperature(context, self.program._facts, scheme) * unit.kelvin

    def setStepSize(self, size: Quantity) -> None:
        super().setStepSize(_timestep(self._runtime.recipe.scheme, size))

    def setIntegrationForceGroups(self, groups: int | set[int]) -> None:
        mask = sum(1 << g for g in groups) if isinstance(groups, set) else int(groups)
        named = {g for s in walk(self.program._block) for g in evaluated_groups(s)}
        if left_out := sorted(g for g in named if g is not None and not mask >> g & 1):
            raise ValueError(
                f"The scheme applies force group {left_out[0]} by name, as respa does, so it "
                "cannot be switched off. Build an integrator for a System without it."
            )
        super().setIntegrationForceGroups(groups)

    def get_variable(self, name: str) -> float | Array:
        """One of ``program.variables``, in OpenMM's units; an (N, 3) array if it is per-DOF."""
        store = self._runtime.store
        return store.get_per_dof(name) if self._variable(name).per_dof else store[name]

    def set_variable(self, name: str, value: float | Array) -> None:
        per_dof = self._variable(name).per_dof
        if name in self._runtime.store.target_names:
            raise ValueError(f"{name} is a target. Use setTemperature, setPressure or their like.")
        if unit.is_quantity(value) or not np.isfinite(value).all():
            raise ValueError(f"{name} takes finite numbers in OpenMM's units, but got {value}.")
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
        self._loader(self._runtime.context()).start_from(state)

    def __getstate__(self) -> dict[str, Any]:
        xml = openmm.XmlSerializer.serialize(self)
        return {"xml": xml, "system": self._runtime.system, "attributes": self._user_attributes()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        bare, _, recipe = serial.read(state["xml"])
        self._restore(bare, recipe, state["system"])
        self.__dict__.update(state["attributes"])

    def __copy__(self) -> "SchemeIntegrator":
        clone = type(self).__new__(type(self))
        clone.__setstate__(self.__getstate__())
        return clone

    def __deepcopy__(self, memo: dict[int, Any]) -> "SchemeIntegrator":
        clone = self.__copy__()
        clone.__dict__.update(copy.deepcopy(self._user_attributes(), memo))
        return clone

    def _user_attributes(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("this", "_runtime")}

    def _restore(
        self, bare: openmm.CustomIntegrator, recipe: Recipe, system: openmm.System
    ) -> None:
        options: dict[str, Any] = {"dimensions": recipe.dimensions, "optimise": recipe.optimise}
        SchemeIntegrator.__init__(self, system, recipe.scheme, bare.getStepSize(), **options)
        serial.copy_state(bare, self._runtime)

    def _variable(self, name: str) -> Variable:
        known = {variable.name: variable for variable in self.program.variables}
        if name not in known:
            raise ValueError(f"There is no variable {name!r}. There are: {', '.join(known)}.")
        return known[name]

    def _loader(self, context: openmm.Context) -> Loader:
        return Loader(self._runtime, context)

    def _facts_of(self, context: openmm.Context) -> SystemFacts:
        self._runtime.attach(context)
        return self.program._facts


_CLASSES[SchemeIntegrator.__name__] = SchemeIntegrator


def restore_integrator(xml: str, system: openmm.System) -> SchemeIntegrator:
    """Turn the output of ``XmlSerializer.serialize(integrator)`` back into the full integrator.

    Examples
    --------
    >>> from openmm_geomint import MTKIntegrator, models
    >>> system = models.lennard_jones_fluid().system
    >>> xml = openmm.XmlSerializer.serialize(MTKIntegrator(system, 170, 500, 0.004))
    >>> print(restore_integrator(xml, system).getPressure())
    500.0 bar
    """
    bare, name, recipe = serial.read(xml)
    cls = _CLASSES.get(name, SchemeIntegrator)
    integrator: SchemeIntegrator = cls.__new__(cls)
    integrator._restore(bare, recipe, system)
    return integrator


def _timestep(scheme: Propagator, value: Quantity) -> float:
    timestep = quantities.positive("timestep", value, unit.picosecond)
    scheme._check_timestep(timestep)
    return timestep
