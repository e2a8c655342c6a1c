"""Cuts a run's files back to the step of a checkpoint."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from openmm_geomint.box.reading import read_box, read_positions, read_timestep, read_velocities
from openmm_geomint.errors import warn
from openmm_geomint.inputs.quantities import count
from openmm_geomint.inputs.system import Array
from openmm_geomint.observables import columns
from openmm_geomint.observables.observer import Observer, Row
from openmm_geomint.reporters.files import DcdFile, LogFile, Trajectory, XtcFile

_TRAJECTORIES = {".dcd": DcdFile, ".xtc": XtcFile}
# With fewer atoms, the distances between frames scatter too much to tell runs apart.
_FEWEST_ATOMS = 30


class _Plan(NamedTuple):
    cut: Callable[[], None] = lambda: None
    has_data: bool = False
    missing: int = 0


def rewind(
    simulation: Any,
    *files: str | os.PathLike[str],
    first_step: int | None = None,
    atomSubset: Sequence[int] | None = None,
) -> list[bool]:
    """Cut files back to the step that was just loaded, so that appending gives each frame once.

    Call it before you make the reporters. A torn last frame is removed, and missing frames get a
    warning. If any file is of another run, it is a ValueError, and no file is changed. If a kill
    interrupts it, call it again. It returns, for each file, whether any frames or rows are left:
    pass that to its reporter as ``append``.

    Parameters
    ----------
    simulation
        The Simulation, after ``loadCheckpoint`` or ``loadState``.
    files
        Those of LogReporter, VelocityReporter, DCDReporter, XTCReporter, and StateDataReporter
        with a step column. One that does not exist is passed over.
    first_step
        The step at which the files were begun, which OpenMM's trajectories do not record. It is
        needed only if it is not 0, the checkpoint lies between frames, and no log is given.
    atomSubset
        That of a trajectory which holds only some atoms, unless those are the System's first.
    """
    if not hasattr(simulation, "currentStep"):
        raise TypeError(f"rewind takes a Simulation and then files, but got {simulation!r:.80}.")
    paths = [os.fspath(file) for file in files]
    found = [path for path in paths if os.path.exists(path)]
    kinds = {path: _TRAJECTORIES.get(os.path.splitext(path)[1].lower()) for path in found}
    plans, starts = {}, []
    for path in (path for path, kind in kinds.items() if not kind):
        plans[path], start = _plan_log(path, simulation.context)
        starts += start
    if first_step is not None:
        starts = [count("first_step", first_step, least=0, most=2**62)]
    for path, kind in kinds.items():
        if kind:
            plans[path] = _plan_trajectory(kind(path), simulation.context, starts, atomSubset)
    for path, plan in plans.items():
        plan.cut()
        if plan.missing:
            warn(
                f"{plan.missing} frames or rows are missing from the end of {path}, up to step "
                f"{simulation.currentStep}. Save each checkpoint after the reports of its step."
            )
    return [plans.get(path, _Plan()).has_data for path in paths]


def _other_run(path: str, reason: str) -> ValueError:
    return ValueError(
        f"{path} is of another run than the checkpoint: {reason}. No file is changed."
    )


def _plan_log(path: str, context: Any) -> tuple[_Plan, list[int]]:
    """Also the step at which the log was begun, if its rows tell."""
    log, observer, step = LogFile(path), Observer(context), context.getStepCount()
    if not log.first_row and (
        b'"Step",'.startswith(log.first_line.lstrip(b"#")[:7]) or columns.STEP in log.header
    ):
        log.check_rows_after(0)
        return _Plan(functools.partial(os.truncate, path, 0)), []
    if not log.first_row:
        raise ValueError(f"{path} is no .dcd or .xtc file, and no log with a step column.")
    with observer.same_noise():
        now = observer.state()
    # The rows around the checkpoint: any that follows it, and then the last two that stay.
    later: list[Row] = []
    kept: list[Row] = []
    end = 0
    for place, row in log.rows_backwards():
        if not kept and row[columns.STEP] > step:
            later = [*later[-1:], row]
            continue
        end = end if kept else place
        if len(kept := [*kept, row]) == 2:
            break

    def differs(row: dict[str, float], name: str) -> bool:
        return name in row and name in now and not np.isclose(row[name], now[name], 1e-5)

    for row in later[-1:] + kept[:1]:
        ahead = row[columns.STEP] - step
        clashes = [columns.DEGREES_OF_FREEDOM, *(columns.TIME, columns.VOLUME) * (not ahead)]
        clashes = [name for name in clashes if differs(row, name)]
        if not ahead and differs(row, columns.POTENTIAL) and differs(row, columns.KINETIC):
            clashes.append("energy")
        if ahead * (row.get(columns.TIME, now[columns.TIME]) - now[columns.TIME]) < 0:
            clashes.append(columns.TIME)
        if log.first_line[:1] != b"#":
            clashes += [name for name in now if name not in log.header]
        if clashes:
            raise _other_run(path, f"its {clashes[0]!r} near step {step} does not fit")
    log.check_rows_after(end)
    steps = [int(row[columns.STEP]) for row in (*later, *kept)]
    interval = steps[-2] - steps[-1] if len(steps) > 1 else 0
    # A LogReporter makes up for the row of the present step.
    last = step - (log.first_line[:1] != b"#")
    missing = (last - steps[0]) // interval if interval > 0 and not later else 0

    def cut() -> None:
        log.mend()
        os.truncate(path, end)

    start = [int(log.first_row[columns.STEP]) - interval] * (interval > 0)
    return _Plan(cut, bool(kept), max(0, missing)), start


def _plan_trajectory(
    file: Trajectory, context: Any, starts: list[int], subset: Sequence[int] | None
) -> _Plan:
    step, interval, begun = context.getStepCount(), file.interval, file.first_step - file.interval
    if not len(file):
        missing = step // interval - begun // interval if interval and not starts else 0
        return _Plan(functools.partial(file.cut, 0), False, max(0, missing))
    if interval == 1 and step > 2**31:
        # Past that step, OpenMM counts in frames.
        interval = round(file.timestep / read_timestep(context.getIntegrator()))
        begun *= interval
    frames = _Frames(file, context, subset)
    on_frame = step % interval == 0
    starts = [begun] if frames.of_velocities else [*starts, begun]
    counts = [step // interval - start // interval for start in starts]
    if on_frame:
        # The headers' steps are wrong if the file was begun late, so look for the frame itself.
        for n in (*counts, *range(len(file), 0, -1)):
            if 0 < n <= len(file) and frames.is_present(n - 1):
                return _Plan(functools.partial(file.cut, n), True)
    for n in counts:
        if n >= 0 and not (on_frame and 0 < n <= len(file)) and frames.lie_around(n):
            kept = min(n, len(file))
            return _Plan(functools.partial(file.cut, kept), kept > 0, n - kept)
    raise _other_run(
        file.path,
        f"its frames do not lead up to the atoms of step {step}. If it was begun after step 0, or "
        "holds only some atoms, pass first_step or atomSubset",
    )


class _Frames:
    """Compares a file's frames with the Context, in whatever periodic image their atoms are."""

    def __init__(self, file: Trajectory, context: Any, subset: Sequence[int] | None) -> None:
        x, v = read_positions(context), read_velocities(context)
        if file.atoms > len(x):
            raise _other_run(file.path, f"it has {file.atoms} atoms, and the System {len(x)}")
        atoms = np.arange(file.atoms)
        if subset is not None and len(subset) == file.atoms < len(x):
            atoms = np.array(subset)
        self._file, self._x, self._v, self._box = file, x[atoms], v[atoms], read_box(context)
        self._whole, last = file.atoms == len(x), file[len(file) - 1][0]
        self._periodic = context.getSystem().usesPeriodicBoundaryConditions()
        # Nothing marks a file of velocities, but they are centred on zero, and have their own size.
        sizes = np.log([np.mean(a**2) + 1e-30 for a in (last, self._v, self._x)])
        centred = np.abs(last.mean(axis=0)).max() < 4 * last.std() / np.sqrt(len(last))
        alike = abs(sizes[0] - sizes[1]) < min(1, abs(sizes[0] - sizes[2]))
        self.of_velocities = isinstance(file, DcdFile) and self._whole and centred and alike

    def is_present(self, index: int) -> bool:
        frame = self._file[index][0]
        limit = self._file.precision + 5e-7 * max(np.abs(frame).max(), np.abs(self._x).max())
        moved = self._displacement((frame, self._box), (self._x, self._box))
        return bool(min(np.abs(moved).max(), np.abs(frame - self._v).max()) < limit)

    def lie_around(self, n: int) -> bool:
        """Whether the atoms are as near to the first n frames' last as a frame is to the next."""
        file = self._file
        if len(file) < 2 or file.atoms < _FEWEST_ATOMS or self.of_velocities:
            return self._whole or len(file) < 2 or self.of_velocities
        first = int(np.clip(n - 1, 0, len(file) - 2))
        pair, now = (file[first], file[first + 1]), (self._x, self._box)
        nearest = min(np.median(np.abs(self._displacement(frame, now))) for frame in pair)
        spacing = np.median(np.abs(self._displacement(*pair))) + file.precision
        return bool(nearest < 1.5 * spacing * max(1, n + 1 - len(file)))

    def _displacement(self, *frames: tuple[Array, Array]) -> Array:
        if not self._periodic:
            return frames[1][0] - frames[0][0]
        a, b = (x @ np.linalg.inv(box if box.any() else self._box) for x, box in frames)
        return np.asarray((b - a - np.round(b - a)) @ self._box)
