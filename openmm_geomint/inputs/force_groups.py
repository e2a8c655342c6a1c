"""Sets up the force groups for the usual RESPA splits."""

from collections.abc import Iterable
from itertools import pairwise

import openmm

from openmm_geomint.inputs.quantities import count
from openmm_geomint.inputs.system import BONDED, require_system

_MOST_SUBSTEPS = 10_000
# Cheap, and often stiff.
_FAST = (
    *BONDED,
    openmm.CustomCompoundBondForce,
    openmm.CustomCentroidBondForce,
    openmm.CustomExternalForce,
    openmm.AmoebaTorsionTorsionForce,
)


def split_forces(
    system: openmm.System,
    *,
    bonded: int = 1,
    direct: int = 1,
    reciprocal: int = 1,
    keep: Iterable[int] = (),
) -> list[tuple[int, int]]:
    """Sort the System's forces into groups, and return the `respa` that goes with them.

    Call it before making the integrator. Parts with equal counts share a group.

    Parameters
    ----------
    system
        Changed in place.
    bonded
        How often in a time step to apply bonds, angles, torsions, CMAP and restraints.
    direct
        The same for direct-space nonbonded forces, and for any force of another kind.
    reciprocal
        The same for the reciprocal space of a NonbondedForce with Ewald, PME or LJPME.
    keep
        Force groups to leave as they are, such as a bias's. They are applied with the bonds.

    Examples
    --------
    >>> from openmm_geomint import models
    >>> split_forces(models.flexible_diatomics().system, bonded=4)
    [(0, 1), (1, 4)]
    """
    require_system(system)
    given = {"reciprocal": reciprocal, "direct": direct, "bonded": bonded}
    counts = {name: count(name, value, most=_MOST_SUBSTEPS) for name, value in given.items()}
    for slow, fast in pairwise(counts):
        if counts[fast] % counts[slow]:
            raise ValueError(
                f"{fast}={counts[fast]} must be a multiple of {slow}={counts[slow]}, since its "
                "forces vary faster."
            )
    kept = {count("A force group", group, least=0, most=31) for group in keep}
    forces = [force for force in system.getForces() if force.getForceGroup() not in kept]
    lattice = [force for force in forces if _has_reciprocal_space(force)]
    if counts["direct"] > counts["reciprocal"] and not lattice:
        raise ValueError(
            "The System has no NonbondedForce with Ewald, PME or LJPME, so no reciprocal space "
            "to split off. Leave direct and reciprocal out."
        )
    rates = [counts["bonded" if isinstance(force, _FAST) else "direct"] for force in forces]
    used = sorted({*rates, *[counts["reciprocal"]] * len(lattice)})
    free = [group for group in range(32) if group not in kept]
    if len(free) < len(used):
        raise ValueError(f"The split needs {len(used)} force groups. Keep fewer.")
    groups = dict(zip(used, free, strict=False))
    for force, rate in zip(forces, rates, strict=True):
        force.setForceGroup(groups[rate])
    for force in lattice:
        force.setReciprocalSpaceForceGroup(groups[counts["reciprocal"]])
    levels = [(group, rate) for rate, group in groups.items()]
    return levels + [(group, counts["bonded"]) for group in sorted(kept)]


def _has_reciprocal_space(force: openmm.Force) -> bool:
    if not isinstance(force, openmm.NonbondedForce):
        return False
    return force.getNonbondedMethod() in (force.Ewald, force.PME, force.LJPME)
