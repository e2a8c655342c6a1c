"""The usual way to production, in one Simulation: minimise, heat, NVT, NPT, production, restart.

It runs the solvated villin that ships with OpenMM. Each stage is far shorter than a real one.
"""

import argparse
from pathlib import Path

import numpy as np
from npt import VILLIN, platform
from openmm import app
from openmm.unit import bar, femtoseconds, kelvin, nanometer

from openmm_geomint import MTKIntegrator, position_restraints
from openmm_geomint.reporters import LogReporter

TIMESTEP, RESTRAINT = 2 * femtoseconds, 1000  # kJ/mol/nm^2

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("pdb", nargs="?", type=Path, default=VILLIN)
parser.add_argument("--steps", type=int, default=400, help="of each stage; a multiple of 80")
parser.add_argument("--platform", help="default: the fastest")
parser.add_argument("--output", type=Path, default=Path("protocol-output"))
options = parser.parse_args()
options.output.mkdir(parents=True, exist_ok=True)
log, checkpoint, steps = options.output / "log.csv", options.output / "run.chk", options.steps

pdb = app.PDBFile(str(options.pdb))
forcefield = app.ForceField("amber14-all.xml", "amber14/tip3p.xml")
cutoff = min(0.9 * nanometer, 0.42 * min(pdb.topology.getUnitCellDimensions()))
system = forcefield.createSystem(pdb.topology, app.PME, cutoff, constraints=app.HBonds)

backbone = [atom.index for atom in pdb.topology.atoms() if atom.name in ("N", "CA", "C")]
if backbone:
    system.addForce(position_restraints(system, pdb.positions, backbone, RESTRAINT, parameter="k"))


def simulate(temperature):
    integrator = MTKIntegrator(system, temperature, 1 * bar, TIMESTEP)
    return app.Simulation(pdb.topology, system, integrator, platform(options.platform))


def report(stage):
    volume = simulation.context.getState().getPeriodicBoxVolume() / nanometer**3
    temperature = simulation.integrator.computeSystemTemperature() / kelvin
    print(f"{stage:<12} step {simulation.currentStep:>6}, {temperature:3.0f} K, {volume:.3f} nm^3")


simulation = simulate(50 * kelvin)
integrator = simulation.integrator
simulation.context.setPositions(pdb.positions)
simulation.minimizeEnergy(maxIterations=30)
simulation.context.setVelocitiesToTemperature(50 * kelvin)
simulation.reporters.append(LogReporter(log, 20))

integrator.barostat_active = False
integrator.ramp(steps * TIMESTEP, temperature=300 * kelvin)
simulation.step(steps)
report("heating")

simulation.step(steps)
report("NVT")

integrator.barostat_active = True
for strength in np.linspace(RESTRAINT, 0, 4):
    if backbone:
        simulation.context.setParameter("k", strength)
    simulation.step(steps // 4)
report("NPT")

simulation.step(steps)
simulation.saveCheckpoint(str(checkpoint))
report("production")

# A later job would begin here. The checkpoint has the baths, the piston and the restraint's k.
simulation.reporters.clear()
simulation = simulate(300 * kelvin)
simulation.loadCheckpoint(str(checkpoint))
simulation.reporters.append(LogReporter(log, 20, append=True))
simulation.step(steps)
report("restart")
print(f"Wrote {log} and {checkpoint}")
