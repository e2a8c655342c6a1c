"""Ways to build propagators from propagators."""

import math
from dataclasses import dataclass
from typing import ClassVar

from openmm_geomint.algebra import expressions
from openmm_geomint.algebra.builder import FREEZE_ADAPTATION, Builder, Time
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.statements import count_steps
from openmm_geomint.inputs.quantities import choice, count

MOST_REPEATS = 10_000
MOST_INTERVAL = 1_000
_HELD_SUBSTEPS = 4
_ORDERS = {1: 2, 3: 4, 5: 4, 7: 6}


class Composite(Propagator):
    """A propagator that is printed under the names of its parts."""

    label = ""


@dataclass
class Named(Propagator):
    """A propagator that is printed under the `name` that it has in a paper."""

    name: str
    propagator: Propagator

    @property
    def label(self) -> str:
        return self.name

    def advance(self, builder: Builder, t: Time) -> None:
        builder.apply(self.propagator, t)


@dataclass(init=False)
class Sequence(Composite):
    """Each part for the whole time, one after another.

    Parameters
    ----------
    *parts
        The propagators, in the order in which they act.
    """

    parts: tuple[Propagator, ...]

    def __init__(self, *parts: Propagator) -> None:
        name = f"Each part of a {type(self).__name__}"
        self.parts = tuple(require_propagator(name, part) for part in parts)

    def advance(self, builder: Builder, t: Time) -> None:
        if len(self.parts) > 1:
            builder.limit_order(2 if self.parts == self.parts[::-1] else 1)
        builder.apply(Together(*self.parts), t)


class Together(Sequence):
    """Parts that commute, or that make a symmetric step in this order."""

    def advance(self, builder: Builder, t: Time) -> None:
        for part in self.parts:
            builder.apply(part, t)


class Trotter(Sequence):
    """The symmetric splitting: ``Trotter(a, b, c)`` is a(t/2) b(t/2) c(t) b(t/2) a(t/2).

    Parameters
    ----------
    *parts
        The propagators, from the outermost to the central one.

    Examples
    --------
    >>> from openmm_geomint import Drift, Kick
    >>> velocity_verlet = Trotter(Kick(), Drift())
    """

    def advance(self, builder: Builder, t: Time) -> None:
        outer, centre = self.parts[:-1], self.parts[-1:]
        if outer:
            builder.limit_order(2)
        builder.apply(Together(*outer), t / 2)
        builder.apply(Together(*centre), t)
        builder.apply(Together(*reversed(outer)), t / 2)


@dataclass
class Repeat(Composite):
    """Several applications of a propagator, which share the time. It compiles to a loop.

    Parameters
    ----------
    propagator
        What to repeat.
    times
        How often, each for t/times.
    """

    propagator: Propagator
    times: int

    def __post_init__(self) -> None:
        require_propagator("What Repeat repeats", self.propagator)
        self.times = count("times", self.times, most=MOST_REPEATS)

    def advance(self, builder: Builder, t: Time) -> None:
        limits, first = builder.time_limits, len(builder.time_limits)
        with builder.capture() as body:
            builder.apply(self.propagator, t / self.times)
        if any("x" in statement.writes for statement in body):
            limits[first:] = [(time, turns * self.times) for time, turns in limits[first:]]
        builder.add(*builder.loop(body, self.times))


@dataclass
class Subdivide(Composite):
    """Repeat with at least `rate` substeps per unit time, an expression evaluated on entry.

    The state chooses the count only when it asks for more than `least`, and only then is the
    propagator not exactly reversible.
    """

    propagator: Propagator
    least: int
    rate: str

    def advance(self, builder: Builder, t: Time) -> None:
        wanted = expressions.substitute(f"ceil(abs(t)*({self.rate}))", {"t": str(t)})
        wanted = f"select({builder.note(FREEZE_ADAPTATION)}, {_HELD_SUBSTEPS}, {wanted})"
        times = builder.let(f"min({MOST_REPEATS}, max({self.least}, {wanted}))")
        substep = builder.let(f"{t}/{times}")
        with builder.capture() as body:
            builder.apply(self.propagator, Time(symbol=substep))
        builder.add(*builder.loop(body, times))


