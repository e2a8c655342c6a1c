"""A compiled scheme, and the pipeline that makes one."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import openmm

from openmm_geomint.algebra import pacing
from openmm_geomint.algebra.builder import BAROSTAT_OFF, FREEZE_ADAPTATION, SETTING, Builder, Time
from openmm_geomint.algebra.combinators import require_propagator
from openmm_geomint.algebra.expressions import RANDOM
from openmm_geomint.algebra.parts import within_limits
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.roles import Roles
from openmm_geomint.algebra.statements import (
    Assign,
    Block,
    Loop,
    Step,
    actions,
    count_steps,
    evaluated_groups,
    inputs_of,
    walk,
)
from openmm_geomint.algebra.targets import DRIVE
from openmm_geomint.algebra.variables import Group, Variable
from openmm_geomint.box.stencil import Kicks, VirialStencil
from openmm_geomint.compiler import validate
from openmm_geomint.compiler.costs import Costs, count_costs
from openmm_geomint.compiler.passes import constraints, measurements
from openmm_geomint.compiler.passes.fusion import fuse
from openmm_geomint.compiler.passes.joining import Joints, join
from openmm_geomint.compiler.passes.registers import allocate, register
from openmm_geomint.compiler.passes.scalings import fold_scalings
from openmm_geomint.compiler.passes.unrolling import unroll
from openmm_geomint.compiler.printing import factorisation, lines
from openmm_geomint.compiler.schedule import Plan, Scheduler, is_plain
from openmm_geomint.inputs.bodies import Bodies, bodies_of
from openmm_geomint.inputs.system import Array, SystemFacts, read_system

MOST_WORK, MOST_LOOPS = 1_000_000, 14


@dataclass(frozen=True)
class Traits:
    """What follows from the way in which a scheme is composed, if each of its flows is exact."""

    order: int | None
    """Of the error in the time step. It is None if nothing is split."""
    momentum_reversible: bool
    """False if reversal must also flip a setting. Flipping every odd variable always works."""
    measure_preserving: bool
    """False if the Jacobian matches the metric only to the order of the method."""
    stochastic: bool
    """Whether it draws random numbers. A run then has no reverse and no Jacobian."""


@dataclass(frozen=True, eq=False, repr=False)
class Program:
    """A scheme compiled for one System. Print it to see its factorisation and its costs."""

    variables: tuple[Variable, ...]
    """Its baths, its piston and its settings."""
    costs: Costs
    """The counts of what one time step takes."""
    facts: SystemFacts
    factorisation: list[str]
    block: Block
    registers: int
    segments: tuple[Block, ...]
    plan: Plan
    plan_with_stops: Plan
    """The plan for platforms that place virtual sites only when a step ends."""
    joints: Joints | None
    outer_kicks: Kicks
    """The kicks between two steps, if the steps can leave them to Python."""
    saved_steps: int
    notes: dict[str, float]
    roles: Roles
    spreads: dict[str, str]
    inner: str
    stencil: VirialStencil | None
    """That of a strided barostat, whose moves either back end can make."""
    host_only: str | None
    """Why no platform could make its moves on the device."""
    traits: Traits
    last_kicks: tuple[tuple[int | None, float], ...]
    """Those that follow the thermostat in a step: each one's force group and share of the step."""
    time_limits: tuple[tuple[float, float], ...]
    bias_group: int | None
    kinetic_energy: str
    """What is reported in place of m v^2/2, if the velocities are not Maxwellian."""
    groups: tuple[Group, ...]

    @property
    def settings(self) -> list[str]:
        return [name for name in self.notes if name.startswith(SETTING)]

    @property
    def holds_box(self) -> bool:
        """Whether it has a barostat with no free component."""
        return bool(self.notes.get(BAROSTAT_OFF))

    @property
    def strains(self) -> tuple[Array, ...]:
        """One for each component of the piston. Only an isotropic one can lack a stencil."""
        return self.stencil.strains if self.stencil else (np.diag(self.facts.axes),)

    @property
    def shears(self) -> bool:
        return bool(self.stencil and self.stencil.shears)

    def check_timestep(self, timestep: float) -> None:
        for time, turns in self.time_limits:
            if time < (step := timestep / turns):
                raise ValueError(
                    f"thermostat_time, {time:g} ps, is shorter than the time step, {step:g} ps. "
                    f"Use {20 * step:g} ps or more, or check the time step's unit."
                )

    @property
    def period(self) -> int:
        """The number of time steps after which the program repeats."""
        return len(self.plan)

    @property
    def self_contained(self) -> bool:
        """Whether OpenMM can run it with no help from Python."""
        return all(map(is_plain, self.plan_with_stops))

    @cached_property
    def bodies(self) -> Bodies:
        """Those whose centres follow the box."""
        found = (action.bodies for action in actions(self.block) if action.bodies)
        return next(found, None) or bodies_of(self.facts, "molecules")

    @property
    def named_groups(self) -> frozenset[int]:
        return _named_groups(self.block)

    @property
    def reads_energy(self) -> bool:
        return any("energy" in s.reads for s in self.block)

    @property
    def spare_registers(self) -> list[str]:
        registers = map(register, range(self.registers))
        return [name for name in registers if name not in self.live_across_segments]

    @cached_property
    def live_across_segments(self) -> frozenset[str]:
        """The variables whose values one task hands to another."""
        tasks = (task for step in self.plan + self.plan_with_stops for task in step)
        blocks = {*self.segments, *(task for task in tasks if isinstance(task, tuple))}
        return frozenset().union(*map(inputs_of, blocks))

    @property
    def has_per_atom_noise(self) -> bool:
        """Whether each particle gets noise of its own."""
        passes = (s for s in walk(self.block) if isinstance(s, Assign) and s.per_dof)
        return any(s.reads & RANDOM for s in passes)

    @property
    def strain_step(self) -> float:
        return min((action.strain_step for action in actions(self.block)), default=math.inf)

    def __str__(self) -> str:
        title = "Each factor is exp(iL t) for the named part and time, and the left one acts first."
        return "\n".join([title, *self.factorisation, "", "Per time step:", str(self.costs)])

    def listing(self) -> str:
        """Every statement after optimisation, under the name of the flow that it comes from."""
        return "\n".join(lines(self.block))


