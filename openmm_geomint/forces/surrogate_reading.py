"""Checks what the user gave as a surrogate, and copies the forces that will stand in."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias
from xml.etree import ElementTree

import openmm

from openmm_geomint.forces.cancelling import is_pair_force
from openmm_geomint.inputs.system import (
    FAST,
    bonded_terms,
    has_energy,
    is_helper,
    is_shift,
    is_surrogate,
    model_forces,
    parameters_of,
    periodic_cutoff,
    with_inner_forces,
)

Surrogate: TypeAlias = openmm.Force | Iterable[openmm.Force] | openmm.System

_RESTRAINTS = (openmm.CustomExternalForce, openmm.CustomCentroidBondForce)
# The XML attributes that hold the particles of a bonded term. Only CMAP has a and b.
_PARTICLE = re.compile(r"[pab]\d+")


class Parts(NamedTuple):
    copies: list[openmm.Force]
    """Of the forces that the System does not have."""
    moved: set[int]
    """The indices in `model_forces` of those that it has."""


def read_surrogate(system: openmm.System, surrogate: Surrogate) -> Parts:
    model = model_forces(system)
    if isinstance(surrogate, openmm.System):
        parts = Parts(_from_system(system, surrogate), set())
    else:
        # Each call of getForce makes a new Python object, so they are told apart by address.
        given = {int(force.this): force for force in _listed(surrogate)}
        own = {int(force.this): index for index, force in enumerate(model)}
        copies = [_copy(force) for address, force in given.items() if address not in own]
        parts = Parts(copies, {own[address] for address in given if address in own})
    if not (parts.copies or parts.moved):
        raise ValueError(
            "The surrogate has no force that could stand in for the System's slow ones. Give it "
            "one, or leave surrogate out."
        )
    periodic = any(force.usesPeriodicBoundaryConditions() for force in model)
    defaults = {name: x for force in model for name, x in _defaults(force)}
    for force in parts.copies:
        _check_kind(force)
        for inner in with_inner_forces(force):
            _check_particles(inner, system.getNumParticles())
            _check_box(inner, periodic)
        for name, value in _defaults(force):
            if defaults.setdefault(name, value) != value:
                raise ValueError(
                    f"The surrogate's global parameter {name!r} has the default {value:g}, but "
                    f"another force gives it {defaults[name]:g}. Make them agree, or rename it."
                )
    return parts


def _listed(surrogate: Any) -> list[openmm.Force]:
    forces = list(surrogate) if isinstance(surrogate, Iterable) else [surrogate]
    for force in forces:
        if not isinstance(force, openmm.Force):
            raise TypeError(
                f"surrogate must be a Force, a list of Forces or a System, but got {surrogate!r}."
            )
        if not has_energy(force):
            raise ValueError(
                f"A {type(force).__name__} has no energy, so it cannot be a part of the "
                "surrogate. Leave it out."
            )
        if is_surrogate(force) or is_helper(force) or is_shift(force):
            raise ValueError(
                f"The force {force.getName()!r} was added by openmm_geomint, and is no part of a "
                "model. Leave it out of the surrogate."
            )
    return forces


def _from_system(system: openmm.System, other: openmm.System) -> list[openmm.Force]:
    if int(other.this) == int(system.this):
        raise ValueError("The surrogate is the System itself. Pass a cheaper model of it.")
    size = system.getNumParticles()
    if other.getNumParticles() != size:
        raise ValueError(
            f"The surrogate has {other.getNumParticles()} particles, but the System has {size}. "
            "Make both from one Topology, with the same extra particles."
        )
    for i in range(size):
        if other.isVirtualSite(i) != system.isVirtualSite(i):
            raise ValueError(
                f"Particle {i} is a virtual site in only one of the System and its surrogate. "
                "Make both from one Topology, with the same extra particles."
            )
    tied = {i for force in model_forces(system) for term in bonded_terms(force) for i in term}
    for pair in sorted(_constraints(other) - _constraints(system)):
        if not tied.issuperset(pair):
            raise ValueError(
                f"The surrogate constrains particles {pair[0]} and {pair[1]} and the System does "
                "not, so no inner level would hold that bond. Make the surrogate with the "
                "System's constraints, such as constraints=None and rigidWater=False."
            )
    # The System's own bonded terms and restraints are on the fastest level already.
    forces = [f for f in model_forces(other) if has_energy(f) and not isinstance(f, _RESTRAINTS)]
    copies = (_beyond(force, tied) if isinstance(force, FAST) else _copy(force) for force in forces)
    return [force for force in copies if force is not None]


def _constraints(system: openmm.System) -> set[tuple[int, ...]]:
    pairs = map(system.getConstraintParameters, range(system.getNumConstraints()))
    return {tuple(sorted(pair[:2])) for pair in pairs}


def _beyond(force: openmm.Force, tied: set[int]) -> openmm.Force | None:
    """A copy with the terms that reach a particle outside `tied`, if there are any."""
    # No Force has a method that removes a term.
    root, left = ElementTree.fromstring(openmm.XmlSerializer.serialize(force)), 0
    for table in root:
        terms = [[int(i) for key, i in row.items() if _PARTICLE.fullmatch(key)] for row in table]
        if any(terms):
            table[:] = [row for row, t in zip(table, terms, strict=True) if not tied.issuperset(t)]
            left += len(table)
    text = ElementTree.tostring(root, encoding="unicode")
    return openmm.XmlSerializer.deserialize(text) if left else None


def _copy(force: openmm.Force) -> openmm.Force:
    try:
        copy = openmm.XmlSerializer.clone(force)
    except Exception as error:
        raise ValueError(
            f"The surrogate's {force.getName()} cannot be copied ({error}). OpenMM must be able to "
            "serialise it: a PythonForce needs a function that pickle can save, such as one at "
            "the top level of a module."
        ) from error
    if isinstance(copy, openmm.NonbondedForce):
        copy.setReciprocalSpaceForceGroup(-1)
    return copy


def _check_kind(force: openmm.Force) -> None:
    for inner in with_inner_forces(force):
        if isinstance(inner, openmm.DrudeForce):
            raise ValueError(
                "A DrudeForce cannot be a part of the surrogate, since integrators look for it "
                "in the System. Pass a list of forces without it."
            )
        if isinstance(inner, openmm.CustomCVForce) and any(
            map(periodic_cutoff, with_inner_forces(inner))
        ):
            raise ValueError(
                "The surrogate has a periodic pair force inside a CustomCVForce, whose energy GPU "
                "platforms can get wrong when the box changes. Pass the pair force itself."
            )


def _check_particles(force: Any, size: int) -> None:
    if is_pair_force(force) and getattr(force, "getNumParticles", lambda: size)() != size:
        raise ValueError(
            f"The surrogate's {force.getName()} has {force.getNumParticles()} particles, but the "
            f"System has {size}. Add one to it for each of the System's."
        )
    last = max((max(term) for term in bonded_terms(force)), default=0)
    if last >= size:
        raise ValueError(
            f"The surrogate's {force.getName()} acts on particle {last}, but the System has only "
            f"{size}. Number its particles as the System does."
        )


def _check_box(force: openmm.Force, periodic: bool) -> None:
    if force.usesPeriodicBoundaryConditions() and not periodic:
        raise ValueError(
            f"The surrogate's {force.getName()} is periodic, but none of the System's forces is. "
            "Make them agree: a PythonForce needs setUsesPeriodicBoundaryConditions(True)."
        )
    if periodic and is_pair_force(force) and not force.usesPeriodicBoundaryConditions():
        raise ValueError(
            f"The System is periodic, but the surrogate's {force.getName()} is not, and would "
            "miss the pairs across the boundary. Give it the nonbonded method CutoffPeriodic."
        )


def _defaults(force: openmm.Force) -> list[tuple[str, float]]:
    return [item for inner in with_inner_forces(force) for item in parameters_of(inner).items()]
