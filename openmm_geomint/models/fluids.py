"""The two fluids of Tuckerman et al. (2006), section 7. Arguments are in reduced units."""

import itertools
import math

import numpy as np
import openmm
from numpy.polynomial import Polynomial
from openmm import unit

from openmm_geomint.inputs.quantities import count, plain, positive
from openmm_geomint.inputs.system import Array
from openmm_geomint.models.model import Model
from openmm_geomint.models.units import ReducedUnits

_MOST_PARTICLES = 10**8
_BOND_LENGTH, _BOND_CONSTANT = 0.394, 846.5
_SWITCH, _CUTOFF = 3.7, 4.0


def lennard_jones_fluid(
    particles: int = 256,
    *,
    density: float = 0.7,
    temperature: float = 1.4,
    cutoff: float = 3.0,
    lattice_sum: bool = False,
    remove_momentum: bool = True,
) -> Model:
    """Lennard-Jones argon, starting on a face-centred cubic lattice.

    The potential is switched off over the last half sigma, and has the dispersion correction.

    Parameters
    ----------
    particles
        The number of atoms.
    density, temperature, cutoff
        The number density, the temperature and the cutoff, in reduced units.
    lattice_sum
        Whether to sum the potential over the lattice instead (LJPME), as Tuckerman et al. (2006)
        do.
    remove_momentum
        Whether the System has a CMMotionRemover.
    """
    units = ReducedUnits(119.8 * unit.kelvin, 3.405 * unit.angstrom, 39.95 * unit.dalton)
    sites, edge = _lattice(particles, density, cutoff)
    system = _periodic_system(len(sites), edge, units, remove_momentum)
    force = openmm.NonbondedForce()
    force.setNonbondedMethod(force.LJPME if lattice_sum else force.CutoffPeriodic)
    force.setCutoffDistance(cutoff * units.length)
    force.setUseSwitchingFunction(not lattice_sum)
    force.setSwitchingDistance((cutoff - 0.5) * units.length)
    for _ in sites:
        force.addParticle(0, float(plain(units.length)), float(plain(units.energy)))
    system.addForce(force)
    positions = unit.Quantity(sites * float(plain(units.length)), unit.nanometer)
    return Model(system, positions, temperature * units.temperature, units)


def flexible_diatomics(
    molecules: int = 256,
    *,
    density: float = 0.57,
    temperature: float = 5.0,
    remove_momentum: bool = True,
) -> Model:
    """The flexible diatomic fluid of Tuckerman et al. (2006).

    Lennard-Jones atoms (force group 0) are joined in pairs by harmonic bonds (force group 1). The
    force, not the energy, is switched off between 3.7 and 4 sigma. The source gives no mass, so the
    atoms have that of CH3.

    Parameters
    ----------
    molecules
        The number of molecules.
    density, temperature
        The number density of atoms and the temperature, in reduced units.
    remove_momentum
        Whether the System has a CMMotionRemover.
    """
    units = ReducedUnits(104 * unit.kelvin, 3.91 * unit.angstrom, 15.035 * unit.dalton)
    centres, edge = _lattice(molecules, density / 2, _CUTOFF)
    system = _periodic_system(2 * len(centres), edge, units, remove_momentum)
    pairs = openmm.CustomNonbondedForce(_force_switched_energy(units))
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(_CUTOFF * units.length)
    bonds = openmm.HarmonicBondForce()
    bonds.setForceGroup(1)
    stiffness = _BOND_CONSTANT * float(plain(units.energy)) / float(plain(units.length)) ** 2
    for first in range(0, 2 * len(centres), 2):
        pairs.addParticle()
        pairs.addParticle()
        pairs.addExclusion(first, first + 1)
        bonds.addBond(first, first + 1, _BOND_LENGTH * float(plain(units.length)), stiffness)
    system.addForce(pairs)
    system.addForce(bonds)
    half_bond = np.full(3, _BOND_LENGTH / 2 / math.sqrt(3))
    sites = np.stack([centres - half_bond, centres + half_bond], axis=1).reshape(-1, 3)
    positions = unit.Quantity(sites * float(plain(units.length)), unit.nanometer)
    return Model(system, positions, temperature * units.temperature, units)


def _force_switched_energy(units: ReducedUnits) -> str:
    """The integral of S(r) F(r), with S = 1 + l^2 (2 l - 3), as a polynomial in l.

    The closed form cancels to eight digits, which single precision does not have.
    """
    width = _CUTOFF - _SWITCH
    grid = np.linspace(0, 1, 200)
    r = _SWITCH + width * grid
    force = Polynomial.fit(grid, 48 / r**13 - 24 / r**7, 8).convert()
    tail = -width * (force * Polynomial([1, 0, -3, 2])).integ(lbnd=1)
    shift = tail(0) - 4 * (_SWITCH**-12 - _SWITCH**-6)
    horner = "".join(f"{float(c)!r} + l*(" for c in tail.coef) + "0" + ")" * len(tail.coef)
    return (
        f"{float(plain(units.energy))!r}*select(step(l), {horner}, 4*u*(u - 1) + {float(shift)!r});"
        f"l = (s - {_SWITCH})/{width!r}; u = 1/s^6; s = r/{float(plain(units.length))!r}"
    )


def _lattice(size: int, density: float, cutoff: float) -> tuple[Array, float]:
    """`size` sites spread over the smallest face-centred cube that holds them, and its edge."""
    size = count("The number of particles", size, least=2, most=_MOST_PARTICLES)
    edge = (size / positive("density", density, unit.dimensionless)) ** (1 / 3)
    if edge < 2 * positive("cutoff", cutoff, unit.dimensionless):
        raise ValueError(
            f"The box would be {edge:.3g} sigma wide, less than twice the cutoff of {cutoff:g}. "
            "Use more particles."
        )
    cells = math.ceil((size / 4) ** (1 / 3) - 1e-9)
    corners = np.array(list(itertools.product(range(cells), repeat=3)))
    basis = np.array([[0, 0, 0], [0.5, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0.5]])
    sites = (corners[:, None] + basis + 0.25).reshape(-1, 3) * edge / cells
    return sites[np.arange(size) * len(sites) // size], edge


def _periodic_system(
    size: int, edge: float, units: ReducedUnits, remove_momentum: bool
) -> openmm.System:
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*np.eye(3) * edge * float(plain(units.length)))
    for _ in range(size):
        system.addParticle(float(plain(units.mass)))
    if remove_momentum:
        system.addForce(openmm.CMMotionRemover())
    return system
