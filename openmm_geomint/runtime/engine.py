"""Who makes the time steps between the moves of the box."""

from openmm_geomint.box.reading import read_timestep
from openmm_geomint.compiler.program import Program
from openmm_geomint.compiler.schedule import segment_cycle
from openmm_geomint.runtime.compiled import Compiled
from openmm_geomint.runtime.links import Link
from openmm_geomint.runtime.steps import PiecewiseSteps, Steps


class Engine:
    """Our own program makes the time steps. A subclass hands them to another integrator."""

    links: tuple[Link, ...] = ()
    """The copies of the targets that the maker of the steps holds."""
    may_rewrite = True
    """Whether the program can move to a new C++ integrator."""
    has_own_state = False
    """Whether the maker of the steps keeps variables of its own in a State."""

    def timestep(self, compiled: Compiled) -> float:
        return float(read_timestep(compiled.integrator))

    def named_groups(self, program: Program) -> frozenset[int]:
        """The force groups that the steps read by their numbers."""
        return program.named_groups

    def reads_energy(self, program: Program) -> bool:
        return program.reads_energy

    def steps(self, compiled: Compiled, on_gpu: bool) -> Steps:
        program = compiled.program
        # Reference and CPU place virtual sites only when a step ends.
        stops_for_sites = program.facts.has_sites and not on_gpu
        plan = program.plan_with_stops if stops_for_sites else program.plan
        kind = Steps if segment_cycle(plan) else PiecewiseSteps
        return kind(compiled, plan)

    def before_context(self, compiled: Compiled) -> None:
        """Called before a Context is built or rebuilt."""

    def before_steps(self, compiled: Compiled) -> None:
        """Called in each call to `step`."""

    def readable_state(self, xml: str) -> str:
        """A State's XML, in the layout that the Context's integrator reads."""
        return xml

    def after_load(self) -> None:
        """Called when a State or a checkpoint has been loaded."""
