"""Runs the parts of a program that involve the box."""

import math
from typing import Any

import numpy as np

from openmm_geomint.algebra.expressions import evaluate
from openmm_geomint.algebra.statements import Assign, Block, Host, Loop
from openmm_geomint.box.frame import Frame
from openmm_geomint.box.lattice import BLOWN_UP
from openmm_geomint.errors import SimulationError
from openmm_geomint.integrators.store import Store


class Interpreter(dict[str, Any]):
    """The values of one run, read from the store when first needed."""

    def __init__(self, store: Store, frame: Frame, timestep: float) -> None:
        super().__init__(dt=np.float64(timestep))
        self._store = store
        self._frame = frame
        self._written: set[str] = set()
        self._replaced: dict[str, float] = {}

    def __missing__(self, name: str) -> np.float64:
        value = self[name] = np.float64(self._store[name])
        return value

    def run(self, block: Block) -> None:
        with np.errstate(all="ignore"):
            self._execute(block)
        self._frame.commit()
        self._replaced = {name: self._store[name] for name in self._written}
        for name in self._written:
            self._store[name] = self[name]

    def undo(self) -> None:
        self._frame.undo()
        for name, value in self._replaced.items():
            self._store[name] = value

    def _execute(self, block: Block) -> None:
        for s in block:
            match s:
                case Assign(target, expression):
                    self._set(target, evaluate(expression, self))
                case Host(action, inputs, outputs):
                    results = action(self._frame, *(evaluate(text, self) for text in inputs))
                    for name, value in zip(outputs, results, strict=True):
                        self._set(name, value)
                case Loop(body, count):
                    for _ in range(count if isinstance(count, int) else int(self[count])):
                        self._execute(body)

    def _set(self, name: str, value: float) -> None:
        if not math.isfinite(value):
            raise SimulationError(f"The barostat computed {value}. {BLOWN_UP}")
        self[name] = np.float64(value)
        self._written.add(name)
