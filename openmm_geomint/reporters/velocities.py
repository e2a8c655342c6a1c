"""Velocities, in a DCD file beside the trajectory."""

import os
from typing import Any

import openmm

from openmm_geomint.errors import warn
from openmm_geomint.inputs.quantities import plain
from openmm_geomint.reporters.files import DcdFile
from openmm_geomint.reporters.reporter import Reporter, claim, whole_or_nothing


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
        Continue the file, which must have the same atoms and interval, or start it.
    """

    _include = ("velocities",)

    def __init__(self, file: str | os.PathLike[str], interval: int, *, append: bool = False):
        super().__init__(interval)
        if not os.fspath(file).endswith(".dcd"):
            raise ValueError(f"mdtraj knows a DCD file by its name, so end {file} with '.dcd'.")
        self._path = claim(file, append)

    def _write(self, simulation: Any, state: openmm.State) -> None:
        # openmm.app loads optional packages, such as SciPy, where it finds them.
        from openmm.app import DCDFile

        clock = simulation.currentStep, self._interval
        if started := os.path.getsize(self._path) > 0:
            found = DcdFile(self._path)
            clock = found.first_step, found.interval
            # A write that failed has counted its frame.
            found.cut(len(found))
        with whole_or_nothing(self._path), open(self._path, "r+b") as file:
            timestep = simulation.integrator.getStepSize()
            writer = DCDFile(file, simulation.topology, timestep, *clock, append=started)
            velocities = plain(state.getVelocities(asNumpy=True))
            writer.writeModel(velocities, periodicBoxVectors=state.getPeriodicBoxVectors())

    def _start(self, simulation: Any) -> int | None:
        """Check the header, and remove a last frame that was cut short."""
        file, step = DcdFile(self._path), simulation.currentStep
        if not (len(file) and file.atoms):
            os.truncate(self._path, 0)
            return None
        # Past 2^31 steps, DCDFile counts in frames.
        in_frames = file.interval == 1 and step + self._interval > 2**31
        periodic = simulation.topology.getPeriodicBoxVectors() is not None
        for what, found, wanted in (
            ("number of atoms", file.atoms, simulation.topology.getNumAtoms()),
            ("interval", file.interval, 1 if in_frames else self._interval),
            ("number of boxes in a frame", file.boxes, int(periodic)),
        ):
            if found != wanted:
                raise ValueError(
                    f"Cannot append to {self._path}: its {what} is {found}, not {wanted}."
                )
        if file.torn:
            warn(f"The last frame of {self._path} was cut short, and is removed.")
        file.cut(len(file))
        due = (file.first_step + len(file) * file.interval) * (self._interval if in_frames else 1)
        if not step <= due <= step + self._interval:
            warn(
                f"The {len(file)} frames of {self._path} lead up to step {due}, but the next is of "
                f"step {step + self._interval - step % self._interval}. A DCD file cannot mark "
                "that, so call reporters.rewind first, or split the file there."
            )
        return due
