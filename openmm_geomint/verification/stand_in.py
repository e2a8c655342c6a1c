"""A System small enough for a Jacobian, on which the user's scheme can run."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import openmm

from openmm_geomint.algebra.parts import decode, encode
from openmm_geomint.inputs.quantities import BOLTZMANN, plain
from openmm_geomint.integrators.scheme import SchemeIntegrator
from openmm_geomint.observables.baths import Baths
from openmm_geomint.observables.observer import Observer
from openmm_geomint.runtime.view import View
from openmm_geomint.verification.copies import reference_context


def stand_in(run: Observer) -> Observer:
    """The same scheme on a triangle of anharmonic springs, with a force in every group."""
    facts, original = run.facts, run.integrator
    timestep = float(plain(original.getStepSize()))
    targets = View(original).targets()
    kT, mass = targets.get("kT", 300 * BOLTZMANN), facts.masses[facts.masses > 0].mean()
    # A spring turns by about a tenth of a radian in a step.
    length = 20 * timestep * math.sqrt(kT / mass)
    ideal = (4 * kT / abs(targets.get("pressure") or 1e-9)) ** (1 / 3)
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*np.eye(3) * np.clip(ideal, 30 * length, 300 * length))
    size = max(3, len(original.program.groups))
    for share in np.resize([0.7, 1.0, 1.5], size):
        system.addParticle(share * mass)
    groups = sorted(facts.groups) or [0]
    for group in groups:
        springs = openmm.CustomBondForce(f"{kT / len(groups)}*(u/2 + u^2/8); u = (r/{length})^2")
        springs.setUsesPeriodicBoundaryConditions(True)
        springs.setForceGroup(group)
        for pair in itertools.combinations(range(size), 2):
            springs.addBond(*pair)
        for name in sorted(facts.parameters):
            springs.addGlobalParameter(name, run.context.getParameter(name))
        system.addForce(springs)

    recipe = View(original).recipe
    scheme = recipe.scheme
    if original.program.groups:
        scheme = decode(_one_atom_each(encode(scheme), itertools.count()))
    integrator = SchemeIntegrator(
        system, scheme, timestep, dimensions=recipe.dimensions, optimise=recipe.optimise
    )
    context = reference_context(system, integrator)
    positions, velocities = np.random.default_rng(1).normal(size=(2, size, 3)) * facts.axes
    context.setPositions(0.6 * length * positions)
    context.setVelocities(math.sqrt(kT / mass) * velocities)
    _excite_baths(context, kT)
    return Observer(context)


def _one_atom_each(encoded: Any, atoms: Iterator[int]) -> Any:
    if isinstance(encoded, list):
        return [_one_atom_each(item, atoms) for item in encoded]
    if not isinstance(encoded, dict):
        return encoded
    fields = {key: _one_atom_each(item, atoms) for key, item in encoded.items()}
    return fields | {"atoms": [next(atoms)]} if fields.get("atoms") else fields


def _excite_baths(context: openmm.Context, kT: float) -> None:
    """Masses that were chosen for a large System would leave the baths all but still."""
    integrator = context.getIntegrator()
    baths = Baths(integrator)
    for momentum in baths.momenta:
        for value in 2.0 ** np.arange(-20, 20):
            integrator.set_variable(momentum.name, value)
            if baths.thermal_energy(momentum) > kT / 8:
                break
