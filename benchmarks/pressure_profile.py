"""What the pressure profile of OpenMM's POPC bilayer costs, in force evaluations."""

import time
from pathlib import Path

import mdtraj
import numpy as np
import openmm
from openmm import app

from benchmarks.timing import heading, row
from openmm_geomint import analysis

TEMPERATURE = 303
SLABS = 50
FRAMES = 3
EVALUATIONS = 10


def cpu_seconds(function):
    start = time.process_time()
    function()
    return time.process_time() - start


def main(options):
    pdb = app.PDBFile(str(Path(app.__file__).parent / "data" / "POPC.pdb"))
    field = app.ForceField("amber14/lipid17.xml", "amber14/tip3p.xml")
    system = field.createSystem(pdb.topology, app.PME, 1.0, app.HBonds)
    platform = openmm.Platform.getPlatformByName(options.platform)
    integrator = openmm.LangevinMiddleIntegrator(TEMPERATURE, 1, 0.002)
    context = openmm.Context(system, integrator, platform)
    context.setPositions(pdb.positions)
    context.applyConstraints(1e-6)
    context.setVelocitiesToTemperature(TEMPERATURE, 1)
    frames = []
    for _ in range(FRAMES):
        integrator.step(2)
        frames.append(context.getState(positions=True).getPositions(asNumpy=True)._value)
    trajectory = mdtraj.Trajectory(frames, mdtraj.Topology.from_openmm(pdb.topology))
    trajectory.unitcell_vectors = np.tile(
        pdb.topology.getPeriodicBoxVectors()._value, (FRAMES, 1, 1)
    )

    def profile(frames):
        settings = {"bins": SLABS, "platform": platform, "progress": False}
        return cpu_seconds(
            lambda: analysis.pressure_profile(system, frames, TEMPERATURE, **settings)
        )

    # A step is one evaluation, with a neighbour list that is mostly reused.
    evaluation = cpu_seconds(lambda: integrator.step(EVALUATIONS)) / EVALUATIONS
    first = profile(trajectory[0])
    further = (profile(trajectory) - first) / (FRAMES - 1)
    heading("Pressure profile of POPC", "Processor time (s)", "Force evaluations")
    for name, seconds in (
        ("Setting up, and the first frame", first),
        ("Each further frame", further),
    ):
        row(name, f"{seconds:.1f}", f"{seconds / evaluation:.0f}")
