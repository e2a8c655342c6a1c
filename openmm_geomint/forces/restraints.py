"""Position restraints whose points follow the box."""

import re
from typing import Any

import numpy as np
import openmm
from openmm import unit

from openmm_geomint.forces.box_expressions import box_definitions, element
from openmm_geomint.inputs.joining import molecules_of, weighted_means
from openmm_geomint.inputs.quantities import Quantity, indices, number, plain
from openmm_geomint.inputs.system import Array, model_forces, require_system

_STIFFNESS = unit.kilojoule_per_mole / unit.nanometer**2
# A point is its molecule's centre, in fractions of the box vectors, and an arm from there.
_PER_PARTICLE = ("centre_a", "centre_b", "centre_c", "arm_x", "arm_y", "arm_z")
_FROM_NEAREST_IMAGE = [
    "dx = far_x - ax*floor(far_x/ax + 0.5)",
    "far_x = x - arm_x - centre_a*ax - (centre_b + image_b)*bx - (centre_c + image_c)*cx",
    "dy = far_y - image_b*by",
    "image_b = floor(far_y/by + 0.5)",
    "far_y = y - arm_y - centre_b*by - (centre_c + image_c)*cy",
    "dz = far_z - image_c*cz",
    "image_c = floor(far_z/cz + 0.5)",
    "far_z = z - arm_z - centre_c*cz",
]
_WITHOUT_A_BOX = ["dx = x - arm_x", "dy = y - arm_y", "dz = z - arm_z"]


def position_restraints(
    system: openmm.System,
    positions: Any,
    atoms: Any,
    stiffness: Quantity,
    axes: str = "xyz",
    parameter: str | None = None,
    *,
    box: Any = None,
) -> openmm.CustomExternalForce:
    """Make a Force of k d^2/2 on each atom, with d its distance from a point that follows the box.

    The points of each molecule keep their shape, and their centre of mass scales with the box, as
    with GROMACS's ``refcoord-scaling``. So the restraints do not resist a change of volume, under
    any barostat. Add the Force to the System yourself.

    Each edge may go from 0.6 to 1.6 times its first length, and each tilt may shear by 0.4 of an
    edge. Beyond that the energy and the forces are NaN, unless the stiffness is 0. Make the
    restraints anew from a State of the run then.

    Parameters
    ----------
    system
        The System, with its bonds and constraints, which show what the molecules are.
    positions
        The positions of all its particles (nm), or a State that has them.
    atoms
        The indices of the atoms to restrain.
    stiffness
        k (kJ/mol/nm^2).
    axes
        The directions that count in d. Lipids' heads are usually held along "z" alone.
    parameter
        A name for a Context parameter that holds k, so that ``setParameter`` can fade it.
    box
        The three box vectors that the positions belong to (nm). By default they are the State's,
        or else the System's default ones.

    Examples
    --------
    >>> from openmm_geomint import models
    >>> model = models.lennard_jones_fluid()
    >>> force = position_restraints(model.system, model.positions, range(9), 1000, parameter="k")
    >>> index = model.system.addForce(force)
    >>> model.create_context(openmm.VerletIntegrator(0.004)).setParameter("k", 400)
    """
    require_system(system)
    k = number("stiffness", stiffness, _STIFFNESS)
    if k < 0:
        raise ValueError(f"stiffness must not be negative, but got {k:g} {_STIFFNESS}.")
    if not (isinstance(axes, str) and axes and set(axes.lower()) <= set("xyz")):
        raise ValueError(f"axes must be some of x, y and z, such as 'z' or 'xy', but got {axes!r}.")
    held = sorted({"xyz".index(axis) for axis in axes.lower()})
    size = system.getNumParticles()
    chosen = np.array(indices("atoms", atoms))
    if chosen[-1] >= size:
        raise ValueError(f"atoms has the index {chosen[-1]}, but the System has {size} particles.")
    if isinstance(positions, openmm.State):
        box = positions.getPeriodicBoxVectors() if box is None else box
        positions = positions.getPositions(asNumpy=True)
    positions = _vectors("positions", positions, size)

    if _is_in_open_space(system):
        definitions = ["valid = 1", *_WITHOUT_A_BOX]
        points = np.hstack([np.zeros((len(chosen), 3)), positions[chosen]])
    else:
        vectors = _box(system.getDefaultPeriodicBoxVectors() if box is None else box)
        definitions = [_validity(held), *_FROM_NEAREST_IMAGE, *box_definitions(vectors)]
        points = _centres_and_arms(system, positions, chosen, vectors)

    force = _harmonic(k, parameter, held, definitions)
    for atom, point in zip(chosen.tolist(), points.tolist(), strict=True):
        force.addParticle(atom, point)
    return force


