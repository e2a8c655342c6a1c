"""Compares the virial of a `virial_force` with a finite difference of its energy."""

import numpy as np
import openmm

from openmm_geomint.box import shapes
from openmm_geomint.box.lattice import matrix, reduced, triangle
from openmm_geomint.box.model_check import diagnosis
from openmm_geomint.box.reading import read_box, read_positions, read_volume
from openmm_geomint.forces import virial
from openmm_geomint.inputs.system import Array, parameters_of
from openmm_geomint.runtime.view import potential_energy
from openmm_geomint.verification.copies import reference_context
from openmm_geomint.verification.verdict import FAIL, INCONCLUSIVE, PASS, Check

# Wide, since the energy may be in single precision.
_STEP, _TOLERANCE = 2e-3, 0.02


def check_virial(context: openmm.Context) -> Check:
    system = context.getSystem()
    groups = frozenset(
        f.getForceGroup() for f in system.getForces() if virial.MODE in parameters_of(f)
    )
    twin = reference_context(system, openmm.VerletIntegrator(1))
    twin.setState(context.getState(positions=True, parameters=True))
    x, box = read_positions(twin), read_box(twin)
    strains = shapes.components("flexible", "").values()

    def energy_at(strain: Array) -> float:
        twin.setPeriodicBoxVectors(*matrix(reduced(triangle(box + box @ strain))[0]))
        twin.setPositions(x + x @ strain)
        return potential_energy(twin, groups)

    def energy(strain: Array, mode: int) -> float:
        with virial.answering(twin, mode):
            if mode == virial.LINEAR:
                energy_at(np.zeros((3, 3)))  # It extrapolates from its first evaluation.
            return energy_at(strain)

    def slopes(mode: int, step: float) -> Array:
        """Other Forces may share the groups, so theirs are taken off."""
        changes = [(step * E, mode, 1) for E in strains] + [
            (step * E, virial.ABSENT, -1) for E in strains
        ]
        found = [sign * (energy(-E, its) - energy(E, its)) / (2 * step) for E, its, sign in changes]
        return np.asarray(np.reshape(found, (2, -1)).sum(axis=0))

    given, true = slopes(virial.LINEAR, _STEP), slopes(virial.CALL, _STEP)
    size, miss = np.abs(true).max(), np.abs(given - true).max()
    doubt = 2 * np.abs(true - slopes(virial.CALL, 2 * _STEP)).max()
    summary = f"It misses a finite difference of up to {size:.4g} kJ/mol by {miss:.2g} kJ/mol."
    figures = {"miss": float(miss), "size": float(size)}
    if miss > _TOLERANCE * size + doubt:
        ratio = float(given @ true / (true @ true or 1))
        return Check(FAIL, f"{summary} {diagnosis(ratio, read_volume(context))}", figures)
    if not doubt < size / 5:
        return Check(
            INCONCLUSIVE, f"{summary} That is too noisy: compress the System a little.", figures
        )
    return Check(PASS, summary, figures)
