"""The share of a run that is spent outside OpenMM's steps and force evaluations, by size."""

import numpy as np
import openmm

from benchmarks import systems
from benchmarks.profile import split
from benchmarks.timing import heading, row
from openmm_geomint import MTKIntegrator

STRIDE = 20
TILINGS = [(2, 2, 2), (4, 4, 6)]


def tiled(case, counts):
    """Copies of a box of rigid water side by side: the System, positions and velocities."""
    old, system, size = case.system, openmm.System(), case.system.getNumParticles()
    box = case.state.getPeriodicBoxVectors(asNumpy=True)._value
    shifts = np.argwhere(np.ones(counts)) @ box
    source = next(f for f in old.getForces() if isinstance(f, openmm.NonbondedForce))
    force = openmm.NonbondedForce()
    force.setNonbondedMethod(force.PME)
    force.setCutoffDistance(source.getCutoffDistance())
    atoms = [[q._value for q in source.getParticleParameters(i)] for i in range(size)]
    masses = [old.getParticleMass(i)._value for i in range(size)]
    rods = [old.getConstraintParameters(i) for i in range(old.getNumConstraints())]
    for first in range(0, size * len(shifts), size):
        for mass, parameters in zip(masses, atoms, strict=True):
            system.addParticle(mass)
            force.addParticle(*parameters)
        for i, j, length in rods:
            system.addConstraint(first + i, first + j, length._value)
            force.addException(first + i, first + j, 0, 1, 0)
    system.setDefaultPeriodicBoxVectors(*box * counts)
    system.addForce(force)
    system.addForce(openmm.CMMotionRemover())
    positions = case.state.getPositions(asNumpy=True)._value + shifts[:, None]
    velocities = np.tile(case.state.getVelocities(asNumpy=True)._value, (len(shifts), 1))
    return system, positions.reshape(-1, 3), velocities


def main(options):
    case = systems.water(options.platform)
    heading("Atoms", "Stride (s)", "Hook (ms)", "Hook per atom (ns)", "Share")
    for counts in TILINGS:
        system, positions, velocities = tiled(case, counts)
        integrator = MTKIntegrator(system, case.temperature, case.pressure, case.timestep)
        context = systems.context_on(options.platform, system, integrator)
        context.setPositions(positions)
        context.setVelocities(velocities)
        integrator.step(STRIDE // 2 + 1)
        integrator.set_variable("piston_age", 2**20 + 1)
        *others, hook = split(integrator.step, STRIDE)
        total = sum(others) + hook
        cells = f"{total:.1f}", f"{1e3 * hook:.1f}", f"{1e9 * hook / len(positions):.0f}"
        row(f"{len(positions):,}", *cells, f"{hook / total:.2%}")
