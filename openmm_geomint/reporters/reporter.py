"""What the reporters share."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import openmm

from openmm_geomint.inputs.quantities import count


class Reporter(ABC):
    """If a kill or a full disk cost the report of the present step, that is made up for."""

    _include: tuple[str, ...] = ()

    def __init__(self, interval: int) -> None:
        self._interval = count("interval", interval, most=2**31 - 1)
        self._started = False
        self._due: int | None = None

    def describeNextReport(self, simulation: Any) -> dict[str, Any]:
        step = simulation.currentStep
        if not self._started:
            # Before the first step, so that a file that cannot be continued costs no run.
            self._due, self._started = self._start(simulation), True
        if step == self._due:
            self.report(simulation, simulation.context.getState(velocities=True))
        steps = self._interval - step % self._interval
        self._due = step + steps
        return {"steps": steps, "periodic": None, "include": list(self._include)}

    def report(self, simulation: Any, state: openmm.State) -> None:
        if not self._started:
            self._start(simulation)
        self._started = True
        self._write(simulation, state)
        self._due = None

    @abstractmethod
    def _start(self, simulation: Any) -> int | None:
        """Begin or check the file. Return the step of the report that follows its last, if any."""

    @abstractmethod
    def _write(self, simulation: Any, state: openmm.State) -> None: ...


def claim(file: str | os.PathLike[str], append: bool) -> str:
    """Create or empty the file now, so that a bad path fails before the run."""
    path = os.path.abspath(file)
    with open(path, "ab" if append else "wb"):
        return path


@contextmanager
def whole_or_nothing(path: str) -> Iterator[None]:
    """Take back what a failed write has added to a file."""
    size = os.path.getsize(path) if os.path.exists(path) else 0
    try:
        yield
    except BaseException:
        if os.path.isfile(path):
            os.truncate(path, size)
        raise
