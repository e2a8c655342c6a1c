"""Small Systems for the tests."""

import functools
import io
import itertools
from pathlib import Path

import numpy as np
import openmm
from openmm import app

from support.contexts import context_for, positions


def periodic_system(masses, edge):
    """Periodic, with no cutoff and no energy. The empty force is in group 2."""
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*np.eye(3) * edge)
    for mass in masses:
        system.addParticle(mass)
    nothing = openmm.HarmonicBondForce()
    nothing.setUsesPeriodicBoundaryConditions(True)
    nothing.setForceGroup(2)
    system.addForce(nothing)
    return system


def water(edge=1.7, cutoff=0.7, model="tip3p", method=app.CutoffPeriodic, **options):
    """A System of rigid water, its Topology and minimised positions."""
    topology, start = _water_box(edge, cutoff, model)
    forcefield = app.ForceField(f"{model}.xml")
    system = forcefield.createSystem(topology, method, cutoff, **options)
    return system, topology, start.copy()


def small_water(model="tip3p", **options):
    """About 50 molecules with a smooth energy: quick on Reference, and conserves well."""
    return water(1.25, 0.5, model, switchDistance=0.4, **options)


@functools.cache
def _water_box(edge, cutoff, model):
    forcefield = app.ForceField(f"{model}.xml")
    modeller = app.Modeller(app.Topology(), [])
    modeller.addSolvent(forcefield, model=model, boxSize=openmm.Vec3(edge, edge, edge))
    system = forcefield.createSystem(modeller.topology, app.CutoffPeriodic, cutoff)
    return modeller.topology, minimised(system, modeller.positions)


def peptide(*files, solvate=True, **options):
    """The first two residues of villin, as a System and minimised positions."""
    topology, start = _dipeptide(solvate)
    method = app.PME if solvate else app.NoCutoff
    options = {"constraints": app.HBonds, "nonbondedMethod": method} | options
    if solvate:
        options |= {"nonbondedCutoff": 0.7, "switchDistance": 0.6, "ewaldErrorTolerance": 1e-4}
    system = app.ForceField(*files).createSystem(topology, **options)
    return system, minimised(system, start)


@functools.cache
def _dipeptide(solvate):
    lines = (Path(app.__file__).parent / "data" / "test.pdb").read_text().splitlines()
    atoms = [line for line in lines if line.startswith("ATOM")]
    kept = list(itertools.takewhile(lambda line: int(line[22:26]) < 3, atoms))
    # The next residue's nitrogen sits where the terminal oxygen belongs.
    nitrogen = atoms[len(kept)]
    kept.append(f"{nitrogen[:12]} OXT{kept[-1][16:26]}{nitrogen[26:54]}")
    pdb = app.PDBFile(io.StringIO("\n".join([*kept, "END"])))
    modeller = app.Modeller(pdb.topology, pdb.positions)
    if solvate:
        forcefield = app.ForceField("amber14-all.xml", "amber14/tip3p.xml")
        modeller.addSolvent(forcefield, boxSize=openmm.Vec3(1.7, 1.7, 1.7), neutralize=False)
    return modeller.topology, modeller.positions


def minimised(system, start):
    context = context_for(system, openmm.VerletIntegrator(1), start, platform="CPU")
    openmm.LocalEnergyMinimizer.minimize(context, 100, 50)
    context.applyConstraints(1e-10)
    return positions(context)
