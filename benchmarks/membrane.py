"""The tension that the jump at a plain cutoff puts on OpenMM's POPC bilayer."""

from pathlib import Path

import numpy as np
import openmm
from openmm import app

import openmm_geomint as g
from benchmarks.timing import heading, row

CUTOFFS, FRAMES, TIMESTEP, STRAIN = (0.9, 1.0, 1.2), 8, 0.002, 2e-3
BAR = 0.0602214


def frames(system, positions, options):
    integrator = openmm.LangevinMiddleIntegrator(303, 1, TIMESTEP)
    integrator.setRandomNumberSeed(1)
    context = openmm.Context(
        system, integrator, openmm.Platform.getPlatformByName(options.platform)
    )
    context.setPositions(positions)
    context.applyConstraints(1e-6)
    context.setVelocitiesToTemperature(303, 1)
    for _ in range(FRAMES):
        integrator.step(round((options.picoseconds or 2) / FRAMES / TIMESTEP))
        yield context.getState(positions=True)


def tension(context, group, state):
    """dU/dA of the jump, which is minus the shift's, at constant volume. In mN/m."""
    x, box = state.getPositions(asNumpy=True)._value, state.getPeriodicBoxVectors(True)._value
    centres, energies = x.copy(), []
    for molecule in map(list, context.getMolecules()):
        centres[molecule] = x[molecule].mean(axis=0)
    for strain in (STRAIN, -STRAIN):
        stretch = np.exp(strain * np.array([1, 1, -2]))
        context.setPeriodicBoxVectors(*box * stretch)
        context.setPositions(x + centres * (stretch - 1))
        energies.append(context.getState(energy=True, groups={group}).getPotentialEnergy()._value)
    return (energies[1] - energies[0]) / (4 * STRAIN * box[0, 0] * box[1, 1]) / BAR / 10


def main(options):
    pdb = app.PDBFile(str(Path(app.__file__).parent / "data" / "POPC.pdb"))
    field = app.ForceField("amber14/lipid17.xml", "amber14/tip3p.xml")
    systems = [field.createSystem(pdb.topology, app.PME, r, app.HBonds) for r in CUTOFFS]
    states = list(frames(systems[1], pdb.positions, options))
    heading("Cutoff (nm)", "Tension that squeezes the bilayer (mN/m)")
    for cutoff, system in zip(CUTOFFS, systems, strict=True):
        g.shift_cutoffs(system)
        platform = openmm.Platform.getPlatformByName(options.platform)
        context = openmm.Context(system, openmm.VerletIntegrator(1), platform)
        group = system.getForces()[-1].getForceGroup()
        found = [tension(context, group, state) for state in states]
        row(f"{cutoff}", f"{np.mean(found):.1f} ± {np.std(found, ddof=1) / FRAMES**0.5:.1f}")
