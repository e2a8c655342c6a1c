"""Chooses where the barostat's moves are made: on the device, or on the host."""

from typing import NamedTuple

import openmm

from openmm_geomint.box import centres
from openmm_geomint.box.cell import Cell
from openmm_geomint.box.correction import Correction
from openmm_geomint.box.device import DeviceCell
from openmm_geomint.box.host import HostCell
from openmm_geomint.box.images import far_images
from openmm_geomint.box.mover import SCRATCH_NEEDED
from openmm_geomint.box.reading import is_gpu, read_box, read_positions
from openmm_geomint.compiler.emit import HAS_IMAGES, IMAGES
from openmm_geomint.compiler.program import Program
from openmm_geomint.inputs.system import Array
from openmm_geomint.runtime.compiled import Compiled

# The tests set this, to run the device's moves on the Reference platform.
DEVICE_EVERYWHERE = False


class BoxBackend(NamedTuple):
    """Where a barostat strains the atoms, "device" or "host", and why."""

    name: str
    reason: str

    def __str__(self) -> str:
        return f"{self.name}: {self.reason}"


class Backend:
    """Makes the cells for one Context's moves: on the device, unless there is an obstacle."""

    def __init__(
        self, compiled: Compiled, platform: str, obstacle: str | None, correction: Correction
    ) -> None:
        self._correction = correction
        self._program = compiled.program
        self._store = compiled.store
        self._groups = compiled.groups
        self._platform = platform
        # OpenMM may have fallen back to another platform than the one that was expected.
        self._obstacle = obstacle or obstacle_to_device(compiled.program, platform)
        self._mover = None if self._obstacle else compiled.mover

    @property
    def choice(self) -> BoxBackend:
        if self._obstacle:
            return BoxBackend("host", self._obstacle)
        return BoxBackend("device", f"the atoms stay on the {self._platform} platform's device")

    def cell(self, context: openmm.Context, stage: float) -> Cell:
        facts = self._program.facts
        bodies = self._program.bodies
        if self._mover is None:
            return HostCell(
                context,
                facts,
                bodies,
                stage,
                applied=self._groups.applied,
                correction=self._correction,
            )
        has_images = bool(self._store[HAS_IMAGES])
        return DeviceCell(self._mover, has_images, context, facts, bodies, stage, self._correction)

    def check_helper(self, context: openmm.Context) -> None:
        """Fall back to the host if the helper Force does not give the molecules' centres."""
        if self._mover is None or self._mover.group is None:
            return
        program = self._program
        if not centres.gives_centres(context, program.facts, program.bodies, self._mover.group):
            self._obstacle = "this platform mixes other forces into the helper Force's group"
            self._mover = None

    def find_far_molecules(self, context: openmm.Context) -> Array | None:
        """How many boxes away each atom is, if the device has to take any back."""
        if self._mover is None:
            return None
        return far_images(context, self._program.facts, read_positions(context), read_box(context))

    def take_back(self, images: Array | None) -> None:
        """Tell the device which molecules to take back to the box for its probes."""
        if self._mover is None:
            return
        self._store[HAS_IMAGES] = images is not None
        if images is not None:
            self._store.set_per_dof(IMAGES, images)


def obstacle_to_device(program: Program, platform: str | None) -> str | None:
    """Why the moves belong on the host. `platform` is None for a part of a CompoundIntegrator."""
    if program.host_only:
        return program.host_only
    if platform is None:
        return "the integrator is part of a CompoundIntegrator"
    if not (is_gpu(platform) or DEVICE_EVERYWHERE):
        return f"on the {platform} platform the atoms are there already"
    if len(program.spare_registers) < SCRATCH_NEEDED:
        return "the scheme leaves too few scratch variables"
    return None
