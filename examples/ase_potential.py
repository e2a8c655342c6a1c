"""Copper in a flexible cell, with ASE's EMT potential standing in for a learned one.

Any ASE calculator that gives a stress will do. The script ends by comparing the pressure tensor
with ASE's own.
"""

import argparse

import numpy as np
import openmm
from ase import units
from ase.build import bulk
from ase.calculators.emt import EMT
from openmm.unit import bar, femtoseconds, kelvin, nanometer, picosecond

from openmm_geomint import MTKIntegrator, compute_pressure_tensor, virial_force

KJ_PER_MOL = units.kJ / units.mol

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=900)
options = parser.parse_args()

atoms = bulk("Cu", cubic=True).repeat(2)
atoms.calc, calls = EMT(), []


def model(state):
    atoms.set_cell(state.getPeriodicBoxVectors(asNumpy=True) / nanometer * units.nm)
    atoms.set_positions(state.getPositions(asNumpy=True) / nanometer * units.nm)
    calls.append(state.getStepCount())
    virial = -atoms.get_volume() * atoms.get_stress(voigt=False)
    energy, forces = atoms.get_potential_energy(), atoms.get_forces()
    return energy / KJ_PER_MOL, forces * units.nm / KJ_PER_MOL, virial / KJ_PER_MOL


system = openmm.System()
system.setDefaultPeriodicBoxVectors(*atoms.cell[:] / units.nm)
for mass in atoms.get_masses():
    system.addParticle(mass)
system.addForce(virial_force(model))
system.addForce(openmm.CMMotionRemover())

integrator = MTKIntegrator(system, 300 * kelvin, 1 * bar, 4 * femtoseconds, cell="flexible")
context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("CPU"))
context.setPositions(atoms.positions / units.nm)
context.setVelocitiesToTemperature(600 * kelvin, 1)
integrator.step(options.steps)
print(f"{options.steps} steps took {len(calls)} calls of the model.")

state = context.getState(positions=True, velocities=True)
model(state)
velocities = state.getVelocities(asNumpy=True).value_in_unit(nanometer / picosecond)
atoms.set_velocities(velocities * units.nm / (1000 * units.fs))
theirs = -atoms.get_stress(voigt=False, include_ideal_gas=True) / units.bar
# Ours includes the kT/V of the centre of mass, which the CMMotionRemover holds still.
kT = 2 * atoms.get_kinetic_energy() / (3 * (len(atoms) - 1))
theirs += np.eye(3) * kT / atoms.get_volume() / units.bar
ours = compute_pressure_tensor(context) / bar
print(f"The pressure tensor, in bar:\n{ours.round(1)}")
print(f"Its elements and ASE's differ by {np.abs(ours - theirs).max():.2g} bar at most.")
