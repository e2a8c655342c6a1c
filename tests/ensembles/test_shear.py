"""Sheared Lennard-Jones fluids have the viscosities that LAMMPS gives.

In its release of 22 July 2025 and before, fix nvt/sllod gives too large a viscosity, so the
references are from Newton's equations, and from the version that its pull request 4781 mended.
"""

from pathlib import Path

import numpy as np
import openmm
import pytest
from support.contexts import BAR, K_B
from support.simulations import simulate
from support.systems import periodic_system

import openmm_geomint as g
from openmm_geomint import analysis
from openmm_geomint.reporters import LogReporter

pytestmark = pytest.mark.slow
# One reduced unit of viscosity, in mPa s.
UNIT = 1e-4 / BAR


def viscosity(positions, edges, T, rate, steps, path, **options):
    """In reduced units, for a plain cutoff of 2.5."""
    system = periodic_system([1] * len(positions), 1)
    system.setDefaultPeriodicBoxVectors(*np.diag(edges))
    pairs = openmm.NonbondedForce()
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(2.5)
    pairs.setUseDispersionCorrection(False)
    for _ in positions:
        pairs.addParticle(0, 1, 1)
    system.addForce(pairs)
    system.addForce(openmm.CMMotionRemover())
    integrator = g.NoseHooverChainIntegrator(system, T / K_B, 0.005, **options)
    simulation = simulate(system, integrator, positions, T / K_B, "CPU")
    simulation.step(2000)
    integrator.deform(0.005 * steps, xy=0.005 * steps * rate)
    simulation.reporters.append(LogReporter(path, 200, pressure=False))
    simulation.step(steps)
    found = analysis.viscosity(path)
    return found.value._value / UNIT, found.error._value / UNIT


def assert_agrees(value, error, theirs, their_error):
    print(f"viscosity {value:.3f} +- {error:.3f}, against {theirs:.3f} +- {their_error:.3f}")
    assert error < 0.06 * theirs
    assert value == pytest.approx(theirs, abs=3 * np.hypot(error, their_error))


def test_the_liquid_in_a_plane_of_lammps_example_in_nemd_2d(tmp_path):
    edge, height = (800 / 0.6) ** 0.5, 6
    corners = np.indices((20, 20, 1)).reshape(3, -1).T
    positions = np.vstack([corners, corners + np.array([0.5, 0.5, 0])]) * edge / 20
    value, error = viscosity(
        positions, [edge, edge, height], 1, 2.7 / edge, 60_000, tmp_path / "log.csv", dimensions=2
    )
    # The last running mean in examples/VISCOSITY/log.3Feb26.nemd.2d.g++.1, a run as long as ours.
    assert_agrees(height * value, height * error, 0.98, height * error)


def test_a_dilute_fluid_in_which_much_of_the_stress_is_kinetic(tmp_path):
    edge = (125 / 0.3) ** (1 / 3)
    positions = np.indices((5, 5, 5)).reshape(3, -1).T * edge / 5
    ours = viscosity(positions, [edge] * 3, 2, 0.2, 60_000, tmp_path / "log.csv")
    blocks = np.loadtxt(Path(__file__).parent / "lammps" / "shear.txt")[:, 1]
    assert_agrees(*ours, blocks.mean(), blocks.std(ddof=1) / len(blocks) ** 0.5)
