"""Multiple time steps: r-RESPA over any number of force groups."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.combinators import MOST_REPEATS, Composite, Repeat, Trotter
from openmm_geomint.algebra.flows import Kick
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.inputs.quantities import count


class Level(NamedTuple):
    group: int | None
    substeps: int
    """How many times its force is applied in one time step."""


SINGLE_LEVEL = (Level(None, 1),)
_MOST_SPELT_LEVELS = 3


def read_levels(respa: Iterable[tuple[int, int]] | None) -> tuple[Level, ...]:
    """Check `respa`, and sort it from the slowest level to the fastest."""
    if respa is None:
        return SINGLE_LEVEL
    try:
        pairs = [(group, substeps) for group, substeps in respa]
    except (TypeError, ValueError):
        pairs = []
    if not pairs:
        raise TypeError(
            "respa must be a list of (force group, substeps), such as [(0, 1), (1, 4)], "
            f"but got {respa!r}."
        )
    levels = [
        Level(count("A force group", g, least=0, most=31), count("substeps", n, most=MOST_REPEATS))
        for g, n in pairs
    ]
    if len({level.group for level in levels}) < len(levels):
        raise ValueError(f"respa lists a force group twice: {pairs}. List each once.")
    levels.sort(key=lambda level: level.substeps)
    for outer, inner in pairwise(levels):
        if inner.substeps % outer.substeps:
            raise ValueError(
                "In respa, each number of substeps must be a multiple of the next smaller one, "
                f"but {inner.substeps} is not a multiple of {outer.substeps}."
            )
    return tuple(levels)


def as_pairs(levels: tuple[Level, ...]) -> list[tuple[int, int]] | None:
    """The plain `respa` that gives these levels."""
    return [(group, substeps) for group, substeps in levels if group is not None] or None


def plain_kick(level: Level) -> list[Propagator]:
    return [Kick(level.group)]


def nest(
    levels: tuple[Level, ...],
    kicks: Callable[[Level], list[Propagator]],
    core: Propagator,
    outer: int = 1,
) -> Propagator:
    """[kicks(t/2) [... core ...] kicks(t/2)]^n for each level, within `outer` substeps."""
    if not levels:
        return core
    level = levels[0]
    inner = nest(levels[1:], kicks, core, level.substeps)
    return Repeat(Trotter(*kicks(level), inner), level.substeps // outer)


@dataclass
class Respa(Composite):
    """The kicks of r-RESPA around a `core`, such as a drift. With one level it is B core B.

    Parameters
    ----------
    levels
        Those that `WholeStepThermostat.step` is given.
    core
        What acts between the fastest level's half kicks.
    """

    levels: tuple[Level, ...]
    core: Propagator
    outer: int = 1

    def advance(self, builder: Builder, t: Time) -> None:
        if not 0 < len(self.levels) <= _MOST_SPELT_LEVELS or builder.facts.has_sites:
            builder.apply(nest(self.levels, plain_kick, self.core, self.outer), t)
            return
        # Spelt so that kicks which meet are one. Each level then doubles the program.
        builder.limit_order(2)
        level, *faster = self.levels
        kick, inner = Kick(level.group), Respa(tuple(faster), self.core, level.substeps)
        times = level.substeps // self.outer
        builder.apply(kick, t / times / 2)
        builder.apply(inner, t / times)
        if times > 1:
            with builder.capture() as turn:
                builder.apply(kick, t / times)
                builder.apply(inner, t / times)
            builder.add(*builder.loop(turn, times - 1))
        builder.apply(kick, t / times / 2)
