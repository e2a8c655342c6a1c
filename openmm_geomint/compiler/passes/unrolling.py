"""Unrolls loops where OpenMM would otherwise take for ever to create the Context.

OpenMM enumerates every path through two passes of a program. Each loop that moves atoms or reads
forces triples the paths of one pass, and each level of nesting about squares them.
"""

import math
from collections.abc import Iterator

from openmm_geomint.algebra.builder import MOST_STATEMENTS
from openmm_geomint.algebra.statements import Block, Loop, evaluated_groups, map_bodies, walk

_QUICK_PATHS = 50
_MOST_PATHS = 1_000


def unroll(segments: tuple[Block, ...]) -> tuple[Block, ...]:
    """Unroll the shortest loops first, and only as many as it takes."""
    while _program_paths(segments) > _QUICK_PATHS:
        options = (tuple(_without(loop, s) for s in segments) for loop in _candidates(segments))
        shortest = min(options, key=_size, default=None)
        if shortest is None or _size(shortest) > MOST_STATEMENTS:
            break
        segments = shortest
    if _program_paths(segments) > _MOST_PATHS:
        raise ValueError(
            "The scheme has more loops than OpenMM can analyse, and they are too long to unroll. "
            "Use fewer RESPA groups or Repeats, or fewer substeps in each."
        )
    return segments


def _branches(loop: Loop) -> bool:
    return "x" in loop.writes or any(map(evaluated_groups, walk(loop.body)))


def paths(block: Block) -> int:
    """A loop is skipped, run once, or run twice."""
    inner = (paths(s.body) for s in block if isinstance(s, Loop) and _branches(s))
    return math.prod(1 + n + n * n for n in inner)


def _program_paths(segments: tuple[Block, ...]) -> int:
    return math.prod(paths(segment) + (len(segments) > 1) for segment in segments)


def _candidates(segments: tuple[Block, ...]) -> Iterator[Loop]:
    for s in dict.fromkeys(s for segment in segments for s in walk(segment)):
        if isinstance(s, Loop) and isinstance(s.count, int) and _branches(s):
            yield s


def _without(loop: Loop, block: Block) -> Block:
    turns = loop.body * int(loop.count)
    rest = map_bodies(block, lambda body: _without(loop, body))
    return tuple(inner for s in rest for inner in (turns if s == loop else (s,)))


def _size(segments: tuple[Block, ...]) -> int:
    return sum(1 for segment in segments for _ in walk(segment))
