"""Cuts a run's files back to a plain checkpoint, where the files themselves prove the place."""

import math
import os
from collections.abc import Sequence
from typing import Any

import openmm

from openmm_geomint.box.reading import read_box, read_positions, read_velocities
from openmm_geomint.errors import warn
from openmm_geomint.observables import columns
from openmm_geomint.observables.observer import Observer, Row
from openmm_geomint.reporters.backups import Cut, set_aside, size_of
from openmm_geomint.reporters.log_file import LogFile
from openmm_geomint.reporters.trajectory_file import DcdFile, TrajectoryFile, XtcFile

_TRAJECTORIES = {".dcd": DcdFile, ".xtc": XtcFile}
_ROUNDING = 1e-5
USE_RESTART = (
    "No file is changed. Go on in a new file, and save with reporters.Restart, which records "
    "where each file ends."
)


def rewind(
    simulation: Any, *files: str | os.PathLike[str], atomSubset: Sequence[int] | None = None
) -> list[bool]:
    """Cut files back to the step that was just loaded, so that appending gives each frame once.

    This is for runs that save with ``saveCheckpoint``; `Restart` needs no proof from the files.
    Call it before you make the reporters. A log is cut by its steps, and a trajectory after the
    frame that holds the Context's atoms, so the checkpoint must fall on a frame. If any file does
    not prove its place, it is a ValueError, and no file is changed. At step 0 the files start
    anew. All that is removed goes to numbered backups.

    It returns, for each file, whether any frames or rows are left: pass that to its reporter as
    ``append``.

    Parameters
    ----------
    simulation
        The Simulation, after ``loadCheckpoint`` or ``loadState``.
    files
        Those of LogReporter, VelocityReporter, DCDReporter, XTCReporter, and StateDataReporter
        with a step column. One that does not exist is passed over.
    atomSubset
        That of a trajectory which holds only some atoms, unless those are the System's first.
    """
    if not hasattr(simulation, "currentStep"):
        raise TypeError(f"rewind takes a Simulation and then files, but got {simulation!r:.80}.")
    paths = [os.fspath(file) for file in files]
    cuts = [proven_cut(path, simulation.context, atomSubset) for path in paths]
    if simulation.currentStep == 0:
        set_aside(paths, "The run is at step 0, as if no checkpoint was found, so it starts anew")
    for cut in cuts:
        cut.apply()
    return [cut.length > 0 for cut in cuts]


def proven_cut(path: str, context: openmm.Context, subset: Sequence[int] | None = None) -> Cut:
    """The cut that takes a file back to the Context's step. A ValueError if it shows none."""
    if not size_of(path):
        return Cut(path, 0)
    suffix = os.path.splitext(path)[1].lower()
    if suffix in _TRAJECTORIES:
        return _cut_of_trajectory(_TRAJECTORIES[suffix](path), context, subset)
    return _cut_of_log(path, context)


def _cut_of_trajectory(
    file: TrajectoryFile, context: openmm.Context, subset: Sequence[int] | None
) -> Cut:
    """The steps in these files are no help: OpenMM counts them from the file's first frame."""
    step = context.getStepCount()
    if step == 0 or not len(file):
        return file.keep(0)
    system = context.getSystem()
    if file.atoms > system.getNumParticles():
        reason = f"it has {file.atoms} atoms, and the System {system.getNumParticles()}"
        raise _other_run(file.path, reason)
    selections = [list(range(file.atoms))]
    if subset is not None and len(subset) == file.atoms:
        if not all(0 <= atom < system.getNumParticles() for atom in subset):
            raise ValueError(f"atomSubset takes indices below {system.getNumParticles()}.")
        selections.append(list(subset))
    box = read_box(context) if system.usesPeriodicBoundaryConditions() else None
    positions = read_positions(context)
    wanted = [(positions[atoms], box) for atoms in selections]
    if isinstance(file, DcdFile) and file.atoms == len(positions):
        wanted.append((read_velocities(context), None))
    index = file.find(*wanted)
    if index is None:
        raise ValueError(
            f"No single frame of {file.path} holds the atoms of step {step}, so it does not show "
            "where to cut. The checkpoint lies between its frames or beyond them, it is of "
            f"another run, or it needs its atomSubset. {USE_RESTART}"
        )
    return file.keep(index + 1)


