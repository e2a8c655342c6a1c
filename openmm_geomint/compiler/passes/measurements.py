"""Passes over sums and host measurements: make them explicit, reuse them, and gather them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from openmm_geomint.algebra import expressions
from openmm_geomint.algebra.statements import (
    Assign,
    Block,
    Host,
    Loop,
    Statement,
    Sum,
    map_bodies,
    spans_steps,
    walk,
)

_Known = frozenset[Statement]


def extract_sums(block: Block, temporary: Callable[[], str]) -> Block:
    """Give each sum(...) a statement of its own. Equal sums share a variable."""
    targets: dict[str, str] = {}

    def extract(block: Block) -> Block:
        result: list[Statement] = []

        def name(label: str, summand: str) -> str:
            if summand not in targets or expressions.names(summand) & expressions.RANDOM:
                targets[summand] = temporary()
            result.append(Sum(targets[summand], summand, label=label))
            return targets[summand]

        for s in map_bodies(block, extract):
            if isinstance(s, Assign):
                s = replace(
                    s, expression=expressions.replace_sums(s.expression, partial(name, s.label))
                )
            result.append(s)
        return tuple(result)

    return extract(block)


def reuse(block: Block) -> Block:
    """Drop each measurement whose last result still holds."""
    return _reuse(block, frozenset())[0]


def _reuse(block: Block, known: _Known) -> tuple[Block, _Known]:
    result: list[Statement] = []
    for s in block:
        if spans_steps(s):
            result += map_bodies((s,), reuse)
            known = frozenset()
        elif isinstance(s, Loop):
            # What one turn ends by measuring, and the next begins by, is first measured outside.
            carried = _reuse(s.body, frozenset())[1]
            early = [m for m in _exposed(s.body) if m in carried]
            result += [m for m in early if m not in known]
            body, known = _reuse(s.body, _surviving(known, s) | set(early))
            result.append(replace(s, body=body))
        elif s not in known:
            result.append(s)
            known = known | {s} if _is_measurement(s) else _surviving(known, s)
    return tuple(result), known


def _is_measurement(s: Statement) -> bool:
    if isinstance(s, Sum):
        return not s.reads & expressions.RANDOM
    return isinstance(s, Host) and s.action.measurement


def _surviving(known: _Known, s: Statement) -> _Known:
    return frozenset(m for m in known if not m.reads & s.writes)


def _exposed(body: Block) -> list[Statement]:
    """The measurements that would give the same result at the start of the body."""
    exposed: list[Statement] = []
    written: set[str] = set()
    for s in _reuse(body, frozenset())[0]:
        if _is_measurement(s) and not s.reads & written and s not in exposed:
            exposed.append(s)
        written |= s.writes
    return exposed


def gather(block: Block) -> Block:
    """Move each host measurement back to the previous trip to Python, saving a trip of its own."""
    result: list[Statement] = []
    for s in map_bodies(block, gather):
        at = len(result)
        while isinstance(s, Host) and s.action.measurement and at and _passes(s, result[at - 1]):
            at -= 1
        result.insert(at, s)
    return tuple(result)


def _passes(measurement: Host, s: Statement) -> bool:
    if spans_steps(s) or any(isinstance(inner, Host) for inner in walk([s])):
        return False
    return not (measurement.reads & s.writes or measurement.writes & (s.reads | s.writes))
