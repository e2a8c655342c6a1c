"""make_rigid, which puts the bodies into a copy of a System."""

import copy
import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmm
from openmm import unit

from openmm_geomint.inputs.quantities import Quantity, plain, positive
from openmm_geomint.inputs.system import Array, require_system
from openmm_geomint.rigid import carriers
from openmm_geomint.rigid.forces import extend_forces
from openmm_geomint.rigid.groups import join_groups, read_groups, read_positions


@dataclass(frozen=True, eq=False)
class RigidSystem:
    """A System with rigid bodies, and the positions and the Topology that go with it."""

    system: openmm.System
    positions: Quantity
    topology: Any
    carriers: tuple[tuple[int, ...], ...]
    """For each group, the particles that have its mass."""


def make_rigid(
    system: openmm.System,
    positions: Quantity,
    groups: Iterable[Any],
    *,
    topology: Any = None,
    tolerance: Quantity = 0.001,
) -> RigidSystem:
    """Copy a System, with each group of atoms as one rigid body in the shape that it has now.

    A body has 6 degrees of freedom, or 5 if it is linear, and its atoms' mass, centre of mass
    and inertia tensor. Two or three massive atoms are constrained to each other. More become
    virtual sites of two to four constrained carriers, which are appended to the System, hold
    the mass and feel no force of their own. Every atom keeps its index.

    Parameters
    ----------
    system
        It is left as it is.
    positions
        The positions of all its particles (nm).
    groups
        Lists of atom indices, or a Topology's residues or chains.
    topology
        The System's Topology, to get one that includes the carriers.
    tolerance
        A group whose atoms are all this close to a line or a plane is made linear or planar (nm).

    Returns
    -------
    RigidSystem
        The new ``system``, ``positions`` and ``topology``, and the ``carriers``: for each group,
        the indices of the particles that have its mass.

    Examples
    --------
    >>> from openmm_geomint import VelocityVerletIntegrator
    >>> system = openmm.System()
    >>> atoms = [system.addParticle(mass) for mass in (16, 12, 16)]
    >>> co2 = make_rigid(system, [[-0.116, 0, 0], [0, 0, 0], [0.116, 0, 0]], [atoms])
    >>> co2.carriers, VelocityVerletIntegrator(co2.system, 0.002).degrees_of_freedom
    (((3, 4),), 5)
    """
    require_system(system)
    size = system.getNumParticles()
    start = read_positions(positions, size)
    members, owners = read_groups(groups, size)
    tolerance = positive("tolerance", tolerance, unit.nanometer)
    if topology is not None:
        _check_topology(topology, size)
    _check_sites(system, owners)
    members = [np.array([i for i in g.tolist() if not system.isVirtualSite(i)]) for g in members]
    if system.usesPeriodicBoundaryConditions():
        start = join_groups(system, start, members, owners)

    rigid = copy.copy(system)
    masses = np.array([system.getParticleMass(i).value_in_unit(unit.dalton) for i in range(size)])
    start = _satisfy(_take_inner_constraints(rigid, owners), start)
    placed = list(start)
    held = tuple(
        _add_body(rigid, f"Group {number}", atoms, masses[atoms], placed, tolerance)
        for number, atoms in enumerate(members)
    )
    _check_outer_constraints(rigid, owners)
    if len(placed) > size:
        extend_forces(rigid, masses)
    if topology is not None:
        topology = _with_carriers(topology, [body for body in held if body[0] >= size])
    return RigidSystem(rigid, _place_sites(rigid, np.array(placed)), topology, held)


def _add_body(
    system: openmm.System,
    label: str,
    atoms: Array,
    masses: Array,
    placed: list[Array],
    tolerance: float,
) -> tuple[int, ...]:
    """Returns the body's carriers. `placed` follows, with the position of every particle."""
    if not masses.any():
        raise ValueError(f"{label} has no mass. Leave frozen atoms out of the groups.")
    if len(atoms) == 1:
        return (int(atoms[0]),)
    shape = carriers.find_shape(label, masses, np.array([placed[i] for i in atoms]), tolerance)
    if carriers.can_carry_itself(shape, masses):
        held, frame = atoms[masses > 0].tolist(), shape.positions[masses > 0]
    else:
        weights, frame = carriers.find_carriers(shape)
        held = [system.addParticle(weight) for weight in weights]
        placed.extend(frame)
    for (i, a), (j, b) in itertools.combinations(zip(held, frame, strict=True), 2):
        system.addConstraint(i, j, np.linalg.norm(a - b))
    for atom, position in zip(atoms.tolist(), shape.positions, strict=True):
        placed[atom] = position
        if atom not in held:
            system.setParticleMass(atom, 0)
            system.setVirtualSite(atom, carriers.attach(position, held, frame))
    return tuple(held)


