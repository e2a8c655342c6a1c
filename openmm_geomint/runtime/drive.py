"""Strains the box as `deform` has ordered, in stairs, and books the work."""

import math

import numpy as np
import openmm

from openmm_geomint.box.lattice import ZERO, BoxTooSmall, Triangle, relative, strained
from openmm_geomint.box.reading import read_triangle
from openmm_geomint.box.shapes import ELEMENTS
from openmm_geomint.compiler.emit import WORK
from openmm_geomint.compiler.program import Program
from openmm_geomint.runtime.compiled import Compiled
from openmm_geomint.runtime.energy import conserved_energy
from openmm_geomint.runtime.schedules import DrivenStrain
from openmm_geomint.runtime.stepper import Stepper


def require_room(context: openmm.Context, program: Program, strain: Triangle) -> None:
    try:
        strained(read_triangle(context), strain, program.facts)
    except BoxTooSmall:
        raise ValueError(
            "This strain would make the box thinner than twice the cutoff of "
            f"{program.facts.cutoff:g} nm. Use a smaller strain or a larger system."
        ) from None


def require_held(program: Program, strain: Triangle) -> None:
    """Refuse a strain of a component that the piston moves."""
    free = np.sum(program.strains, axis=0)
    for (name, at), element in zip(ELEMENTS.items(), strain, strict=True):
        if element and free[at]:
            raise ValueError(
                f"The barostat controls {name}, so deform cannot drive it too. Build the "
                f"integrator with {_how_to_hold(name)}, or keep barostat_active = False meanwhile."
            )


def climb_stair(context: openmm.Context, compiled: Compiled, stepper: Stepper) -> int:
    """Strain the box to the end of the present stair, and return the stair's remaining steps."""
    strain = DrivenStrain(compiled.store)
    share, steps = strain.stair()
    if share > strain.made:
        start = tuple(strain.made * element for element in strain.total)
        end = tuple(share * element for element in strain.total)
        _strain_by(relative(start, end), context, compiled, stepper)
        strain.made = share
    return steps


def _strain_by(
    change: Triangle, context: openmm.Context, compiled: Compiled, stepper: Stepper
) -> None:
    """The velocities shrink as the centres spread, so the work includes the ideal gas's."""
    program = compiled.program
    store = compiled.store
    facts = program.facts
    free_bodies = program.bodies.count - 1 if facts.removes_momentum else program.bodies.count
    xx, _, yy, _, _, zz = change
    entropy = free_bodies * (math.log1p(xx) + math.log1p(yy) + math.log1p(zz))
    ideal_work = program.roles.ideal_work
    speed_up = 1.0 if ideal_work else math.exp(-entropy / facts.degrees_of_freedom)

    before = conserved_energy(context, compiled)
    stepper.drive(context, change, speed_up)
    try:
        work = conserved_energy(context, compiled) - before
    except openmm.OpenMMException:
        # The stair will be made again, so it must not stand.
        stepper.drive(context, relative(change, ZERO), 1 / speed_up)
        raise
    if ideal_work:
        store[ideal_work] -= entropy * store["kT"]
        work -= entropy * store["kT"]
    store[WORK] += work


def _how_to_hold(component: str) -> str:
    if component[0] == component[1]:
        return f"cell='anisotropic' and fixed_axes={component[0]!r}"
    return f"fixed_axes={['xz', 'yz'] if component == 'xz' else [component]}"
