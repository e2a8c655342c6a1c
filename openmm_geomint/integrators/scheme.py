"""The integrator that runs any scheme. All the others derive from it."""

import inspect
from typing import Any

import openmm
from openmm import unit

from openmm_geomint.algebra.combinators import require_propagator
from openmm_geomint.algebra.parts import rebuilt
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.barostats.base import Barostat
from openmm_geomint.box.reading import only
from openmm_geomint.compiler.program import Traits
from openmm_geomint.inputs import quantities
from openmm_geomint.inputs.quantities import Quantity
from openmm_geomint.inputs.system import require_system
from openmm_geomint.integrators.accessors import only_with
from openmm_geomint.integrators.common import Common
from openmm_geomint.integrators.dynamics import UnderBarostat, require_barostat
from openmm_geomint.persistence import recipes
from openmm_geomint.runtime.compiled import Compiled, Recipe
from openmm_geomint.runtime.runtime import Runtime
from openmm_geomint.runtime.view import View, potential_energy

CLASSES: dict[str, type["SchemeIntegrator"]] = {}


class _TakesSystem:
    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        """OpenMM's integrators take no System, so show the right call to whoever leaves it out."""
        if (args or kwargs) and cls.__init__.__module__.startswith("openmm_geomint."):
            parameters = list(inspect.signature(cls.__init__).parameters.values())[1:]
            names = (p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD)
            system = args[0] if args else kwargs.get("system")
            require_system(system, f"{cls.__name__}({', '.join(names)})")
        return super().__new__(cls)


class SchemeIntegrator(_TakesSystem, Common, openmm.CustomIntegrator):
    """Compiles a propagator for a System, and runs it.

    Parameters
    ----------
    system
        The finished System. Its constraints and forces set the degrees of freedom.
    scheme
        One time step, or a Stride of them.
    timestep
        The time step (ps).
    barostat
        It moves the box between the scheme's steps, at the scheme's variable ``kT`` if it has one.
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
        barostat: Barostat | None = None,
        dimensions: int = 3,
        optimise: bool = True,
    ) -> None:
        require_system(system)
        require_propagator("scheme", scheme, stride=True)
        if barostat := require_barostat(barostat):
            scheme = UnderBarostat(scheme, barostat.following(system))
        scheme = rebuilt(scheme)
        super().__init__(quantities.positive("timestep", timestep, unit.picosecond))
        dimensions = quantities.count("dimensions", dimensions, most=3)
        recipe = Recipe(scheme, dimensions, bool(optimise))
        self._runtime = Runtime(Compiled.into(self, system, recipe))
        ours = next(c for c in type(self).__mro__ if CLASSES.get(c.__name__) is c)
        recipes.embed(self, ours.__name__, recipe)

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith(f"{__package__}."):
            CLASSES[cls.__name__] = cls

    def _set_ownership(self, owns: bool) -> None:
        self.this.own(owns)
        if not owns:
            self._runtime.become_part()

    # CompoundIntegrator.addIntegrator clears this.
    thisown = property(lambda self: self.this.own(), _set_ownership)

    @property
    def traits(self) -> Traits:
        """The method's order, and whether it is reversible, measure-preserving and stochastic."""
        return self.program.traits

    def conserved_energy(self) -> Quantity:
        """K + U, plus the baths' and the piston's shares, less the work of changing targets."""
        return View(self).conserved_energy() * unit.kilojoule_per_mole

    def log_metric(self) -> float:
        """ln sqrt(g). The Jacobian determinant of a run is exp(-change in this)."""
        return sum(View(self).shares("log_metric").values())

    @only_with("bias_group", lambda program: program.bias_group is not None)
    def log_weight(self) -> float:
        """The bias over kT. The unbiased mean of O is <O w>/<w>, with w = exp(log_weight)."""
        view = View(self)
        bias = potential_energy(view.context(), only(view.program.bias_group))
        return bias / view.targets()["kT"]

    def computeSystemTemperature(self) -> Quantity:
        """The kinetic temperature where the thermostat acts. StateDataReporter reports this."""
        return View(self).temperatures()[0] * unit.kelvin

    @only_with("temperature groups", lambda program: bool(program.groups))
    def group_temperatures(self) -> Quantity:
        """The kinetic temperature of each thermostat's atoms, in the order of the thermostats."""
        return View(self).temperatures()[1:] * unit.kelvin

    def setStepSize(self, size: Quantity) -> None:
        timestep = quantities.positive("timestep", size, unit.picosecond)
        self.program.check_timestep(timestep)
        super().setStepSize(timestep)

    def setGlobalVariable(self, index: int, value: float) -> None:
        # The first is the format's number, which only a copy of all the variables writes.
        if index == 0 and self._runtime.binding:
            self._runtime.binding.resets.note_overwriting()
        super().setGlobalVariable(index, value)

    def restore_from(self, xml: str, system: openmm.System) -> None:
        bare, _, recipe = recipes.read(xml)
        options: dict[str, Any] = {"dimensions": recipe.dimensions, "optimise": recipe.optimise}
        SchemeIntegrator.__init__(self, system, recipe.scheme, bare.getStepSize(), **options)
        recipes.copy_state(bare, self._runtime.compiled)


CLASSES[SchemeIntegrator.__name__] = SchemeIntegrator
