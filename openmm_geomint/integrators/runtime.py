"""Ties a compiled scheme to its integrator, and later to its Context."""

import weakref
from dataclasses import dataclass

import openmm

from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.box.frame import Frame, read_box
from openmm_geomint.box.lattice import allow_tilts
from openmm_geomint.compiler.emit import emit, listing
from openmm_geomint.compiler.program import compile_for
from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.system import Array, read_system
from openmm_geomint.integrators import advice
from openmm_geomint.integrators.owner import find_owner, watch_loads
from openmm_geomint.integrators.stepper import Stepper
from openmm_geomint.integrators.store import Store
from openmm_geomint.integrators.targets import Targets


@dataclass
class Recipe:
    """All that is needed, besides the System, to build an integrator's program."""

    scheme: Propagator
    dimensions: int
    optimise: bool


class Runtime:
    """Holds nothing that a restart needs: that is all in the store."""

    def __init__(
        self, integrator: openmm.CustomIntegrator, system: openmm.System, recipe: Recipe
    ) -> None:
        self.integrator = integrator
        self.system = system
        self.recipe = recipe
        facts = read_system(system, recipe.dimensions)
        self.program = compile_for(facts, recipe.scheme, recipe.optimise)
        emit(self.program, integrator)
        if recipe.scheme._shears:
            allow_tilts(system)
        self.store = Store(integrator, self.program)
        self.expected_targets: dict[str, float] = {}
        """The targets that a load replaced, until the user sets them or the run goes on."""
        self._context: weakref.ref[openmm.Context] | None = None
        self._last_box: Array | None = None
        watch_loads()

    def attach(self, context: openmm.Context) -> None:
        if self._context is None or self._context() is not context:
            self.reread(context.getSystem())
            self._context = weakref.ref(context)

    def reread(self, system: openmm.System) -> None:
        """Follow changes to the System, unless OpenMM's copy of the program would be wrong."""
        recipe, old = self.recipe, self.program._facts
        facts = read_system(system, recipe.dimensions)
        if not facts.same_as(old):
            program = compile_for(facts, recipe.scheme, recipe.optimise)
            if len(facts.masses) != len(old.masses) or listing(program) != listing(self.program):
                raise SimulationError(
                    "The System is not the one that this integrator was built for: its particles, "
                    "constraints, force groups or CMMotionRemover differ (degrees of freedom: "
                    f"{facts.degrees_of_freedom}, were {old.degrees_of_freedom}). Finish the "
                    "System first, and then make a new integrator and a new Context."
                )
            self.program = program
        self.system = system
        self._last_box = None

    def context_if_any(self) -> openmm.Context | None:
        context = self._context and self._context()
        if context is None and (context := find_owner(self.integrator)):
            self.attach(context)
        return context

    def context(self) -> openmm.Context:
        context = self.context_if_any()
        if context is None:
            raise SimulationError(
                "This integrator has no Context. Create a Simulation or a Context with it, and "
                "keep that alive. If there is one, call integrator.attach(context)."
            )
        return context

    def targets(self) -> Targets:
        return Targets(self.program, self.store, self.context_if_any())

    def step(self, steps: int) -> None:
        context, facts = self.context(), self.program._facts
        advice.on_replaced_targets(self.expected_targets, self.store.targets())
        self.expected_targets = {}
        if self._last_box is None:
            # Lets OpenMM object to missing positions, before a move of the box supplies zeros.
            context.getState(forces=True, groups=0)
            advice.on_first_step(context, self.program, self.store)
        elif facts.periodic and (read_box(context) != self._last_box).any():
            # Setting the box leaves OpenMM's cached forces stale. Setting velocities drops them.
            context.setVelocities(Frame(context, facts, {}).velocities)
        try:
            Stepper(self.integrator, context, self.program, self.store).advance(steps)
        finally:
            self._last_box = read_box(context)
