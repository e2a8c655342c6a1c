"""Run a periodic PDB file at constant pressure, and plot how the run behaved.

With no arguments it runs the solvated villin that ships with OpenMM, for about two minutes.
"""

import argparse
import sys
import time
from pathlib import Path

import mdtraj
import numpy as np
import openmm
from matplotlib.figure import Figure
from openmm import app
from openmm.unit import bar, femtoseconds, kelvin, kilojoule_per_mole, nanometer, picosecond
from tqdm import tqdm

from openmm_geomint import MTKIntegrator, compute_pressure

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
    """One row for each frame: time, temperature, pressure and conserved energy."""
    context, integrator = simulation.context, simulation.integrator

    def frame():
        simulation.step(STEPS_PER_FRAME)
        return (
            context.getTime() / picosecond,
            integrator.computeSystemTemperature() / kelvin,
            compute_pressure(context) / bar,
            integrator.conserved_energy() / kilojoule_per_mole,
        )

    rows = [frame()]
    start = time.monotonic()
    rows.append(frame())
    if picoseconds is None:
        frames = min(MOST_DEFAULT_FRAMES, int(DEFAULT_SECONDS / (time.monotonic() - start)))
    else:
        frames = round(picoseconds * picosecond / (STEPS_PER_FRAME * TIMESTEP))
    for _ in tqdm(range(2, frames), initial=2, total=max(frames, 2), unit="frame", desc="NPT"):
        rows.append(frame())
        if picoseconds is None and time.monotonic() - start > 1.1 * DEFAULT_SECONDS:
            break
    return np.array(rows)


def plot(times, series, path):
    figure = Figure(figsize=(9, 6), layout="constrained")
    for axes, (label, values) in zip(figure.subplots(2, 2).flat, series.items(), strict=True):
        axes.plot(times, values)
        axes.set(xlabel="time (ps)", ylabel=label)
    figure.savefig(path, dpi=120)


def main():
    options = parse_arguments()
    try:
        simulation = prepare(options)
    except (OSError, ValueError, openmm.OpenMMException) as error:
        sys.exit(f"Cannot start: {error}")
    options.output.mkdir(parents=True, exist_ok=True)
    xtc, png = options.output / "trajectory.xtc", options.output / "npt.png"
    simulation.reporters.append(app.XTCReporter(str(xtc), STEPS_PER_FRAME))
    times, temperatures, pressures, energies = run(simulation, options.picoseconds).T

    trajectory = mdtraj.load(str(xtc), top=mdtraj.Topology.from_openmm(simulation.topology))
    kT = openmm.unit.MOLAR_GAS_CONSTANT_R * options.temperature * kelvin / kilojoule_per_mole
    scale = kT * simulation.integrator.degrees_of_freedom
    series = {
        "density (g/mL)": mdtraj.density(trajectory) / 1000,
        "temperature (K)": temperatures,
        "pressure (bar)": pressures,
        "change in conserved energy (kT/dof)": (energies - energies[0]) / scale,
    }
    plot(times, series, png)
    print(f"Means over the second half of {times[-1]:.2f} ps:")
    for label, values in series.items():
        print(f"  {label:<36} {values[len(values) // 2 :].mean():.4g}")
    print(f"Wrote {xtc} and {png}")


if __name__ == "__main__":
    main()
