"""Runs the parts of a program that involve the box, as Python functions."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from openmm_geomint.algebra.expressions import as_python, define
from openmm_geomint.algebra.host import StartOver
from openmm_geomint.algebra.statements import Assign, Block, Host, Loop, actions, inputs_of
from openmm_geomint.box.cell import Cell
from openmm_geomint.box.lattice import BLOWN_UP
from openmm_geomint.errors import SimulationError
from openmm_geomint.runtime.store import Store


class Routine:
    """A block, compiled once. Its scratch variables are stored only if they are in `lasting`."""

    def __init__(self, block: Block, store: Store, lasting: frozenset[str]) -> None:
        self._store = store
        written = {name for s in block for name in s.writes if name in store}
        outputs = sorted(name for name in written if name in lasting or name[0] != "_")
        names = outputs + sorted(name for name in inputs_of(block) - {*outputs} if name in store)
        self._slots, self._outputs = store.slots(names), len(outputs)
        objects: dict[str, Any] = {"__range": range, "__int": int, "__float": np.float64}
        objects |= {f"__action{id(action)}": action for action in actions(block)}
        lines = [
            f"[{', '.join(names)}] = __values",
            *_lines(block),
            f"return [{', '.join(outputs)}]",
        ]
        self._function = define("\n    ".join(["def f(__cell, dt, __values):", *lines]), objects)
        self.takes_kick = isinstance(block[0], Host) and block[0].action.takes_kick

    def read(self) -> list[float]:
        return self._store.read(self._slots)

    def run(self, cell: Cell, timestep: float, values: list[float]) -> StartOver | None:
        """`values` come from `read`. If the move is to start over, it has yet to be undone."""
        results = values
        if math.isfinite(sum(values)):
            try:
                with np.errstate(all="ignore"):
                    results = self._function(cell, timestep, np.array(values))
            except StartOver as changes:
                return changes
        if not math.isfinite(total := sum(results)):
            raise SimulationError(f"The barostat computed {total}. {BLOWN_UP}")
        cell.commit()
        self._store.write(self._slots, results)
        return None

    def undo(self, cell: Cell, values: list[float]) -> None:
        self._store.write(self._slots, values[: self._outputs])
        cell.undo()


def _lines(block: Block) -> Iterator[str]:
    for s in block:
        match s:
            case Assign(target, expression):
                yield f"{target} = __float({as_python(expression)})"
            case Host(action, inputs, outputs):
                arguments = ", ".join(["__cell", *map(as_python, inputs)])
                yield f"[{', '.join(outputs)}] = __action{id(action)}({arguments})"
            case Loop(body, count):
                yield f"for __turn in __range(__int({count})):"
                yield from (f"    {line}" for line in [*_lines(body), "pass"])
