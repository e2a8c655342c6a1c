"""What lasts as long as a program: its recipe, and the C++ integrator that it is written into."""

from dataclasses import dataclass, replace
from typing import TypeVar

import openmm

from openmm_geomint.algebra.parts import Part
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.box.mover import Mover
from openmm_geomint.box.reading import read_timestep
from openmm_geomint.compiler.emit import emit, emitted, fingerprint
from openmm_geomint.compiler.program import Program, compile_for
from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.system import read_system
from openmm_geomint.runtime.force_groups import ForceGroups
from openmm_geomint.runtime.labels import add_labels, read_text
from openmm_geomint.runtime.store import Store

_Integrator = TypeVar("_Integrator", bound=openmm.Integrator)


@dataclass
class Recipe(Part):
    """All that is needed, besides the System, to build an integrator's program."""

    scheme: Propagator
    dimensions: int
    optimise: bool


@dataclass(eq=False)
class Compiled:
    """A recipe, compiled for one System and written into one CustomIntegrator."""

    recipe: Recipe
    system: openmm.System
    program: Program
    integrator: openmm.CustomIntegrator
    """A plain handle on the C++ object, without our Python class."""
    store: Store
    groups: ForceGroups
    mover: Mover | None = None
    """The steps that move the box on a device. They are added just before the first Context."""

    @classmethod
    def into(
        cls, integrator: openmm.CustomIntegrator, system: openmm.System, recipe: Recipe
    ) -> "Compiled":
        """Compile the recipe, and write it into this empty integrator."""
        facts = read_system(system, recipe.dimensions)
        program = compile_for(facts, recipe.scheme, recipe.optimise)
        program.check_timestep(read_timestep(integrator))
        return cls._written(handle_on(integrator, openmm.CustomIntegrator), system, recipe, program)

    def for_system(self, system: openmm.System, may_rewrite: bool = False) -> "Compiled":
        """The same recipe for a System that may have changed. This object is left as it is.

        OpenMM cannot change a program. So if the System needs other steps, and `may_rewrite`
        allows it, the result has a new C++ integrator with a copy of the variables.
        """
        if int(system.this) == int(self.system.this):
            # Context.getSystem gives a bare handle, which would not keep the System alive.
            system = self.system
        recipe = self.recipe
        old = self.program
        facts = read_system(system, recipe.dimensions)
        if facts.same_as(old.facts):
            return replace(self, system=system)
        new = compile_for(facts, recipe.scheme, recipe.optimise)
        same_particles = len(facts.masses) == len(old.facts.masses)
        same_variables = same_particles and fingerprint(new) == fingerprint(old)
        if same_variables and emitted(new) == emitted(old):
            return replace(self, system=system, program=new)
        if same_variables and may_rewrite:
            return self._rewritten(system, new)
        raise SimulationError(
            "The System is not the one that this integrator was built for: its particles, "
            "constraints, force groups or CMMotionRemover differ (degrees of freedom: "
            f"{facts.degrees_of_freedom}, were {old.facts.degrees_of_freedom}). Finish "
            "the System first, and then make a new integrator and a new Context."
        )

    def _rewritten(self, system: openmm.System, program: Program) -> "Compiled":
        integrator = openmm.CustomIntegrator(read_timestep(self.integrator))
        new = self._written(integrator, system, self.recipe, program)
        add_labels(integrator, read_text(self.integrator))
        new.store.copy_from(self.integrator)
        new.groups.want(self.groups.wanted)
        return new

    @classmethod
    def _written(
        cls,
        integrator: openmm.CustomIntegrator,
        system: openmm.System,
        recipe: Recipe,
        program: Program,
    ) -> "Compiled":
        emit(program, integrator)
        store = Store(integrator, program)
        return cls(recipe, system, program, integrator, store, ForceGroups(integrator))


def handle_on(integrator: openmm.Integrator, kind: type[_Integrator]) -> _Integrator:
    """A second Python object for the same C++ integrator, of one of OpenMM's own classes."""
    handle = object.__new__(kind)
    share_cpp_object(handle, integrator)
    return handle


def share_cpp_object(target: object, source: openmm.Integrator) -> None:
    """Make `target` stand for the C++ object of `source`, which lives as long as either does."""
    # An ordinary assignment would make SWIG chain the two C++ objects together.
    vars(target)["this"] = source.this