@dataclass
class SuzukiYoshida(Composite):
    """Raises the order of a symmetric second-order propagator.

    Parameters
    ----------
    propagator
        What to compose.
    stages
        3 or 5 for the order 4, and 7 for the order 6. With 1 nothing changes.
    """

    propagator: Propagator
    stages: int = 3

    def __post_init__(self) -> None:
        require_propagator("What SuzukiYoshida composes", self.propagator)
        self.stages = require_stages("stages", self.stages)

    def advance(self, builder: Builder, t: Time) -> None:
        outer, builder.order = builder.order, math.inf
        for weight in _weights(self.stages):
            builder.apply(self.propagator, t * weight)
        raised = max(builder.order, _ORDERS[self.stages]) if builder.order > 1 else 1
        builder.order = min(outer, raised)


def require_stages(name: str, stages: int) -> int:
    choice(name, stages, tuple(_ORDERS))
    return int(stages)


def _weights(stages: int) -> list[float]:
    if stages == 1:
        outer = []
    elif stages == 7:
        # Yoshida's (1990) solution A, which has no closed form.
        outer = [0.784513610477560, 0.235573213359357, -1.17767998417887]
    else:
        outer = [1 / (stages - 1 - (stages - 1) ** (1 / 3))] * (stages // 2)
    return [*outer, 1 - 2 * sum(outer), *reversed(outer)]


@dataclass
class Stride(Composite):
    """`interval` time steps of `fast` for each step, `interval` times as long, of `slow`.

    The stride is symmetric. With an even interval, `slow` acts once, in its middle. With an odd
    one, half of `slow` acts at each end; a Trotter is cut at its centre, so that successive
    strides join into whole ones.

    Parameters
    ----------
    fast
        One time step. It may itself be a Stride whose interval divides this one.
    slow
        What acts once in the stride.
    interval
        The number of time steps.
    """

    fast: Propagator
    slow: Propagator
    interval: int
    _symmetric: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_propagator("fast", self.fast, stride=True)
        require_propagator("slow", self.slow)
        self.interval = count("interval", self.interval, most=MOST_INTERVAL)
        if isinstance(self.fast, Stride) and self.interval % self.fast.interval:
            raise ValueError(
                f"interval must be a multiple of the inner Stride's, {self.fast.interval}, "
                f"but got {self.interval}."
            )

    def advance(self, builder: Builder, t: Time) -> None:
        with builder.capture() as body:
            builder.apply(self.fast, t)
        fast = builder.step(body)
        times = self.interval // count_steps(fast)
        builder.saved_steps = self.interval
        builder.limit_order(2)
        if times % 2 == 0 or not self._symmetric:
            half = builder.loop(fast, times // 2)
            builder.add(*builder.loop(fast, times - times // 2) if times % 2 else half)
            builder.apply(self.slow, t * self.interval)
            builder.add(*half)
        else:
            parts = self.slow.parts if isinstance(self.slow, Trotter) else (self.slow,)
            builder.apply(Together(*reversed(parts)), t * self.interval / 2)
            builder.add(*builder.loop(fast, times))
            builder.apply(Together(*parts), t * self.interval / 2)


class RandomStride(Stride):
    """A stride whose slow part acts in one piece, after a step that has drawn its noise."""

    _symmetric = False


def require_propagator(name: str, value: object, *, stride: bool = False) -> Propagator:
    if not isinstance(value, Propagator):
        raise TypeError(
            f"{name} must be a propagator, such as Kick(), a Flow or NoseHooverChain(...), "
            f"but got {value!r}."
        )
    if isinstance(value, Stride) and not stride:
        raise ValueError(
            f"{name} cannot be a Stride, which spans several time steps. "
            "Make the Stride the outermost part of the scheme."
        )
    return value
