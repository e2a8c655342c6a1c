"""The Systems of the report. Each call makes a new one, which the caller may change."""

import functools
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import openmm
from openmm import _openmm as raw
from openmm import app

from openmm_geomint import models
from openmm_geomint.inputs.bodies import components
from openmm_geomint.inputs.quantities import plain
from openmm_geomint.inputs.system import Array
from openmm_geomint.selftest.plan import Tiles

_DATA = Path(app.__file__).parent / "data"
# TIP3P: each atom's mass, charge, sigma and epsilon, and each pair's distance.
_OXYGEN = (15.99943, -0.834, 0.315075, 0.635968)
_HYDROGEN = (1.007947, 0.417, 1.0, 0.0)
_DISTANCES = {(0, 1): 0.09572, (0, 2): 0.09572, (1, 2): 0.151390}
# OpenMM's default accuracy, spelt out so that all platforms take the same grid.
_ALPHA_TIMES_CUTOFF = 2.628
_GRID_POINTS_IN_A_CUTOFF = 8.1


class Start(NamedTuple):
    """In nm, K, bar and ps."""

    system: openmm.System
    positions: Array
    temperature: float = 300
    pressure: float = 1
    timestep: float = 0.002

    @property
    def box(self) -> Array:
        return np.array([plain(vector) for vector in self.system.getDefaultPeriodicBoxVectors()])


class Tile(NamedTuple):
    """A cube of liquid water."""

    positions: Array
    edge: float
    cutoff: float


@functools.cache
def tile() -> Tile:
    pdb = app.PDBFile(str(_DATA / "tip3p.pdb"))
    edge = float(plain(pdb.topology.getUnitCellDimensions())[0])
    return Tile(plain(pdb.getPositions(asNumpy=True)), edge, 0.9)


def atoms_in(tiles: Tiles) -> int:
    return len(tile().positions) * math.prod(tiles)


def water(tiles: Tiles, growth: float = 0.0) -> Start:
    """Rigid TIP3P with PME, in a volume that is larger than the liquid's by the share `growth`.

    Modeller and ForceField would take minutes over a million atoms.
    """
    molecules, edge, cutoff = tile()
    corners = edge * np.argwhere(np.ones(tiles))
    atoms = (corners[:, None] + molecules).reshape(-1, 3, 3)
    stretch = (1 + growth) ** (1 / 3)
    atoms += (stretch - 1) * atoms[:, :1]

    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*np.diag(tiles) * edge * stretch)
    pairs = openmm.NonbondedForce()
    pairs.setNonbondedMethod(pairs.PME)
    pairs.setCutoffDistance(cutoff)
    points = round(_GRID_POINTS_IN_A_CUTOFF * edge / cutoff)
    pairs.setPMEParameters(_ALPHA_TIMES_CUTOFF / cutoff, *(points * n for n in tiles))
    for first in range(0, 3 * len(atoms), 3):
        for mass, *parameters in (_OXYGEN, _HYDROGEN, _HYDROGEN):
            raw.System_addParticle(system, mass)
            raw.NonbondedForce_addParticle(pairs, *parameters)
        for (i, j), distance in _DISTANCES.items():
            raw.System_addConstraint(system, first + i, first + j, distance)
            raw.NonbondedForce_addException(pairs, first + i, first + j, 0.0, 1.0, 0.0)
    system.addForce(pairs)
    system.addForce(openmm.CMMotionRemover())
    return Start(system, atoms.reshape(-1, 3))


def plain_argon(atoms: int) -> Start:
    """Liquid argon with a plain cutoff at 2.5 sigma, whose jump is worth 4% of the density."""
    model = models.lennard_jones_fluid(atoms, density=0.75, cutoff=2.5)
    for force in model.system.getForces():
        if isinstance(force, openmm.NonbondedForce):
            force.setUseSwitchingFunction(False)
            force.setUseDispersionCorrection(False)
    return Start(model.system, plain(model.positions), 120, 400, 0.008)


def protein() -> Start:
    """Villin in water, with each molecule up to three boxes away."""
    pdb, forcefield = _villin()
    system = forcefield.createSystem(pdb.topology, app.PME, constraints=app.HBonds)
    start = Start(system, plain(pdb.getPositions(asNumpy=True)))
    bonds = np.array([(a.index, b.index) for a, b in pdb.topology.bonds()])
    molecules = components(len(start.positions), bonds)
    images = np.random.default_rng(1).integers(-3, 4, (molecules.max() + 1, 3))
    return start._replace(positions=start.positions + images[molecules] @ start.box)


@functools.cache
def _villin() -> tuple[Any, Any]:
    forcefield = app.ForceField("amber14-all.xml", "amber14/tip3p.xml")
    return app.PDBFile(str(_DATA / "test.pdb")), forcefield
