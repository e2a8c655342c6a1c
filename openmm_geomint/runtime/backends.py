"""Chooses where the barostat's moves are made: on the device, or on the host."""

import contextlib
import os
from collections.abc import Iterator
from typing import NamedTuple

import openmm
from openmm import _openmm as raw

from openmm_geomint.box import centres
from openmm_geomint.box.cell import Cell
from openmm_geomint.box.device import DeviceCell
from openmm_geomint.box.host import HostCell
from openmm_geomint.box.images import far_images
from openmm_geomint.box.lattice import is_tilted, tiltable
from openmm_geomint.box.mover import SCRATCH_NEEDED, Mover
from openmm_geomint.box.reading import is_gpu, read_box, read_groups, read_positions
from openmm_geomint.compiler.emit import IMAGES, MOVER, PREFIX
from openmm_geomint.compiler.program import Program
from openmm_geomint.runtime.store import HIDDEN_GROUPS, Store, write_label

DEVICE_EVERYWHERE = False
"""Tests set this, to run the device back end on Reference."""
# Scripts number their force groups up from 0, or down from 31.
_HELPER_GROUPS = (*range(27, -1, -1), *range(28, 32))


class BoxBackend(NamedTuple):
    """Where a barostat strains the atoms, "device" or "host", and why."""

    name: str
    reason: str

    def __str__(self) -> str:
        return f"{self.name}: {self.reason}"


