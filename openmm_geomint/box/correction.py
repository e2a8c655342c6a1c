"""The correction that turns differences of a Context's energy into the forces' virial.

It is the energy of the shifts that remove the jumps at the cutoffs. The user's energies never
include it. The device back end reads it from faint Forces in the run's own Context. Everything
else reads it from a second Context that holds only the shifts, and leaves the System alone.
"""

import contextlib
import copy
import weakref
from dataclasses import dataclass

import openmm
from openmm import _openmm as raw

from openmm_geomint.box.faint import FaintShifts
from openmm_geomint.box.lattice import tiltable
from openmm_geomint.box.reading import Groups, is_gpu, mask_of, read_box, settings_of, vectors_of
from openmm_geomint.forces.alone import energy_in, system_of
from openmm_geomint.forces.needed import is_aqueous, is_minor_in_water, needed_shifts
from openmm_geomint.forces.shift import Shift, shifts_of
from openmm_geomint.inputs.system import SystemFacts, is_shift, model_forces

_STATE = openmm.State.Positions | openmm.State.Parameters


@dataclass(frozen=True)
class Purpose:
    """What a correction is for."""

    applied: int
    """The mask of the System's force groups that count."""
    in_water: bool
    """Whether only an isotropic pressure of an aqueous System is wanted."""

    @classmethod
    def of(cls, facts: SystemFacts, applied: int, isotropic: bool) -> "Purpose":
        used = mask_of(facts.groups | facts.energy_groups) if facts.periodic else 0
        return cls(applied & used, bool(used) and isotropic and is_aqueous(facts))


class Correction:
    """The shifts that one Context needs, which follow its Forces."""

    def __init__(self, system: openmm.System, purpose: Purpose) -> None:
        self.purpose = purpose
        self.shifts = needed_shifts(system, purpose.applied, purpose.in_water)
        self.faint: FaintShifts | None = None
        self._apart: _Apart | None = None

    def energy(self, context: openmm.Context, groups: Groups = None) -> float:
        """At the Context's present positions and box, for the Forces of these groups."""
        if not self.shifts:
            return 0.0
        if self.faint and groups is None and self in _CORRECTIONS.get(context, ()):
            return self.faint.energy(context)
        if self._apart is None:
            self._apart = _Apart(self.shifts, context)
        return self._apart.energy(context, groups)

    def follow(self, context: openmm.Context, source: openmm.Force) -> None:
        """The script has just uploaded this Force's parameters to the Context."""
        system = context.getSystem()
        if any(map(is_shift, system.getForces())):
            self._replace(needed_shifts(system, self.purpose.applied, self.purpose.in_water))
            return
        address = int(source.this)
        for index, shift in enumerate(self.shifts):
            if shift.source == address and shift.follow(source):
                self._upload(context, index)
        if self._may_have_new_jump(system, source):
            known = {shift.quantities for shift in self.shifts if shift.source == address}
            new = [shift for shift in shifts_of(source) if shift.quantities not in known]
            if new:
                self._replace(self.shifts + new)

    def _may_have_new_jump(self, system: openmm.System, source: openmm.Force) -> bool:
        """Parameters that were all zero, or that hid a jump, gave it no shift."""
        address = int(source.this)
        most = 2 if isinstance(source, openmm.NonbondedForce) else 1
        if sum(shift.source == address for shift in self.shifts) == most:
            return False
        if self.purpose.in_water and is_minor_in_water(source):
            return False
        is_applied = self.purpose.applied >> source.getForceGroup() & 1
        return bool(is_applied) and any(int(f.this) == address for f in model_forces(system))

    def _upload(self, context: openmm.Context, index: int) -> None:
        if self.faint and not self.faint.update(context, index, self.shifts[index]):
            self.faint = None
        if self._apart:
            self._apart.update(index, self.shifts[index])

    def _replace(self, shifts: list[Shift]) -> None:
        """A Context cannot take another Force, so these go to a second one."""
        self.shifts = shifts
        self.faint = None
        self._apart = None


class _Apart:
    """A second Context on the same platform, which holds only the shifts."""

    def __init__(self, shifts: list[Shift], like: openmm.Context) -> None:
        self._forces = [copy.copy(shift.force) for shift in shifts]
        # GPU platforms allow one cutoff in a force group, as the sources' groups have.
        self._groups = frozenset(force.getForceGroup() for force in self._forces)
        size = self._forces[0].getNumParticles()
        system = system_of(self._forces, [1.0] * size, read_box(like))
        self._context = _context_like(like, system)
        self._parameters = list(self._context.getParameters())

    def energy(self, context: openmm.Context, groups: Groups) -> float:
        wanted = self._groups if groups is None else self._groups & groups
        if not wanted:
            return 0.0
        state = raw.Context_getState(context, _STATE, False, -1)
        box = raw.State_getPeriodicBoxVectors(state)
        raw.Context_setPeriodicBoxVectors(self._context, *box)
        self._context.setPositions(vectors_of(state, openmm.State.Positions))
        for name in self._parameters:
            self._context.setParameter(name, context.getParameter(name))
        return energy_in(self._context, mask_of(wanted))

    def update(self, index: int, shift: Shift) -> None:
        shift.copy_values_to(self._forces[index])
        self._forces[index].updateParametersInContext(self._context)


def _context_like(like: openmm.Context, system: openmm.System) -> openmm.Context:
    def made_on(platform: openmm.Platform, settings: dict[str, str]) -> openmm.Context:
        return openmm.Context(system, openmm.VerletIntegrator(1), platform, settings)

    if not is_gpu(like):
        return made_on(like.getPlatform(), settings_of(like))
    try:
        with tiltable(system):
            return made_on(like.getPlatform(), settings_of(like))
    except openmm.OpenMMException:
        # A GPU in exclusive mode allows only one Context.
        return made_on(openmm.Platform.getPlatformByName("CPU"), {})


_CORRECTIONS: weakref.WeakKeyDictionary[openmm.Context, list[Correction]]
_CORRECTIONS = weakref.WeakKeyDictionary()


def correction_for(context: openmm.Context, purpose: Purpose) -> Correction:
    """The one that the Context was built with, if that serves, or else one from its System now."""
    known = _CORRECTIONS.setdefault(context, [])
    for correction in known:
        if correction.purpose == purpose:
            return correction
    known.append(Correction(context.getSystem(), purpose))
    return known[-1]


def note_rebuilt(context: openmm.Context, correction: Correction | None = None) -> None:
    """Forget the Context's corrections, but for the one that it has just been built with."""
    _CORRECTIONS[context] = [correction] if correction else []


def note_update(context: openmm.Context, source: openmm.Force) -> None:
    """Follow a call of the Force's updateParametersInContext."""
    system = context.getSystem()
    forces = system.getForces()
    if not (_CORRECTIONS.get(context) or any(map(is_shift, forces))):
        return
    if is_shift(source) or not any(int(force.this) == int(source.this) for force in forces):
        return
    present = [force for force in forces if is_shift(force)]
    for shift in shifts_of(source) if present else ():
        alike = [force for force in present if shift.has_shape_of(force)]
        # With two alike, it is unknown which is this Force's. The corrections make up for that.
        if len(alike) == 1:
            shift.copy_values_to(alike[0])
            # The Context may have been made before the call of shift_cutoffs.
            with contextlib.suppress(openmm.OpenMMException):
                alike[0].updateParametersInContext(context)
    for correction in _CORRECTIONS.get(context, ()):
        correction.follow(context, source)
