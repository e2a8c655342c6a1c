"""Takes the kicks at either end of a step apart from the rest, so that they can be joined.

While one call goes on, a step's closing kicks and the next one's opening kicks are one pass, with
no projection between. Under RESPA that also saves force evaluations, since OpenMM keeps only the
last group's forces from one step to the next. Beside a move of the box they are left out
altogether, and the move makes them.
"""

import math
from collections import Counter
from dataclasses import dataclass, replace
from itertools import takewhile

from openmm_geomint.algebra import expressions
from openmm_geomint.algebra.statements import Assign, Block, Builtin, Statement, evaluated_groups
from openmm_geomint.compiler.passes.fusion import fuse
from openmm_geomint.compiler.passes.unrolling import paths
from openmm_geomint.compiler.schedule import Plan, Segment, segment_cycle

_MOST_PATHS = 400


@dataclass(frozen=True)
class Ending:
    """Three ways to end a step: with its closing kicks, with the next step's too, or with none."""

    closed: Block
    joined: Block
    unclosed: Block


@dataclass(frozen=True)
class Joint:
    """A segment: the opening kicks if it `opens`, its `middle`, and an ending if it has one."""

    opens: bool
    middle: Block
    ending: Ending | None


@dataclass(frozen=True)
class Joints:
    opening: Block
    segments: tuple[Joint, ...]

    @property
    def middles(self) -> dict[Block, tuple[int, ...]]:
        """Each distinct middle, with the segments that have it."""
        found = dict.fromkeys(j.middle for j in self.segments if j.middle)
        return {m: tuple(i for i, j in enumerate(self.segments) if j.middle == m) for m in found}

    @property
    def endings(self) -> dict[Ending, tuple[int, ...]]:
        found = dict.fromkeys(j.ending for j in self.segments if j.ending)
        return {e: tuple(i for i, j in enumerate(self.segments) if j.ending == e) for e in found}

    @property
    def paths(self) -> int:
        """OpenMM analyses every path. An ending that one middle has to itself lies within it."""
        hoisted = Counter(self.endings.values())
        total = 2
        for middle, users in self.middles.items():
            total *= 1 + paths(middle) * 4 ** hoisted.pop(users, 0)
        return total * math.prod(4 + (len(users) < len(self.segments)) for users in hoisted)

    def ending(self, segment: Segment) -> Ending:
        ending = self.segments[segment.index].ending
        assert ending, "the segment ends a step"
        return ending

    def kick(self, groups: frozenset[int | None]) -> bool:
        """Whether the kicks at both ends are those of exactly these force groups."""
        ends = [self.opening, *(ending.closed for ending in self.endings)]
        return all(frozenset().union(*map(evaluated_groups, end)) == groups for end in ends)


def join(segments: tuple[Block, ...], plan: Plan, plan_with_stops: Plan) -> Joints | None:
    """None unless each step is one segment, but for its stops, and all open with the same kicks."""
    if not segment_cycle(plan):
        return None
    steps = [[t.index for t in step if isinstance(t, Segment)] for step in plan + plan_with_stops]
    firsts, lasts = {step[0] for step in steps}, {step[-1] for step in steps}
    openings = {tuple(takewhile(_is_kick, segments[index])) for index in firsts}
    if len(openings) != 1 or not all(openings):
        return None
    (opening,) = openings
    parts = (_joint(s, opening, i in firsts, i in lasts) for i, s in enumerate(segments))
    joints = Joints(opening, tuple(parts))
    idle = any(len(end.joined) == len(end.closed) + len(opening) for end in joints.endings)
    return None if idle or joints.paths > _MOST_PATHS else joints


def _joint(segment: Block, opening: Block, first: bool, last: bool) -> Joint:
    def closes(s: Statement) -> bool:
        return s is Builtin.CONSTRAIN_VELOCITIES or (isinstance(s, Assign) and s.target == "v")

    rest = segment[len(opening) :] if first else segment
    closed = tuple(takewhile(closes, reversed(rest)))[::-1] if last else ()
    middle = rest[: len(rest) - len(closed)]
    if not last:
        # It stops for the sites. Saying so gives it the same middle as the step that does not.
        middle = (*middle, Builtin.PLACE_SITES)
    # Whatever makes good the projection of the opening kicks makes good the last one too.
    kept = closed[:-1] if closed[-1:] == (Builtin.CONSTRAIN_VELOCITIES,) else closed
    unclosed = tuple(s for s in map(_without_forces, kept) if s is not None)
    return Joint(first, middle, Ending(closed, fuse((*kept, *opening)), unclosed) if last else None)


def _without_forces(s: Statement) -> Statement | None:
    if not isinstance(s, Assign) or not evaluated_groups(s):
        return s
    forces = filter(expressions.is_force, s.reads)
    text = expressions.substitute(s.expression, dict.fromkeys(forces, "0"))
    return None if _is_kick(s) else replace(s, expression=text)


def _is_kick(s: Statement) -> bool:
    pushes = (
        isinstance(s, Assign) and s.target == "v" and expressions.is_translation(s.expression, "v")
    )
    return pushes and not s.reads & expressions.RANDOM
