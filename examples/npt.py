"""Run a periodic PDB file at constant pressure, and summarise and plot the run.

With no arguments it runs the solvated villin that ships with OpenMM, for about two minutes.
"""

import argparse
import sys
import time
from pathlib import Path

import openmm
from openmm import app
from openmm.unit import bar, femtoseconds, kelvin, nanometer, picosecond
from tqdm import tqdm

from openmm_geomint import MTKIntegrator, analysis
from openmm_geomint.reporters import LogReporter

VILLIN = Path(app.__file__).parent / "data" / "test.pdb"
TIMESTEP = 2 * femtoseconds
STEPS_PER_FRAME = 50
DEFAULT_SECONDS, MOST_DEFAULT_FRAMES = 100, 1000


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pdb", nargs="?", type=Path, default=VILLIN)
    parser.add_argument("--forcefield", nargs="+", default=["amber14-all.xml", "amber14/tip3p.xml"])
    parser.add_argument("--temperature", type=float, default=300, help="K")
    parser.add_argument("--pressure", type=float, default=1, help="bar")
    parser.add_argument("--picoseconds", type=float, help="default: what fits in two minutes")
    parser.add_argument("--platform", help="default: the fastest")
    parser.add_argument("--output", type=Path, default=Path("npt-output"))
    return parser.parse_args()


def read_pdb(path):
    # utf-8-sig, because a byte-order mark would hide a CRYST1 record on the first line.
    with open(path, encoding="utf-8-sig", errors="replace") as file:
        try:
            pdb = app.PDBFile(file)
        except (AssertionError, AttributeError, IndexError, ValueError) as error:
            raise ValueError(f"{path} is not plain text with PDB ATOM records ({error}).") from None
    if pdb.topology.getPeriodicBoxVectors() is None:
        raise ValueError(f"{path} has no periodic box. Give it a CRYST1 record.")
    return pdb


def prepare(options):
    pdb = read_pdb(options.pdb)
    forcefield = app.ForceField(*options.forcefield)
    modeller = app.Modeller(pdb.topology, pdb.positions)
    if forcefield.getUnmatchedResidues(pdb.topology):
        modeller.addHydrogens()
        modeller.addExtraParticles(forcefield)
    box = pdb.topology.getPeriodicBoxVectors()
    cutoff = min(0.9 * nanometer, *(0.45 * box[i][i] for i in range(3)))
    system = forcefield.createSystem(modeller.topology, app.PME, cutoff, constraints=app.HBonds)
    temperature, pressure = options.temperature * kelvin, options.pressure * bar

    # OpenMM's minimiser can crash on PoCL's OpenCL, so it gets a Context of its own.
    print(f"Minimising {system.getNumParticles()} atoms", flush=True)
    context = openmm.Context(system, openmm.VerletIntegrator(TIMESTEP), platform("CPU"))
    context.setPositions(modeller.positions)
    openmm.LocalEnergyMinimizer.minimize(context, maxIterations=30)

    integrator = MTKIntegrator(system, temperature, pressure, TIMESTEP)
    simulation = app.Simulation(modeller.topology, system, integrator, platform(options.platform))
    print(f"The box is moved on the {integrator.box_backend}")
    simulation.context.setPositions(context.getState(positions=True).getPositions())
    simulation.context.setVelocitiesToTemperature(temperature)
    return simulation


def platform(name):
    """OpenMM ranks OpenCL above its CPU platform even where OpenCL runs on the CPU."""
    if name:
        return openmm.Platform.getPlatformByName(name)
    system = openmm.System()
    system.addParticle(1)
    context = openmm.Context(system, openmm.VerletIntegrator(1))
    best = context.getPlatform()
    if best.getName() == "OpenCL":
        device = best.getPropertyValue(context, "DeviceName").lower()
        if "cpu" in device or device.startswith("pthread"):
            return openmm.Platform.getPlatformByName("CPU")
    return best


def run(simulation, picoseconds):
    simulation.step(STEPS_PER_FRAME)
    start = time.monotonic()
    simulation.step(STEPS_PER_FRAME)
    if picoseconds is None:
        frames = min(MOST_DEFAULT_FRAMES, int(DEFAULT_SECONDS / (time.monotonic() - start)))
    else:
        frames = round(picoseconds * picosecond / (STEPS_PER_FRAME * TIMESTEP))
    for _ in tqdm(range(2, frames), initial=2, total=max(frames, 2), unit="frame", desc="NPT"):
        simulation.step(STEPS_PER_FRAME)
        if picoseconds is None and time.monotonic() - start > 1.1 * DEFAULT_SECONDS:
            break


def main():
    options = parse_arguments()
    try:
        simulation = prepare(options)
    except (OSError, ValueError, openmm.OpenMMException) as error:
        sys.exit(f"Cannot start: {error}")
    options.output.mkdir(parents=True, exist_ok=True)
    log, xtc, png = (options.output / name for name in ("npt.csv", "trajectory.xtc", "npt.png"))
    simulation.reporters.append(LogReporter(log, STEPS_PER_FRAME))
    simulation.reporters.append(app.XTCReporter(str(xtc), STEPS_PER_FRAME))
    run(simulation, options.picoseconds)

    # In a shell, this is: geomint summary npt.csv --plot npt.png
    summary = analysis.summary(log)
    summary.plot(png)
    print(f"\n{summary}\n\nWrote {log}, {xtc} and {png}")


if __name__ == "__main__":
    main()
