"""A small coarse-grained bilayer with a helix, in the manner of the Martini 2 force field."""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import openmm
from openmm import unit

from openmm_geomint.forces.pairs import COULOMB
from openmm_geomint.inputs.system import Array
from openmm_geomint.models.model import Model
from openmm_geomint.models.units import ReducedUnits


class _Bead(NamedTuple):
    name: str
    kind: str
    charge: float = 0.0


_KINDS = ("P4", "Q0", "Qa", "Na", "C1")
# The depth of each pair of kinds (kJ/mol).
_EPSILONS = (
    (5.0, 5.6, 5.6, 4.0, 2.0),
    (5.6, 3.5, 4.5, 4.0, 2.0),
    (5.6, 4.5, 5.0, 4.0, 2.0),
    (4.0, 4.0, 4.0, 4.0, 2.7),
    (2.0, 2.0, 2.0, 2.7, 3.5),
)
_SIGMA = 0.47
_SIGMA_OF_CHARGE_AND_TAIL = 0.62
_CUTOFF = 1.1
_DIELECTRIC = 15
_MASS = 72.0
_BOND_CONSTANT = 1250
_ANGLE_CONSTANT = 25

_WATER = (_Bead("W", "P4"),)
_HELIX = tuple(_Bead("BB", kind) for kind in ["Na"] * 3 + ["C1"] * 18 + ["Na"] * 3)
_LIPID = (
    _Bead("NC3", "Q0", 1),
    _Bead("PO4", "Qa", -1),
    _Bead("GL1", "Na"),
    _Bead("GL2", "Na"),
    *(_Bead(f"C{k}{tail}", "C1") for tail in "AB" for k in range(1, 5)),
)
_BRANCHES = ((0, 1, 2, 4, 5, 6, 7), (3, 8, 9, 10, 11))
_GLYCEROL = (2, 3)
_GLYCEROL_LENGTH = 0.37
_BENT_ANGLE = (1, 2, 3)
_STRAIGHT_ANGLES = ((1, 2, 4), (2, 4, 5), (4, 5, 6), (5, 6, 7), (3, 8, 9), (8, 9, 10), (9, 10, 11))
# Where a lipid's beads start: across its two tails, and above the middle of the bilayer (nm).
_ACROSS = (0, 0, 0.2, -0.2, *[0.2] * 4, *[-0.2] * 4)
_ABOVE = (2.3, 1.95, 1.6, 1.6, *[1.25, 0.9, 0.55, 0.2] * 2)
_BOX = (4.75, 4.75, 8.1)
_LIPIDS_IN_A_ROW = 6


@dataclass(frozen=True, eq=False)
class _Bilayer(Model):
    residues: tuple[tuple[str, tuple[_Bead, ...]], ...] = ()

    @property
    def topology(self) -> Any:
        from openmm import app

        topology = app.Topology()
        chain = topology.addChain()
        for name, beads in self.residues:
            residue = topology.addResidue(name, chain)
            for bead in beads:
                topology.addAtom(bead.name, None, residue)
        topology.setUnitCellDimensions(_BOX * unit.nanometer)
        return topology


def coarse_grained_bilayer() -> Model:
    """A bilayer of 70 DPPC lipids with a helix through it, in water: 1,564 beads in all.

    The beads are like those of Martini 2, for 323 K and steps of 20 fs. The helix is an elastic
    network. The molecules start on a grid, as a builder leaves them, so minimise the energy first.

    In the `topology` the residues are HLX, DPPC and W. The helix's beads are called BB, and the
    lipids' phosphates PO4.
    """
    helix = _helix()
    lipids = _lipids()
    water = _water()
    residues = (("HLX", _HELIX), *[("DPPC", _LIPID)] * len(lipids), *[("W", _WATER)] * len(water))
    beads = [bead for _, members in residues for bead in members]

    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*np.diag(_BOX))
    for _ in beads:
        system.addParticle(_MASS)
    pairs = _pairs(beads)
    bonds = openmm.HarmonicBondForce()
    angles = openmm.CustomAngleForce(f"{_ANGLE_CONSTANT}*(cos(theta) - cos(rest))^2/2")
    angles.addPerAngleParameter("rest")

    def join(i: int, j: int, length: float) -> None:
        bonds.addBond(i, j, length, _BOND_CONSTANT)
        pairs.addExclusion(i, j)

    for i, j in itertools.combinations(range(len(helix)), 2):
        if j - i <= 4:
            join(i, j, float(np.linalg.norm(helix[i] - helix[j])))
    for first in range(len(helix), len(beads) - len(water), len(_LIPID)):
        join(first + _GLYCEROL[0], first + _GLYCEROL[1], _GLYCEROL_LENGTH)
        for i, j in itertools.chain(*map(itertools.pairwise, _BRANCHES)):
            join(first + i, first + j, _SIGMA)
        angles.addAngle(*(first + i for i in _BENT_ANGLE), [np.radians(120)])
        for angle in _STRAIGHT_ANGLES:
            angles.addAngle(*(first + i for i in angle), [np.pi])
    for force in (pairs, bonds, angles, openmm.CMMotionRemover()):
        system.addForce(force)

    positions = unit.Quantity(np.concatenate([helix, *lipids, water]), unit.nanometer)
    temperature = 323 * unit.kelvin
    units = ReducedUnits(temperature, _SIGMA * unit.nanometer, _MASS * unit.dalton)
    return _Bilayer(system, positions, temperature, units, residues=residues)


