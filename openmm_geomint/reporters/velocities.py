"""Velocities, in a DCD file beside the trajectory."""

import os
import struct
from typing import Any

import openmm

from openmm_geomint.errors import warn
from openmm_geomint.inputs.quantities import plain
from openmm_geomint.reporters.reporter import Reporter, claim

# The offsets in the header that OpenMM's DCDFile writes.
_HEADER_SIZE, _COUNT, _HAS_BOX, _ATOMS = 276, 8, 48, 268
_BOX_SIZE = 56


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
        self._checked = False

    def describeNextReport(self, simulation: Any) -> dict[str, Any]:
        description = super().describeNextReport(simulation)
        if not self._checked and os.path.getsize(self._path):
            self._resume(simulation.topology, simulation.currentStep + description["steps"])
        self._checked = True
        return description

    def report(self, simulation: Any, state: openmm.State) -> None:
        # openmm.app loads optional packages, such as SciPy, where it finds them.
        from openmm.app import DCDFile

        started = os.path.getsize(self._path) > 0
        clock = simulation.integrator.getStepSize(), simulation.currentStep, self._interval
        with open(self._path, "r+b") as file:
            if started:
                clock = clock[0], *struct.unpack_from("<2i", file.read(20), _COUNT + 4)
            writer = DCDFile(file, simulation.topology, *clock, append=started)
            velocities = plain(state.getVelocities(asNumpy=True))
            writer.writeModel(velocities, periodicBoxVectors=state.getPeriodicBoxVectors())

    def _resume(self, topology: Any, next_step: int) -> None:
        """Check the header, and remove a last frame that was cut short."""
        with open(self._path, "r+b") as file:
            header = file.read(_HEADER_SIZE)
            if len(header) < _HEADER_SIZE or header[4:8] != b"CORD":
                raise ValueError(f"Cannot append to {self._path}: it has no whole DCD header.")
            _, first, interval = struct.unpack_from("<3i", header, _COUNT)
            boxed, atoms = (struct.unpack_from("<i", header, at)[0] for at in (_HAS_BOX, _ATOMS))
            # Past 2^31 steps, DCDFile counts in frames.
            in_frames = interval == 1 and next_step > 2**31
            periodic = topology.getPeriodicBoxVectors() is not None
            for what, found, wanted in (
                ("number of atoms", atoms, topology.getNumAtoms()),
                ("interval", interval, 1 if in_frames else self._interval),
                ("number of boxes in a frame", boxed, int(periodic)),
            ):
                if found != wanted:
                    raise ValueError(
                        f"Cannot append to {self._path}: its {what} is {found}, not {wanted}."
                    )
            size = _BOX_SIZE * boxed + 3 * (4 * atoms + 8)
            frames, rest = divmod(file.seek(0, os.SEEK_END) - _HEADER_SIZE, size)
            if rest:
                warn(f"The last frame of {self._path} was cut short, and is removed.")
                file.truncate(_HEADER_SIZE + frames * size)
            file.seek(_COUNT)
            file.write(struct.pack("<i", frames))
        if not in_frames and (expected := first + frames * interval) != next_step:
            warn(
                f"The {frames} frames of {self._path} lead up to step {expected}, but the next is "
                f"of step {next_step}. A DCD file cannot mark that, so split it there before you "
                "compute a time correlation."
            )
