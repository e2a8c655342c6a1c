"""The Systems, each warm and with a time step that suits it."""

import copy
import functools
import logging
import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import openmm
from openmm import app

from openmm_geomint import models
from openmm_geomint.selftest.contestants import seed

DATA = Path(app.__file__).parent / "data"


@dataclass(frozen=True)
class Case:
    """In K, bar and ps."""

    name: str
    system: openmm.System
    state: openmm.State
    temperature: float
    pressure: float
    timestep: float
    platform: str
    cell: str = "isotropic"

    def copied(self):
        """With a System of its own, which may then be changed."""
        return replace(self, system=copy.deepcopy(self.system))

    def with_monte_carlo(self, frequency=25):
        case = self.copied()
        P, T = self.pressure, self.temperature
        if self.cell == "isotropic":
            case.system.addForce(openmm.MonteCarloBarostat(P, T, frequency))
        else:
            kind = openmm.MonteCarloMembraneBarostat
            case.system.addForce(kind(P, 0, T, kind.XYIsotropic, kind.ZFree, frequency))
        return case

    def start(self, integrator):
        seed(self.system, integrator)
        context = context_on(self.platform, self.system, integrator)
        context.setState(self.state)
        return context


def context_on(name, system, integrator):
    options = {} if name in ("Reference", "CPU") else {"Precision": "mixed"}
    return openmm.Context(system, integrator, openmm.Platform.getPlatformByName(name), options)


def _warm(name, system, positions, conditions, steps, platform):
    temperature, _, timestep = conditions
    integrator = openmm.LangevinMiddleIntegrator(temperature, 5 / (steps * timestep), timestep)
    integrator.setRandomNumberSeed(1)
    context = context_on(platform, system, integrator)
    context.setPositions(positions)
    context.applyConstraints(1e-6)
    context.setVelocitiesToTemperature(temperature, 1)
    integrator.step(steps)
    state = context.getState(positions=True, velocities=True)
    return Case(name, system, state, *conditions, platform)


def _reduced(name, model, pressure, timestep, steps, platform):
    units = model.units
    conditions = model.temperature, pressure * units.pressure, timestep * units.time
    conditions = [quantity._value for quantity in conditions]
    return _warm(name, model.system, model.positions, conditions, steps, platform)


def _molecular(name, system, positions, steps, platform):
    return _warm(name, system, positions, (300, 1, 0.002), steps, platform)


@functools.cache
def lennard_jones(platform, atoms):
    model = models.lennard_jones_fluid(atoms)
    return _reduced(f"{atoms:,} Lennard-Jones", model, 1.279, 0.004, 400, platform)


@functools.cache
def diatomics(platform):
    return _reduced("diatomics", models.flexible_diatomics(), 1.5, 0.001, 1000, platform)


@functools.cache
def water(platform, edge=None, steps=200, method=app.PME):
    """895 molecules with a cutoff of 0.9 nm, or a box of the given edge with one of 0.7 nm."""
    forcefield, source = app.ForceField("tip3p.xml"), app.PDBFile(str(DATA / "tip3p.pdb"))
    if edge:
        source = app.Modeller(app.Topology(), [])
        source.addSolvent(forcefield, boxSize=openmm.Vec3(edge, edge, edge))
    system = forcefield.createSystem(source.topology, method, 0.7 if edge else 0.9)
    name = f"{source.topology.getNumResidues()} waters"
    return _molecular(name, system, source.positions, steps, platform)


def water_without_forces(atoms):
    """Rigid molecules on a grid that do not see each other: the System and its positions."""
    side = math.ceil((atoms / 3) ** (1 / 3))
    system, nothing = openmm.System(), openmm.HarmonicBondForce()
    system.setDefaultPeriodicBoxVectors(*np.eye(3) * 0.31 * side)
    nothing.setUsesPeriodicBoundaryConditions(True)
    system.addForce(nothing)
    for oxygen in range(0, atoms - 2, 3):
        for mass in (16, 1, 1):
            system.addParticle(mass)
        for i, j, length in ((0, 1, 0.1), (0, 2, 0.1), (1, 2, 0.1 * 2**0.5)):
            system.addConstraint(oxygen + i, oxygen + j, length)
    corners = 0.31 * np.argwhere(np.ones((side,) * 3))[: atoms // 3, None]
    return system, (corners + 0.1 * np.eye(3, k=-1)).reshape(-1, 3)


def water_on_a_grid(atoms):
    """With PME: the System, its positions, and the pressure (bar) of an ideal gas like it."""
    system, positions = water_without_forces(atoms)
    pairs = openmm.NonbondedForce()
    pairs.setNonbondedMethod(pairs.PME)
    pairs.setCutoffDistance(0.9)
    # It has a dispersion correction, as createSystem's water has, but one too weak to add pressure.
    for oxygen in range(0, len(positions), 3):
        for parameters in ((-0.834, 0.315, 1e-4), *[(0.417, 1, 0)] * 2):
            pairs.addParticle(*parameters)
        for i, j in ((0, 1), (0, 2), (1, 2)):
            pairs.addException(oxygen + i, oxygen + j, 0, 1, 0)
    system.removeForce(0)
    system.addForce(pairs)
    system.addForce(openmm.CMMotionRemover())
    volume = system.getDefaultPeriodicBoxVectors()[0][0]._value ** 3
    return system, positions, 41.42 * len(positions) / 3 / volume


@functools.cache
def villin(platform):
    pdb = app.PDBFile(str(DATA / "test.pdb"))
    forcefield = app.ForceField("amber14-all.xml", "amber14/tip3p.xml")
    system = forcefield.createSystem(pdb.topology, app.PME, 0.9, constraints=app.HBonds)
    return _molecular("villin", system, pdb.positions, 100, platform)


@functools.cache
def dhfr(platform):
    test = openmmtools().testsystems.DHFRExplicit(
        nonbondedCutoff=0.9 * openmm.unit.nanometer,
        switch_width=None,
        ewaldErrorTolerance=5e-4,
    )
    test.system.addForce(openmm.CMMotionRemover())
    return _molecular("DHFR", test.system, test.positions, 20, platform)


def openmmtools():
    logging.getLogger("pymbar").setLevel(logging.ERROR)
    import openmmtools

    return openmmtools