class Backend:
    """Each Context is built or rebuilt inside `building`, and `choose` comes after that."""

    def __init__(self, integrator: openmm.CustomIntegrator, store: Store) -> None:
        self._integrator, self._store = integrator, store
        self.outer: openmm.Integrator = integrator
        self.platform = ""
        self.can_tilt = self.must_tilt = False
        self._mover: Mover | None = None
        self._obstacle: str | None = None
        self.energy_mask = self._helper_mask = self._hidden = self._used_mask = 0
        self._running_mask: int | None = None

    @contextlib.contextmanager
    def building(
        self,
        system: openmm.System,
        program: Program,
        platform: str | None,
        named: frozenset[int],
        spared: frozenset[int],
    ) -> Iterator[None]:
        """Give the System the helper, and the integrator the mover, if they will be used.

        `platform` is None if the integrator is only a part of the Context's. `named` are the force
        groups that a program reads by their numbers. The steps need not evaluate the `spared` ones.
        """
        taken = program.facts.groups | program.facts.energy_groups | named
        helpers, self.energy_mask = centres.switch_off_helpers(system), sum(1 << g for g in spared)
        self._obstacle = _obstacle(program, platform) or self._add_mover(
            program, taken, spared, platform
        )
        with contextlib.ExitStack() as stack:
            if (program.shears or self.must_tilt) and is_gpu(platform):
                stack.enter_context(tiltable(system))
            self.can_tilt = is_tilted(system.getDefaultPeriodicBoxVectors())
            if not self._obstacle and self._mover and (group := self._mover.group) is not None:
                stack.enter_context(
                    centres.helper_active(
                        system, program.facts, program.bodies, group, is_gpu(platform)
                    )
                )
                helpers.add(group)
            wanted, self._helper_mask = self.groups, sum(1 << g for g in helpers - taken | spared)
            self.groups = wanted
            yield

    def choose(self, context: openmm.Context, program: Program) -> None:
        self.platform, self._program = context.getPlatform().getName(), program
        self.places_sites_late = not is_gpu(self.platform)
        self.can_tilt |= self.places_sites_late
        self._obstacle = self._obstacle or _obstacle(program, self.platform)
        self._used_mask = sum(1 << group for group in program.facts.groups)
        self._running_mask = read_groups(self._integrator) & self._used_mask

    def check_helper(self, context: openmm.Context, program: Program) -> None:
        group = self._mover.group if self._mover and not self._obstacle else None
        if group is not None and not centres.gives_centres(
            context, program.facts, program.bodies, group
        ):
            self._obstacle = "this platform mixes other forces into the helper Force's group"

    def find_far_molecules(self, context: openmm.Context) -> None:
        if self._mover and not self._obstacle:
            x, box = read_positions(context), read_box(context)
            images = far_images(context, self._program.facts, x, box)
            self._store["_has_images"] = images is not None
            if images is not None:
                self._store.set_per_dof(IMAGES, images)

    @property
    def choice(self) -> BoxBackend:
        if self._obstacle:
            return BoxBackend("host", self._obstacle)
        return BoxBackend("device", f"the atoms stay on the {self.platform} platform's device")

    def cell(self, context: openmm.Context, stage: float) -> Cell:
        arguments = context, self._program.facts, self._program.bodies, stage
        if self._mover and not self._obstacle:
            return DeviceCell(self._mover, bool(self._store["_has_images"]), *arguments)
        return HostCell(*arguments)

    @property
    def groups(self) -> int:
        """The integration force groups as the user set them. OpenMM's leave the helper out."""
        return _signed(read_groups(self._integrator) | self._hidden)

    @groups.setter
    def groups(self, mask: int) -> None:
        if (mask ^ read_groups(self._integrator)) & self._used_mask:
            self._running_mask = None
        self._hidden = mask & self._helper_mask
        # So that a copy from XML can tell these groups from those that the user left out.
        write_label(self._integrator, HIDDEN_GROUPS, self._hidden)
        raw.Integrator_setIntegrationForceGroups(self.outer, _signed(mask & ~self._hidden))

    def groups_changed(self) -> bool:
        """Since the Context was built. A CompoundIntegrator changes them behind our back."""
        return bool(read_groups(self._integrator) & self._used_mask != self._running_mask)

    def _add_mover(
        self, program: Program, taken: frozenset[int], spared: frozenset[int], platform: str | None
    ) -> str | None:
        """Return what prevents it. A program cannot grow once it has had a Context."""
        assert program.stencil
        group = next((g for g in _HELPER_GROUPS if g not in taken), None)
        if group is None and not program.bodies.atomic:
            return "the helper Force that finds the molecules' centres needs a free force group"
        if not (self._mover or self.platform):
            self._mover = Mover(
                self._integrator,
                program.facts,
                program.stencil,
                None if program.bodies.atomic else group,
                spared,
                scratch=[PREFIX + name for name in program.spare_registers],
                per_dof={
                    "u": f"{PREFIX}_x_start",
                    "images": PREFIX + IMAGES,
                    "axes": f"{PREFIX}axes",
                },
                condition=f"{PREFIX}_segment = {MOVER}",
                on_gpu=is_gpu(platform),
            )
        mover = self._mover
        fits = mover and mover.energy_groups == spared and mover.group not in taken
        if not (mover and fits and (mover.group is not None or program.bodies.atomic)):
            return "the System has changed since the Context was first built"
        return None


def _obstacle(program: Program, platform: str | None) -> str | None:
    if program.host_only:
        return program.host_only
    if not (is_gpu(platform) or DEVICE_EVERYWHERE):
        return f"on the {platform} platform the atoms are there already"
    if platform is None:
        return "the integrator is part of a CompoundIntegrator"
    if len(program.spare_registers) < SCRATCH_NEEDED:
        return "the scheme leaves too few scratch variables"
    return None


def expected_platform(platform: object) -> str:
    """The one that OpenMM will try first."""
    if isinstance(platform, openmm.Platform):
        return str(platform.getName())
    present = map(openmm.Platform.getPlatform, range(openmm.Platform.getNumPlatforms()))
    fastest = max(present, key=lambda platform: platform.getSpeed())
    return os.environ.get("OPENMM_DEFAULT_PLATFORM") or str(fastest.getName())


def _signed(mask: int) -> int:
    return (mask + 2**31) % 2**32 - 2**31