def _pairs(beads: list[_Bead]) -> openmm.CustomNonbondedForce:
    """Lennard-Jones and a reaction field, both shifted to zero at the cutoff."""
    # Each bead carries its row of depths. The CPU platform is ten times slower with a table.
    depth = " + ".join(f"with_{kind}_1*delta(kind2 - {k})" for k, kind in enumerate(_KINDS))
    tail = _KINDS.index("C1")
    lines = [
        f"lennard_jones + {COULOMB / _DIELECTRIC}*q1*q2*coulomb",
        f"coulomb = 1/r + r^2/{2 * _CUTOFF**3} - {1.5 / _CUTOFF}",
        f"lennard_jones = 4*({depth})*(near^2 - near - far^2 + far)",
        "near = (sigma/r)^6",
        f"far = (sigma/{_CUTOFF})^6",
        f"sigma = select(charge_and_tail, {_SIGMA_OF_CHARGE_AND_TAIL}, {_SIGMA})",
        f"charge_and_tail = q1*delta(kind2 - {tail}) + q2*delta(kind1 - {tail})",
    ]
    force = openmm.CustomNonbondedForce("; ".join(lines))
    for name in ("kind", "q", *(f"with_{kind}_" for kind in _KINDS)):
        force.addPerParticleParameter(name)
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(_CUTOFF)
    for bead in beads:
        kind = _KINDS.index(bead.kind)
        force.addParticle([kind, bead.charge, *_EPSILONS[kind]])
    return force


def _site(row: int, column: int) -> Array:
    """A point of the lipids' grid, in the middle of the bilayer."""
    spacing = _BOX[0] / _LIPIDS_IN_A_ROW
    return np.array([(row + 0.5) * spacing, (column + 0.5) * spacing, _BOX[2] / 2])


def _helix() -> Array:
    steps = np.arange(len(_HELIX)) - (len(_HELIX) - 1) / 2
    turns = np.radians(100) * steps
    offsets = np.column_stack([0.23 * np.cos(turns), 0.23 * np.sin(turns), 0.16 * steps])
    return np.asarray(_site(2, 2) + offsets)


def _lipids() -> list[Array]:
    """Each is turned at random about z. The helix takes one site of each leaflet."""
    random = np.random.default_rng(1)
    sites = itertools.product(range(_LIPIDS_IN_A_ROW), repeat=2)
    lipids = []
    for side, site in itertools.product((1, -1), [site for site in sites if site != (2, 2)]):
        turn = random.uniform(0, 2 * np.pi)
        across = np.outer(_ACROSS, [np.cos(turn), np.sin(turn), 0])
        above = np.outer(_ABOVE, [0, 0, side])
        lipids.append(_site(*site) + across + above + random.normal(0, 0.02, across.shape))
    return lipids


def _water() -> Array:
    """Seven layers, from just above the upper heads on through the boundary."""
    grid = np.argwhere(np.ones((10, 10, 7))) * [_BOX[0] / 10, _BOX[1] / 10, 0.45]
    return np.asarray((grid + np.array([0.25, 0.25, _BOX[2] / 2 + 2.7])) % _BOX)
