"""Decides which shifts the pressure of a System needs."""

import weakref

import numpy as np
import openmm

from openmm_geomint.errors import SimulationError
from openmm_geomint.forces import jumps
from openmm_geomint.forces.shift import Shift, opposite_of, shifts_of
from openmm_geomint.inputs.bodies import bodies_of
from openmm_geomint.inputs.system import SystemFacts, is_shift, model_forces

# From light water with a Drude particle to heavy water, in daltons.
_WATER_MASSES = (17.5, 20.1)
_LEAST_SHARE_OF_WATER = 0.6
_IS_AQUEOUS: weakref.WeakKeyDictionary[SystemFacts, bool] = weakref.WeakKeyDictionary()
# From this cutoff (nm) on, what a dispersion correction leaves of water's jump is under 20 bar.
_SHORTEST_CUTOFF = 0.8
# alpha times the cutoff, at OpenMM's default tolerance for an Ewald sum.
_CONVERGED = 2.6


def needed_shifts(system: openmm.System, applied: int, in_water: bool) -> list[Shift]:
    """Those that make the energy of the `applied` force groups continuous.

    A shift from `shift_cutoffs` counts if it still fits its Force, and is cancelled otherwise.
    With `in_water`, the jumps that do not matter there are left as they are.
    """
    present = [f for f in system.getForces() if is_shift(f) and _is_applied(f, applied)]
    present = [force for force in present if isinstance(force, openmm.CustomNonbondedForce)]
    spare_minor = in_water and not present
    needed = []
    for source in model_forces(system):
        if not _is_applied(source, applied) or (spare_minor and is_minor_in_water(source)):
            continue
        for shift in shifts_of(source):
            if twin := next((force for force in present if shift.is_same_as(force)), None):
                present.remove(twin)
            else:
                needed.append(shift)
    return needed + [opposite_of(force) for force in present]


def refuse_stale_shifts(system: openmm.System, applied: int) -> None:
    """For a Monte Carlo barostat, which feels the shifts of `shift_cutoffs` as they are."""
    own = {int(force.this): force for force in system.getForces() if is_shift(force)}
    for shift in needed_shifts(system, applied, in_water=False) if own else ():
        if shift.source in own:
            raise SimulationError(
                f"The Force {own[shift.source].getName()!r} no longer fits the Force that it "
                "shifts, or that one is not integrated, so the Monte Carlo barostat would feel a "
                "wrong pressure. Call shift_cutoffs on the finished System, and make a new Context."
            )


def is_aqueous(facts: SystemFacts) -> bool:
    """Whether most of the System's mass is water."""
    if facts not in _IS_AQUEOUS:
        _IS_AQUEOUS[facts] = _is_mostly_water(facts)
    return _IS_AQUEOUS[facts]


def _is_mostly_water(facts: SystemFacts) -> bool:
    molecules = bodies_of(facts, "molecules")
    masses = molecules.masses[:, 0]
    atoms = molecules.forces(np.ones((len(facts.masses), 3)))[:, 0]
    lightest, heaviest = _WATER_MASSES
    is_water = (lightest < masses) & (masses < heaviest) & (atoms >= 3)
    return bool(masses[is_water].sum() > _LEAST_SHARE_OF_WATER * masses.sum())


def is_minor_in_water(force: openmm.Force) -> bool:
    """Whether its jumps change the density of water in an isotropic cell by under 0.1%."""
    made_up_for = jumps.has_tail(force) and jumps.cutoff_of(force) >= _SHORTEST_CUTOFF
    if isinstance(force, openmm.CustomNonbondedForce):
        return made_up_for and "step" not in force.getEnergyFunction()
    if isinstance(force, openmm.NonbondedForce):
        charges_minor = not jumps.is_ewald(force) or is_converged_ewald(force)
        return charges_minor and (made_up_for or not jumps.lennard_jones_jumps(force))
    return False


def is_converged_ewald(force: openmm.Force) -> bool:
    return jumps.is_ewald(force) and jumps.ewald_alpha(force) * jumps.cutoff_of(force) > _CONVERGED


def _is_applied(force: openmm.Force, applied: int) -> bool:
    return bool(applied >> force.getForceGroup() & 1)
