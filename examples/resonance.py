"""Plot the error in flexible water's potential energy against the outer time step.

Plain r-RESPA resonates with the molecules' vibrations and librations, and the isokinetic thermostat
does not. Bonds are applied every 0.5 fs, and the short-range pair forces every 3 fs.
"""

import argparse
from pathlib import Path

import numpy as np
import openmm
from matplotlib.figure import Figure
from npt import platform
from openmm import app, unit

import openmm_geomint as geomint
from openmm_geomint.analysis import mean

KELVIN, INNER, MIDDLE = 300, 0.5, 3
THERMOSTATS = {
    "r-RESPA with Langevin": geomint.Langevin(KELVIN),
    "r-RESPA with Isokinetic": geomint.Isokinetic(KELVIN),
}

parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
parser.add_argument("--picoseconds", type=float, default=18, help="for each point")
parser.add_argument("--outer", type=int, nargs="+", default=[3, 9, 18, 30, 60, 90], help="fs")
parser.add_argument("--platform", help="default: the fastest")
parser.add_argument("--output", type=Path, default=Path("resonance.png"))
options = parser.parse_args()
if any(femtoseconds < 1 or femtoseconds % MIDDLE for femtoseconds in options.outer):
    parser.error(f"each outer step must be a multiple of {MIDDLE} fs")

forcefield, modeller = app.ForceField("tip3p.xml"), app.Modeller(app.Topology(), [])
modeller.addSolvent(forcefield, boxSize=openmm.Vec3(1.7, 1.7, 1.7))


def flexible_water():
    settings = {"rigidWater": False, "removeCMMotion": False}
    return forcefield.createSystem(modeller.topology, app.PME, 0.8, **settings)


def energies(system, integrator, start, picoseconds):
    """Of a molecule, after a tenth of the run has passed, and the last positions."""
    integrator.setRandomNumberSeed(1)
    context = openmm.Context(system, integrator, platform(options.platform))
    context.setPositions(start)
    context.setVelocitiesToTemperature(KELVIN, 1)
    timestep, series = integrator.getStepSize() / unit.picosecond, []
    every = max(1, round(0.03 / timestep))
    for _ in range(round(picoseconds / (every * timestep))):
        integrator.step(every)
        state = context.getState(energy=True, positions=True)
        energy = state.getPotentialEnergy() / unit.kilojoule_per_mole
        if not energy < 0:
            raise openmm.OpenMMException("The liquid has boiled.")
        series.append(energy / modeller.topology.getNumResidues())
    return mean(series[len(series) // 10 :]), state.getPositions()


def langevin(friction):
    return openmm.LangevinMiddleIntegrator(KELVIN, friction, INNER / 1000)


_, start = energies(flexible_water(), langevin(20), modeller.positions, options.picoseconds / 4)
reference, start = energies(flexible_water(), langevin(5), start, 2 * options.picoseconds)
print(f"LangevinMiddleIntegrator at {INNER} fs: {reference} kJ/mol a molecule", flush=True)

figure = Figure(figsize=(6, 3.6), layout="constrained")
axes = figure.subplots()
for (name, thermostat), colour in zip(THERMOSTATS.items(), ("C3", "C0"), strict=True):
    rows, lost = [], []
    for outer in options.outer:
        system = flexible_water()
        near = {
            "surrogate": geomint.short_range_forces(system),
            "surrogate_substeps": outer // MIDDLE,
        }
        respa = geomint.split_forces(
            system, bonded=round(outer / INNER), **near if outer > MIDDLE else {}
        )
        integrator = geomint.GeometricIntegrator(
            system, outer / 1000, thermostat=thermostat, thermostat_interval=1, respa=respa
        )
        try:
            found, _ = energies(system, integrator, start, options.picoseconds)
        except openmm.OpenMMException:
            lost.append(outer)
            print(f"{name} at {outer} fs: blew up", flush=True)
            continue
        rows.append((outer, found.value - reference.value, np.hypot(found.error, reference.error)))
        print(f"{name} at {outer} fs: off by {rows[-1][1]:.2f} +- {rows[-1][2]:.2f}", flush=True)
    axes.errorbar(*np.reshape(rows, (-1, 3)).T, fmt="o-", color=colour, label=name)
    if lost:
        top = axes.get_xaxis_transform()
        axes.plot(lost, [0.96] * len(lost), "x", color=colour, transform=top, label="blew up")
axes.axhline(0, color="black", linewidth=0.5)
axes.set_yscale("symlog", linthresh=1)
axes.set(xlabel="outer time step (fs)", ylabel="error in U per molecule (kJ/mol)")
axes.legend(frameon=False, loc="center right")
figure.savefig(options.output, dpi=110)
print(f"Wrote {options.output}")
