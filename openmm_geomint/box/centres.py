"""The helper Force, which tells each atom the centre of its body.

A per-DOF step cannot sum over a molecule, but a Force can. Write [y] for a function that has the
value of y and no gradient. The energy -(x - [x]).[R] is zero, and puts the force R on the atom at
x and none on the atoms that make up R. A twin of the opposite sign, in another force group,
cancels it wherever all groups are evaluated.

A CustomCentroidBondForce would be the natural choice, but GPU platforms fuse all its groups into
one molecule, and then stop sorting the atoms.
"""

from collections.abc import Collection

import numpy as np
import openmm

from openmm_geomint.inputs.bodies import Bodies
from openmm_geomint.inputs.system import HELPER_NAME, SystemFacts, is_helper

# Scripts number their groups up from 0, or down from 31.
_PREFERRED = (*range(27, -1, -1), *range(28, 32))


def helper_of(system: openmm.System) -> list[openmm.CustomCompoundBondForce]:
    """The helper and its twin, or nothing."""
    pair = filter(is_helper, system.getForces())
    return sorted(pair, key=lambda force: force.getEnergyFunction() != _energy("-"))


def without_helper(system: openmm.System) -> openmm.System:
    """The System itself if it has none, and otherwise a copy."""
    indices = [i for i, force in enumerate(system.getForces()) if is_helper(force)]
    if indices:
        system = openmm.XmlSerializer.clone(system)
    for index in reversed(indices):
        system.removeForce(index)
    return system


def free_groups(system: openmm.System, taken: Collection[int], first: int | None) -> list[int]:
    """The groups that the pair could have, from `first` and its present ones on."""
    present = [force.getForceGroup() for force in helper_of(system)]
    choices = dict.fromkeys((first, *present, *_PREFERRED))
    return [group for group in choices if group is not None and group not in taken]


def move_to(system: openmm.System, groups: list[int]) -> int:
    """Put any pair in the first of these groups, and return the mask of those that it got."""
    pair = helper_of(system)
    # With too few groups the two share one, and cancel there.
    for force, group in zip(pair, (groups or [0]) * len(pair), strict=False):
        force.setForceGroup(group)
    return sum(1 << group for group in groups[: len(pair)])


def install(system: openmm.System, facts: SystemFacts, bodies: Bodies) -> None:
    """Add the pair, or bring it up to date. Another Context may hold it, so none is replaced."""
    present = {force.getEnergyFunction(): force for force in helper_of(system)}
    picks, shares = bodies.samples
    atoms = np.column_stack([np.arange(len(picks)), picks]).tolist()
    # A virtual site would pass its force on to its parents.
    parameters = np.column_stack([facts.masses > 0, shares[:, 1:]]).tolist()
    for sign in "-+":
        force = present.get(_energy(sign)) or _add_force(system, sign)
        known = force.getNumBonds()
        for i in range(known):
            force.setBondParameters(i, atoms[i], parameters[i])
        for i in range(known, len(atoms)):
            force.addBond(atoms[i], parameters[i])


def _add_force(system: openmm.System, sign: str) -> openmm.CustomCompoundBondForce:
    force = openmm.CustomCompoundBondForce(4, _energy(sign))
    force.setName(HELPER_NAME)
    for name in ("moves", "w3", "w4"):
        force.addPerBondParameter(name)
    system.addForce(force)
    return force


def _energy(sign: str) -> str:
    def held(y: str) -> str:
        return f"floor(2^40*({y}))/2^40"

    centres = {a: f"{a}2 + w3*({a}3 - {a}2) + w4*({a}4 - {a}2)" for a in "xyz"}
    terms = (f"({a}1 - {held(a + '1')})*{held(R)}" for a, R in centres.items())
    return f"0 {sign} moves*({' + '.join(terms)})"
