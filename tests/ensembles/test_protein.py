"""Solvated villin against OpenMM's own integrator and barostat, on the same System."""

from pathlib import Path

import openmm
import pytest
from openmm import app
from support.contexts import context_for, masses, volume
from support.statistics import assert_agrees, estimate, sample

from openmm_geomint import MTKIntegrator


def densities(make_integrator, picoseconds):
    pdb = app.PDBFile(str(Path(app.__file__).parent / "data" / "test.pdb"))
    forcefield = app.ForceField("amber14-all.xml", "amber14/tip3p.xml")
    options = {"constraints": app.HBonds, "hydrogenMass": 3 * openmm.unit.dalton}
    system = forcefield.createSystem(pdb.topology, app.PME, 0.8, **options)
    integrator = make_integrator(system)
    integrator.setRandomNumberSeed(1)
    context = context_for(system, integrator, pdb.positions, 300, "CPU")
    volumes = sample(integrator, lambda: volume(context), int(picoseconds / 0.08), 20, 3000)
    return estimate(masses(system).sum() / 602.214076 / volumes)


def monte_carlo(system):
    barostat = openmm.MonteCarloBarostat(1, 300, 10)
    barostat.setRandomNumberSeed(1)
    system.addForce(barostat)
    return openmm.LangevinMiddleIntegrator(300, 2, 0.004)


@pytest.mark.slow
def test_the_density_agrees_with_monte_carlo_barostat():
    """A sample scatters by 0.4%. Counting atoms for molecules would change the density by 10%."""
    ours = densities(lambda system: MTKIntegrator(system, 300, 1, 0.004), 60)
    assert_agrees("density (g/mL)", ours, densities(monte_carlo, 120), resolves=0.006)
