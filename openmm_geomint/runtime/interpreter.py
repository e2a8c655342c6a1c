"""Turns the parts of a program that involve the box into Python functions on floats."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from openmm_geomint.algebra.expressions import as_python, define
from openmm_geomint.algebra.host import StartOver
from openmm_geomint.algebra.statements import Assign, Block, Host, Loop, actions, inputs_of
from openmm_geomint.box.cell import AFTER, BEFORE, Cell
from openmm_geomint.box.lattice import BLOWN_UP
from openmm_geomint.errors import SimulationError
from openmm_geomint.runtime.store import Store


class Move:
    """A block, compiled once. Its scratch variables are stored only if they are `live`.

    It takes the velocities from the stage `start` of the kick between two time steps to the stage
    `end`. Its measurements of the virial share that kick equally, so none of it can be lost.
    """

    def __init__(self, block: Block, store: Store, live: frozenset[str]) -> None:
        self._store = store
        takes_kick = [isinstance(s, Host) and s.action.takes_kick for s in (block[0], block[-1])]
        self.start, self.end = BEFORE * takes_kick[0], AFTER * takes_kick[1]
        written = {name for s in block for name in s.writes if name in store}
        outputs = sorted(name for name in written if name in live or name[0] != "_")
        names = outputs + sorted(name for name in inputs_of(block) - {*outputs} if name in store)
        self._slots = store.slots(names)
        self._fresh = _fresh_measurements(block)
        lines = [*self._lines(block), f"return [{', '.join(outputs)}]"]
        source = "\n    ".join([f"def move(__cell, dt, {', '.join(names)}):", *lines])
        objects: dict[str, Any] = {f"__action{id(action)}": action for action in actions(block)}
        objects |= {"__range": range, "__int": int}
        self._quick = define(source, objects, on_floats=True)
        self._lenient = define(source, objects, on_floats=False)

    def make(self, cell: Cell, timestep: float) -> None:
        """The Context and the variables change together, or not at all."""
        values = self._store.read(self._slots)
        try:
            try:
                results = self._quick(cell, timestep, *values)
            except (ArithmeticError, ValueError, TypeError):
                # Python refuses infinities, which OpenMM's expressions allow along the way.
                cell.undo()
                with np.errstate(all="ignore"):
                    results = self._lenient(cell, timestep, *np.array(values))
            if not math.isfinite(sum(results)):
                raise FloatingPointError(results)
        except StartOver as request:
            cell.undo()
            self._store.update(request.applied_to(self._store))
            return self.make(cell, timestep)
        except BaseException as error:
            cell.undo()
            if isinstance(error, ArithmeticError | ValueError):
                raise SimulationError(f"The barostat computed no number. {BLOWN_UP}") from error
            raise
        cell.commit()
        self._store.write(self._slots, results)

    def _lines(self, block: Block) -> Iterator[str]:
        for at, s in enumerate(block):
            match s:
                case Assign(target, expression):
                    yield f"{target} = {as_python(expression)}"
                case Host(action, _, outputs) if action.stencil:
                    if at in self._fresh:
                        share = (self._fresh.index(at) + 1) / len(self._fresh)
                        stage = self.start + share * (self.end - self.start)
                        yield f"__measured = __action{id(action)}(__cell, {stage})"
                    yield f"[{', '.join(outputs)}] = __measured"
                case Host(action, inputs, outputs) if not action.takes_kick:
                    arguments = ", ".join(["__cell", *map(as_python, inputs)])
                    yield f"[{', '.join(outputs)}] = __action{id(action)}({arguments})"
                case Loop(body, count):
                    yield f"for __turn in __range(__int({count})):"
                    yield from (f"    {line}" for line in [*self._lines(body), "pass"])


def _fresh_measurements(block: Block) -> list[int]:
    """The places of the first measurement of the virial, and of the first after each strain."""
    places, valid = [], False
    for at, s in enumerate(block):
        if isinstance(s, Host) and s.action.stencil:
            places += [at] * (not valid)
            valid = True
        elif "box" in s.writes:
            valid = False
    return places
