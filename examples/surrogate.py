"""Run a model that is written in Python at a long time step, with a pair force standing in for it.

The model is Cleri and Rosato's many-body potential for copper, in NumPy:

    U = sum_i [sum_j A exp(-p (r/r0 - 1)) - sqrt(rho_i)],
    rho_i = sum_j xi^2 exp(-2 q (r/r0 - 1)).

A learned potential enters OpenMM in the same way. Replacing the square root by its tangent at the
crystal's rho leaves a pair potential, which OpenMM computes quickly. That is the surrogate.
"""

import argparse

import numpy as np
import openmm
from openmm.unit import bar, femtoseconds, kelvin, nanometer

from openmm_geomint import LangevinPistonIntegrator, split_forces

EV = 96.485
A, XI, P, Q, R0 = 0.0855 * EV, 1.224 * EV, 10.96, 2.278, 0.2556
SWITCH, CUTOFF = 0.42, 0.52
TEMPERATURE = 900 * kelvin


def pair_terms(r):
    """The repulsion and the density of each pair, each with its derivative."""
    x = np.clip((r - SWITCH) / (CUTOFF - SWITCH), 0, 1)
    switch = 1 - x**3 * (10 - 15 * x + 6 * x**2)
    slope = -30 * x**2 * (1 - x) ** 2 / (CUTOFF - SWITCH)
    for size, rate in ((A, P), (XI**2, 2 * Q)):
        term = size * np.exp(-rate * (r / R0 - 1))
        yield term * switch, term * (slope - switch * rate / R0)


class Copper:
    calls = 0

    def __call__(self, state):
        Copper.calls += 1
        x = state.getPositions(asNumpy=True).value_in_unit(nanometer)
        edges = state.getPeriodicBoxVectors(asNumpy=True).value_in_unit(nanometer).diagonal()
        d = x[:, None] - x
        d -= edges * np.round(d / edges)
        r = np.linalg.norm(d, axis=2) + CUTOFF * np.eye(len(x))
        (repulsion, d_repulsion), (density, d_density) = pair_terms(r)
        roots = np.sqrt(density.sum(axis=1))
        dU_dr = 2 * d_repulsion - d_density * (0.5 / roots + 0.5 / roots[:, None])
        return repulsion.sum() - roots.sum(), -np.einsum("ij,ijk->ik", dU_dr / r, d)


def crystal(cells=4):
    """A System whose only force is the Python function, and its fcc lattice."""
    edge = R0 * np.sqrt(2)
    basis = np.array([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]]) / 2
    positions = edge * (np.argwhere(np.ones((cells,) * 3))[:, None] + basis).reshape(-1, 3)
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*np.eye(3) * cells * edge)
    for _ in positions:
        system.addParticle(63.546)
    model = openmm.PythonForce(Copper())
    model.setUsesPeriodicBoundaryConditions(True)
    system.addForce(model)
    return system, positions


def pair_surrogate(atoms):
    _, (density, _) = pair_terms(R0 * np.sqrt([1, 2, 3, 4]))
    root = np.sqrt(density @ [12, 6, 24, 12])
    force = openmm.CustomNonbondedForce(
        f"{2 * A}*exp(-{P}*s) - {XI**2 / root}*exp(-{2 * Q}*s); s = r/{R0} - 1"
    )
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(CUTOFF)
    force.setUseSwitchingFunction(True)
    force.setSwitchingDistance(SWITCH)
    for _ in range(atoms):
        force.addParticle()
    return force


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--picoseconds", type=float, default=6)
    parser.add_argument("--cells", type=int, default=4, help="along each edge; at least 3")
    options = parser.parse_args()
    for substeps in (1, 4):
        system, positions = crystal(options.cells)
        timestep, respa = 5 * substeps * femtoseconds, None
        if substeps > 1:
            respa = split_forces(system, bonded=substeps, surrogate=pair_surrogate(len(positions)))
        integrator = LangevinPistonIntegrator(
            system, TEMPERATURE, 1 * bar, timestep, friction=5, respa=respa
        )
        integrator.setRandomNumberSeed(1)
        context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("CPU"))
        context.setPositions(positions)
        context.setVelocitiesToTemperature(2 * TEMPERATURE, 1)
        Copper.calls, rows = 0, []
        for _ in range(max(2, round(options.picoseconds / 0.2))):
            integrator.step(40 // substeps)
            state = context.getState(energy=True)
            rows.append([state.getPotentialEnergy()._value, state.getPeriodicBoxVolume()._value])
        energy, volume = np.mean(rows[len(rows) // 2 :], axis=0) / len(positions)
        print(
            f"{timestep}: {Copper.calls} calls of the model, {energy / EV:.3f} eV and "
            f"{1000 * volume:.2f} cubic angstroms an atom"
        )


if __name__ == "__main__":
    main()
