"""The log: one CSV row for each report."""

import csv
import math
import os
from typing import Any, TextIO

import openmm

from openmm_geomint.box.lattice import BLOWN_UP
from openmm_geomint.errors import SimulationError, warn
from openmm_geomint.inputs.bodies import SCALINGS
from openmm_geomint.inputs.quantities import choice
from openmm_geomint.observables import columns
from openmm_geomint.observables.observer import Observer, Row
from openmm_geomint.reporters.reporter import Reporter, claim

_LONGEST_LINE = 1 << 16


class LogReporter(Reporter):
    """Writes the conserved energy and its parts, the temperatures, the box and the pressure.

    It works with any integrator, and writes the columns that apply to it. ``pandas.read_csv``
    reads the file, and ``analysis.read_log`` also mends what a crash or a restart left in it.

    Parameters
    ----------
    file
        A file name, or an open text file such as ``sys.stdout``.
    interval
        The number of time steps between reports.
    append
        Continue the file, which must have the same columns, or start it if there is none.
    pressure
        True for the pressure of a periodic System, "tensor" for its six components too, and False
        to save the energy evaluations that they take.
    scaling
        Whether the pressure is that of the "molecules" or of the "atoms".

    Examples
    --------
    >>> import io
    >>> from openmm import app
    >>> from openmm_geomint import NoseHooverChainIntegrator, models
    >>> model = models.harmonic_oscillator()
    >>> integrator = NoseHooverChainIntegrator(model.system, 120, 0.01, dimensions=1)
    >>> platform = openmm.Platform.getPlatformByName("Reference")
    >>> simulation = app.Simulation(model.topology, model.system, integrator, platform)
    >>> simulation.context.setPositions(model.positions)
    >>> simulation.reporters.append(LogReporter(log := io.StringIO(), 10))
    >>> simulation.step(30)
    >>> [line.split(",")[:2] for line in log.getvalue().splitlines()]
    [['"Step"', '"Time (ps)"'], ['10', '0.1'], ['20', '0.2'], ['30', '0.3']]
    """

    def __init__(
        self,
        file: str | os.PathLike[str] | TextIO,
        interval: int,
        *,
        append: bool = False,
        pressure: bool | str = True,
        scaling: str = "molecules",
    ) -> None:
        super().__init__(interval)
        choice("pressure", pressure, (True, False, "tensor"))
        choice("scaling", scaling, SCALINGS)
        if not (isinstance(file, str | os.PathLike) or hasattr(file, "write")):
            raise TypeError(f"file must be a file name or an open text file, but got {file!r}.")
        self._file = claim(file, append) if isinstance(file, str | os.PathLike) else file
        self._append, self._pressure, self._scaling = append, pressure, scaling
        self._observer: Observer | None = None
        self._header: list[str] = []

    def describeNextReport(self, simulation: Any) -> dict[str, Any]:
        if not self._header:
            # Before the first step, so that a log that cannot be continued costs no run.
            self._start(list(self._read(simulation.context)))
        return super().describeNextReport(simulation)

    def report(self, simulation: Any, state: openmm.State) -> None:
        row = self._read(simulation.context)
        if not self._header:
            self._start(list(row))
        if difference := _difference(self._header, list(row)):
            raise ValueError(f"The run no longer fits its log: {difference}. Start another log.")
        for name, value in row.items():
            if not math.isfinite(value):
                raise SimulationError(f"{name} is {value}. {BLOWN_UP}")
        cells = (
            f"{row[name]:{'.0f' if name == columns.STEP else '.12g'}}" for name in self._header
        )
        self._write(",".join(cells))

    def _read(self, context: openmm.Context) -> Row:
        if self._observer is None or self._observer.context is not context:
            self._observer = Observer(context)
        with self._observer.same_noise():
            row = self._observer.state()
            if self._pressure == "tensor":
                row |= self._observer.pressure_tensor(self._scaling)
            elif self._pressure and self._observer.facts.periodic:
                row |= self._observer.pressure(self._scaling)
            return row | self._observer.bath_state()

    def _start(self, header: list[str]) -> None:
        line = ",".join(f'"{name}"' for name in header)
        if isinstance(self._file, str):
            found = _resume(self._file, header, line) if self._append else []
        else:
            found = header if self._append else []
        if not found:
            self._write(line)
        self._header = found or header

    def _write(self, line: str) -> None:
        if isinstance(self._file, str):
            with open(self._file, "a", encoding="utf-8", newline="") as file:
                file.write(line + "\n")
        else:
            self._file.write(line + "\n")
            self._file.flush()


def _resume(path: str, wanted: list[str], header_line: str) -> list[str]:
    """Check the header, and remove a last line that was cut short. Return the file's columns."""
    with open(path, "r+b") as file:
        first = file.readline(_LONGEST_LINE)
        if header_line.encode().startswith(first):
            file.truncate(0)
            return []
        text = first.decode("utf-8-sig", errors="replace").replace("\0", "").splitlines()
        found = next(csv.reader(text), [])
        if difference := _difference(found, wanted):
            raise ValueError(
                f"Cannot append to {path}: {difference}. It is unchanged. Use the integrator and "
                "the reporter's options of the first run, or another file."
            )
        end = position = file.seek(0, os.SEEK_END)
        rest = b""
        while position and b"\n" not in rest:
            position = file.seek(max(0, position - _LONGEST_LINE))
            rest = file.read(end - position)
        if b"\n" not in rest:
            file.write(b"\n")
        elif cut := rest.rpartition(b"\n")[2]:
            shown = cut.rstrip(b"\0").decode(errors="replace")
            warn(f"The last line of {path} was cut short, and is removed: {shown!r}")
            file.truncate(end - len(cut))
    return found


def _difference(found: list[str], wanted: list[str]) -> str:
    if missing := [name for name in wanted if name not in found]:
        return f"its header has no comma-separated column {missing[0]!r}"
    if extra := [name for name in found if name not in wanted]:
        return f"its header has the column {extra[0]!r}, which this run does not give"
    return ""
