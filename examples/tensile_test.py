"""Pull an argon crystal along z until it yields, and plot the stress against the strain."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure
from openmm import Platform, app
from openmm.unit import bar, femtoseconds, kelvin, picoseconds

from openmm_geomint import MTKIntegrator, analysis, models
from openmm_geomint.reporters import LogReporter

TEMPERATURE, TIMESTEP, STRAIN = 36 * kelvin, 10 * femtoseconds, 0.14

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--picoseconds", type=float, default=100, help="of the pull")
parser.add_argument("--output", type=Path, default=Path("tensile-output"))
options = parser.parse_args()
options.output.mkdir(parents=True, exist_ok=True)
duration = options.picoseconds * picoseconds

crystal = models.lennard_jones_fluid(500, density=1.0, temperature=0.3, cutoff=2.5)


def simulate(**cell):
    integrator = MTKIntegrator(crystal.system, TEMPERATURE, 0 * bar, TIMESTEP, **cell)
    platform = Platform.getPlatformByName("CPU")
    return app.Simulation(crystal.topology, crystal.system, integrator, platform)


relaxing = simulate()
relaxing.context.setPositions(crystal.positions)
relaxing.context.setVelocitiesToTemperature(TEMPERATURE, 1)
relaxing.step(1000)

simulation = simulate(cell="anisotropic", fixed_axes="z")
integrator = simulation.integrator
integrator.start_from(relaxing.context.getState(positions=True, velocities=True))
length = simulation.context.getState().getPeriodicBoxVectors()[2].z
simulation.reporters.append(LogReporter(options.output / "pull.csv", 50, pressure="tensor"))
integrator.deform(duration, zz=STRAIN)
simulation.step(round(duration / TIMESTEP))

log = analysis.read_log(options.output / "pull.csv")
strain, stress = log["Box Z (nm)"] / length - 1, -log["Pressure ZZ (bar)"] / 10
figure = Figure(figsize=(9, 3.5), layout="constrained")
curve, energies = figure.subplots(1, 2, sharex=True)
curve.plot(100 * strain, stress)
curve.set(xlabel="strain (%)", ylabel="stress (MPa)")
conserved = log["Conserved Energy (kJ/mole)"]
energies.plot(100 * strain, log["Work on Targets (kJ/mole)"], label="work")
energies.plot(100 * strain, conserved - conserved[0], label="change in the conserved energy")
energies.set(xlabel="strain (%)", ylabel="kJ/mol")
energies.legend()
figure.savefig(options.output / "stress-strain.png", dpi=120)
print(f"The stress peaks at {stress.max():.0f} MPa, at a strain of {strain[stress.idxmax()]:.1%}.")
print(f"Wrote {options.output / 'stress-strain.png'}")
