"""Counts what a program pays for."""

from collections import Counter
from dataclasses import dataclass

from openmm_geomint.algebra.host import Action, Groups, only
from openmm_geomint.algebra.statements import (
    Assign,
    Block,
    Builtin,
    Host,
    Loop,
    Statement,
    Step,
    Sum,
    evaluated_groups,
)
from openmm_geomint.compiler.schedule import Plan


@dataclass(frozen=True)
class Costs:
    """Mean counts per time step, within one long call to ``step``.

    A loop that chooses its own length is counted as one turn.
    """

    evaluations_by_group: dict[str, float]
    """Force evaluations, under "all" or under the group's number."""
    per_dof_passes: float
    """Updates and sums over all degrees of freedom."""
    constraint_solves: float
    host_synchronisations: float
    """Sums, each of which makes a GPU wait, and trips to Python."""
    python_trips: float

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
            f"trips to Python        {self.python_trips:g}"
        )


def count_costs(block: Block, plan: Plan) -> Costs:
    meter = _Meter()
    meter.run(block)
    totals = meter.run(block)
    tasks = [task for step in plan for task in step]
    # Python work on both sides of a step's end is one trip.
    trips = sum(
        isinstance(task, tuple) and not isinstance(tasks[i - 1], tuple)
        for i, task in enumerate(tasks)
    )
    steps = len(plan)
    return Costs(
        {key[1:]: n / steps for key, n in sorted(totals.items()) if key.startswith("@")},
        totals["passes"] / steps,
        totals["solves"] / steps,
        (totals["sums"] + trips) / steps,
        trips / steps,
    )


class _Meter:
    """Follows OpenMM's force cache through a program."""

    def __init__(self) -> None:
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
                # Only the group evaluated last survives the end of a step.
                self.cached = self.cached[-1:]
            else:
                totals += self._charge(s)
        return totals

    def _charge(self, s: Statement) -> Counter[str]:
        totals: Counter[str] = Counter()
        for group in evaluated_groups(s) - set(self.cached):
            totals[_label(only(group))] += 1
            self.cached.append(group)
        totals["passes"] += isinstance(s, Sum) or (isinstance(s, Assign) and s.per_dof)
        totals["sums"] += isinstance(s, Sum)
        totals["solves"] += s in (Builtin.CONSTRAIN_POSITIONS, Builtin.CONSTRAIN_VELOCITIES)
        if isinstance(s, Host):
            fresh = s.action.evaluations and s.action not in self.measured
            if fresh:
                totals.update(map(_label, s.action.evaluations))
                self.measured.add(s.action)
            self.cached = [] if fresh or s.action.writes else self.cached[-1:]
        if "x" in s.writes and s is not Builtin.UPDATE_STATE:
            self.cached, self.measured = [], set()
        return totals


def _label(groups: Groups) -> str:
    return "@all" if groups is None else "@" + "+".join(map(str, sorted(groups)))
