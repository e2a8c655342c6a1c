"""Fuses per-DOF passes. On a CPU a pass costs much the same whatever it computes."""

from dataclasses import replace

from openmm_geomint.algebra import expressions
from openmm_geomint.algebra.statements import (
    Assign,
    Block,
    Builtin,
    Host,
    Statement,
    Sum,
    evaluated_groups,
    map_bodies,
    spans_steps,
    walk,
)

_LONGEST = 400


def fuse(block: Block) -> Block:
    """Substitute a pass into its readers wherever a later pass overwrites its target."""
    statements = list(map_bodies(block, fuse))
    size = None
    while size != len(statements):
        size = len(statements)
        for at in reversed(range(size)):
            first = statements[at]
            if isinstance(first, Assign) and first.per_dof:
                rest = _absorb(first, statements[at + 1 :])
                if rest is not None:
                    statements[at:] = rest
    return tuple(statements)


def _absorb(first: Assign, rest: list[Statement]) -> list[Statement] | None:
    """Return `rest` so rewritten that `first` need not run, or None if it must."""
    # Vector expressions are slow, and random numbers must be drawn once.
    if first.reads & expressions.RANDOM or _is_vector(first):
        return None
    target, intact = first.target, True
    for at, s in enumerate(rest):
        if _is_barrier(s):
            return None
        if target in s.reads:
            if not intact or not isinstance(s, Assign | Sum) or _is_vector(s):
                return None
            if target == "x" and evaluated_groups(s):
                return None
            text = expressions.substitute(s.expression, {target: first.expression})
            rest[at] = fused = replace(s, expression=text, label=_both(first.label, s.label))
            if len(text) > _LONGEST or len(evaluated_groups(fused)) > 1:
                return None
        if target in s.writes:
            return rest if isinstance(s, Assign) else None
        intact = intact and not s.writes & first.reads
    return None


def _both(first: str, second: str) -> str:
    return "; ".join(filter(None, dict.fromkeys(f"{first}; {second}".split("; "))))


def _is_vector(s: Assign | Sum) -> bool:
    return bool(expressions.functions(s.expression) & expressions.VECTOR_FUNCTIONS.keys())


def _is_barrier(s: Statement) -> bool:
    # OpenMM's step may end here, and a GPU then wraps x into the box.
    leaves = any(isinstance(inner, Host) or inner is Builtin.PLACE_SITES for inner in walk([s]))
    return leaves or spans_steps(s)
