"""Cuts a program into the segments that OpenMM runs and the work that Python does between."""

from dataclasses import dataclass
from itertools import groupby
from typing import TypeAlias

from openmm_geomint.algebra import expressions
from openmm_geomint.algebra.statements import (
    Assign,
    Block,
    Builtin,
    Host,
    Loop,
    Names,
    Statement,
    Step,
    walk,
)

# OpenMM analyses every path through a program, which takes 4^segments time.
MOST_SEGMENTS = 9
MOST_TRIPS = 100_000


@dataclass(frozen=True)
class Segment:
    """One run of OpenMM's step(), which executes the segment of this index."""

    index: int
    moves_atoms: bool


Task: TypeAlias = Segment | Block
"""A segment, or statements that Python runs."""
Plan: TypeAlias = tuple[tuple[Task, ...], ...]
"""The tasks of each time step of a stride."""


def is_plain(tasks: tuple[Task, ...]) -> bool:
    """Whether a time step is one run of OpenMM's, and nothing else."""
    return len(tasks) == 1 and isinstance(tasks[0], Segment)


def needs_checkpoint(tasks: tuple[Task, ...]) -> bool:
    """Whether anything follows a run of OpenMM's in a time step. Only a checkpoint undoes one."""
    return any(isinstance(task, Segment) for task in tasks[:-1])


def segment_cycle(plan: Plan) -> list[int]:
    """If each step runs one segment, their indices over the shortest period. Otherwise none."""
    steps = [[task.index for task in tasks if isinstance(task, Segment)] for tasks in plan]
    if any(len(step) != 1 for step in steps):
        return []
    order = [index for (index,) in steps]
    prefixes = (order[:n] for n in range(1, len(order) + 1))
    return next(cycle for cycle in prefixes if cycle * (len(order) // len(cycle)) == order)


class Scheduler:
    def __init__(self, variables: Names) -> None:
        self.segments: list[Block] = []
        self._variables = variables | {"dt"}

    def plan(self, block: Block, *, stop_for_sites: bool = False) -> Plan:
        """With `stop_for_sites`, end a segment wherever virtual sites have to be placed."""
        steps: list[list[Task]] = [[]]
        for task in self._tasks(block, stop_for_sites):
            if task is None:
                steps.append([])
            elif isinstance(task, tuple) and steps[-1] and isinstance(steps[-1][-1], tuple):
                steps[-1][-1] += task
            else:
                steps[-1].append(task)
        # Work between two steps belongs to the later one, and trailing work to the last.
        trailing = steps.pop()
        steps[-1] += trailing
        return tuple(map(tuple, steps))

    def _tasks(self, block: Block, stop_for_sites: bool) -> list[Task | None]:
        """Flatten the block; None marks the end of a time step."""

        def interrupts(s: Statement) -> bool:
            return any(
                isinstance(inner, Host | Step) or (stop_for_sites and inner is Builtin.PLACE_SITES)
                for inner in walk([s])
            )

        tasks: list[Task | None] = []
        for interrupting, group in groupby(block, interrupts):
            run = tuple(group)
            if not interrupting:
                tasks.append(run if self._needs_no_atoms(run) else self._segment(run))
                continue
            for s in run:
                if isinstance(s, Step):
                    tasks += [*self._tasks(s.body, stop_for_sites), None]
                elif isinstance(s, Loop):
                    assert isinstance(s.count, int), "only baths choose their own substeps"
                    turn = self._tasks(s.body, stop_for_sites)
                    if len(turn) * s.count > MOST_TRIPS:
                        raise ValueError(
                            f"One stride would return to Python more than {MOST_TRIPS} times. "
                            "Use fewer substeps or a shorter interval."
                        )
                    tasks += turn * s.count
                elif isinstance(s, Host):
                    tasks.append((s,))
        return tasks

    def _needs_no_atoms(self, run: Block) -> bool:
        return all(
            (isinstance(s, Loop) or (isinstance(s, Assign) and not s.per_dof))
            and all(n in self._variables or n.startswith("_") for n in s.reads)
            and not s.reads & expressions.RANDOM
            for s in walk(run)
        )

    def _segment(self, run: Block) -> Segment:
        if run not in self.segments:
            self.segments.append(run)
        if len(self.segments) > MOST_SEGMENTS:
            raise ValueError(
                f"The step returns to Python at more than {MOST_SEGMENTS} different places, to "
                "move the box or to place virtual sites. Use fewer RESPA groups or drifts, or a "
                "barostat_interval above 1."
            )
        return Segment(self.segments.index(run), any("x" in s.writes for s in run))
