"""Folds a run of velocity scalings, such as a whole chain's, into one."""

import functools
from collections.abc import Callable
from dataclasses import replace
from itertools import groupby

from openmm_geomint.algebra import expressions
from openmm_geomint.algebra.statements import (
    Assign,
    Block,
    Loop,
    Names,
    Statement,
    is_velocity_scaling,
    map_bodies,
    walk,
)


def fold_scalings(block: Block, per_dof: Names, temporary: Callable[[], str]) -> Block:
    """Within a run, keep the product s of the factors, and read sum(m*v^2) as s^2 times it."""

    def foldable(s: Statement) -> bool:
        if isinstance(s, Loop):
            return all(map(foldable, s.body))
        if isinstance(s, Assign) and not s.per_dof:
            degrees = (expressions.degree(e, "v") for e in expressions.summands(s.expression))
            return all(degree is not None and degree >= 0 for degree in degrees)
        return is_velocity_scaling(s, per_dof)

    # Equal runs share a variable, so that equal steps stay equal and are emitted once.
    @functools.cache
    def folded(run: Block) -> Block:
        scale, labels = (
            temporary(),
            [s.label for s in walk(run) if isinstance(s, Assign) and s.per_dof],
        )
        start = Assign(scale, "1", label=labels[0])
        return (start, *_defer(run, scale), Assign("v", f"v*{scale}", True, label=labels[-1]))

    def fold(block: Block) -> Block:
        result: list[Statement] = []
        for folds, group in groupby(block, foldable):
            run = tuple(group)
            if folds:
                result += folded(run) if _pays(run) else run
            else:
                result += map_bodies(run, fold)
        return tuple(result)

    return fold(block)


def _pays(run: Block) -> bool:
    """Whether anything uses v after the first scaling."""
    first = next((i for i, s in enumerate(run) if "v" in s.writes), None)
    if first is None:
        return False
    return isinstance(run[first], Loop) or any("v" in s.reads for s in walk(run[first + 1 :]))


def _defer(run: Block, scale: str) -> Block:
    def scaled_sum(summand: str) -> str:
        degree = expressions.degree(summand, "v")
        return f"sum({summand})*{scale}^{degree:g}" if degree else f"sum({summand})"

    def deferred(s: Statement) -> Statement:
        if not isinstance(s, Assign):
            return s
        if s.per_dof:
            return Assign(scale, expressions.substitute(s.expression, {"v": scale}), label=s.label)
        return replace(s, expression=expressions.replace_sums(s.expression, scaled_sum))

    return tuple(map(deferred, map_bodies(run, lambda body: _defer(body, scale))))
