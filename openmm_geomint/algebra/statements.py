"""The small language that propagators lower to, and that the compiler rewrites."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property
from typing import TypeAlias

from openmm_geomint.algebra import expressions
from openmm_geomint.algebra.host import Action

Names: TypeAlias = frozenset[str]


def _inputs(*texts: str) -> Names:
    read = frozenset(name for text in texts for name in expressions.names(text))
    return read | {"x", "box"} if any(map(expressions.is_force, read)) else read


class Factor(str):
    """The name of a propagator in one place of a factorisation, with the time that it covers."""

    time = ""


@dataclass(frozen=True)
class Labelled:
    label: str = field(default="", compare=False, kw_only=True)
    """The flow that it comes from."""


@dataclass(frozen=True)
class _Update(Labelled):
    target: str
    expression: str

    @cached_property
    def reads(self) -> Names:
        return _inputs(self.expression)

    @property
    def writes(self) -> Names:
        return frozenset({self.target})


@dataclass(frozen=True)
class Assign(_Update):
    """target = expression, once or for each degree of freedom."""

    per_dof: bool = False


@dataclass(frozen=True)
class Sum(_Update):
    """target = the sum of expression over all degrees of freedom."""


class Builtin(Enum):
    """An operation of OpenMM's own: its listing, what it reads and what it writes."""

    CONSTRAIN_POSITIONS = ("constrain positions", "x", "x")
    CONSTRAIN_VELOCITIES = ("constrain velocities", "x v", "v")
    PLACE_SITES = ("place virtual sites", "x", "")
    UPDATE_VELOCITIES = ("let forces update the velocities", "v", "v")
    REMOVE_MOMENTUM = ("let the CMMotionRemover act", "v", "v")
    UPDATE_STATE = ("let forces update the state", "x v box", "x v box")
    INNER_STEP = ("the inner integrator's step", "x v box", "x v")

    def __init__(self, text: str, reads: str, writes: str) -> None:
        self.text = text
        self.reads = frozenset(reads.split())
        self.writes = frozenset(writes.split())


@dataclass(frozen=True)
class ConstrainedDrift(Labelled):
    """The drift of RATTLE. It stays whole until needless projections have been dropped."""

    time: str
    writes = frozenset({"x", "v"})

    @property
    def reads(self) -> Names:
        return self.writes | _inputs(self.time)


@dataclass(frozen=True)
class Host(Labelled):
    """outputs = action(inputs), in Python."""

    action: Action
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()

    @cached_property
    def reads(self) -> Names:
        return self.action.reads | _inputs(*self.inputs)

    @property
    def writes(self) -> Names:
        return self.action.writes | set(self.outputs)


@dataclass(frozen=True)
class _Nest:
    body: "Block"

    @cached_property
    def reads(self) -> Names:
        return frozenset(name for statement in self.body for name in statement.reads)

    @cached_property
    def writes(self) -> Names:
        return frozenset(name for statement in self.body for name in statement.writes)


@dataclass(frozen=True)
class Loop(_Nest, Labelled):
    """Run the body `count` times: a number, or the variable that holds one.

    The optimiser counts on one turn at least. Only `Builder.refresh` may make none, which is safe
    since the variable then holds that value already.
    """

    count: int | str
    counter: str

    @cached_property
    def reads(self) -> Names:
        return super().reads | _inputs(str(self.count))


@dataclass(frozen=True)
class Step(_Nest):
    """One time step. The user may look at the Context, or change it, on either side."""


Statement: TypeAlias = Assign | Sum | Builtin | ConstrainedDrift | Host | Loop | Step
Block: TypeAlias = tuple[Statement, ...]


def walk(block: Iterable[Statement]) -> Iterator[Statement]:
    for statement in block:
        yield statement
        if isinstance(statement, Loop | Step):
            yield from walk(statement.body)


def map_bodies(block: Block, function: Callable[[Block], Block]) -> Block:
    """Apply `function` to the body of each loop and step of `block`."""
    return tuple(
        replace(s, body=function(s.body)) if isinstance(s, Loop | Step) else s for s in block
    )


def spans_steps(statement: Statement) -> bool:
    return any(isinstance(inner, Step) for inner in walk([statement]))


def evaluated_groups(statement: Statement) -> frozenset[int | None]:
    if isinstance(statement, Assign | Sum):
        return expressions.force_groups(statement.expression)
    return frozenset()


def count_steps(block: Sequence[Statement]) -> int:
    """The time steps that a block makes."""
    loops = (s for s in block if isinstance(s, Loop) and isinstance(s.count, int))
    inside = sum(int(loop.count) * count_steps(loop.body) for loop in loops)
    return inside + sum(isinstance(s, Step) for s in block)


def actions(block: Iterable[Statement]) -> list[Action]:
    return [s.action for s in walk(block) if isinstance(s, Host)]


def inputs_of(block: Block) -> Names:
    """The names that a block may read before it has written them."""
    needed: Names = frozenset()
    for s in reversed(block):
        if isinstance(s, Loop):
            needed |= inputs_of(s.body) | _inputs(str(s.count))
        else:
            needed = needed - s.writes | s.reads
    return needed


def is_velocity_scaling(statement: Statement, per_dof: Names) -> bool:
    """Whether the statement multiplies every velocity by one and the same number."""
    return (
        isinstance(statement, Assign)
        and statement.target == "v"
        and statement.reads & (per_dof | expressions.RANDOM) == {"v"}
        and not expressions.functions(statement.expression) & expressions.VECTOR_FUNCTIONS.keys()
        and expressions.degree(statement.expression, "v") == 1
    )


def rename(block: Block, new: Mapping[str, str]) -> Block:
    def name(old: str) -> str:
        return new.get(old, old)

    def text(old: str) -> str:
        return expressions.substitute(old, new)

    def renamed(s: Statement) -> Statement:
        match s:
            case Assign() | Sum():
                return replace(s, target=name(s.target), expression=text(s.expression))
            case Host(_, inputs, outputs):
                return replace(s, inputs=(*map(text, inputs),), outputs=(*map(name, outputs),))
            case Loop(body, count, counter):
                count = name(count) if isinstance(count, str) else count
                return Loop(rename(body, new), count, name(counter), label=s.label)
            case Step(body):
                return Step(rename(body, new))
        return s

    return tuple(map(renamed, block))