def _cut_of_log(path: str, context: openmm.Context) -> Cut:
    log = LogFile(path)
    if _is_torn_header(log):
        return Cut(path, 0)
    if log.header.is_torn or columns.STEP not in log.names:
        raise ValueError(
            f"{path} is no .dcd or .xtc file, and not a log with a step column as a reporter "
            f"wrote it, in UTF-8 and with its header first. {USE_RESTART}"
        )
    if context.getStepCount() == 0:
        return Cut(path, 0)
    observer = Observer(context)
    with observer.same_noise():
        now = observer.state()
    if not log.is_openmms and (lacking := [name for name in now if name not in log.names]):
        raise _other_run(path, f"it has no column {lacking[0]!r}")

    following: Row | None = None
    for line in log.lines_backwards():
        if line.is_torn and "\r" not in line.text:
            continue
        if not line.text.strip(", \t"):
            continue
        if not (row := log.row(line)):
            raise ValueError(
                f"{path} is not as a reporter wrote it: {line.text[:60]!r} is no row. {USE_RESTART}"
            )
        if clash := _clash(row, now):
            raise _other_run(path, f"its {clash!r} at step {row[columns.STEP]:.0f} does not fit")
        if row[columns.STEP] <= now[columns.STEP]:
            if following is None:
                _warn_of_missing_rows(path, log, context.getStepCount())
            return Cut(path, line.end)
        if following and row[columns.STEP] >= following[columns.STEP] and columns.TIME not in row:
            raise ValueError(
                f"The steps of {path} go back after step {row[columns.STEP]:.0f}, and it has no "
                f"times to show which rows follow the checkpoint. {USE_RESTART}"
            )
        following = row
    return Cut(path, 0)


def _is_torn_header(log: LogFile) -> bool:
    """Whether the file ends within the quoted names with which a reporter begins it."""
    text = log.header.text.removeprefix("#")
    begins_as_a_header = text == "" or text.startswith('"')
    return log.header.is_torn and begins_as_a_header and "\r" not in text


def _clash(row: Row, now: Row) -> str | None:
    """A column which shows that the row is not of the run that has reached `now`."""

    def differs(name: str) -> bool:
        if name not in row or name not in now:
            return False
        return not math.isclose(row[name], now[name], rel_tol=_ROUNDING, abs_tol=1e-8)

    if differs(columns.DEGREES_OF_FREEDOM):
        return columns.DEGREES_OF_FREEDOM
    steps_ahead = row[columns.STEP] - now[columns.STEP]
    if steps_ahead:
        if columns.TIME in row and steps_ahead * (row[columns.TIME] - now[columns.TIME]) <= 0:
            return columns.TIME
        return None
    for name in (columns.TIME, columns.VOLUME):
        if differs(name):
            return name
    # One energy may differ: a script can change a parameter, or draw velocities, after its load.
    if differs(columns.POTENTIAL) and differs(columns.KINETIC):
        return "energy"
    return None


def _warn_of_missing_rows(path: str, log: LogFile, step: int) -> None:
    steps = (int(row[columns.STEP]) for row in map(log.row, log.lines_backwards()) if row)
    last = next(steps)
    interval = last - next(steps, last)
    # A LogReporter makes up for the row of the present step.
    last_lost = step if log.is_openmms else step - 1
    if interval > 0 and last + interval <= last_lost:
        warn(
            f"The last row of {path} is of step {last}, so rows are missing up to step {step}. "
            "Save each checkpoint after the reports of its step, as reporters.Restart does."
        )


def _other_run(path: str, reason: str) -> ValueError:
    return ValueError(
        f"{path} is of another run than the checkpoint: {reason}. No file is changed. Load that "
        "run's checkpoint, or go on in a new file. reporters.Restart keeps the two together."
    )
