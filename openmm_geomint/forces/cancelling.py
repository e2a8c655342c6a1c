"""Turns a surrogate S into the Forces +S and -S, whose sum is zero on every platform.

OpenMM cannot negate a Force, but two of its Forces evaluate others in a Context of their own.
A CustomCVForce does so once. On GPU platforms, though, its Context unwraps the atoms with the
previous box at every 250th evaluation, if it holds a periodic pair force: under a barostat the
energy is then wrong. Those forces therefore go into an ATMForce with no displacements, which sets
the box first, and costs two evaluations.
"""

from collections.abc import Hashable, Iterable
from typing import Any

import openmm

from openmm_geomint.inputs.quantities import plain
from openmm_geomint.inputs.system import SURROGATE_NAME, is_opaque, periodic_cutoff

_MOST_VARIABLES = 32


def added(
    forces: list[openmm.Force], model: list[openmm.Force], beside: list[openmm.Force], size: int
) -> list[openmm.Force]:
    """+S for a System of `size` particles and the forces `model`, in the group of `beside`."""
    pairs = list(filter(is_pair_force, forces))
    # GPU platforms take one cutoff for a force group, and they and CPU one neighbour list for all.
    cutoffs = {float(plain(f.getCutoffDistance())) for f in pairs + beside if is_pair_force(f)}
    lists = {_neighbour_list(f) for f in pairs + model if is_pair_force(f)} if pairs else set()
    fits = len(cutoffs) <= 1 and len(lists) <= 1 and None not in lists
    bare, held = [], []
    for force in forces:
        if _differs_when_held(force) or (is_pair_force(force) and not fits):
            held.append(force)
        else:
            bare.append(_named(openmm.XmlSerializer.clone(force), "+", [force]))
    return bare + _held(held, "+", size)


def subtracted(forces: list[openmm.Force], size: int) -> list[openmm.Force]:
    """-S."""
    return _held(forces, "-", size)


def is_pair_force(force: openmm.Force) -> bool:
    return hasattr(force, "getCutoffDistance")


def _differs_when_held(force: Any) -> bool:
    """Such a force cancels only against one that is held as it is.

    An inner Context keeps its derivatives to itself, and on a GPU it cannot unwrap the positions
    for the user's code.
    """
    derivatives = getattr(force, "getNumEnergyParameterDerivatives", int)()
    return bool(derivatives) or is_opaque(force)


def _neighbour_list(force: Any) -> Hashable:
    """What pair forces must agree on to share a Context, or None if that is not known."""
    if isinstance(force, openmm.NonbondedForce):
        pairs = (force.getExceptionParameters(i)[:2] for i in range(force.getNumExceptions()))
    elif isinstance(force, openmm.CustomNonbondedForce):
        pairs = (force.getExclusionParticles(i) for i in range(force.getNumExclusions()))
    else:
        return None
    cut = force.getNonbondedMethod() != force.NoCutoff
    return cut, force.usesPeriodicBoundaryConditions(), frozenset(map(frozenset, pairs))


def _held(forces: list[openmm.Force], sign: str, size: int) -> list[openmm.Force]:
    # Pair forces may not suit each other either, so each is held alone.
    others = [force for force in forces if not is_pair_force(force)]
    batches = [[force] for force in forces if is_pair_force(force)]
    batches += [others[i : i + _MOST_VARIABLES] for i in range(0, len(others), _MOST_VARIABLES)]
    return [_named(_holder(batch, sign, size), sign, batch) for batch in batches]


def _holder(forces: list[openmm.Force], sign: str, size: int) -> openmm.Force:
    copies = [openmm.XmlSerializer.clone(force) for force in forces]
    if periodic_cutoff(forces[0]):
        holder = openmm.ATMForce(f"0 {sign} u0")
        holder.addForce(copies[0])
        for _ in range(size):
            holder.addParticle(openmm.Vec3(0, 0, 0))
        return holder
    holder = openmm.CustomCVForce("0" + "".join(f" {sign} u{i}" for i in range(len(copies))))
    for i, force in enumerate(copies):
        holder.addCollectiveVariable(f"u{i}", force)
    return holder


def _named(force: openmm.Force, sign: str, parts: Iterable[openmm.Force]) -> openmm.Force:
    force.setName(f"{SURROGATE_NAME} {sign} {', '.join(part.getName() for part in parts)}")
    return force
