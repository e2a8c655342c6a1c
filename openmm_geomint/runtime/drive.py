"""Strains the box as `deform` has ordered, in stairs, and books the work."""

import math

import numpy as np
import openmm

from openmm_geomint.box.cell import AFTER, ON_STEP
from openmm_geomint.box.correction import correction_for
from openmm_geomint.box.flow import FlowCell
from openmm_geomint.box.lattice import BoxTooSmall, Triangle, matrix, relative, strained
from openmm_geomint.box.reading import read_box, read_triangle
from openmm_geomint.box.shapes import ELEMENTS, cell_of, components
from openmm_geomint.compiler.emit import IDEAL_WORK, WORK
from openmm_geomint.compiler.program import Program
from openmm_geomint.inputs.bodies import bodies_of
from openmm_geomint.inputs.system import Array, is_barostat
from openmm_geomint.runtime.compiled import Compiled
from openmm_geomint.runtime.energy import kinetic_energies, purpose_of, shares
from openmm_geomint.runtime.schedules import DrivenStrain


class Drive:
    """The stairs of the driven strain. The smallest bodies follow the flow: atoms or clusters."""

    def __init__(self, compiled: Compiled) -> None:
        self._compiled = compiled
        self._program = compiled.program
        self._store = compiled.store
        self.strain = DrivenStrain(compiled.store)

    def cell(self, context: openmm.Context, stage: float) -> FlowCell:
        facts = self._program.facts
        applied = self._compiled.groups.applied
        bodies = bodies_of(facts, "clusters")
        correction = correction_for(context, purpose_of(self._program, applied))
        return FlowCell(context, facts, bodies, stage, applied=applied, correction=correction)

    def climb(self, context: openmm.Context, cell: FlowCell, share: float) -> None:
        """Strain the box until this share of the whole strain is made."""
        program = self._program
        start = tuple(self.strain.made * element for element in self.strain.total)
        end = tuple(share * element for element in self.strain.total)
        change = relative(start, end)
        # Velocities that are not Maxwellian are tied to their baths, and must stay as they are.
        drags = not program.kinetic_energy
        kicks = program.outer_kicks

        in_variables = self._energy_in_variables(context)
        stair = cell.flow(change, kicks, AFTER if kicks else ON_STEP, drags)
        self.strain.made = share
        self._follow_reference_cell(context)
        work = stair.potential_rise + self._energy_in_variables(context) - in_variables
        if drags:
            work += self._kinetic(stair.velocities_after) - self._kinetic(stair.velocities_before)
        else:
            self._store[IDEAL_WORK] += self._ideal_work(change)
        self._store[WORK] += work

    def _energy_in_variables(self, context: openmm.Context) -> float:
        """The shares, such as PV, that can depend on the box."""
        variables = [v for v in self._program.variables if not v.per_dof]
        return sum(shares("energy", self._program, self._store, context, variables).values())

    def _kinetic(self, velocities: Array) -> float:
        return float(kinetic_energies(self._program, self._store, velocities).sum())

    def _ideal_work(self, change: Triangle) -> float:
        """What Maxwellian velocities would have taken from the strain, on average."""
        facts = self._program.facts
        count = bodies_of(facts, "clusters").count
        free = count - 1 if facts.removes_momentum else count
        xx, _, yy, _, _, zz = change
        return -free * self._store["kT"] * (math.log1p(xx) + math.log1p(yy) + math.log1p(zz))

    def _follow_reference_cell(self, context: openmm.Context) -> None:
        if role := self._program.roles.reference_cell:
            reference = matrix([self._store[name] for name in role.elements])
            if reference.any():
                self._store.update(role.referred_to(reference, read_box(context)))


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
    if name := _first_free(np.sum(program.strains, axis=0), strain):
        raise ValueError(
            f"The barostat controls {name}, so deform cannot drive it too. Build the "
            f"integrator with {_how_to_hold(name)}, or keep barostat_active = False meanwhile."
        )


def require_no_monte_carlo(system: openmm.System, strain: Triangle) -> None:
    """Refuse a strain of a component that a Monte Carlo barostat moves."""
    for force in filter(is_barostat, system.getForces()):
        free = sum(components(*cell_of(force) or ("isotropic", "")).values(), np.zeros((3, 3)))
        if force.getFrequency() and (name := _first_free(free, strain)):
            raise ValueError(
                f"The System's {type(force).__name__} controls {name}, so deform cannot drive it "
                "too. Set its frequency to 0, or use one that holds this component."
            )


def _first_free(free: Array, strain: Triangle) -> str | None:
    """The name of a component that the strain has, and that is not zero in the matrix `free`."""
    pairs = zip(ELEMENTS.items(), strain, strict=True)
    return next((name for (name, at), element in pairs if element and free[at]), None)


def _how_to_hold(component: str) -> str:
    if component[0] == component[1]:
        return f"cell='anisotropic' and fixed_axes={component[0]!r}"
    return f"fixed_axes={['xz', 'yz'] if component == 'xz' else [component]}"