def _check_sites(system: openmm.System, owners: Array) -> None:
    """A virtual site keeps its definition, so it is rigid only if its parents are."""
    for atom in filter(system.isVirtualSite, np.flatnonzero(owners >= 0).tolist()):
        site = system.getVirtualSite(atom)
        for parent in map(site.getParticle, range(site.getNumParticles())):
            if owners[parent] != owners[atom]:
                raise ValueError(
                    f"Group {owners[atom]} holds virtual site {atom}, which is placed by atom "
                    f"{parent} outside it. Add that atom to the group, or leave the site out."
                )


def _take_inner_constraints(system: openmm.System, owners: Array) -> list[Any]:
    """Remove the constraints within groups, and return them."""
    constraints = [system.getConstraintParameters(i) for i in range(system.getNumConstraints())]
    for i in reversed(range(len(constraints))):
        system.removeConstraint(i)
    inner = []
    for i, j, length in constraints:
        if owners[i] == owners[j] >= 0:
            inner.append((i, j, length.value_in_unit(unit.nanometer)))
        else:
            system.addConstraint(i, j, length)
    return inner


def _check_outer_constraints(system: openmm.System, owners: Array) -> None:
    for index in range(system.getNumConstraints()):
        for atom, other in itertools.permutations(system.getConstraintParameters(index)[:2]):
            if system.isVirtualSite(atom) and owners[atom] >= 0:
                raise ValueError(
                    f"Atom {atom} of group {owners[atom]} is constrained to atom {other} outside "
                    "it, but it becomes a virtual site, which OpenMM cannot constrain. Add atom "
                    f"{other} to the group, or make that constraint a bond (constraints=None)."
                )


def _satisfy(constraints: list[Any], positions: Array) -> Array:
    """A constraint's length outranks the positions, which a file may have rounded."""
    if not constraints:
        return positions
    first, second, lengths = map(np.array, zip(*constraints, strict=True))

    def errors() -> Array:
        ratios: Array = np.linalg.norm(positions[first] - positions[second], axis=1) / lengths
        return abs(ratios - 1)

    if errors().max() > 1e-9:
        system = openmm.System()
        for _ in positions:
            system.addParticle(1)
        for constraint in constraints:
            system.addConstraint(*constraint)
        context = _context(system, positions)
        context.applyConstraints(1e-12)
        positions = plain(context.getState(positions=True).getPositions(asNumpy=True))
    if not errors().max() < 1e-4:
        worst = np.argmax(errors())
        raise ValueError(
            f"The positions cannot be brought to the constraint of {lengths[worst]:g} nm between "
            f"atoms {first[worst]} and {second[worst]}. Check them, and their unit."
        )
    return positions


def _place_sites(system: openmm.System, positions: Array) -> Quantity:
    bare = copy.copy(system)
    for i in reversed(range(bare.getNumForces())):
        bare.removeForce(i)
    for i in reversed(range(bare.getNumConstraints())):
        bare.removeConstraint(i)
    context = _context(bare, positions)
    context.computeVirtualSites()
    return context.getState(positions=True).getPositions(asNumpy=True)


def _context(system: openmm.System, positions: Array) -> openmm.Context:
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(1), platform)
    context.setPositions(positions)
    return context


def _check_topology(topology: Any, size: int) -> None:
    if not hasattr(topology, "getNumAtoms"):
        raise TypeError(f"topology must be an openmm.app.Topology, but got {topology!r:.80}.")
    if topology.getNumAtoms() != size:
        raise ValueError(
            f"The Topology has {topology.getNumAtoms()} atoms, but the System has {size}. "
            "Pass the Topology that the System was made from."
        )


def _with_carriers(topology: Any, bodies: list[tuple[int, ...]]) -> Any:
    """A copy with one more chain, which has a residue of extra particles for each body."""
    # openmm.app loads optional packages, such as SciPy, where it finds them.
    from openmm import app

    def nowhere(part: Any) -> Quantity:
        return [openmm.Vec3(0, 0, 0)] * part.getNumAtoms() * unit.nanometer

    extra = app.Topology()
    if bodies:
        chain = extra.addChain(str(topology.getNumChains() + 1))
        for body in bodies:
            residue = extra.addResidue("RGD", chain)
            for k in range(len(body)):
                extra.addAtom(f"EP{k + 1}", None, residue)
    modeller = app.Modeller(topology, nowhere(topology))
    modeller.add(extra, nowhere(extra))
    return modeller.topology
