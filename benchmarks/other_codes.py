"""LAMMPS's fix npt and ASE's IsotropicMTKNPT on the Lennard-Jones fluid, on one thread."""

import importlib.util
import re
import shutil
import subprocess
import tempfile
import time

import numpy as np

import openmm_geomint as g
from benchmarks import systems
from benchmarks.timing import ROUND, heading, row, runner, spread

# Reduced units: our model's state, step and switched potential, and our default times.
LAMMPS = """
units lj
lattice fcc 0.7
region box block 0 {cells} 0 {cells} 0 {cells}
create_box 1 box
create_atoms 1 box
mass 1 1
pair_style lj/mdf 2.5 3.0
pair_coeff 1 1 1 1
neigh_modify every 1 delay 0 check yes
velocity all create 2.4 1
timestep 0.004
fix 1 all npt temp 1.4 1.4 0.046 iso 1.279 1.279 0.46
run 100
run {steps}
"""


def lammps(atoms):
    script = LAMMPS.format(cells=round((atoms / 4) ** (1 / 3)), steps=ROUND)

    def seconds():
        with tempfile.TemporaryDirectory() as folder:
            output = subprocess.run(
                ["lmp", "-log", "none"],
                input=script,
                capture_output=True,
                text=True,
                check=True,
                cwd=folder,
            ).stdout
        return float(re.findall(r"Loop time of (\S+)", output)[-1]) / ROUND

    return seconds


def ase(case):
    from ase import Atoms, units
    from ase.calculators.lj import LennardJones
    from ase.md.nose_hoover_chain import IsotropicMTKNPT

    state, ps = case.state, 1000 * units.fs
    positions = 10 * state.getPositions(asNumpy=True)._value
    cell = 10 * state.getPeriodicBoxVectors(asNumpy=True)._value
    atoms = Atoms(f"Ar{len(positions)}", positions, cell=cell, pbc=True)
    atoms.set_velocities(10 / ps * state.getVelocities(asNumpy=True)._value)
    sigma = 3.405
    atoms.calc = LennardJones(
        sigma=sigma, epsilon=119.8 * units.kB, ro=2.5 * sigma, rc=3 * sigma, smooth=True
    )
    dynamics = IsotropicMTKNPT(
        atoms, case.timestep * ps, case.temperature, case.pressure * units.bar, 0.1 * ps, ps
    )
    dynamics.run(1)
    return stopwatch(dynamics.run, 3)


def stopwatch(run, steps):
    def seconds():
        start = time.perf_counter()
        run(steps)
        return (time.perf_counter() - start) / steps

    return seconds


def main(options):
    heading("System", "Code", "ms", "Time over our default NPT step's")
    for atoms in (256, 4000):
        case = systems.lennard_jones(options.platform, atoms)
        ours = g.MTKIntegrator(case.system, case.temperature, case.pressure, case.timestep)
        codes = {"ours": stopwatch(runner(case, ours), ROUND)}
        if shutil.which("lmp"):
            codes["LAMMPS fix npt"] = lammps(atoms)
        else:
            row(case.name, "LAMMPS", "", "skipped: no lmp on the PATH")
        if importlib.util.find_spec("ase"):
            codes["ASE IsotropicMTKNPT"] = ase(case)
        else:
            row(case.name, "ASE", "", "skipped: pip install ase")
        seconds = np.array(
            [[code() for code in codes.values()] for _ in range(options.rounds or 5)]
        )
        for name, column in list(zip(codes, seconds.T, strict=True))[1:]:
            row(case.name, name, f"{1e3 * np.median(column):.3g}", spread(column / seconds[:, 0]))