def compile_scheme(
    system: openmm.System, scheme: Propagator, *, dimensions: int = 3, optimise: bool = True
) -> Program:
    """Compile a propagator for a System. `SchemeIntegrator` does this, and runs the result.

    Parameters
    ----------
    system, scheme, dimensions, optimise
        As for `SchemeIntegrator`.

    Examples
    --------
    >>> from openmm_geomint import Drift, Kick, Trotter, models
    >>> program = compile_scheme(models.harmonic_oscillator().system, Trotter(Kick(), Drift()))
    >>> program.costs.force_evaluations
    1.0
    """
    return compile_for(read_system(system, dimensions), within_limits(scheme), optimise)


def compile_for(
    facts: SystemFacts, scheme: Propagator, optimise: bool, joins: bool = True
) -> Program:
    require_propagator("scheme", scheme, stride=True)
    validate.check_system(facts)
    builder = Builder(facts, joins)
    for name in pacing.NOTES:
        builder.note(name)
    with builder.capture() as body:
        builder.apply(scheme, Time())
    if FREEZE_ADAPTATION in builder.notes:
        builder.roles.freezes.add(FREEZE_ADAPTATION)
    if any(action.bodies for action in actions(body)):
        builder.note(BAROSTAT_OFF, float(builder.holds_box))
    for name in DRIVE:
        builder.note(name)
    if facts.barostats and facts.barostats_idle and BAROSTAT_OFF in builder.notes:
        # Beside a piston it must stay idle, and only holds a copy of the targets.
        without = replace(facts, barostats=(), barostat_temperatures=())
        return compile_for(without, scheme, optimise, joins)
    builder.add(*builder.step(body))
    validate.check_scheme(builder)

    block = builder.block
    if _work(block) > MOST_WORK * count_steps(block):
        raise ValueError(
            f"One time step would run more than {MOST_WORK} statements. Use fewer substeps."
        )
    if max(_nesting(s.body) for s in walk(block) if isinstance(s, Step)) > MOST_LOOPS:
        raise ValueError(f"A time step may have {MOST_LOOPS} loops inside each other. Merge some.")
    if optimise:
        block = constraints.drop_needless(block, builder.per_dof)
        block = fold_scalings(block, builder.per_dof, builder.temporary)
    block = constraints.expand_drifts(block)
    block = measurements.extract_sums(block, builder.temporary)
    if optimise:
        block = fuse(measurements.gather(measurements.reuse(block)))
    block, registers = allocate(block)

    variables = tuple(map(builder.finished, builder.variables.values()))
    scheduler = Scheduler(frozenset({*builder.variables, *builder.notes}))
    plan = scheduler.plan(block)
    plan_with_stops = scheduler.plan(block, stop_for_sites=True)
    segments = unroll(tuple(scheduler.segments))
    joints = join(segments, plan, plan_with_stops) if optimise else None
    stencil = next((action.stencil for action in actions(block) if action.stencil), None)
    if stencil and stencil.joined and not (joints and joints.kick(frozenset(dict(stencil.kicks)))):
        return compile_for(facts, scheme, optimise, joins=False)
    outer_kicks = stencil.kicks if stencil and stencil.joined else builder.outer_kicks
    if not (joints and joints.kick(frozenset(dict(outer_kicks)))):
        outer_kicks = ()
    host_only = _host_only(facts, stencil)
    return Program(
        variables,
        count_costs(block, plan, facts, variables, joints, None if host_only else stencil),
        facts,
        factorisation(builder.block),
        block,
        registers,
        segments,
        plan,
        plan_with_stops,
        joints,
        outer_kicks,
        builder.saved_steps,
        builder.notes,
        builder.roles,
        builder.spreads,
        builder.inner,
        stencil,
        host_only,
        _traits(builder, block),
        tuple(builder.last_kicks),
        tuple(set(builder.time_limits)),
        builder.bias_group,
        builder.kinetic_energy and builder.normalise(builder.kinetic_energy),
        builder.groups,
    )


def _traits(builder: Builder, block: Block) -> Traits:
    return Traits(
        None if math.isinf(builder.order) else int(builder.order),
        # An odd variable that is not zero at rest is a setting, such as a sign.
        not any(v.odd and v.initial for v in builder.variables.values()),
        builder.keeps_measure,
        any(s.reads & RANDOM for s in block),
    )


def _named_groups(block: Block) -> frozenset[int]:
    found = (group for s in walk(block) for group in evaluated_groups(s))
    return frozenset(group for group in found if group is not None)


def _host_only(facts: SystemFacts, stencil: VirialStencil | None) -> str | None:
    if not stencil:
        return "the every-step MTK scheme scales the atoms within each drift"
    if facts.frozen.any():
        return "the System has frozen atoms, which a CustomIntegrator cannot move"
    return None


def _work(block: Block) -> int:
    total = 0
    for s in block:
        turns = s.count if isinstance(s, Loop) and isinstance(s.count, int) else 1
        total += turns * _work(s.body) if isinstance(s, Loop | Step) else 1
    return total


def _nesting(block: Block) -> int:
    return max((1 + _nesting(s.body) for s in block if isinstance(s, Loop)), default=0)
