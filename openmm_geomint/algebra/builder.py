"""Collects a scheme's statements and variables, and what follows from them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Protocol

from openmm_geomint.algebra import expressions
from openmm_geomint.algebra.host import Action
from openmm_geomint.algebra.roles import Roles
from openmm_geomint.algebra.statements import (
    Assign,
    Block,
    Builtin,
    Factor,
    Host,
    Labelled,
    Loop,
    Names,
    Statement,
    Step,
    is_velocity_scaling,
    map_bodies,
    spans_steps,
)
from openmm_geomint.algebra.variables import Group, Variable
from openmm_geomint.inputs.system import SystemFacts

MOST_STATEMENTS = 20_000
TEMPORARY = "_t"
# This is 1 in every step of a run but its first, and after a move that has made the kick.
SKIP_OPENING = "_skip_opening"
# While this is 1, the scheme adapts none of its settings, and so is exactly reversible.
FREEZE_ADAPTATION = "_hold"
# While this is 1, the barostat leaves the box alone.
BAROSTAT_OFF = "barostat_held"
SETTING = "_set_"
# Per-DOF: the number of the atom's temperature group, or -1.
GROUP = "_group"
_FORCES = ("f", *(f"f{group}" for group in range(32)))
_BUILT_IN_PER_DOF = frozenset({"x", "v", "m", "axes", "_x_start", GROUP, *_FORCES})


@dataclass(frozen=True)
class Time:
    """A multiple of the time step, or of a variable."""

    factor: float = 1.0
    symbol: str = "dt"
    steps: int = 0
    """If the symbol is an interval that the run chooses, the most time steps that it has."""

    def __mul__(self, factor: float) -> "Time":
        return replace(self, factor=self.factor * factor)

    def __truediv__(self, divisor: float) -> "Time":
        return replace(self, factor=self.factor / divisor)

    def __str__(self) -> str:
        return self.symbol if self.factor == 1 else f"({self.factor!r}*{self.symbol})"

    def in_words(self) -> str:
        """As a paper would write it. A variable holds the time of one turn of a loop."""
        if self.steps:
            return Time(self.factor * self.steps).in_words()
        symbol = "dt" if self.symbol == "dt" else "h"
        if 0 < self.factor < 1 and math.isclose(parts := 1 / self.factor, round(parts)):
            return f"{symbol}/{round(parts)}"
        return symbol if self.factor == 1 else f"{self.factor:.4g} {symbol}"


class Writer(Protocol):
    """What a Builder needs of a propagator."""

    @property
    def label(self) -> str: ...

    def enter(self, builder: "Builder", t: Time) -> None: ...


class Builder:
    """What a propagator writes its updates into.

    Expressions are those of a CustomIntegrator. They may also use ``dof``, the number of degrees
    of freedom, and for a global variable ``sum(...)`` over all of them.
    """

    def __init__(self, facts: SystemFacts, joins: bool = True) -> None:
        self.facts = facts
        self.joins = joins
        """Whether the compiler will be able to leave out the kicks at either end of a step."""
        self.variables: dict[str, Variable] = {}
        self.notes: dict[str, float] = {}
        self.roles = Roles()
        self.spreads: dict[str, str] = {}
        """For each note that is random in equilibrium, its standard deviation."""
        self.holds_box = False
        self.inner = ""
        """What kind of integrator makes the time steps, if this program does not."""
        self.kinetic_energy = ""
        """If the velocities are not Maxwellian: a per-DOF expression with the mean kT/2, which is
        reported in place of m v^2/2. The variables' shares hold the rest of the kinetic energy."""
        self.groups: tuple[Group, ...] = ()
        self.order = math.inf
        """The order in the time step that the splittings guarantee."""
        self.keeps_measure = True
        self.last_kicks: list[tuple[int | None, float]] = []
        """Since a bath last changed the velocities: each one's force group and share of dt."""
        self.outer_kicks: tuple[tuple[int | None, int], ...] = ()
        """The plain half kicks at both ends of each step, if nothing lies outside them."""
        self.time_limits: list[tuple[float, float]] = []
        """Each bath's time, and how often in a step the particles move between its actions."""
        self.saved_steps = 1
        """The length of the stride that saved data depends on."""
        self.bias_group: int | None = None
        self._bathed = False
        self._label, self._label_holds = Factor(), False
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
        """The whole scheme, in which each step draws the noise for the work in Python."""

        def with_draws(block: Block) -> Block:
            if any(map(spans_steps, block)):
                return tuple(
                    map_bodies((s,), with_draws)[0] if spans_steps(s) else s for s in block
                )
            at = 0 if self.inner else block.index(self._updates[0])
            return (*block[:at], *self._draws, *block[at:])

        return with_draws(tuple(self._blocks[0]))

    @property
    def so_far(self) -> list[Statement]:
        """The statements of the block that is being written."""
        return self._blocks[-1]

    @property
    def maxwellian(self) -> bool:
        """Whether a piston can take the kinetic pressure from m v^2, or has to use its mean."""
        return not (self.inner or self.kinetic_energy)

    @property
    def draws(self) -> int:
        return len(self._draws)

    @property
    def per_dof(self) -> Names:
        declared = {name for name, variable in self.variables.items() if variable.per_dof}
        return _BUILT_IN_PER_DOF | declared

    def apply(self, propagator: Writer, t: Time) -> None:
        """Add another propagator's updates, for the time `t`."""
        with self.labelled(propagator.label, t=t):
            propagator.enter(self, t)

    @contextmanager
    def labelled(self, label: str, weakly: bool = False, t: Time | None = None) -> Iterator[None]:
        """Name what is added inside the block. The outermost name holds, unless it is weak."""
        outer = self._label, self._label_holds
        if label and not self._label_holds:
            self._label, self._label_holds = Factor(label), not weakly
            self._label.time = "update" if weakly else t.in_words() if t else ""
        try:
            yield
        finally:
            self._label, self._label_holds = outer

    @contextmanager
    def aside(self, facts: SystemFacts) -> Iterator[tuple[dict[str, Variable], dict[str, float]]]:
        """Write for a part of the System. Its variables and notes are kept apart, and yielded."""
        whole = self.facts, self.variables, self.notes, self._constants
        self.facts, self.variables, self.notes = facts, {}, {}
        self._constants = self._constants | {"dof": str(facts.degrees_of_freedom)}
        try:
            yield self.variables, self.notes
            for name, variable in self.variables.items():
                self.variables[name] = self.finished(variable)
        finally:
            self.facts, self.variables, self.notes, self._constants = whole

    def finished(self, variable: Variable) -> Variable:
        """With the constants written into its shares."""
        energy, log_metric = map(self.normalise, (variable.energy, variable.log_metric))
        return replace(variable, energy=energy, log_metric=log_metric)

    def limit_timestep(self, time: float, substeps: int = 1) -> None:
        """Refuse a time step whose substeps are longer than this time constant (ps)."""
        self.time_limits.append((time, substeps))

    def limit_order(self, order: int) -> None:
        self.order = min(self.order, order)

    def kicked(self, group: int | None, t: Time) -> None:
        if self._bathed and t.symbol == "dt":
            self.last_kicks.append((group, t.factor))

    def declare(self, *variables: Variable) -> None:
        """Give the scheme these variables. Declaring one again, alike, does nothing."""
        for variable in variables:
            if self.variables.setdefault(variable.name, variable) != variable:
                raise ValueError(
                    f"Two parts of the scheme declare {variable.name!r} differently: "
                    f"{self.variables[variable.name]} and {variable}. Rename one, or share it."
                )

    def note(self, name: str, initial: float = 0.0) -> str:
        """A saved global that is no part of the phase space. Data that lacks it still loads."""
        self.notes[name] = initial
        return name

    def setting(self, name: str, value: float) -> str:
        """A constant that the user can change, and that loaded data does not replace."""
        return (
            SETTING + name if self.notes.setdefault(SETTING + name, value) == value else repr(value)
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
        for s in statements:
            bare = isinstance(s, Labelled) and not (s.label or isinstance(s, Loop))
            self._blocks[-1].append(replace(s, label=self._label) if bare else s)  # type: ignore

    def assign(self, target: str, expression: str) -> None:
        """Set a variable, ``x`` or ``v``. Constraints and virtual sites are kept in step."""
        statement = Assign(target, self.normalise(expression), target in self.per_dof)
        self.add(statement)
        if target == "x" and self.facts.constrained:
            raise ValueError(
                "A Flow that sets x would break this System's constraints. Move atoms with Drift."
            )
        if target == "x" and self.facts.has_sites:
            self.add(Builtin.PLACE_SITES)
        pushed = expressions.is_translation(statement.expression, "v")
        if target == "v" and (statement.reads & expressions.RANDOM or not pushed):
            self._bathed, self.last_kicks = True, []
        kick = target == "v" and not is_velocity_scaling(statement, self.per_dof)
        if kick and self.facts.constrained:
            self.add(Builtin.CONSTRAIN_VELOCITIES)

    def let(self, expression: str) -> str:
        """Evaluate a global expression here, and return the name of its value."""
        name = self.temporary()
        self.assign(name, expression)
        return name

    def noise(self, name: str) -> str:
        """Declare a variable that each time step fills with a fresh Gaussian number.

        A barostat takes its noise from there, so that OpenMM's seed and checkpoints cover it.
        """
        self.declare(Variable(name))
        self._draws.append(Assign(name, "gaussian", label="the barostat's noise"))
        return name

    def refresh(self, target: str, expression: str) -> None:
        """Assign to a declared variable, but only in a step before which Python may have acted."""
        with self.capture() as body:
            self.assign(target, expression)
        self.add(*self.loop(body, self.let(f"1 - {SKIP_OPENING}")))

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
        return (Loop(tuple(body), count, self.temporary(), label=self._label),)

    def step(self, body: list[Statement]) -> list[Statement]:
        """Make one time step of `body`, unless it is a stride and so has its own."""
        if any(map(spans_steps, body)):
            return body
        if self.inner:
            return [Step(tuple(body))]
        if self._updates[0] not in body:
            # Just before the drift, a CMMotionRemover is an exact constraint. At the start of the
            # step it would drain energy whenever restraints or frozen atoms push on the System.
            at = next((i for i, statement in enumerate(body) if "x" in statement.writes), 0)
            body = [*body[:at], *self._updates, *body[at:]]
        flatten = (
            [Assign("v", "axes*v", per_dof=True, label="unused axes")]
            if self.facts.dimensions < 3
            else []
        )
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
