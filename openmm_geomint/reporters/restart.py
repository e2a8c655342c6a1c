"""A checkpoint that knows where each of the run's files ended."""

import os
import weakref
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import openmm

from openmm_geomint.errors import SimulationError, warn
from openmm_geomint.inputs.quantities import count
from openmm_geomint.reporters import stock
from openmm_geomint.reporters.archive import Archive, DamagedError, read_archive, write_archive
from openmm_geomint.reporters.backups import Cut, back_up, read_bytes, set_aside, size_of
from openmm_geomint.reporters.log import LogReporter
from openmm_geomint.reporters.marks import Mark, flush_open_files, mark_of
from openmm_geomint.reporters.rewinding import proven_cut
from openmm_geomint.reporters.rounds import Rounds
from openmm_geomint.reporters.snapshot import Snapshot
from openmm_geomint.reporters.velocities import VelocityReporter
from openmm_geomint.signals import HeldSignals

FORMAT = 1
_KIND = "openmm_geomint restart"
_OURS = (LogReporter, VelocityReporter)
_PLAIN_CHECKPOINT = b"OpenMM Binary Checkpoint"
# These formats are rewritten as they grow, so a part from their start is no valid file.
_UNCUTTABLE = (".h5", ".hdf5", ".nc", ".ncdf", ".netcdf", ".gz", ".bz2", ".xz", ".zip", ".npz")


