"""Velocities, in a DCD file beside the trajectory."""

import os
from typing import Any

import openmm

from openmm_geomint.box.reading import read_velocities
from openmm_geomint.errors import warn
from openmm_geomint.inputs.quantities import plain
from openmm_geomint.inputs.system import Array
from openmm_geomint.reporters.backups import set_aside, size_of
from openmm_geomint.reporters.reporter import Reporter, claim, whole_or_nothing
from openmm_geomint.reporters.rewinding import USE_RESTART
from openmm_geomint.reporters.trajectory_file import DcdFile


class VelocityReporter(Reporter):
    """Writes velocities in place of a DCD file's coordinates: mdtraj's ``xyz`` is then in nm/ps.

    They are the Context's: on the step for this package's integrators, and half a step behind
    for OpenMM's leapfrog ones.

    Parameters
    ----------
    file
        A file name that ends in ".dcd".
    interval
        The number of time steps between frames.
    append
        Continue the file, which must have the same atoms and interval, or start it. Frames beyond
        the present step are moved to a numbered backup. Without this, so is the whole file.
    """

    _include = ("velocities",)

    def __init__(self, file: str | os.PathLike[str], interval: int, *, append: bool = False):
        super().__init__(interval)
        if not os.fspath(file).endswith(".dcd"):
            raise ValueError(f"mdtraj knows a DCD file by its name, so end {file} with '.dcd'.")
        self.path = claim(file, append)

    def _write(self, simulation: Any, state: openmm.State) -> None:
        # openmm.app loads optional packages, such as SciPy, where it finds them.
        from openmm.app import DCDFile

        first_step = simulation.currentStep
        interval = self._interval
        started = size_of(self.path) > 0
        if started:
            found = DcdFile(self.path)
            first_step = found.first_step
            interval = found.interval
            # A write that failed has counted its frame.
            found.keep(len(found)).apply()
        timestep = simulation.integrator.getStepSize()
        velocities = plain(state.getVelocities(asNumpy=True))
        with whole_or_nothing(self.path), open(self.path, "r+b") as file:
            writer = DCDFile(file, simulation.topology, timestep, first_step, interval, started)
            writer.writeModel(velocities, periodicBoxVectors=state.getPeriodicBoxVectors())

    def _start(self, simulation: Any) -> int | None:
        file = DcdFile(self.path)
        if not len(file):
            file.keep(0).apply()
            return None
        step = simulation.currentStep
        # Past 2^31 steps, DCDFile counts in frames.
        in_frames = file.interval == 1 and step + self._interval > 2**31
        self._check_layout(file, simulation.topology, 1 if in_frames else self._interval)
        due = file.first_step + len(file) * file.interval
        if in_frames:
            due *= self._interval

        velocities = read_velocities(simulation.context)
        # Two frames that are alike, as in an ideal gas, prove nothing.
        last_two = range(len(file))[-2:]
        ends_here = [i for i in last_two if file.holds(i, velocities)] == [len(file) - 1]
        if due > step + self._interval and not ends_here:
            self._rewind(file, step, velocities)
            return None
        if backup := file.keep(len(file)).apply():
            warn(f"The last frame of {self.path} was cut short, and is moved to {backup}.")
        if ends_here:
            return None
        if due < step:
            warn(
                f"The {len(file)} frames of {self.path} lead up to step {due}, and the run goes on "
                f"from step {step}, so frames are missing. A DCD file cannot mark that."
            )
        return due

    def _check_layout(self, file: DcdFile, topology: Any, interval: int) -> None:
        boxes = 0 if topology.getPeriodicBoxVectors() is None else 1
        for what, found, wanted in (
            ("number of atoms", file.atoms, topology.getNumAtoms()),
            ("interval", file.interval, interval),
            ("number of boxes in a frame", file.boxes, boxes),
        ):
            if found != wanted:
                raise ValueError(
                    f"Cannot append to {self.path}: its {what} is {found}, not {wanted}."
                )

    def _rewind(self, file: DcdFile, step: int, velocities: Array) -> None:
        """Remove the frames that an earlier job wrote after its checkpoint."""
        if step == 0:
            set_aside([self.path], "The run is at step 0, so its velocities start anew")
            claim(self.path, append=True)
            return
        index = file.find((velocities, None))
        if index is None:
            raise ValueError(
                f"Cannot append to {self.path}: it goes on beyond step {step}, and no single frame "
                f"holds that step's velocities, to show where to cut. {USE_RESTART}"
            )
        file.keep(index + 1).apply()
