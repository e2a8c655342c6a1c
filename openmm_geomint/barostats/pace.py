"""The policy that chooses the stride: short while the box travels, and long once it has settled.

A move may turn the piston by only so much, so its mass goes as the square of the stride. Its bath's
time goes as the stride. Counted in moves, a dense material thus responds alike at every stride,
and the stride alone says how fast it is.

The sign of travel is the work that the net force on the piston has done in the last twenty moves or
so. In equilibrium that is a few kT, whatever the material and its size.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from openmm_geomint.algebra.builder import FREEZE_ADAPTATION, Builder, Time
from openmm_geomint.algebra.combinators import Composite
from openmm_geomint.algebra.host import Action
from openmm_geomint.algebra.pacing import PRESENT_STRIDE, StridePolicy, Values
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.targets import STRAIN_LEFT
from openmm_geomint.barostats.piston.coupling import Coupling
from openmm_geomint.box.cell import Cell

SHORT_STRIDE = 10
BATH_TIME = f"max(1, 10*{PRESENT_STRIDE}*dt)"
"""The time of the piston's bath (ps): that of ten moves, or that of the lightest piston."""

# The number of moves over which the work is remembered.
_MEMORY = 20
# In kT. More work than the first ends a calm spell, and more than the second unsettles the box.
_CALM_WORK = 15
_TRAVEL_WORK = 50
# The box has settled after a calm spell of this many moves, in which the volume has stayed put.
_CALM_MOVES = 40
# It has if a sudden strain from its first value to its last would take less energy than this (kT).
_CALM_STRAIN_ENERGY = 40
# A ramp or a strain is slow if it takes this many long moves, each with at most this strain.
_SLOW_DRIVE_MOVES = 1000
_SLOW_DRIVE_STRAIN = 5e-5
# Changes of target that are fewer steps apart than this are a sampler's, or the stairs of a ramp.
_RARE_CHANGES = 2000

SETTLED = "_settled"
_WORK = "_recent_work"
IS_PUSHED = f"step({_WORK} - {_CALM_WORK})"
"""1 while the net force does more work on the piston than it would in equilibrium, and else 0."""
_CALM = "_calm_moves"
_JUST_BEGUN = -1
"""The number of calm moves before the first move of a warm-up."""
_CALM_VOLUME = "_calm_volume"
_DRIVEN = "_driven_fast"
_RECENT_CHANGE = "_recent_change"
_LAST_STRIDE = "_last_stride"
_STATE = (SETTLED, _WORK, _CALM, _CALM_VOLUME, _DRIVEN, _RECENT_CHANGE)
NOTES = dict.fromkeys((*_STATE, _LAST_STRIDE), 0.0) | {_DRIVEN: 1.0}
"""Their first values. A ramp or a strain that the policy was not told of counts as fast."""


@dataclass(frozen=True)
class Pace(StridePolicy, Action):
    """The policy of the built-in barostats.

    The stride is short at the start, after a rare change of target, during a fast ramp or strain,
    and when the box is seen to travel. It is long again after a calm spell.
    """

    short: int
    long: int
    dimensions: int
    reads = frozenset({"box"})

    def has_settled(self, values: Values) -> bool:
        return values[SETTLED] == 1

    def after_other_stride(self) -> dict[str, float]:
        return NOTES | self._warm_up()

    def after_change(self, values: Values) -> dict[str, float]:
        # A run that changes its targets all the time is left to show by itself that it travels.
        changes = {} if values[_RECENT_CHANGE] > 0 else self._warm_up()
        return changes | {_RECENT_CHANGE: _RARE_CHANGES}

    def after_drives(self, drives: Sequence[tuple[int, float]]) -> dict[str, float]:
        for steps, strain in drives:
            moves = steps / self.long
            if moves < _SLOW_DRIVE_MOVES or strain > _SLOW_DRIVE_STRAIN * moves:
                return self._warm_up() | {_DRIVEN: 1}
        return {_DRIVEN: 0}

    def _warm_up(self) -> dict[str, float]:
        return {PRESENT_STRIDE: self.short, SETTLED: 0, _CALM: _JUST_BEGUN}

    def declare(self, builder: Builder) -> None:
        """Make this the scheme's policy."""
        builder.note(PRESENT_STRIDE, self.short)
        builder.roles.stride_policy = self
        builder.roles.when_settled |= {SETTLED: 1, PRESENT_STRIDE: self.long}

    def review(self, builder: Builder, work: str, kT: str) -> None:
        """Choose the next stride, after a move in which the net force has done this work."""
        frozen = builder.note(FREEZE_ADAPTATION)
        drive_left = f"_ramp_steps + {STRAIN_LEFT}"
        state = (PRESENT_STRIDE, "piston_age", *_STATE)
        readings = (f"({work})/{kT}", f"piston_stiffness/{kT}", drive_left)
        builder.call(self, frozen, *readings, *state, outputs=state)

    def __call__(self, cell: Cell, *inputs: float) -> Sequence[float]:
        frozen, move_work, stiffness, drive_left, *state = inputs
        if frozen:
            return state
        stride, age, settled, work, calm, calm_volume, driven, recent_change = state
        work += move_work - work / _MEMORY
        recent_change = max(0, recent_change - stride)
        if not drive_left:
            driven = 0

        if settled:
            if abs(work) > _TRAVEL_WORK:
                settled = 0
                calm = _JUST_BEGUN
        elif calm == _JUST_BEGUN:
            calm = 0
            # At this age, the piston measures the material's stiffness as often as a new one does.
            age = 1
        elif driven or abs(work) > _CALM_WORK:
            calm = 0
        elif calm == 0:
            calm = 1
            calm_volume = cell.volume
        elif calm < _CALM_MOVES:
            calm += 1
        else:
            calm = 0
            strain = math.log(cell.volume / calm_volume) / self.dimensions
            if stiffness * strain**2 / 2 < _CALM_STRAIN_ENERGY:
                settled = 1

        stride = self.long if settled else self.short
        return stride, age, settled, work, calm, calm_volume, driven, recent_change

    def __str__(self) -> str:
        return "choose_stride"


@dataclass
class PacedMove(Composite):
    """A move for the time of the present stride, after which the policy chooses the next.

    `followers` gives the power of the stride to which each of the barostat's variables is
    proportional. Those of a piston are such that its kinetic energy stays as it is.
    """

    move: Propagator
    coupling: Coupling
    pace: Pace
    followers: Mapping[str, int]

    def advance(self, builder: Builder, t: Time) -> None:
        with builder.labelled("the stride"):
            self._follow_stride(builder)
        with self.coupling.measuring_work() as work:
            builder.apply(self.move, Time(symbol=f"({PRESENT_STRIDE}*dt)", steps=self.pace.long))
        with builder.labelled("the stride"):
            self.pace.review(builder, work.expression, work.kT)
            self.coupling.load.settle(builder, SETTLED)

    def _follow_stride(self, builder: Builder) -> None:
        # The last stride is 0 before the first move, and in data that has no policy.
        last = _LAST_STRIDE
        growth = builder.let(f"{PRESENT_STRIDE}/select({last}, {last}, {PRESENT_STRIDE})")
        for name, power in self.followers.items():
            builder.assign(name, f"{name}*{growth}^{power}")
        builder.assign(last, PRESENT_STRIDE)
