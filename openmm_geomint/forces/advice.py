"""Warns of Forces that make the pressure something other than the user expects."""

import copy
import re
import weakref

import numpy as np
import openmm

from openmm_geomint.errors import warn
from openmm_geomint.forces.alone import alone, energy_in
from openmm_geomint.forces.shift import shifts_of
from openmm_geomint.inputs import system as reading
from openmm_geomint.inputs.quantities import plain

_WITH_COORDINATES = (openmm.CustomCompoundBondForce, openmm.CustomCentroidBondForce)
_JUDGED: weakref.WeakKeyDictionary[openmm.Context, set[object]] = weakref.WeakKeyDictionary()


def on_plain_cutoffs(context: openmm.Context, isotropic: bool) -> None:
    """A dispersion correction makes up for most of a jump, but only in the mean pressure."""
    system = context.getSystem()
    if _judged(context, isotropic) or any(map(reading.is_shift, system.getForces())):
        return
    for force in reading.model_forces(system):
        tail = ("getUseDispersionCorrection", "getUseLongRangeCorrection")
        corrected = next((getattr(force, get)() for get in tail if hasattr(force, get)), None)
        matters = corrected is not None and not (corrected and isotropic)
        if (
            matters
            and force.usesPeriodicBoundaryConditions()
            and any(s.quantities != ("q",) for s in shifts_of(force))
        ):
            _JUDGED[context] |= {True, False}
            harm = "squeezes membranes and interfaces" if corrected else "raises the density"
            warn(
                f"The energy of the {type(force).__name__} jumps at its cutoff. The pressure here "
                f"feels that jump, as MonteCarloBarostat does, which {harm}. For the pressure of "
                "LAMMPS, GROMACS and Amber, call openmm_geomint.shift_cutoffs(system) before you "
                "make the integrator."
            )
            return


def on_fixed_places(context: openmm.Context) -> None:
    """A strain moves the atoms against a wall, a field or a restraint that stays where it is."""
    if _judged(context, "places"):
        return
    tops = reading.model_forces(context.getSystem())
    for force in (inner for top in tops for inner in reading.with_inner_forces(top)):
        if _depends_on_place(force, context):
            warn(
                f"The System's {type(force).__name__} is tied to fixed places and is not periodic, "
                "so it enters the pressure: a wall cancels the pressure normal to it, and atoms "
                "that drift in a field swell the box. See the manual's page on restraints, walls "
                "and fields."
            )
            return


def _judged(context: openmm.Context, question: object) -> bool:
    asked = _JUDGED.setdefault(context, set())
    before = question in asked
    asked.add(question)
    return before


def _depends_on_place(force: openmm.Force, context: openmm.Context) -> bool:
    """Whether its energy changes when atoms move by whole boxes. A bond's atoms move together."""
    external = isinstance(force, openmm.CustomExternalForce)
    bonded = isinstance(force, _WITH_COORDINATES) and re.search(
        r"\b[xyz]\d", force.getEnergyFunction()
    )
    if not (external or bonded) or force.usesPeriodicBoundaryConditions():
        return False
    state = context.getState(positions=True)
    x, box = plain(state.getPositions(True)), plain(state.getPeriodicBoxVectors(True))
    twin, energies = alone([copy.copy(force)], x, box), []
    for name in reading.parameters_of(force):
        twin.setParameter(name, context.getParameter(name))
    images = np.random.default_rng(1).integers(1, 4, (len(x) if external else 1, 3)) @ box
    for sign in (0, 1, -1):
        twin.setPositions(x + sign * images)
        energies.append(energy_in(twin))
    return bool(np.ptp(energies) > 1e-3 + 1e-6 * abs(energies[0]))
