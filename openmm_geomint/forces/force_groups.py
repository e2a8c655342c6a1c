"""Sets up the force groups for the usual RESPA splits."""

from collections.abc import Iterable
from itertools import pairwise

import openmm

from openmm_geomint.forces.cancelling import added, subtracted
from openmm_geomint.forces.surrogate_reading import Parts, Surrogate, read_surrogate
from openmm_geomint.inputs.quantities import count
from openmm_geomint.inputs.system import FAST, is_surrogate, model_forces, require_system

_MOST_SUBSTEPS = 10_000


def split_forces(
    system: openmm.System,
    *,
    bonded: int = 1,
    direct: int = 1,
    reciprocal: int = 1,
    keep: Iterable[int] = (),
    surrogate: Surrogate | None = None,
    surrogate_substeps: int | None = None,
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
    surrogate
        A cheap stand-in S for the forces at the `direct` level: a Force, a list of them, or a
        System on the same particles. A copy of S is added on an inner level, and -S at the
        `direct` level, so the total potential stays as it is. A Force that is in the System
        already is only moved to the inner level. Of a System, the bonded terms are taken only
        where `system` has none. Each call removes the surrogate of the one before.
    surrogate_substeps
        How often in a time step to apply S; by default, as often as the bonds. Its own bonded
        terms are always applied with the bonds.

    Examples
    --------
    >>> from openmm_geomint import models
    >>> split_forces(models.flexible_diatomics().system, bonded=4)
    [(0, 1), (1, 4)]
    """
    require_system(system)
    given = {"reciprocal": reciprocal, "direct": direct}
    if surrogate_substeps is not None:
        given["surrogate_substeps"] = surrogate_substeps
    counts = _read_counts(given | {"bonded": bonded}, surrogate is not None)
    kept = {count("A force group", group, least=0, most=31) for group in keep}
    parts = Parts([], set()) if surrogate is None else read_surrogate(system, surrogate)
    placed = _place(system, counts, kept, parts)
    lattice = [f for f, _ in placed if _has_reciprocal_space(f) and not is_surrogate(f)]
    if counts["direct"] > counts["reciprocal"] and not lattice:
        raise ValueError(
            "The System has no NonbondedForce with Ewald, PME or LJPME, so no reciprocal space "
            "to split off. Leave direct and reciprocal out."
        )
    used = sorted({*(rate for _, rate in placed), *[counts["reciprocal"]] * len(lattice)})
    free = [group for group in range(32) if group not in kept]
    if len(free) < len(used):
        raise ValueError(f"The split needs {len(used)} force groups. Keep fewer.")
    groups = dict(zip(used, free, strict=False))

    # Nothing above has changed the System, and nothing below can fail.
    for index in reversed(range(system.getNumForces())):
        if is_surrogate(system.getForce(index)):
            system.removeForce(index)
    for force, rate in placed:
        force.setForceGroup(groups[rate])
        if is_surrogate(force):
            system.addForce(force)
    for force in lattice:
        force.setReciprocalSpaceForceGroup(groups[counts["reciprocal"]])
    levels = [(group, rate) for rate, group in groups.items()]
    return levels + [(group, counts["bonded"]) for group in sorted(kept)]


def _read_counts(given: dict[str, int], has_surrogate: bool) -> dict[str, int]:
    """`given` runs from the slowest part to the fastest."""
    counts = {name: count(name, value, most=_MOST_SUBSTEPS) for name, value in given.items()}
    for slow, fast in pairwise(counts):
        if counts[fast] % counts[slow]:
            raise ValueError(
                f"{fast}={counts[fast]} must be a multiple of {slow}={counts[slow]}, since its "
                "forces vary faster."
            )
    if "surrogate_substeps" in counts and not has_surrogate:
        raise ValueError("surrogate_substeps was given without a surrogate. Pass surrogate too.")
    counts.setdefault("surrogate_substeps", counts["bonded"])
    if has_surrogate and counts["surrogate_substeps"] == counts["direct"]:
        raise ValueError(
            "The surrogate would be applied no more often than the forces that it stands in for. "
            f"Pass bonded, and any surrogate_substeps, above direct={counts['direct']}."
        )
    return counts


def _place(
    system: openmm.System, counts: dict[str, int], kept: set[int], parts: Parts
) -> list[tuple[openmm.Force, int]]:
    """Each force to sort, the System's and the new ones, with how often it is applied."""

    def rate(force: openmm.Force, stands_in: bool) -> int:
        slow = "surrogate_substeps" if stands_in else "direct"
        return counts["bonded" if isinstance(force, FAST) else slow]

    model, size = model_forces(system), system.getNumParticles()
    placed = [
        (force, rate(force, index in parts.moved))
        for index, force in enumerate(model)
        if force.getForceGroup() not in kept
    ]
    for level in sorted({rate(force, True) for force in parts.copies}):
        copies = [force for force in parts.copies if rate(force, True) == level]
        beside = [force for force, other in placed if other == level]
        placed += [(force, level) for force in added(copies, model, beside, size)]
    return placed + [(force, counts["direct"]) for force in subtracted(parts.copies, size)]


def _has_reciprocal_space(force: openmm.Force) -> bool:
    if not isinstance(force, openmm.NonbondedForce):
        return False
    return force.getNonbondedMethod() in (force.Ewald, force.PME, force.LJPME)
