"""Ways to build propagators from propagators."""

from dataclasses import dataclass
from typing import ClassVar

from openmm_geomint.algebra import expressions
from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.propagator import Propagator, require_propagator
from openmm_geomint.inputs.quantities import choice, count

MOST_REPEATS = 10_000
MOST_INTERVAL = 1_000
STAGES = (1, 3, 5, 7)


@dataclass(init=False)
class Sequence(Propagator):
    """Each part for the whole time, one after another."""

    parts: tuple[Propagator, ...]

    def __init__(self, *parts: Propagator) -> None:
        name = f"Each part of a {type(self).__name__}"
        self.parts = tuple(require_propagator(name, part) for part in parts)

    def _lower(self, builder: Builder, t: Time) -> None:
        for part in self.parts:
            part._lower(builder, t)


class Trotter(Sequence):
    """The symmetric splitting: ``Trotter(a, b, c)`` is a(t/2) b(t/2) c(t) b(t/2) a(t/2).

    Examples
    --------
    >>> from openmm_geomint import Drift, Kick
    >>> velocity_verlet = Trotter(Kick(), Drift())
    """

    def _lower(self, builder: Builder, t: Time) -> None:
        outer, centre = self.parts[:-1], self.parts[-1:]
        Sequence(*outer)._lower(builder, t / 2)
        Sequence(*centre)._lower(builder, t)
        Sequence(*reversed(outer))._lower(builder, t / 2)


@dataclass
class Repeat(Propagator):
    """`times` applications of `propagator`, each for t/times. It compiles to a loop."""

    propagator: Propagator
    times: int

    def __post_init__(self) -> None:
        require_propagator("What Repeat repeats", self.propagator)
        self.times = count("times", self.times, most=MOST_REPEATS)

    def _lower(self, builder: Builder, t: Time) -> None:
        with builder.capture() as body:
            self.propagator._lower(builder, t / self.times)
        builder.add(*builder.loop(body, self.times))


@dataclass
class Subdivide(Propagator):
    """Repeat with at least `rate` substeps per unit time, an expression evaluated on entry.

    The state chooses the count only when it asks for more than `least`, and only then is the
    propagator not exactly reversible.
    """

    propagator: Propagator
    least: int
    rate: str

    def _lower(self, builder: Builder, t: Time) -> None:
        wanted = expressions.substitute(f"ceil(abs(t)*({self.rate}))", {"t": str(t)})
        times = builder.let(f"min({MOST_REPEATS}, max({self.least}, {wanted}))")
        substep = builder.let(f"{t}/{times}")
        with builder.capture() as body:
            self.propagator._lower(builder, Time(symbol=substep))
        builder.add(*builder.loop(body, times))


@dataclass
class SuzukiYoshida(Propagator):
    """Raises a symmetric second-order propagator to order 4 (3 or 5 stages) or 6 (7 stages)."""

    propagator: Propagator
    stages: int = 3

    def __post_init__(self) -> None:
        require_propagator("What SuzukiYoshida composes", self.propagator)
        self.stages = require_stages("stages", self.stages)

    def _lower(self, builder: Builder, t: Time) -> None:
        for weight in _weights(self.stages):
            self.propagator._lower(builder, t * weight)


def require_stages(name: str, stages: int) -> int:
    choice(name, stages, STAGES)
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
class Stride(Propagator):
    """`interval` time steps of `fast` for each step, `interval` times as long, of `slow`.

    The stride is symmetric. With an even interval, `slow` acts once, in its middle. With an odd
    one, half of `slow` acts at each end; a Trotter is cut at its centre, so that successive
    strides join into whole ones. `fast` may itself be a Stride whose interval divides this one.
    """

    fast: Propagator
    slow: Propagator
    interval: int
    _symmetric: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_propagator("fast", self.fast, stride=True)
        require_propagator("slow", self.slow)
        self.interval = count("interval", self.interval, most=MOST_INTERVAL)
        if self.interval % (self.fast._steps or 1):
            raise ValueError(
                f"interval must be a multiple of the inner Stride's, {self.fast._steps}, "
                f"but got {self.interval}."
            )

    @property
    def _steps(self) -> int:
        return self.interval

    def _lower(self, builder: Builder, t: Time) -> None:
        with builder.capture() as body:
            self.fast._lower(builder, t)
        fast = builder.step(body)
        times = self.interval // (self.fast._steps or 1)
        if times % 2 == 0 or not self._symmetric:
            half = builder.loop(fast, times // 2)
            builder.add(*builder.loop(fast, times - times // 2) if times % 2 else half)
            self.slow._lower(builder, t * self.interval)
            builder.add(*half)
        else:
            parts = self.slow.parts if isinstance(self.slow, Trotter) else (self.slow,)
            Sequence(*reversed(parts))._lower(builder, t * self.interval / 2)
            builder.add(*builder.loop(fast, times))
            Sequence(*parts)._lower(builder, t * self.interval / 2)


class RandomStride(Stride):
    """A stride whose slow part acts in one piece, after a step that has drawn its noise."""

    _symmetric = False
