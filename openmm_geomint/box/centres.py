"""The helper Force, which tells each atom on a device where the centre of its body is.

A per-DOF step cannot sum over a molecule, but a Force can. Write [y] for a function that has the
value of y and no gradient. The energy (x - [x]).[x - R]/COMPLIANCE is zero, and gives the atom at x
the force (R - x)/COMPLIANCE. That formula is in place only while a Context of ours is being built.
At all other times the helper's energy is "0", so it does nothing in any other Context.

A CustomCentroidBondForce would be the natural choice, but GPU platforms fuse all its groups into
one molecule, and then stop sorting the atoms.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import openmm
from openmm import _openmm as raw

from openmm_geomint.box.reading import read_positions, vectors_of
from openmm_geomint.box.system_view import add_unseen, all_forces
from openmm_geomint.inputs.bodies import Bodies
from openmm_geomint.inputs.system import HELPER_NAME, SystemFacts, is_helper

COMPLIANCE = 4096
"""In nm^2 mol/kJ. A GPU's forces then resolve 1e-6 nm, and water adds 2e-5 to those of getState."""
_PARAMETERS = ("w2", "w3", "serves")
# A bond holds a body's three sample atoms, and one more. Its parameter "serves" is 2 or 3 if it
# gives the centre to that many samples, and 4 if it gives it to the fourth atom.
_FOURTH_ATOM = 4.0
_IS_SERVED = (
    "delta(floor(serves/2) - 1)",
    "delta(floor(serves/2) - 1)",
    "delta(serves - 3)",
    "delta(serves - 4)",
)
_IDLE_BOND = ((0, 0, 0, 0), (0.0, 0.0, 0.0))


def switch_off_helpers(system: openmm.System) -> set[int]:
    """Give any helpers the energy 0, and return their groups. Earlier releases added two."""
    helpers = list(filter(is_helper, all_forces(system)))
    for force in helpers:
        force.setEnergyFunction("0")
    return {force.getForceGroup() for force in helpers}


@contextmanager
def helper_active(
    system: openmm.System, facts: SystemFacts, bodies: Bodies, group: int, on_gpu: bool
) -> Iterator[None]:
    """Give the System a working helper, for a Context that is built inside this block."""
    force = _find_or_add(system)
    bonds = _bonds(facts, bodies)
    this = force.this
    for i in range(force.getNumBonds()):
        # A Force cannot lose a bond, so those that are left over do nothing.
        raw.CustomCompoundBondForce_setBondParameters(this, i, *next(bonds, _IDLE_BOND))
    for atoms, parameters in bonds:
        raw.CustomCompoundBondForce_addBond(this, atoms, parameters)
    force.setForceGroup(group)
    try:
        force.setEnergyFunction(_energy(on_gpu))
        yield
    finally:
        force.setEnergyFunction("0")


def gives_centres(context: openmm.Context, facts: SystemFacts, bodies: Bodies, group: int) -> bool:
    """Whether the group's forces point to the centres. UseCpuPme would add others to them."""
    x = read_positions(context)
    state = context.getState(forces=True, groups={group})
    found = x + COMPLIANCE * vectors_of(state, openmm.State.Forces)
    expected = bodies.spread(bodies.centres(x))
    error = np.abs(found - expected)[facts.masses > 0].max()
    # Positions that are not numbers are not the helper's fault.
    return not error > 1e-4 + 1e-5 * np.abs(x).max()


def _find_or_add(system: openmm.System) -> openmm.CustomCompoundBondForce:
    """The System's helper. Another Context may hold it, so it is never replaced."""
    for force in all_forces(system):
        if force.getName() == HELPER_NAME:
            return force
    force = openmm.CustomCompoundBondForce(4, "0")
    force.setName(HELPER_NAME)
    for name in _PARAMETERS:
        force.addPerBondParameter(name)
    add_unseen(system, force)
    return force


def _bonds(facts: SystemFacts, bodies: Bodies) -> Iterator[tuple[Any, Any]]:
    """The atoms and parameters of one bond for each body's samples, and one for each other atom."""
    picks, shares = bodies.samples
    atoms = np.arange(len(picks))
    distinct_samples = 1.0 + np.count_nonzero(np.diff(picks), axis=1)
    is_sample = (picks == atoms[:, None]).any(axis=1)
    # A virtual site would pass its force on to its parents.
    is_other = (facts.masses > 0) & ~is_sample
    leads_samples = (picks[:, 0] == atoms) & (distinct_samples > 1)
    has_bond = is_other | leads_samples
    serves = np.where(is_other, _FOURTH_ATOM, distinct_samples)
    # OpenMM converts tuples of indices, and arrays of parameters, the fastest.
    columns = [column[has_bond].tolist() for column in (*picks.T, atoms)]
    members = zip(*columns, strict=True)
    parameters = np.column_stack([shares[:, 1:], serves])[has_bond]
    return zip(members, parameters, strict=True)


def _energy(on_gpu: bool) -> str:
    # A GPU truncates forces to multiples of 2^-32, which would shrink every molecule in a probe,
    # and bias the pressure. So they are rounded to the nearest multiple first.
    steps = 2**32 // COMPLIANCE if on_gpu else 2**40
    terms = []
    for axis in "xyz":
        for atom, is_served in enumerate(_IS_SERVED, 1):
            x = f"{axis}{atom}"
            arm = _without_gradient(f"{x} - {axis}1 - R{axis}", steps)
            terms.append(f"{is_served}*({x} - {_without_gradient(x)})*{arm}")
    # R is the centre, as seen from the first atom.
    centres = [f"R{a} = w2*({a}2 - {a}1) + w3*({a}3 - {a}1)" for a in "xyz"]
    return "; ".join([f"({' + '.join(terms)})/{COMPLIANCE}", *centres])


def _without_gradient(y: str, steps: int = 2**40) -> str:
    """[y], which is y rounded to a multiple of 1/steps."""
    return f"floor({steps}.0*({y}) + 0.5)/{steps}.0"
