"""Run the POPC bilayer that ships with OpenMM in a semi-isotropic cell, and plot its shape.

It has 32,512 atoms. The default of 2 ps shows the barostat at work; the area of a bilayer takes
tens of nanoseconds to converge.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from npt import platform
from openmm import app
from openmm.unit import MOLAR_GAS_CONSTANT_R, bar, femtoseconds, kelvin, nanometer, picosecond
from tqdm import trange

from openmm_geomint import MTKIntegrator

TEMPERATURE, TIMESTEP, STEPS_PER_FRAME = 303 * kelvin, 2 * femtoseconds, 90
COLUMNS = ["time (ps)", "area per lipid (nm^2)", "height (nm)", "conserved energy (kT/dof)"]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--picoseconds", type=float, default=2)
parser.add_argument("--surface-tension", type=float, default=0, help="bar nm")
parser.add_argument("--platform", help="default: the fastest")
parser.add_argument("--output", type=Path, default=Path("membrane-output"))
options = parser.parse_args()

pdb = app.PDBFile(str(Path(app.__file__).parent / "data" / "POPC.pdb"))
forcefield = app.ForceField("amber14/lipid17.xml", "amber14/tip3p.xml")
system = forcefield.createSystem(pdb.topology, app.PME, 1 * nanometer, constraints=app.HBonds)
integrator = MTKIntegrator(
    system,
    TEMPERATURE,
    1 * bar,
    TIMESTEP,
    cell="semi-isotropic",
    surface_tension=options.surface_tension * bar * nanometer,
)
simulation = app.Simulation(pdb.topology, system, integrator, platform(options.platform))
simulation.context.setPositions(pdb.positions)
simulation.context.applyConstraints(1e-6)
simulation.context.setVelocitiesToTemperature(TEMPERATURE)

per_leaflet = sum(residue.name != "HOH" for residue in pdb.topology.residues()) / 2
thermal = MOLAR_GAS_CONSTANT_R * TEMPERATURE * integrator.degrees_of_freedom
frames = max(2, round(options.picoseconds * picosecond / (STEPS_PER_FRAME * TIMESTEP)))
rows = []
for _ in trange(frames, unit="frame"):
    simulation.step(STEPS_PER_FRAME)
    state = simulation.context.getState()
    a, b, c = state.getPeriodicBoxVectors(asNumpy=True).value_in_unit(nanometer).diagonal()
    energy = integrator.conserved_energy() / thermal
    rows.append([state.getTime() / picosecond, a * b / per_leaflet, c, energy])

options.output.mkdir(parents=True, exist_ok=True)
np.savetxt(
    options.output / "membrane.csv", rows, "%.8g", ",", header=",".join(COLUMNS), comments=""
)
times, *series = np.transpose(rows)
figure = Figure(figsize=(10, 3), layout="constrained")
for axes, label, values in zip(figure.subplots(1, 3), COLUMNS[1:], series, strict=True):
    axes.plot(times, values)
    axes.set(xlabel=COLUMNS[0], ylabel=label)
    print(f"{label:<28} from {values.min():.5f} to {values.max():.5f}")
figure.savefig(options.output / "membrane.png", dpi=120)
print(f"Wrote membrane.csv and membrane.png in {options.output}")
