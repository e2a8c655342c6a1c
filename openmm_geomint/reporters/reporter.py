"""What the reporters share."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import openmm

from openmm_geomint.inputs.quantities import count
from openmm_geomint.reporters.backups import set_aside, size_of
from openmm_geomint.signals import HeldSignals

# These lead to a regular file when a queue or a shell redirects them.
_STREAMS = ("/dev/stdout", "/dev/stderr")


class Reporter(ABC):
    """A reporter that makes up for the present step's report, if a kill or a full disk cost it."""

    _include: tuple[str, ...] = ()

    def __init__(self, interval: int) -> None:
        self._interval = count("interval", interval, most=2**31 - 1)
        self._started = False
        self._due: int | None = None

    def describeNextReport(self, simulation: Any) -> dict[str, Any]:
        step = simulation.currentStep
        if not self._started:
            # Before the first step, so that a file that cannot be continued costs no run.
            with HeldSignals():
                self._due = self._start(simulation)
                self._started = True
        if step == self._due:
            with HeldSignals():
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
    """Create the file now, so that a bad path fails before the run. Return its full path."""
    path = os.path.abspath(file)
    if not append and path not in _STREAMS:
        set_aside([path], f"{file} is begun anew, since its reporter has no append=True")
    with open(path, "ab"):
        return path


@contextmanager
def whole_or_nothing(path: str) -> Iterator[None]:
    """Take back what a failed write has added to a file."""
    size = size_of(path)
    try:
        yield
    except BaseException:
        if os.path.isfile(path):
            os.truncate(path, size)
        raise