class Restart:
    """A reporter that saves a checkpoint, together with the length and a digest of each file.

    Call `resume` before you make the other reporters, and pass its result to them as ``append``.
    However the last job ended, each file then gets every frame exactly once. It may stand anywhere
    in the list of reporters, and the job may go on with another GPU, platform or OpenMM.

    Parameters
    ----------
    checkpoint
        The name of its file, which is replaced atomically.
    interval
        The number of time steps between checkpoints.
    files
        The run's output: DCD and XTC files, logs, and any other file that only grows at its end.

    Examples
    --------
    >>> import tempfile
    >>> from openmm import app
    >>> from openmm_geomint import NoseHooverChainIntegrator, models
    >>> model = models.harmonic_oscillator()
    >>> def job(folder, last_step):
    ...     integrator = NoseHooverChainIntegrator(model.system, 120, 0.01, dimensions=1)
    ...     platform = openmm.Platform.getPlatformByName("Reference")
    ...     simulation = app.Simulation(model.topology, model.system, integrator, platform)
    ...     log = Path(folder, "run.csv")
    ...     restart = Restart(Path(folder, "run.restart"), 20, files=[log])
    ...     resumed = restart.resume(simulation)
    ...     if not resumed:
    ...         simulation.context.setPositions(model.positions)
    ...     simulation.reporters += [restart, LogReporter(log, 10, append=resumed)]
    ...     simulation.step(last_step - simulation.currentStep)
    ...     return [line.split(",")[0] for line in log.read_text().splitlines()]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     print(job(folder, 30), job(folder, 40))
    ['"Step"', '10', '20', '30'] ['"Step"', '10', '20', '30', '40']
    """

    def __init__(
        self,
        checkpoint: str | os.PathLike[str],
        interval: int,
        files: Iterable[str | os.PathLike[str]] = (),
    ) -> None:
        self._path = _full_path("checkpoint", checkpoint)
        self._interval = count("interval", interval, most=2**62)
        if isinstance(files, str | os.PathLike):
            files = [files]
        self._files = list(dict.fromkeys(_full_path("Each of files", file) for file in files))
        for path in self._files:
            if os.path.realpath(path) == os.path.realpath(self._path):
                raise ValueError(f"{path} is the checkpoint, so leave it out of files.")
            if path.lower().endswith(_UNCUTTABLE):
                raise ValueError(
                    f"{path} cannot be cut back, since its format does not simply grow at its "
                    "end. Write DCD, XTC or plain text, or give each job a file of its own and "
                    "leave that out of files."
                )
        # A folder that is missing or closed to us should fail now, and not at the first checkpoint.
        self._scratch().touch()
        self._scratch().unlink()
        self._owns_checkpoint = False
        """Whether the file there is of this run, so that it may be replaced."""
        self._unlisted: dict[str, Mark] = {}
        """The marks of files that the checkpoint knows, but that are not among `files`."""
        self._prepared: weakref.WeakSet[Any] = weakref.WeakSet()

    def resume(self, simulation: Any) -> bool:
        """Load the checkpoint, cut the files back to it, and return whether there was one.

        What is cut goes to numbered backups. With no checkpoint, so do any files that exist. If a
        file is not as it was at the checkpoint, it is a ValueError, and no file is changed.
        """
        _require_simulation("resume", simulation)
        for path in map(stock.file_of, simulation.reporters):
            if path in self._files:
                raise ValueError(
                    f"Call resume before you make the reporter of {path}, which would not notice "
                    "that its file is cut. To go back within one job, clear simulation.reporters "
                    "first, and make them anew afterwards."
                )
        found = os.path.exists(self._path)
        with HeldSignals():
            if not found:
                set_aside(self._files, f"There is no {self._path}, so the run starts anew")
            elif read_bytes(self._path, 0, len(_PLAIN_CHECKPOINT)) == _PLAIN_CHECKPOINT:
                self._resume_plain(simulation)
            else:
                self._resume(simulation)
            Rounds.of(simulation).forget()
        # DCDReporter appends only to a file that exists.
        for path in self._files:
            if not os.path.exists(path):
                Path(path).touch()
        return found

    def save(self, simulation: Any) -> None:
        """Save a checkpoint now, after any reports that the present step still owes.

        A signal handler may call this, as long as this reporter is among the Simulation's.
        """
        _require_simulation("save", simulation)
        with HeldSignals():
            self._prepare(simulation)
            Rounds.of(simulation).complete()
            snapshot = Snapshot.of(simulation.context)
            # These reporters flush each frame.
            written = set(filter(None, map(_file_of, simulation.reporters)))
            flush_open_files(set(self._files) - written)
            self._write(snapshot, {path: mark_of(path) for path in written.union(self._files)})

    def describeNextReport(self, simulation: Any) -> dict[str, Any]:
        self._prepare(simulation)
        others = [each for each in simulation.reporters if not isinstance(each, Restart)]
        Rounds.of(simulation).expect(others)
        steps = self._interval - simulation.currentStep % self._interval
        return {"steps": steps, "periodic": None, "include": []}

    def report(self, simulation: Any, state: openmm.State) -> None:
        self.save(simulation)

    def _resume(self, simulation: Any) -> None:
        snapshot, marks = self._read()
        cuts: list[Cut] = []
        for path in self._files:
            if path not in marks:
                continue
            if mismatch := marks[path].mismatch(path):
                raise ValueError(
                    f"{path} is not as it was when {self._path} was saved: {mismatch}. No file is "
                    "changed. Put back the original, or go on under another name."
                )
            cuts.append(marks[path].cut(path))
        snapshot.load_into(simulation.context)
        new = [path for path in self._files if path not in marks]
        cuts += [proven_cut(path, simulation.context) for path in new]
        for cut in cuts:
            cut.apply()
        self._owns_checkpoint = True
        self._unlisted = {path: marks[path] for path in marks if path not in self._files}
        if new:
            # This job may be killed before its first checkpoint, and leave frames in them.
            self._write(snapshot, marks | {path: mark_of(path) for path in new})

    def _resume_plain(self, simulation: Any) -> None:
        """Take over a run that has saved with ``saveCheckpoint`` so far."""
        simulation.context.loadCheckpoint(Path(self._path).read_bytes())
        cuts = [proven_cut(path, simulation.context) for path in self._files]
        for cut in cuts:
            cut.apply()
        marks = {path: mark_of(path) for path in self._files}
        self._write(Snapshot.of(simulation.context), marks)

    def _prepare(self, simulation: Any) -> None:
        """Make it safe for each new reporter to append."""
        for reporter in simulation.reporters:
            if not isinstance(reporter, Hashable) or reporter in self._prepared:
                continue
            if not (path := _file_of(reporter)):
                continue
            is_stock = not isinstance(reporter, _OURS)
            # A file that the script forgot to list would get some frames twice. One of ours that
            # was empty may just have got its header.
            mark = self._unlisted.pop(path, None)
            if mark and (mark.length or is_stock) and not mark.mismatch(path):
                mark.cut(path).apply()
            if is_stock and not size_of(path):
                stock.begin_with_header(reporter)
            self._prepared.add(reporter)

    def _read(self) -> tuple[Snapshot, dict[str, Mark]]:
        try:
            archive = read_archive(Path(self._path), _KIND, [FORMAT])
        except DamagedError as error:
            raise SimulationError(
                f"{self._path} is damaged, or is not a checkpoint of Restart ({error}). No file is "
                "changed. Copy it again, as a binary file, or give the checkpoint another name."
            ) from None
        folder = os.path.dirname(self._path)
        marks = {
            os.path.normpath(os.path.join(folder, name)): Mark(**fields)
            for name, fields in archive.header["files"].items()
        }
        return archive.snapshot, marks

    def _write(self, snapshot: Snapshot, marks: dict[str, Mark]) -> None:
        files = {self._stored_name(path): marks[path]._asdict() for path in sorted(marks)}
        archive = Archive({"kind": _KIND, "format": FORMAT, "files": files}, snapshot, {})
        if not self._owns_checkpoint:
            if backup := back_up(self._path):
                warn(f"{self._path} was not saved by this Restart. It is kept as {backup}.")
            self._owns_checkpoint = True
        write_archive(Path(os.path.realpath(self._path)), archive, self._scratch())

    def _stored_name(self, path: str) -> str:
        """Relative to the checkpoint, so that a run's folder can be moved or copied."""
        try:
            return Path(os.path.relpath(path, os.path.dirname(self._path))).as_posix()
        except ValueError:
            return path  # It is on another of Windows' drives.

    def _scratch(self) -> Path:
        return Path(os.path.realpath(self._path) + ".partial")


def _file_of(reporter: Any) -> str | None:
    if isinstance(reporter, _OURS):
        return reporter.path
    return stock.file_of(reporter)


def _full_path(what: str, file: object) -> str:
    if not isinstance(file, str | os.PathLike):
        raise TypeError(f"{what} must be a file name, but got {file!r:.80}.")
    if os.path.isdir(file):
        raise ValueError(f"{what} must be a file name, but {file} is a folder.")
    return str(os.path.abspath(file))


def _require_simulation(method: str, simulation: Any) -> None:
    if not hasattr(simulation, "currentStep"):
        raise TypeError(f"{method} takes a Simulation, but got {simulation!r:.80}.")
