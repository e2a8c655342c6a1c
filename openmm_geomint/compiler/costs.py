"""Counts what a program pays for."""

from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from openmm_geomint.algebra.host import Action
from openmm_geomint.algebra.statements import (
    Assign,
    Block,
    Builtin,
    Host,
    Loop,
    Statement,
    Step,
    Sum,
    actions,
    evaluated_groups,
)
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.box.reading import Groups, only
from openmm_geomint.box.stencil import VirialStencil
from openmm_geomint.compiler.passes.joining import Joints
from openmm_geomint.compiler.schedule import Plan, Segment, Task, is_plain, needs_checkpoint
from openmm_geomint.inputs.system import SystemFacts


@dataclass(frozen=True)
class Costs:
    """Mean counts per time step, within one long call to ``step``.

    They are those of a GPU platform: of the device back end, if the scheme and the System allow it.
    A loop that chooses its own length is counted as one turn.
    """

    evaluations_by_group: dict[str, float]
    """Force evaluations, under "all" or under the group's number."""
    per_dof_passes: float
    """Updates and sums over all degrees of freedom."""
    constraint_solves: float
    host_synchronisations: float
    """Sums and the barostat's energies, each of which makes a GPU wait, and trips to Python."""
    python_trips: float
    transferred_bytes: float
    """Between Python or the host and a device: 24 a particle for an array, and 8 for a sum."""

    @property
    def force_evaluations(self) -> float:
        return sum(self.evaluations_by_group.values())

    def __str__(self) -> str:
        groups = ", ".join(f"{name}: {n:g}" for name, n in self.evaluations_by_group.items())
        return (
            f"force evaluations      {self.force_evaluations:g} ({groups})\n"
            f"per-DOF passes         {self.per_dof_passes:g}\n"
            f"constraint solves      {self.constraint_solves:g}\n"
            f"host synchronisations  {self.host_synchronisations:g}\n"
            f"trips to Python        {self.python_trips:g}\n"
            f"bytes transferred      {self.transferred_bytes:g}"
        )


def count_costs(
    block: Block,
    plan: Plan,
    facts: SystemFacts,
    variables: tuple[Variable, ...],
    joints: Joints | None,
    stencil: VirialStencil | None,
) -> Costs:
    """`stencil` is given if the moves are made on the device."""
    meter = _Meter(joined=joints is not None)
    meter.run(block)
    totals = meter.run(block)
    tasks = [task for step in plan for task in step]
    if joints:
        for step, following in pairwise((*plan, plan[0])):
            if isinstance(last := step[-1], Segment) and is_plain(following):
                ending = joints.ending(last)
                totals.subtract(_work((*ending.closed, *joints.opening)))
                totals.update(_work(ending.joined))
        for before, after in pairwise((*tasks, tasks[0])):
            if isinstance(before, Segment) and _takes_kick(after, 0):
                totals.subtract(_Meter(True).run(joints.ending(before).closed))
                totals.update(_work(joints.ending(before).unclosed))
            if _takes_kick(before, -1):
                totals.subtract(_Meter(True).run(joints.opening))
    # Python work on both sides of a step's end is one trip.
    trips = sum(
        isinstance(task, tuple) and not isinstance(tasks[i - 1], tuple)
        for i, task in enumerate(tasks)
    )
    blocks = [task for task in tasks if isinstance(task, tuple)]
    if stencil:
        arrays = 0
        totals.update(_mover_work(stencil, facts, runs=len(blocks)))
    else:
        arrays = totals["transfers"] + sum(map(_arrays, blocks))
        per_dof = sum(v.per_dof for v in variables) + facts.constrained + (facts.dimensions < 3)
        arrays += (2 + per_dof) * sum(map(needs_checkpoint, plan))
    steps = len(plan)
    return Costs(
        {key[1:]: n / steps for key, n in sorted(totals.items()) if key.startswith("@")},
        totals["passes"] / steps,
        totals["solves"] / steps,
        (totals["sums"] + trips) / steps,
        trips / steps,
        (24 * len(facts.masses) * arrays + 8 * totals["sums"]) / steps,
    )


def _work(block: Block) -> Counter[str]:
    totals: Counter[str] = Counter()
    for s in block:
        totals["passes"] += isinstance(s, Sum) or (isinstance(s, Assign) and s.per_dof)
        totals["sums"] += isinstance(s, Sum)
        totals["solves"] += s in (Builtin.CONSTRAIN_POSITIONS, Builtin.CONSTRAIN_VELOCITIES)
    return totals


def _takes_kick(task: Task, end: int) -> bool:
    return isinstance(task, tuple) and isinstance(s := task[end], Host) and s.action.takes_kick


def _mover_work(stencil: VirialStencil, facts: SystemFacts, runs: int) -> Counter[str]:
    """Of one stride: the virial's evaluations, and `runs` that only strain. The helper is cheap."""
    probes = 2 * len(stencil.strains)
    runs += probes * (1 + facts.has_sites)
    passes = 2 * runs + probes * len(stencil.kicks) + 2
    energies = probes * max(1, len(stencil.kicks))
    if not stencil.kinetic:
        return Counter(passes=runs, sums=energies)
    return Counter(passes=passes, sums=1 + energies, solves=2 * facts.constrained)


def _arrays(block: Block) -> int:
    """Positions and velocities are each fetched once in a trip, and sent back once."""
    fetched = {name for action in actions(block) for name in action.reads}
    sent = {name for action in actions(block) for name in action.writes}
    sent |= {"x"} if any(action.evaluations for action in actions(block)) else set()
    return len(fetched - {"box"}) + len(sent - {"box"})


class _Meter:
    """Follows OpenMM's force cache through a program."""

    def __init__(self, joined: bool) -> None:
        self.joined = joined
        self.cached: list[int | None] = []
        self.measured: set[Action] = set()

    def run(self, block: Block) -> Counter[str]:
        totals: Counter[str] = Counter()
        for s in block:
            if isinstance(s, Loop):
                totals += self.run(s.body)
                if isinstance(s.count, int):
                    later = self.run(s.body)
                    totals += Counter({key: n * (s.count - 1) for key, n in later.items()})
            elif isinstance(s, Step):
                totals += self.run(s.body)
                # Only the group evaluated last survives the end of a step, unless it is joined.
                self.cached = self.cached if self.joined else self.cached[-1:]
            else:
                totals += self._charge(s)
        return totals

    def _charge(self, s: Statement) -> Counter[str]:
        totals = _work((s,))
        for group in evaluated_groups(s) - set(self.cached):
            totals[_label(only(group))] += 1
            self.cached.append(group)
        if s is Builtin.INNER_STEP:
            totals[_label(None)] += 1
        if isinstance(s, Host):
            fresh = s.action.evaluations and s.action not in self.measured
            if fresh:
                totals.update(map(_label, s.action.evaluations))
                totals["transfers"] += s.action.transfers
                self.measured.add(s.action)
            self.cached = [] if fresh or s.action.writes else self.cached[-1:]
        if "x" in s.writes and s is not Builtin.UPDATE_STATE:
            self.cached, self.measured = [], set()
        return totals


def _label(groups: Groups) -> str:
    return "@all" if groups is None else "@" + "+".join(map(str, sorted(groups)))
