"""Shifts pair energies to zero at their cutoff, so that an energy difference gives the virial."""

import copy
import math
from collections.abc import Iterator

import openmm

from openmm_geomint.forces.jumps import EWALD, INSIDE, at_distance, cutoff_of, has_term, jumps
from openmm_geomint.forces.pairs import COULOMB, Parameters, pair_force
from openmm_geomint.inputs import system as reading
from openmm_geomint.inputs.quantities import plain


def shift_cutoffs(system: openmm.System) -> None:
    """Remove the jumps of the pair energies at their cutoffs. No force changes.

    Without this, the barostats and `compute_pressure` feel the jumps, as MonteCarloBarostat does.
    With it they feel the forces' virial, plus the usual tail pressure if there is a dispersion
    correction, as in LAMMPS, GROMACS and Amber.

    It adds a CustomNonbondedForce for each jump, with a constant energy for each pair within the
    cutoff. They get a force group of their own, which this package's integrators evaluate only
    for an energy. Call it on the finished System, and again after a change to a Force's particles.

    Raises
    ------
    ValueError
        If a Force has a jump that cannot be removed. The System is then unchanged.

    Examples
    --------
    >>> from openmm_geomint import models
    >>> system = models.lennard_jones_fluid().system
    >>> system.getForce(1).setUseSwitchingFunction(False)
    >>> shift_cutoffs(system)
    >>> system.getForce(2).getName()
    'openmm_geomint cutoff shift of NonbondedForce'
    """
    reading.require_system(system, "shift_cutoffs(system)")
    shifts = [shift for force in reading.model_forces(system) for shift in _shifts(force, system)]
    earlier = {i: force for i, force in enumerate(system.getForces()) if reading.is_shift(force)}
    taken = reading.read_system(system).groups
    # Scripts number their groups up from 0, or down from 31.
    group = next((g for g in range(28, -1, -1) if g not in taken), 0)
    for shift in shifts:
        shift.setForceGroup(next((force.getForceGroup() for force in earlier.values()), group))
    serialize = openmm.XmlSerializer.serialize
    if list(map(serialize, shifts)) != list(map(serialize, earlier.values())):
        for index in reversed(earlier):
            system.removeForce(index)
        for shift in shifts:
            system.addForce(shift)


def _shifts(force: openmm.Force, system: openmm.System) -> Iterator[openmm.Force]:
    if isinstance(force, openmm.NonbondedForce):
        if jumps(force, system):
            energy = "4*sqrt(epsilon1*epsilon2)*s^6*(s^6 - 1); s = (sigma1 + sigma2)/(2*r)"
            pairs = pair_force(
                force, energy, Parameters.of_particles(force, "sigma", "epsilon"), cutoff_of(force)
            )
            yield _shifted(pairs, force.getName(), force.getUseDispersionCorrection())
        if force.getNonbondedMethod() in EWALD and has_term(force, 0):
            tolerance, given = force.getEwaldErrorTolerance(), plain(force.getPMEParameters()[0])
            alpha = math.sqrt(-math.log(2 * tolerance)) / cutoff_of(force)
            alpha = alpha if force.getNonbondedMethod() == force.Ewald else float(given or alpha)
            pairs = pair_force(
                force,
                f"{COULOMB}*q1*q2*erfc({alpha!r}*r)/r",
                Parameters.of_particles(force, "q"),
                cutoff_of(force),
            )
            yield _shifted(pairs, f"the charges of {force.getName()}", tail=False)
    elif isinstance(force, openmm.CustomNonbondedForce):
        if jumps(force, system):
            yield _shifted(copy.copy(force), force.getName(), force.getUseLongRangeCorrection())
    elif culprit := next((f for f in reading.with_inner_forces(force) if jumps(f, system)), None):
        inside = "" if culprit is force else f", inside a {type(force).__name__},"
        raise ValueError(
            f"The energy of the {type(culprit).__name__}{inside} jumps at its cutoff, and "
            "shift_cutoffs cannot remove that. Make it go to zero there, or add it to the System "
            "after this call, which leaves its jump in the pressure."
        )


def _shifted(pairs: openmm.CustomNonbondedForce, name: str, tail: bool) -> openmm.Force:
    """-u(cutoff) within the cutoff, and beyond it a tail that is only ever integrated.

    A dispersion correction lacks (2 pi/3) N^2 cutoff^3 u(cutoff)/V^2 of the usual tail pressure,
    since the jump supplied that. OpenMM's long-range correction of this tail restores it.
    """
    cutoff = cutoff_of(pairs)
    shape = f"select(step(r - {cutoff / INSIDE!r}), ({cutoff!r}/r)^6, -1)" if tail else "-1"
    main = f"pair_energy*({shape})"
    pairs.setEnergyFunction(at_distance(pairs.getEnergyFunction(), INSIDE * cutoff, main))
    pairs.setUseLongRangeCorrection(tail)
    pairs.setName(f"{reading.SHIFT_NAME} of {name}")
    return pairs
