"""Chooses where the barostat's moves are made: on the device, or on the host."""

import os
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import openmm
from openmm import _openmm as raw

from openmm_geomint.box import centres
from openmm_geomint.box.cell import Cell
from openmm_geomint.box.device import DeviceCell
from openmm_geomint.box.host import HostCell
from openmm_geomint.box.mover import SCRATCH_NEEDED, Mover
from openmm_geomint.box.reading import read_groups
from openmm_geomint.compiler.emit import MOVER, PREFIX
from openmm_geomint.compiler.passes.registers import register
from openmm_geomint.compiler.program import Program
from openmm_geomint.runtime.store import Store

HOST_PLATFORMS = ("Reference", "CPU")
_HIDDEN = "openmm_geomint hides "


class BoxBackend(NamedTuple):
    """Where a barostat strains the atoms, "device" or "host", and why."""

    name: str
    reason: str

    def __str__(self) -> str:
        return f"{self.name}: {self.reason}"


class Backend:
    """`prepare` comes before each Context is built or rebuilt, and `choose` after that."""

    def __init__(self, integrator: openmm.CustomIntegrator, store: Store) -> None:
        self._integrator, self._store = integrator, store
        self.outer: Callable[[], openmm.Integrator] = lambda: integrator
        """Gives the Context's own integrator, which may hold this one and a guest."""
        self._emitted: Mover | None = None
        self._obstacle: str | None = None
        self._helper_mask = self._hidden = self._used_mask = 0
        self._running_mask: int | None = None
        self._bound = False
        self.mover: Mover | None = None

    def prepare(
        self, system: openmm.System, program: Program, platform: str | None, named: frozenset[int]
    ) -> None:
        """Give the System the helper, and the integrator the mover, if they will be used.

        `platform` is None if the integrator is only a part of the Context's. `named` are the force
        groups that a program reads by their numbers.
        """
        stencil, first = program.stencil, self._emitted.group if self._emitted else None
        groups = centres.free_groups(system, program.facts.groups | named, first)
        self._obstacle = _obstacle(program, platform)
        if stencil and not self._obstacle and not stencil.bodies.atomic and len(groups) < 2:
            self._obstacle = "the helper Force needs two free force groups"
        if stencil and not self._obstacle:
            if not (self._emitted or self._bound):
                first = None if stencil.bodies.atomic else groups[0]
                self._emitted = self._emit(program, first)
            if first is not None and first in groups[:1] and len(groups) > 1:
                centres.install(system, program.facts, stencil.bodies)
            elif not (self._emitted and first is None and stencil.bodies.atomic):
                self._obstacle = "the System has changed since the Context was first built"
        wanted = self.groups
        self._helper_mask = centres.move_to(system, groups)
        self.groups = wanted

    def choose(self, context: openmm.Context, program: Program) -> None:
        platform = context.getPlatform().getName()
        self._facts, self.places_sites_late = program.facts, platform in ("Reference", "CPU")
        self._bound = True
        reason = self._obstacle or _obstacle(program, platform)
        self.mover = None if reason else self._emitted
        on_device = BoxBackend("device", f"the atoms stay on the {platform} platform's device")
        self.choice = BoxBackend("host", reason) if reason else on_device
        self._used_mask = sum(1 << group for group in program.facts.groups)
        self._running_mask = read_groups(self._integrator) & self._used_mask

    def cell(self, context: openmm.Context, measured: dict[Hashable, Any], stage: int) -> Cell:
        if self.mover:
            return DeviceCell(context, self._facts, measured, stage, self.mover)
        return HostCell(context, self._facts, measured, stage)

    @property
    def groups(self) -> int:
        """The integration force groups as the user set them. OpenMM's leave the helper out."""
        return _signed(read_groups(self._integrator) | self._hidden)

    @groups.setter
    def groups(self, mask: int) -> None:
        hidden = mask & self._helper_mask
        if hidden != self._hidden:
            # So that a copy from XML can tell these groups from those that the user left out.
            note = openmm.Discrete1DFunction([0.0])
            self._integrator.addTabulatedFunction(f"{_HIDDEN}{hidden}", note)
        if (mask ^ read_groups(self._integrator)) & self._used_mask:
            self._running_mask = None
        self._hidden = hidden
        raw.Integrator_setIntegrationForceGroups(self.outer(), _signed(mask & ~hidden))

    def groups_changed(self) -> bool:
        """Since the Context was built. A CompoundIntegrator changes them behind our back."""
        return bool(read_groups(self._integrator) & self._used_mask != self._running_mask)

    def _emit(self, program: Program, group: int | None) -> Mover:
        assert program.stencil
        orders = self._store.slots(["_permit", "_segment"])
        return Mover(
            self._integrator,
            program.facts,
            program.stencil,
            group,
            scratch=[PREFIX + name for name in _spare_registers(program)],
            store=f"{PREFIX}_x_start",
            axes=f"{PREFIX}axes",
            condition=f"{PREFIX}_segment = {MOVER}",
            select=partial(self._store.write, orders, [-1, MOVER]),
        )


def _spare_registers(program: Program) -> list[str]:
    lasting = program.live_across_segments
    return [name for name in map(register, range(program.registers)) if name not in lasting]


def _obstacle(program: Program, platform: str | None) -> str | None:
    if program.host_only:
        return program.host_only
    if platform in HOST_PLATFORMS:
        return f"on the {platform} platform the atoms are there already"
    if platform is None:
        return "the integrator is part of a CompoundIntegrator"
    if len(_spare_registers(program)) < SCRATCH_NEEDED:
        return "the scheme leaves too few scratch variables"
    return None


def expected_platform(platform: object) -> str:
    """The one that OpenMM will try first."""
    if isinstance(platform, openmm.Platform):
        return str(platform.getName())
    present = map(openmm.Platform.getPlatform, range(openmm.Platform.getNumPlatforms()))
    fastest = max(present, key=lambda platform: platform.getSpeed())
    return os.environ.get("OPENMM_DEFAULT_PLATFORM") or str(fastest.getName())


def hidden_groups(bare: openmm.CustomIntegrator) -> int:
    """Those that an integrator's XML lacks only because the helper was in them."""
    names = map(bare.getTabulatedFunctionName, range(bare.getNumTabulatedFunctions()))
    masks = [int(name.removeprefix(_HIDDEN)) for name in names if name.startswith(_HIDDEN)]
    return masks[-1] if masks else 0


def _signed(mask: int) -> int:
    return (mask + 2**31) % 2**32 - 2**31
