"""Puts the shifts into the run's own Context, where a device evaluates them without a transfer.

Each is a hidden Force whose energy is scaled by FAINT. That vanishes in every total, and the probes
read its force group alone and scale it back. As for the helper Force, the formula is in place only
while a Context of ours reads it.

OpenMM frees a Force on removal even if a Context still uses it. So a faint shift stays in its
System, and serves the next Context that it fits. Any other Context finds it retired.
"""

import copy
from collections.abc import Iterator, Set
from contextlib import contextmanager
from dataclasses import dataclass

import openmm

from openmm_geomint.box.reading import mask_of
from openmm_geomint.box.system_view import add_unseen, all_forces
from openmm_geomint.forces import formulas
from openmm_geomint.forces.alone import energy_in
from openmm_geomint.forces.jumps import cutoff_of
from openmm_geomint.forces.pairs import excluded_pairs
from openmm_geomint.forces.shift import Shift, shape_of
from openmm_geomint.inputs.system import (
    FAINT_NAME,
    own_forces,
    parameters_of,
    with_inner_forces,
)

FAINT = 2.0**-64
# Scripts number their force groups up from 0, or down from 31.
_GROUPS = (*range(26, -1, -1), *range(27, 32))
_ONE_PAIR = ((0,), (1,))


@dataclass
class FaintShifts:
    """The hidden Forces of one Context, one for each of its shifts."""

    forces: list[openmm.CustomNonbondedForce]

    @property
    def groups(self) -> frozenset[int]:
        return frozenset(force.getForceGroup() for force in self.forces)

    def energy(self, context: openmm.Context) -> float:
        return energy_in(context, mask_of(self.groups)) / FAINT

    def update(self, context: openmm.Context, index: int, shift: Shift) -> bool:
        """Upload the present values of one shift. False if its Force has been retired."""
        force = self.forces[index]
        if _is_retired(force):
            return False
        shift.copy_values_to(force)
        try:
            _switch_on(force, shift)
            force.updateParametersInContext(context)
        finally:
            _switch_off(force)
        return True


@contextmanager
def faint_shifts(
    system: openmm.System, shifts: list[Shift], taken: Set[int]
) -> Iterator[FaintShifts | None]:
    """Give the System these shifts, for a Context that is built inside this block.

    None if there are too few free force groups: GPU platforms need one for each cutoff.
    """
    cutoffs = list(dict.fromkeys(cutoff_of(shift.force) for shift in shifts))
    free = [group for group in _GROUPS if group not in taken]
    if not shifts or len(free) < len(cutoffs):
        yield None
        return
    groups = dict(zip(cutoffs, free, strict=False))
    forces = []
    try:
        for shift in shifts:
            forces.append(_activate(system, shift, groups[cutoff_of(shift.force)]))
        yield FaintShifts(forces)
    finally:
        for force in forces:
            _switch_off(force)


def retire_idle(system: openmm.System) -> None:
    """Make the faint shifts that are not in use harmless, before any Context is built.

    With a single pair to sum over, a Force costs nothing. It must still agree with the System's
    other pair Forces. A Context that has it already keeps its own copy of all that.
    """
    for force in _idle(system):
        if not force.getNumInteractionGroups():
            force.addInteractionGroup([], [])
        for i in range(force.getNumInteractionGroups()):
            force.setInteractionGroupParameters(i, *_ONE_PAIR)
        for _ in range(force.getNumParticles(), system.getNumParticles()):
            force.addParticle(force.getParticleParameters(0))
        _take_neighbour_list(force, system)
        _take_defaults(force, system)


def _activate(system: openmm.System, shift: Shift, group: int) -> openmm.CustomNonbondedForce:
    """An idle Force that fits the shift, or else a new one, with its formula in place."""
    for force in _idle(system):
        if force.getForceGroup() != group or _is_retired(force):
            continue
        _switch_on(force, shift, scale=None)
        if shape_of(force) == shift.shape:
            shift.copy_values_to(force)
            _take_defaults(force, system)
            break
        _switch_off(force)
    else:
        force = copy.copy(shift.force)
        force.setName(FAINT_NAME)
        force.setForceGroup(group)
        add_unseen(system, force)
    _switch_on(force, shift)
    return force


def _idle(system: openmm.System) -> list[openmm.CustomNonbondedForce]:
    faint = (force for force in all_forces(system) if force.getName() == FAINT_NAME)
    return [force for force in faint if force.getEnergyFunction() == "0"]


def _is_retired(force: openmm.CustomNonbondedForce) -> bool:
    if not force.getNumInteractionGroups():
        return False
    return tuple(map(tuple, force.getInteractionGroupParameters(0))) == _ONE_PAIR


def _take_neighbour_list(force: openmm.CustomNonbondedForce, system: openmm.System) -> None:
    """On the CPU platform, all pair Forces share their exclusions and their use of a cutoff."""
    kinds = openmm.NonbondedForce | openmm.CustomNonbondedForce
    other = next((f for f in own_forces(system) if isinstance(f, kinds)), None)
    if other is None or not cutoff_of(other):
        force.setNonbondedMethod(force.NoCutoff)
    else:
        periodic = other.usesPeriodicBoundaryConditions()
        force.setNonbondedMethod(force.CutoffPeriodic if periodic else force.CutoffNonPeriodic)
        force.setCutoffDistance(cutoff_of(other))
    known = force.getNumExclusions()
    for i, pair in enumerate(excluded_pairs(other) if other else []):
        if i < known:
            force.setExclusionParticles(i, *pair)
        else:
            force.addExclusion(*pair)


def _take_defaults(force: openmm.CustomNonbondedForce, system: openmm.System) -> None:
    """OpenMM refuses Forces that disagree on a global parameter's default."""
    defaults: dict[str, float] = {}
    for top in own_forces(system):
        for other in with_inner_forces(top):
            defaults |= parameters_of(other)
    for i, (name, own) in enumerate(parameters_of(force).items()):
        force.setGlobalParameterDefaultValue(i, defaults.get(name, own))


def _switch_on(
    force: openmm.CustomNonbondedForce, shift: Shift, scale: float | None = FAINT
) -> None:
    energy = shift.force.getEnergyFunction()
    force.setEnergyFunction(energy if scale is None else formulas.scaled(energy, scale))
    force.setUseLongRangeCorrection(shift.force.getUseLongRangeCorrection())


def _switch_off(force: openmm.CustomNonbondedForce) -> None:
    force.setEnergyFunction("0")
    # OpenMM aborts on the long-range correction of a constant. Its minimiser may build a Context.
    force.setUseLongRangeCorrection(False)
