"""Passes over constraints and virtual sites."""

from collections.abc import Callable
from dataclasses import replace

from openmm_geomint.algebra import expressions
from openmm_geomint.algebra.statements import (
    Assign,
    Block,
    Builtin,
    ConstrainedDrift,
    Host,
    Loop,
    Names,
    Statement,
    Step,
    evaluated_groups,
    is_velocity_scaling,
    map_bodies,
    spans_steps,
)

_Demand = Callable[[Statement], bool | None]
"""Whether a statement needs an earlier operation (True), makes it needless (False) or neither."""


def drop_needless(block: Block, per_dof: Names) -> Block:
    """Drop velocity projections and site placements that a later one makes good."""

    def projection(s: Statement) -> bool | None:
        # SHAKE absorbs the same part of the velocity that a projection removes.
        if s is Builtin.CONSTRAIN_VELOCITIES or isinstance(s, ConstrainedDrift):
            return False
        kick = (
            isinstance(s, Assign)
            and s.target == "v"
            and expressions.is_translation(s.expression, "v")
        )
        if kick or is_velocity_scaling(s, per_dof) or s is Builtin.UPDATE_VELOCITIES:
            return None
        return True if "v" in s.reads or "x" in s.writes else None

    def placement(s: Statement) -> bool | None:
        if s is Builtin.PLACE_SITES:
            return False
        looks = evaluated_groups(s) or isinstance(s, Host) or s is Builtin.UPDATE_STATE
        return True if looks else None

    block = _drop(block, Builtin.CONSTRAIN_VELOCITIES, projection, True)[0]
    return _drop(block, Builtin.PLACE_SITES, placement, True)[0]


def _drop(block: Block, operation: Builtin, demand: _Demand, needed: bool) -> tuple[Block, bool]:
    """Work backwards; return the block, and whether its start needs the operation done."""
    kept: list[Statement] = []
    for s in reversed(block):
        if isinstance(s, Loop | Step):
            observed = spans_steps(s)
            again = _drop(s.body, operation, demand, needed)[1]
            body, needed = _drop(s.body, operation, demand, needed or again or observed)
            kept.append(replace(s, body=body))
            needed = needed or observed
            continue
        if needed or s is not operation:
            kept.append(s)
        verdict = demand(s)
        needed = needed if verdict is None else verdict
    return tuple(reversed(kept)), needed


def expand_drifts(block: Block) -> Block:
    result: list[Statement] = []
    for s in map_bodies(block, expand_drifts):
        if isinstance(s, ConstrainedDrift):
            result += [
                Assign("_x_start", "x", per_dof=True, label=s.label),
                Assign("x", expressions.normalise(f"x + {s.time}*v"), per_dof=True),
                Builtin.CONSTRAIN_POSITIONS,
                Assign("v", expressions.normalise(f"(x - _x_start)/{s.time}"), per_dof=True),
            ]
        else:
            result.append(s)
    return tuple(result)
