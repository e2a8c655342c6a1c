"""The log: one CSV row for each report."""

import math
import os
from typing import Any, TextIO

import openmm

from openmm_geomint.box.lattice import BLOWN_UP, matrix, nearest_basis
from openmm_geomint.box.reading import read_box
from openmm_geomint.box.shapes import ELEMENTS
from openmm_geomint.errors import SimulationError, warn
from openmm_geomint.forces.virial import RECALL, answering
from openmm_geomint.inputs.bodies import SCALINGS
from openmm_geomint.inputs.quantities import choice
from openmm_geomint.inputs.system import Array
from openmm_geomint.observables import columns
from openmm_geomint.observables.observer import Observer, Row
from openmm_geomint.reporters.backups import Cut, read_bytes, size_of
from openmm_geomint.reporters.log_file import LogFile
from openmm_geomint.reporters.reporter import Reporter, claim, whole_or_nothing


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
        Otherwise a file that exists is moved to a numbered backup.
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
        self._append = append
        self._pressure = pressure
        self._scaling = scaling
        self._observer: Observer | None = None
        self._header: list[str] = []
        self._last: Array | None = None
        """The last row's box, whose basis the next row keeps."""

    @property
    def path(self) -> str | None:
        """The full name of its file, or None if it was given an open file."""
        return self._file if isinstance(self._file, str) else None

    def _write(self, simulation: Any, state: openmm.State) -> None:
        row = self._read(simulation.context)
        if difference := _difference(self._header, list(row)):
            raise ValueError(f"The run no longer fits its log: {difference}. Start another log.")
        for name, value in row.items():
            if not math.isfinite(value):
                raise SimulationError(f"{name} is {value}. {BLOWN_UP}")
        cells = (
            f"{row[name]:{'.0f' if name == columns.STEP else '.12g'}}" for name in self._header
        )
        self._add(",".join(cells))
        self._remember(row)

    def _remember(self, row: Row) -> None:
        if row.keys() >= set(columns.CELL):
            self._last = matrix([row[name] for name in columns.CELL])

    def _read(self, context: openmm.Context) -> Row:
        if self._observer is None or self._observer.context is not context:
            self._observer = Observer(context)
        with self._observer.same_noise(), answering(context, RECALL):
            row = self._observer.state(self._scaling if self._pressure == "tensor" else None)
            if self._pressure not in (False, "tensor") and self._observer.facts.periodic:
                row |= self._observer.pressure(self._scaling)
            row |= self._observer.bath_state()
        if self._observer.shears() or columns.TILT["xy"] in self._header:
            box = nearest_basis(read_box(context), self._last)
            row |= {name: box[ELEMENTS[pair]] for pair, name in columns.TILT.items()}
        if (rate := self._observer.shear_rate()) or columns.SHEAR_RATE in self._header:
            row[columns.SHEAR_RATE] = rate
        return row

    def _start(self, simulation: Any) -> int | None:
        self._header = list(self._read(simulation.context))
        header = ",".join(f'"{name}"' for name in self._header)
        if not self._append:
            self._add(header)
            return None
        if not isinstance(self._file, str):
            return None
        if size_of(self._file) <= len(header):
            # A kill can leave a part of the header.
            written = read_bytes(self._file, 0, len(header)) if size_of(self._file) else b""
            if header.encode().startswith(written):
                self._add(header.encode()[len(written) :].decode())
                return None
        return self._continue(self._file, simulation.currentStep)

    def _continue(self, path: str, step: int) -> int | None:
        """Check the header, and remove a last line that was cut short."""
        log = LogFile(path)
        if difference := _difference(log.names, self._header):
            raise ValueError(
                f"Cannot append to {path}: {difference}. It is unchanged. Use the integrator "
                "and the reporter's options of the first run, or another file."
            )
        self._header = log.names
        last_line = next(log.lines_backwards(), None)
        if log.header.is_torn:
            self._add("")
        elif last_line and last_line.is_torn:
            backup = Cut(path, last_line.start).apply()
            warn(
                f"The last line of {path} was cut short, and is removed: {last_line.text!r:.200}. "
                f"It is kept as {backup}."
            )
        row = next(filter(None, map(log.row, log.lines_backwards())), None)
        if row is None:
            return None
        self._remember(row)
        last = int(row[columns.STEP])
        due = last + self._interval - last % self._interval
        if due < step:
            warn(
                f"The last row of {path} is of step {last}, and the run goes on from step "
                f"{step}, so rows are missing."
            )
        return due

    def _add(self, line: str) -> None:
        if isinstance(self._file, str):
            with whole_or_nothing(self._file), open(self._file, "ab") as file:
                file.write(f"{line}\n".encode())
        else:
            self._file.write(line + "\n")
            self._file.flush()


def _difference(found: list[str], wanted: list[str]) -> str:
    """A log goes on with or without the tilts and the newer columns, as it began."""
    wanted = [name for name in wanted if name in found or name not in columns.ADDED_LATER]
    # The shear rate comes and goes with the shear.
    found = [name for name in found if name != columns.SHEAR_RATE]
    wanted = [name for name in wanted if name != columns.SHEAR_RATE]
    if (tilts := set(columns.TILT.values())).issubset(found) or tilts.isdisjoint(found):
        found = [name for name in found if name not in tilts]
        wanted = [name for name in wanted if name not in tilts]
    if missing := [name for name in wanted if name not in found]:
        return f"its header has no comma-separated column {missing[0]!r}"
    if extra := [name for name in found if name not in wanted]:
        return f"its header has the column {extra[0]!r}, which this run does not give"
    return ""
