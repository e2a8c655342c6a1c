"""Collects the statements and variables of a propagator as it is lowered."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from openmm_geomint.algebra import expressions
from openmm_geomint.algebra.host import Action
from openmm_geomint.algebra.statements import (
    Assign,
    Block,
    Builtin,
    Host,
    Loop,
    Names,
    Statement,
    Step,
    is_velocity_scaling,
    spans_steps,
)
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.inputs.system import SystemFacts

MOST_STATEMENTS = 20_000
TEMPORARY = "_t"
# Negative in every step of a run but its first.
PERMIT = "_permit"


@dataclass(frozen=True)
class Time:
    """A multiple of the time step, or of a variable."""

    factor: float = 1.0
    symbol: str = "dt"

    def __mul__(self, factor: float) -> "Time":
        return Time(self.factor * factor, self.symbol)

    def __truediv__(self, divisor: float) -> "Time":
        return Time(self.factor / divisor, self.symbol)

    def __str__(self) -> str:
        return self.symbol if self.factor == 1 else f"({self.factor!r}*{self.symbol})"


class Builder:
    def __init__(self, facts: SystemFacts) -> None:
        self.facts = facts
        self.variables: dict[str, Variable] = {}
        self._blocks: list[list[Statement]] = [[]]
        self._measurements: dict[Action, tuple[str, ...]] = {}
        self._draws: list[Statement] = []
        self._temporaries = 0
        self._size = 0
        self._constants = {"dof": str(facts.degrees_of_freedom)}
        if facts.dimensions == 3:
            self._constants["axes"] = "1"

    @property
    def block(self) -> Block:
        return tuple(self._blocks[0])

    @property
    def per_dof(self) -> Names:
        declared = {name for name, variable in self.variables.items() if variable.per_dof}
        forces = {"f", *(f"f{group}" for group in range(32))}
        return frozenset({"x", "v", "m", "axes", "_x_start"} | forces | declared)

    def declare(self, *variables: Variable) -> None:
        for variable in variables:
            if self.variables.setdefault(variable.name, variable) != variable:
                raise ValueError(
                    f"Two parts of the scheme declare {variable.name!r} differently: "
                    f"{self.variables[variable.name]} and {variable}. Rename one, or share it."
                )

    def temporary(self) -> str:
        self._temporaries += 1
        return f"{TEMPORARY}{self._temporaries}"

    def masked(self, expression: str) -> str:
        """`expression` along the axes in use, and zero along the others."""
        return expression if self.facts.dimensions == 3 else f"axes*({expression})"

    def normalise(self, expression: str) -> str:
        return expressions.substitute(expressions.normalise(expression), self._constants)

    def add(self, *statements: Statement) -> None:
        self._size += len(statements)
        if self._size > MOST_STATEMENTS:
            raise ValueError(
                f"The scheme expands to more than {MOST_STATEMENTS} statements. "
                "Use Repeat, which stays a loop, instead of spelling repetitions out."
            )
        self._blocks[-1].extend(statements)

    def assign(self, target: str, expression: str) -> None:
        """Add an assignment, and whatever keeps constraints and virtual sites in step with it."""
        statement = Assign(target, self.normalise(expression), target in self.per_dof)
        self.add(statement)
        if target == "x" and self.facts.constrained:
            raise ValueError(
                "A Flow that sets x would break this System's constraints. Move atoms with Drift."
            )
        if target == "x" and self.facts.has_sites:
            self.add(Builtin.PLACE_SITES)
        kick = target == "v" and not is_velocity_scaling(statement, self.per_dof)
        if kick and self.facts.constrained:
            self.add(Builtin.CONSTRAIN_VELOCITIES)

    def let(self, expression: str) -> str:
        """Evaluate a global expression here, and return the name of its value."""
        name = self.temporary()
        self.assign(name, expression)
        return name

    def noise(self, name: str) -> str:
        """A variable that each later `step` fills with a fresh Gaussian number.

        Work in Python takes its noise from there, so OpenMM's seed and checkpoints cover it.
        """
        self.declare(Variable(name))
        self._draws.append(Assign(name, "gaussian"))
        return name

    def refresh(self, target: str, expression: str) -> None:
        """Assign to a declared variable, but only in a step before which Python may have acted."""
        with self.capture() as body:
            self.assign(target, expression)
        self.add(*self.loop(body, self.let(f"step({PERMIT})")))

    def remove_momentum(self) -> None:
        """Have the System's CMMotionRemover act here as well."""
        # The same call would set a Monte Carlo barostat off, in mid-drift.
        if self.facts.removes_momentum and not self.facts.barostats:
            self.add(Builtin.REMOVE_MOMENTUM)

    def call(self, action: Action, *inputs: str, outputs: tuple[str, ...] = ()) -> None:
        self.add(Host(action, tuple(map(self.normalise, inputs)), outputs))

    def measure(self, action: Action, results: int = 1) -> tuple[str, ...]:
        """Take a measurement here, and return the names of its results."""
        if action not in self._measurements:
            self._measurements[action] = tuple(self.temporary() for _ in range(results))
        self.call(action, outputs=self._measurements[action])
        return self._measurements[action]

    @contextmanager
    def capture(self) -> Iterator[list[Statement]]:
        """Divert the statements added inside the block into a list."""
        self._blocks.append([])
        try:
            yield self._blocks[-1]
        finally:
            self._blocks.pop()

    def loop(self, body: list[Statement], count: int | str) -> Block:
        if isinstance(count, int) and count <= 1:
            return tuple(body) * count
        return (Loop(tuple(body), count, self.temporary()),)

    def step(self, body: list[Statement]) -> list[Statement]:
        """Make one time step of `body`, unless it is a stride and so has its own."""
        if any(map(spans_steps, body)):
            return body
        if self._updates[0] not in body:
            # Just before the drift, a CMMotionRemover is an exact constraint. At the start of the
            # step it would drain energy whenever restraints or frozen atoms push on the System.
            at = next((i for i, statement in enumerate(body) if "x" in statement.writes), 0)
            body = [*body[:at], *self._updates, *body[at:]]
        at = body.index(self._updates[0])
        body = [*body[:at], *self._draws, *body[at:]]
        flatten = [Assign("v", "axes*v", per_dof=True)] if self.facts.dimensions < 3 else []
        return [Step((*flatten, *body))]

    def update_state(self) -> None:
        """Let the System's own barostat or remover act here, and not where `step` would."""
        self.add(*self._updates)

    @property
    def _updates(self) -> list[Statement]:
        update = Builtin.UPDATE_STATE if self.facts.barostats else Builtin.UPDATE_VELOCITIES
        if self.facts.thermostats and self.facts.constrained:
            return [update, Builtin.CONSTRAIN_VELOCITIES]
        return [update]
