"""Joins each step's closing kicks to the next one's opening kicks, while one call goes on.

That saves a pass and a projection of the velocities. Under RESPA it also saves force evaluations,
since OpenMM keeps only the last group's forces from one step to the next.
"""

import math
from dataclasses import dataclass
from itertools import takewhile

from openmm_geomint.algebra.expressions import RANDOM, is_translation
from openmm_geomint.algebra.statements import Assign, Block, Builtin, Statement
from openmm_geomint.compiler.fusion import fuse
from openmm_geomint.compiler.schedule import Plan, segment_cycle
from openmm_geomint.compiler.unrolling import paths

_MOST_PATHS = 400


@dataclass(frozen=True)
class Joint:
    """A segment after the opening kicks: its `middle`, and then one of two ends."""

    middle: Block
    closed: Block
    joined: Block


@dataclass(frozen=True)
class Joints:
    opening: Block
    segments: tuple[Joint, ...]


def join(segments: tuple[Block, ...], plan: Plan) -> Joints | None:
    """None unless every step is one segment, and all open with the same kicks."""
    openings = {tuple(takewhile(_is_kick, segment)) for segment in segments}
    whole_steps = len(set(segment_cycle(plan))) == len(segments)
    branches = 2 * math.prod(1 + 4 * paths(segment) for segment in segments)
    if len(openings) != 1 or not whole_steps or branches > _MOST_PATHS:
        return None
    (opening,) = openings
    joints = tuple(_joint(segment[len(opening) :], opening) for segment in segments)
    if not opening or any(len(j.joined) == len(j.closed) + len(opening) for j in joints):
        return None
    return Joints(opening, joints)


def _joint(rest: Block, opening: Block) -> Joint:
    def closes(s: Statement) -> bool:
        return s is Builtin.CONSTRAIN_VELOCITIES or (isinstance(s, Assign) and s.target == "v")

    closed = tuple(takewhile(closes, reversed(rest)))[::-1]
    # Whatever makes good the projection of the opening kicks makes good the last one too.
    kept = closed[:-1] if closed[-1:] == (Builtin.CONSTRAIN_VELOCITIES,) else closed
    return Joint(rest[: len(rest) - len(closed)], closed, fuse((*kept, *opening)))


def _is_kick(s: Statement) -> bool:
    pushes = isinstance(s, Assign) and s.target == "v" and is_translation(s.expression, "v")
    return pushes and not s.reads & RANDOM
