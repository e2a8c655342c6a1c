"""Small Systems for the tests."""

import functools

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
    context = context_for(system, openmm.VerletIntegrator(1), modeller.positions, platform="CPU")
    openmm.LocalEnergyMinimizer.minimize(context, 100, 50)
    context.applyConstraints(1e-10)
    return modeller.topology, positions(context)
