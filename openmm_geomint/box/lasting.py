"""Measures the jumps that no shift removes, and refuses those that would change the density."""

import contextlib

import numpy as np
import openmm

from openmm_geomint.box.host import HostCell
from openmm_geomint.box.lattice import BoxTooSmall
from openmm_geomint.box.reading import read_box, read_positions
from openmm_geomint.box.stencil import VirialStencil
from openmm_geomint.errors import SimulationError
from openmm_geomint.forces.jumps import Jump, lasting_jumps
from openmm_geomint.forces.needed import is_aqueous, is_converged_ewald, is_minor_in_water
from openmm_geomint.forces.virial import QUADRATIC
from openmm_geomint.inputs.bodies import bodies_of
from openmm_geomint.inputs.quantities import BAR
from openmm_geomint.inputs.system import SystemFacts
from openmm_geomint.signals import HeldSignals

_MOST_ERROR = 1e-3
_STRAIN = 4e-3
# The stiffness against a sudden strain is about this many times the lasting one, in simple liquids.
_RELAXATION = 3


def check_lasting_jumps(
    context: openmm.Context, facts: SystemFacts, applied: int, isotropic: bool, kT: float
) -> None:
    """Refuse the System if such a jump is worth over 0.1% of the density, at its present frame."""
    for jump in lasting_jumps(context.getSystem()):
        is_applied = applied >> jump.top.getForceGroup() & 1
        if not is_applied or _is_known_small(jump, facts, isotropic):
            continue
        box = read_box(context)
        parameters = dict(context.getParameters())
        virial = jump.virial(read_positions(context), box, parameters, tail=isotropic)
        pressure = virial / (facts.dimensions * box.diagonal().prod())
        error = abs(pressure) / _bulk_modulus(context, facts, applied, kT)
        if error > _MOST_ERROR:
            raise SimulationError(
                f"{jump}, which would add {pressure / BAR:.3g} bar to the pressure, and change the "
                f"density by about {error:.1%}. No shift can remove that jump. Make the energy go "
                "to zero there, with a switching function or by subtracting its value. A run at "
                "constant volume needs no pressure: give LogReporter pressure=False."
            )


def _is_known_small(jump: Jump, facts: SystemFacts, isotropic: bool) -> bool:
    if isinstance(jump.force, openmm.NonbondedForce | openmm.CustomNonbondedForce):
        return isotropic and is_minor_in_water(jump.force) and is_aqueous(facts)
    # The tolerance of a polarisable Ewald sum bounds its jump, and one frame would show only noise.
    return is_converged_ewald(jump.force)


def _bulk_modulus(context: openmm.Context, facts: SystemFacts, applied: int, kT: float) -> float:
    """An estimate from the curvature of the energy, and the ideal gas."""
    bodies = bodies_of(facts, "molecules")
    direction = np.diag(facts.axes)
    stencil = VirialStencil(bodies, (direction,), _STRAIN)
    energies = []
    with HeldSignals(), contextlib.ExitStack() as stack:
        cell = HostCell(context, facts, bodies, applied=applied, correction=None)
        stack.callback(cell.undo)
        with cell.extrapolating(stencil, QUADRATIC):
            for multiple in (-1, 0, 1, 2):
                with contextlib.suppress(BoxTooSmall):
                    energies.append(cell.energy_at(stencil, multiple * _STRAIN * direction))
    curvature = np.abs(np.diff(energies, 2)).min() / _STRAIN**2
    stiffness = curvature / facts.dimensions**2 / _RELAXATION
    return float(stiffness + bodies.count * kT) / cell.volume
