"""The drift of the conserved energy on 895 waters, beside plain velocity Verlet's."""

import numpy as np
from openmm import unit

import openmm_geomint as g
from benchmarks import systems
from benchmarks.timing import heading, row

EVERY, BLOCKS = 20, 12


def drift(case, integrator, picoseconds):
    """In kT per degree of freedom per ns, with its standard error.

    The energy makes a random walk, so the error comes from the rises between blocks.
    """
    context, stride = case.start(integrator), EVERY * case.timestep
    integrator.step(25 * EVERY)
    size, energies = max(1, round(picoseconds / stride / BLOCKS)), []
    for _ in range(size * BLOCKS):
        integrator.step(EVERY)
        energies.append(integrator.conserved_energy()._value)
    del context
    kT = (unit.MOLAR_GAS_CONSTANT_R * case.temperature * unit.kelvin) / unit.kilojoule_per_mole
    rises = np.diff(np.reshape(energies, (BLOCKS, size)).mean(axis=1))
    rises *= 1000 / (size * stride * kT * integrator.degrees_of_freedom)
    # Neighbouring rises share a block, which makes their mean 1.5 times as variable.
    return rises.mean(), rises.std(ddof=1) * np.sqrt(1.5 / len(rises))


def main(options):
    case = systems.water(options.platform)
    T, P, dt = case.temperature, case.pressure, case.timestep
    heading(case.name, "Drift (kT/dof/ns)")
    for integrator in (
        g.VelocityVerletIntegrator(case.system, dt),
        g.MTKIntegrator(case.system, T, P, dt),
    ):
        value, error = drift(case, integrator, options.picoseconds or 200)
        row(type(integrator).__name__, f"{value:.3f} ± {error:.3f}")
