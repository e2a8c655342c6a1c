"""Prepares the System and the integrator for a Context that is about to be built."""

import contextlib
import os
from collections.abc import Iterator
from typing import NamedTuple

import openmm

from openmm_geomint.box import centres
from openmm_geomint.box.correction import Correction
from openmm_geomint.box.faint import faint_shifts, retire_idle
from openmm_geomint.box.lattice import is_tilted, tiltable
from openmm_geomint.box.mover import Mover
from openmm_geomint.box.reading import is_gpu
from openmm_geomint.compiler.emit import IMAGES, MOVER, PREFIX
from openmm_geomint.runtime.backends import obstacle_to_device
from openmm_geomint.runtime.compiled import Compiled
from openmm_geomint.runtime.energy import purpose_of
from openmm_geomint.runtime.engine import Engine

# Scripts number their force groups up from 0, or down from 31.
_HELPER_GROUPS = (*range(27, -1, -1), *range(28, 32))


class Outfit(NamedTuple):
    """What a Context was built with."""

    obstacle: str | None
    """Why the box cannot be moved on the device."""
    tilted: bool
    """Whether its default box was tilted, without which a GPU cannot tilt the box later."""
    correction: Correction
    """For the jumps at the cutoffs of the System's Forces, as they were then."""


@contextlib.contextmanager
def outfitted(
    compiled: Compiled,
    engine: Engine,
    system: openmm.System,
    platform: str | None,
    *,
    must_tilt: bool,
    may_add_mover: bool,
) -> Iterator[Outfit]:
    """Give the System its hidden Forces, and the integrator the mover, if they will be used.

    Build the Context inside this block. `platform` is None if the integrator is only a part of
    the Context's. A program cannot grow once it has had a Context, hence `may_add_mover`.
    """
    engine.before_context(compiled)
    program = compiled.program
    facts = program.facts
    taken = facts.groups | facts.energy_groups | engine.named_groups(program)
    spared = _spared_groups(compiled, engine, platform)
    helpers = centres.switch_off_helpers(system)

    obstacle = obstacle_to_device(program, platform)
    if not obstacle and may_add_mover and compiled.mover is None:
        compiled.mover = _new_mover(compiled, taken, spared, is_gpu(platform))
    obstacle = obstacle or _misfit_of_mover(compiled, taken, spared)
    helper = compiled.mover.group if compiled.mover and not obstacle else None

    with contextlib.ExitStack() as stack:
        if (program.shears or must_tilt) and is_gpu(platform):
            stack.enter_context(tiltable(system))
        if helper is not None:
            active = centres.helper_active(system, facts, program.bodies, helper, is_gpu(platform))
            stack.enter_context(active)
            helpers.add(helper)
        correction = Correction(system, purpose_of(program, compiled.groups.wanted))
        if not obstacle:
            occupied = taken if helper is None else taken | {helper}
            correction.faint = stack.enter_context(
                faint_shifts(system, correction.shifts, occupied)
            )
        if correction.faint:
            helpers |= correction.faint.groups
        compiled.groups.skip(helpers - taken, spared)
        retire_idle(system)
        yield Outfit(obstacle, is_tilted(system.getDefaultPeriodicBoxVectors()), correction)


def expected_platform(platform: object) -> str:
    """The name of the platform that OpenMM will try first."""
    if isinstance(platform, openmm.Platform):
        return str(platform.getName())
    present = map(openmm.Platform.getPlatform, range(openmm.Platform.getNumPlatforms()))
    fastest = max(present, key=lambda platform: platform.getSpeed())
    return os.environ.get("OPENMM_DEFAULT_PLATFORM") or str(fastest.getName())


def _spared_groups(compiled: Compiled, engine: Engine, platform: str | None) -> frozenset[int]:
    """The groups that have no forces, if nothing in the steps needs their energy."""
    program = compiled.program
    if engine.reads_energy(program) or program.facts.barostats or platform is None:
        return frozenset()
    return program.facts.energy_groups - engine.named_groups(program)


def _free_group(taken: frozenset[int]) -> int | None:
    return next((group for group in _HELPER_GROUPS if group not in taken), None)


def _new_mover(
    compiled: Compiled, taken: frozenset[int], spared: frozenset[int], on_gpu: bool
) -> Mover | None:
    program = compiled.program
    assert program.stencil
    if program.bodies.atomic:
        group = None
    elif (group := _free_group(taken)) is None:
        return None
    return Mover(
        compiled.integrator,
        program.facts,
        program.stencil,
        group,
        spared,
        scratch=[PREFIX + name for name in program.spare_registers],
        per_dof={"u": f"{PREFIX}_x_start", "images": PREFIX + IMAGES, "axes": f"{PREFIX}axes"},
        condition=f"{PREFIX}_segment = {MOVER}",
        on_gpu=on_gpu,
    )


def _misfit_of_mover(
    compiled: Compiled, taken: frozenset[int], spared: frozenset[int]
) -> str | None:
    """Why the program's mover cannot serve the System as it is now."""
    needs_helper = not compiled.program.bodies.atomic
    if needs_helper and _free_group(taken) is None:
        return "the helper Force that finds the molecules' centres needs a free force group"
    mover = compiled.mover
    changed = "the System has changed since the Context was first built"
    if mover is None or mover.energy_groups != spared or mover.group in taken:
        return changed
    if needs_helper and mover.group is None:
        return changed
    return None
