"""What the System's molecules suggest: which bodies to scale, and the stride to settle at."""

from typing import NamedTuple

import numpy as np

from openmm_geomint.inputs.bodies import bodies_of
from openmm_geomint.inputs.system import SystemFacts

# A molecule with this many atoms counts as a chain, and one with the second number as a polymer.
_CHAIN = 8
_POLYMER = 200
# The share of the atoms from which they make the material. A solvated protein has about a tenth.
_MUCH = 0.25
# k r0^2 (kJ/mol). Martini's bonds have 300 to 2,000, and covalent bonds 3,000 or more.
_SOFT_BOND = 2500
# A bonded atom that is this much lighter than the heaviest is a hydrogen, also if repartitioned.
_HYDROGEN = 0.3


class Material(NamedTuple):
    """The traits of a System that the barostat's defaults depend on."""

    of_chains: bool
    """Whether it is a membrane, a polymer or the like, whose box relaxes slowly."""
    yields_within: bool
    """Whether its molecules are softer to strain within than to move past each other as wholes."""


def material_of(facts: SystemFacts) -> Material:
    """Judge the System by the sizes of its molecules, and by their bonds.

    Moving whole chains strains their contacts in proportion to their length. That is stiffer, and
    so needs a heavier piston, than straining soft bonds, or even the covalent bonds of a polymer.
    """
    massive = facts.masses > 0
    labels = bodies_of(facts, "molecules").labels[massive]
    sizes = np.bincount(labels)[labels]
    in_chains = sizes >= _CHAIN
    if in_chains.mean() < _MUCH:
        return Material(of_chains=False, yields_within=False)
    masses = facts.masses[massive][in_chains]
    coarse = masses.min() > _HYDROGEN * masses.max() and facts.bond_stiffness < _SOFT_BOND
    polymer = np.mean(sizes >= _POLYMER) >= _MUCH
    return Material(of_chains=True, yields_within=bool(coarse or polymer))