def _harmonic(
    k: float, parameter: str | None, held: list[int], definitions: list[str]
) -> openmm.CustomExternalForce:
    square = " + ".join(f"d{'xyz'[axis]}^2" for axis in held)
    rest = "; ".join(definitions)
    factor = repr(k) if parameter is None else _checked_name(parameter, rest)
    force = openmm.CustomExternalForce(f"select({factor}, valid*{factor}*({square})/2, 0); {rest}")
    force.setName("position restraints")
    if parameter is not None:
        force.addGlobalParameter(parameter, k)
    for name in _PER_PARTICLE:
        force.addPerParticleParameter(name)
    return force


def _validity(held: list[int]) -> str:
    """The definition of a factor that is 1 where the energy can be trusted, and NaN elsewhere."""
    needed = [(vector, axis) for axis in range(held[0], 3) for vector in range(axis, 3)]
    tests = [f"step({element(*pair)}_margin)" for pair in needed]
    for vector, axis in needed:
        if axis in held and vector not in held:
            # Half a box along a free axis, the nearest image changes, and a tilt would make d jump.
            untilted = f"1e-3 - abs({element(vector, axis)})"
            within = f"0.49*{element(vector, vector)} - abs(d{'xyz'[vector]})"
            tests.append(f"step(max({untilted}, {within}))")
    # Unlike an infinite energy, NaN does not make a Monte Carlo barostat quietly reject the move.
    return f"valid = sqrt(2*{'*'.join(tests)} - 1)"


def _centres_and_arms(system: openmm.System, positions: Array, atoms: Array, box: Array) -> Array:
    molecules = molecules_of(system)
    points = molecules.whole(positions, box)[atoms]
    # A network that is bonded to its own image stretches with the box, so each point scales alone.
    alone = molecules.endless(positions, box)[atoms]
    labels = np.where(alone, -1 - atoms, molecules.labels[atoms])
    labels = np.unique(labels, return_inverse=True)[1]
    masses = np.array([plain(system.getParticleMass(atom)) for atom in atoms.tolist()])
    massless = np.bincount(labels, masses)[labels] == 0
    centres = weighted_means(points, np.where(massless, 1.0, masses), labels)[labels]
    return np.hstack([centres @ np.linalg.inv(box) % 1, points - centres])


def _is_in_open_space(system: openmm.System) -> bool:
    """Whether it has pair forces, and no periodic Force. Its default box then means nothing."""
    has_pairs = any(hasattr(force, "getNonbondedMethod") for force in model_forces(system))
    return has_pairs and not system.usesPeriodicBoundaryConditions()


def _vectors(name: str, value: Any, rows: int) -> Array:
    if unit.is_quantity(value):
        value = value.value_in_unit(unit.nanometer)
    elif isinstance(value, list | tuple):
        value = [v.value_in_unit(unit.nanometer) if unit.is_quantity(v) else v for v in value]
    if np.shape(value) != (rows, 3):
        raise ValueError(f"{name} must have the shape {(rows, 3)}, but has {np.shape(value)}.")
    array = np.array(value, dtype=float)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds values that are not finite.")
    return array


def _box(value: Any) -> Array:
    box = _vectors("box", value, 3)
    if np.triu(box, 1).any() or not (box.diagonal() > 0).all():
        raise ValueError(
            "box must have its first vector along x and its second in the xy plane, as OpenMM's "
            f"have, but got {box.tolist()}."
        )
    return box


def _checked_name(parameter: str, definitions: str) -> str:
    if not (isinstance(parameter, str) and parameter.isascii() and parameter.isidentifier()):
        raise ValueError(f"parameter must be a name such as 'k_lipids', but got {parameter!r}.")
    if parameter in {*_PER_PARTICLE, *re.findall(r"\b[a-z]\w*", definitions)}:
        raise ValueError(f"The restraint itself uses the name {parameter!r}. Choose another.")
    return parameter
