"""A compiled scheme, and the pipeline that makes one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import openmm

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.expressions import RANDOM
from openmm_geomint.algebra.propagator import Propagator, require_propagator
from openmm_geomint.algebra.statements import Assign, Block, Builtin, Host, Loop, Step, Sum
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.compiler import constraints, measurements, validate
from openmm_geomint.compiler.costs import Costs, count_costs
from openmm_geomint.compiler.fusion import fuse
from openmm_geomint.compiler.joining import Joints, join
from openmm_geomint.compiler.registers import allocate
from openmm_geomint.compiler.scalings import fold_scalings
from openmm_geomint.compiler.schedule import Plan, Scheduler, is_plain, segment_cycle
from openmm_geomint.compiler.unrolling import unroll
from openmm_geomint.inputs.system import SystemFacts, read_system

MOST_WORK = 1_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Program:
    """A scheme compiled for one System. Print it to see its statements and its costs."""

    variables: tuple[Variable, ...]
    costs: Costs
    _facts: SystemFacts
    _block: Block
    _registers: int
    _segments: tuple[Block, ...]
    _plan: Plan
    _plan_with_stops: Plan
    """The plan for platforms that place virtual sites only when a step ends."""
    _joints: Joints | None
    _saved_steps: int

    @property
    def period(self) -> int:
        """The number of time steps after which the program repeats."""
        return len(self._plan)

    @property
    def _self_contained(self) -> bool:
        """Whether OpenMM can run it with no help from Python."""
        return all(map(is_plain, self._plan_with_stops))

    @cached_property
    def _follows_phase(self) -> bool:
        """Whether the program picks each step's segment by itself."""
        return bool(segment_cycle(self._plan))

    @property
    def _stochastic(self) -> bool:
        return any(s.reads & RANDOM for s in self._block)

    def __str__(self) -> str:
        return "\n".join([*_lines(self._block), "", "Per time step:", str(self.costs)])


def compile_scheme(
    system: openmm.System, scheme: Propagator, *, dimensions: int = 3, optimise: bool = True
) -> Program:
    """Compile a propagator for a System. `SchemeIntegrator` does this, and runs the result.

    Examples
    --------
    >>> from openmm_geomint import Drift, Kick, Trotter, models
    >>> program = compile_scheme(models.harmonic_oscillator().system, Trotter(Kick(), Drift()))
    >>> program.costs.force_evaluations
    1.0
    """
    return compile_for(read_system(system, dimensions), scheme, optimise)


def compile_for(facts: SystemFacts, scheme: Propagator, optimise: bool) -> Program:
    require_propagator("scheme", scheme, stride=True)
    validate.check_system(facts)
    builder = Builder(facts)
    with builder.capture() as body:
        scheme._lower(builder, Time())
    builder.add(*builder.step(body))
    validate.check_scheme(builder)

    block = builder.block
    if optimise:
        block = constraints.drop_needless(block, builder.per_dof)
        block = fold_scalings(block, builder.per_dof, builder.temporary)
    block = constraints.expand_drifts(block)
    block = measurements.extract_sums(block, builder.temporary)
    if optimise:
        block = fuse(measurements.gather(measurements.reuse(block)))
    block, registers = allocate(block)

    variables = tuple(
        replace(v, energy=builder.normalise(v.energy), log_metric=builder.normalise(v.log_metric))
        for v in builder.variables.values()
    )
    scheduler = Scheduler(frozenset(v.name for v in variables))
    plan = scheduler.plan(block)
    plan_with_stops = scheduler.plan(block, stop_for_sites=True)
    if _work(block) > MOST_WORK * len(plan):
        raise ValueError(
            f"One time step would run more than {MOST_WORK} statements. Use fewer substeps."
        )
    segments = unroll(tuple(scheduler.segments))
    joints = join(segments, plan) if optimise else None
    return Program(
        variables,
        count_costs(block, plan, facts, variables, joints),
        facts,
        block,
        registers,
        segments,
        plan,
        plan_with_stops,
        joints,
        scheme._saved_steps,
    )


def _work(block: Block) -> int:
    total = 0
    for s in block:
        turns = s.count if isinstance(s, Loop) and isinstance(s.count, int) else 1
        total += turns * _work(s.body) if isinstance(s, Loop | Step) else 1
    return total


def _lines(block: Block) -> Iterator[str]:
    for s in block:
        match s:
            case Assign(target, expression):
                yield f"{target}{'[:]' if s.per_dof else ''} = {expression}"
            case Sum(target, expression):
                yield f"{target} = sum({expression})"
            case Builtin():
                yield s.text
            case Host(action, inputs, outputs):
                results = f"{', '.join(outputs)} = " if outputs else ""
                yield f"python: {results}{action}({', '.join(inputs)})"
            case Loop() | Step():
                yield f"repeat {s.count}:" if isinstance(s, Loop) else "step:"
                yield from (f"    {line}" for line in _lines(s.body))
