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
from functools import partial
from itertools import starmap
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
# A bond has a body's three sample atoms, and one more. It serves the first 2 or 3, or the 4th.
_PARAMETERS, _IDLE_BOND = ("w2", "w3", "serves"), ((0, 0, 0, 0), (0.0, 0.0, 0.0))
_SERVED = (*["delta(floor(serves/2) - 1)"] * 2, "delta(serves - 3)", "delta(serves - 4)")


def switch_off_helpers(system: openmm.System) -> set[int]:
    """A System from an earlier release has two that must cancel. Returns the groups of any."""
    helpers = list(filter(is_helper, all_forces(system)))
    for force in helpers:
        force.setEnergyFunction("0")
    return {force.getForceGroup() for force in helpers}


@contextmanager
def helper_active(
    system: openmm.System, facts: SystemFacts, bodies: Bodies, group: int, on_gpu: bool
) -> Iterator[None]:
    """Another Context may hold the helper, so it is added once, and then brought up to date."""
    force = next((f for f in all_forces(system) if f.getName() == HELPER_NAME), None)
    if force is None:
        force = openmm.CustomCompoundBondForce(4, "0")
        force.setName(HELPER_NAME)
        for name in _PARAMETERS:
            force.addPerBondParameter(name)
        add_unseen(system, force)
    bonds, this = _bonds(facts, bodies), force.this
    for i in range(force.getNumBonds()):
        # A Force cannot lose a bond, so those that are left over do nothing.
        raw.CustomCompoundBondForce_setBondParameters(this, i, *next(bonds, _IDLE_BOND))
    list(starmap(partial(raw.CustomCompoundBondForce_addBond, this), bonds))
    force.setForceGroup(group)
    try:
        force.setEnergyFunction(_energy(on_gpu))
        yield
    finally:
        force.setEnergyFunction("0")


def gives_centres(context: openmm.Context, facts: SystemFacts, bodies: Bodies, group: int) -> bool:
    """False if the platform adds anything else to the helper's group, as UseCpuPme would."""
    x = read_positions(context)
    found = COMPLIANCE * vectors_of(
        context.getState(forces=True, groups={group}), openmm.State.Forces
    )
    errors = (x + found - bodies.spread(bodies.centres(x)))[facts.masses > 0]
    return not np.abs(errors).max() > 1e-4 + 1e-5 * np.abs(x).max()


def _bonds(facts: SystemFacts, bodies: Bodies) -> Iterator[tuple[Any, Any]]:
    picks, shares = bodies.samples
    atoms, distinct = np.arange(len(picks)), 1.0 + (np.diff(picks) != 0).sum(axis=1)
    # A virtual site would pass its force on to its parents.
    others = (facts.masses > 0) & (picks != atoms[:, None]).all(axis=1)
    kept = others | ((picks[:, 0] == atoms) & (distinct > 1))
    # OpenMM converts tuples of indices, and arrays of parameters, the fastest.
    members = zip(*(column[kept].tolist() for column in (*picks.T, atoms)), strict=True)
    parameters = np.column_stack([shares[:, 1:], np.where(others, 4.0, distinct)])[kept]
    return zip(members, parameters, strict=True)


def _energy(on_gpu: bool) -> str:
    def held(y: str, steps: int = 2**40) -> str:
        return f"floor({steps}.0*({y}) + 0.5)/{steps}.0"

    # A GPU truncates forces to multiples of 2^-32, which would shrink every molecule in a probe,
    # and bias the pressure. So they are rounded to the nearest multiple first.
    steps = 2**32 // COMPLIANCE if on_gpu else 2**40
    pairs = [(f"{a}{i}", a, on) for a in "xyz" for i, on in enumerate(_SERVED, 1)]
    terms = (f"{on}*({x} - {held(x)})*{held(f'{x} - {a}1 - R{a}', steps)}" for x, a, on in pairs)
    centres = (f"R{a} = w2*({a}2 - {a}1) + w3*({a}3 - {a}1)" for a in "xyz")
    return "; ".join([f"({' + '.join(terms)})/{COMPLIANCE}", *centres])
