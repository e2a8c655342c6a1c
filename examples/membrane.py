"""A membrane protein's usual protocol: restrained stages at constant pressure, then production.

It runs a coarse-grained bilayer with a helix for a few minutes, prints the summary, the area per
lipid, the thickness and the area compressibility, and plots the lateral pressure profile. Each
stage is far shorter than a real one.
"""

import argparse
from pathlib import Path

from matplotlib.figure import Figure
from npt import platform
from openmm import app
from openmm.unit import bar, femtoseconds, nanometer
from tqdm import trange

from openmm_geomint import MTKIntegrator, analysis, models, position_restraints
from openmm_geomint.reporters import LogReporter

PRESSURE = 1 * bar
# The time step (fs), and the stiffness (kJ/mol/nm^2) for the helix and for the lipids' heads.
STAGES = [(2, 1000, 200), (5, 500, 100), (10, 250, 50), (15, 100, 20), (20, 50, 10), (20, 0, 0)]
STEPS_PER_FRAME = 50

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--stage-steps", type=int, default=1000, help="of each stage")
parser.add_argument("--frames", type=int, default=400, help="of production, 1 ps apart")
parser.add_argument("--platform", help="default: the fastest")
parser.add_argument("--output", type=Path, default=Path("membrane-output"))
options = parser.parse_args()
options.output.mkdir(parents=True, exist_ok=True)
log = options.output / "production.csv"
trajectory = options.output / "production.dcd"
chosen_platform = platform(options.platform)

model = models.coarse_grained_bilayer()
system = model.system
topology = model.topology
helix = [atom.index for atom in topology.atoms() if atom.name == "BB"]
heads = [atom.index for atom in topology.atoms() if atom.name == "PO4"]
per_leaflet = len(heads) // 2

# The points follow the box, so the restrained stages can find the density and the area.
system.addForce(position_restraints(system, model.positions, helix, 1000, parameter="k_helix"))
system.addForce(position_restraints(system, model.positions, heads, 200, "z", "k_heads"))

integrator = MTKIntegrator(
    system, model.temperature, PRESSURE, 20 * femtoseconds, cell="semi-isotropic"
)
simulation = app.Simulation(topology, system, integrator, chosen_platform)
simulation.context.setPositions(model.positions)
simulation.minimizeEnergy(maxIterations=200)
simulation.context.setVelocitiesToTemperature(model.temperature)

for number, (timestep, k_helix, k_heads) in enumerate(STAGES, 1):
    integrator.setStepSize(timestep * femtoseconds)
    simulation.context.setParameter("k_helix", k_helix)
    simulation.context.setParameter("k_heads", k_heads)
    simulation.step(options.stage_steps)
    box = simulation.context.getState().getPeriodicBoxVectors(asNumpy=True)
    a, b, c = box.value_in_unit(nanometer).diagonal()
    print(f"Stage {number}: {a * b / per_leaflet:.3f} nm^2 per lipid, {a * b * c:.1f} nm^3")

simulation.reporters.append(LogReporter(log, STEPS_PER_FRAME))
simulation.reporters.append(app.DCDReporter(str(trajectory), STEPS_PER_FRAME))
for _ in trange(options.frames, desc="Production", unit="frame"):
    simulation.step(STEPS_PER_FRAME)
simulation.reporters.clear()

thickness = analysis.membrane_thickness(trajectory, heads, top=topology)
print(analysis.summary(log))
print("Area per lipid, with the helix's:", analysis.area_per_lipid(log, per_leaflet=per_leaflet))
print("Area compressibility:", analysis.area_compressibility(log))
print("Thickness:", thickness)

profile = analysis.pressure_profile(
    system,
    trajectory,
    model.temperature,
    bins=40,
    centre="resname DPPC",
    top=topology,
    parameters={"k_helix": 0, "k_heads": 0},
    platform=chosen_platform,
)

figure = Figure(figsize=(9, 3.4), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=[2, 3])
rows = analysis.read_log(log)
left.plot(rows["Time (ps)"], rows["Box X (nm)"] * rows["Box Y (nm)"] / per_leaflet, linewidth=0.8)
left.set(xlabel="time (ps)", ylabel="area per lipid (nm²)")
z = profile.x / nanometer
lateral = profile.value / bar
error = profile.error / bar
half = thickness.value / nanometer / 2
right.axvspan(-half, half, color="0.93", label="between the phosphates")
right.axhline(PRESSURE / bar, color="0.4", linewidth=0.8, label="normal pressure")
right.fill_between(z, lateral - error, lateral + error, alpha=0.3, linewidth=0)
right.plot(z, lateral, label="lateral pressure")
right.set(xlabel="z from the bilayer's centre (nm)", ylabel="pressure (bar)")
figure.legend(loc="outside upper right", ncols=3, frameon=False)
figure.savefig(options.output / "membrane.png", dpi=110)
print(f"Wrote production.csv, production.dcd and membrane.png in {options.output}")
