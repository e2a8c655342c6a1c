"""Turns the parts of a program that involve the box into Python functions on floats."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from openmm_geomint.algebra.expressions import as_python, define
from openmm_geomint.algebra.host import StartOver
from openmm_geomint.algebra.statements import (
    Assign,
    Block,
    Host,
    Loop,
    Statement,
    actions,
    inputs_of,
)
from openmm_geomint.box.cell import AFTER, BEFORE, ON_STEP, Cell
from openmm_geomint.box.lattice import BLOWN_UP
from openmm_geomint.errors import SimulationError
from openmm_geomint.runtime.store import Store


class Move:
    """One move of the box: a block of statements, compiled into a Python function.

    It takes the velocities from the stage `start` of the kick between two time steps to the stage
    `end`. Its measurements of the virial share that kick equally, so none of it can be lost.
    Its scratch variables are stored only if they are `live`.
    """

    def __init__(self, block: Block, store: Store, live: frozenset[str]) -> None:
        self._store = store
        self.start = BEFORE if _takes_kick(block[0]) else ON_STEP
        self.end = AFTER if _takes_kick(block[-1]) else ON_STEP
        self._fresh = _fresh_measurements(block)

        written = {name for s in block for name in s.writes if name in store}
        outputs = sorted(name for name in written if name in live or not name.startswith("_"))
        only_read = sorted(name for name in inputs_of(block) - set(outputs) if name in store)
        names = outputs + only_read
        self._slots = store.slots(names)

        header = f"def move(__cell, dt, {', '.join(names)}):"
        source = "\n    ".join([header, *self._lines(block), f"return [{', '.join(outputs)}]"])
        objects: dict[str, Any] = {f"__action{id(action)}": action for action in actions(block)}
        objects |= {"__range": range, "__int": int}
        self._quick = define(source, objects, on_floats=True)
        self._lenient = define(source, objects, on_floats=False)

    def make(self, cell: Cell, timestep: float) -> None:
        """Change the Context and the variables together, or not at all."""
        try:
            results = self._compute(cell, timestep)
        except StartOver as request:
            cell.undo()
            self._store.update(request.applied_to(self._store))
            return self.make(cell, timestep)
        except (ArithmeticError, ValueError) as error:
            cell.undo()
            raise SimulationError(f"The barostat computed no number. {BLOWN_UP}") from error
        except BaseException:
            cell.undo()
            raise
        cell.commit()
        self._store.write(self._slots, results)

    def _compute(self, cell: Cell, timestep: float) -> list[float]:
        values = self._store.read(self._slots)
        try:
            results: list[float] = self._quick(cell, timestep, *values)
        except (ArithmeticError, ValueError, TypeError):
            # Python refuses infinities, which OpenMM's expressions allow along the way.
            cell.undo()
            with np.errstate(all="ignore"):
                results = self._lenient(cell, timestep, *np.array(values))
        if not math.isfinite(sum(results)):
            raise FloatingPointError(results)
        return results

    def _lines(self, block: Block) -> Iterator[str]:
        for at, s in enumerate(block):
            match s:
                case Assign(target, expression):
                    yield f"{target} = {as_python(expression)}"
                case Host(action, _, outputs) if action.stencil:
                    if at in self._fresh:
                        yield f"__measured = __action{id(action)}(__cell, {self._stage_after(at)})"
                    yield f"[{', '.join(outputs)}] = __measured"
                case Host(action, inputs, outputs) if not action.takes_kick:
                    arguments = ", ".join(["__cell", *map(as_python, inputs)])
                    yield f"[{', '.join(outputs)}] = __action{id(action)}({arguments})"
                case Loop(body, count):
                    yield f"for __turn in __range(__int({count})):"
                    yield from (f"    {line}" for line in [*self._lines(body), "pass"])

    def _stage_after(self, at: int) -> float:
        """The stage of the kick that the measurement at this place takes the velocities to."""
        share = (self._fresh.index(at) + 1) / len(self._fresh)
        return self.start + share * (self.end - self.start)


def _takes_kick(statement: Statement) -> bool:
    return isinstance(statement, Host) and statement.action.takes_kick


def _fresh_measurements(block: Block) -> list[int]:
    """The places of the first measurement of the virial, and of the first after each strain."""
    places = []
    is_known = False
    for at, s in enumerate(block):
        if isinstance(s, Host) and s.action.stencil:
            if not is_known:
                places.append(at)
            is_known = True
        elif "box" in s.writes:
            is_known = False
    return places
