"""At a plain cutoff, the ensemble is LAMMPS's with shift_cutoffs, and Monte Carlo's without.

Units are reduced: sigma is 1 nm, epsilon 1 kJ/mol and the mass 1. Run as a script, this writes the
bilayer for lammps/bilayer.in.
"""

import itertools
from pathlib import Path

import numpy as np
import openmm
import pytest
from support.contexts import BAR, K_B, box, context_for, volume
from support.crystals import FCC, crystal
from support.statistics import Estimate, assert_agrees, estimate, sample

import openmm_geomint as g

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*shift_cutoffs")]
# From LAMMPS's fix npt, for 256 atoms under pair_style lj/cut 2.5, without and with its tail.
DENSITIES = {
    "crystal": (0.3, 0, False, Estimate(1.0208, 0.0003)),
    "crystal with a tail": (0.3, 0, True, Estimate(1.0458, 0.0004)),
    "liquid": (1, 1, False, Estimate(0.752, 0.002)),
    "liquid with a tail": (1, 1, True, Estimate(0.800, 0.002)),
}


def density(name, monte_carlo):
    T, P, tail, expected = DENSITIES[name]
    system, start = crystal(FCC, (4, 4, 4), strain=np.eye(3) * (expected.value ** (-1 / 3) - 1))
    system.removeForce(0)
    pairs = openmm.NonbondedForce()
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(2.5)
    pairs.setUseDispersionCorrection(tail)
    for _ in start:
        pairs.addParticle(0, 1, 1)
    system.addForce(pairs)
    g.shift_cutoffs(system)
    if monte_carlo:
        system.addForce(barostat := openmm.MonteCarloBarostat(P / BAR, T / K_B, 10))
        barostat.setRandomNumberSeed(1)
        integrator = g.NoseHooverChainIntegrator(system, T / K_B, 0.005)
    else:
        integrator = g.MTKIntegrator(system, T / K_B, P / BAR, 0.005)
    context = context_for(system, integrator, start, 2 * T / K_B, "CPU")
    volumes = sample(integrator, lambda: volume(context), 2000, 50, 10_000)
    assert_agrees(name, estimate(256 / volumes), expected, resolves=0.012 if P else 0.004)


@pytest.mark.parametrize("name", DENSITIES)
def test_lennard_jones_densities(name):
    density(name, monte_carlo=False)


def test_the_shift_cures_the_monte_carlo_barostat_too():
    density("crystal", monte_carlo=True)


def bilayer():
    """The edges, and each bead's position and kind: 0 for a head or the solvent, 1 for a tail."""
    side, spacing = 8, 1.45
    grid = (np.argwhere(np.ones((side, side))) + 0.5) * spacing
    leaflets = itertools.product((1, -1), grid, range(5))
    beads = [(*xy, sign * (4.5 - k)) for sign, xy, k in leaflets]
    layers = itertools.product((1, -1), np.argwhere(np.ones((10, 10))) * spacing * 0.8, range(3))
    beads += [(*xy, sign * (5.5 + 1.1 * k)) for sign, xy, k in layers]
    kinds = np.append(np.tile([0, 1, 1, 1, 1], 128), np.zeros(600, int))
    return np.array([side * spacing, side * spacing, 16.5]), np.add(beads, [0, 0, 8.25]), kinds


BONDS = [(i + k, i + k + 1) for i in range(0, 640, 5) for k in range(4)]
ANGLES = [(i + k, i + k + 1, i + k + 2) for i in range(0, 640, 5) for k in range(3)]


def area_per_lipid(method, samples):
    edges, start, kinds = bilayer()
    system, bonds = openmm.System(), openmm.HarmonicBondForce()
    system.setDefaultPeriodicBoxVectors(*np.diag(edges))
    pairs = openmm.CustomNonbondedForce("4*select(k1 - k2, 0.15, 1)*(1/r^12 - 1/r^6)")
    pairs.addPerParticleParameter("k")
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(2)
    angles = openmm.CustomAngleForce("2*(1 + cos(theta))")
    for kind in kinds:
        system.addParticle(1)
        pairs.addParticle([kind])
    for bond in BONDS:
        bonds.addBond(*bond, 1, 200)
        pairs.addExclusion(*bond)
    for angle in ANGLES:
        angles.addAngle(*angle)
    for force in (pairs, bonds, angles, openmm.CMMotionRemover()):
        system.addForce(force)
    if method == "shifted":
        g.shift_cutoffs(system)
    if method == "Monte Carlo":
        system.addForce(
            barostat := openmm.MonteCarloMembraneBarostat(1.5 / BAR, 0, 1 / K_B, 0, 0, 5)
        )
        barostat.setRandomNumberSeed(1)
        integrator = openmm.LangevinMiddleIntegrator(1 / K_B, 0.1, 0.008)
    else:
        integrator = g.MTKIntegrator(system, 1 / K_B, 1.5 / BAR, 0.008, cell="semi-isotropic")
    integrator.setRandomNumberSeed(1)
    context = context_for(system, integrator, start, 1 / K_B, "CPU")
    return estimate(sample(integrator, lambda: box(context)[0, 0] ** 2 / 64, samples, 90, 54_000))


def lammps_area():
    blocks = np.loadtxt(Path(__file__).parent / "lammps" / "bilayer.txt")[:, 1]
    return Estimate(blocks.mean(), blocks.std(ddof=1) / np.sqrt(len(blocks)))


def test_the_shifted_bilayer_has_lammps_area_per_lipid():
    assert_agrees("shifted", area_per_lipid("shifted", 12_000), lammps_area(), resolves=0.08)


def test_the_plain_one_has_the_monte_carlo_barostats():
    ours, theirs = area_per_lipid("plain", 4000), area_per_lipid("Monte Carlo", 4000)
    assert_agrees("plain", ours, theirs, resolves=0.08)
    assert lammps_area().value - ours.value > 4 * np.hypot(ours.error, lammps_area().error)


if __name__ == "__main__":
    edges, start, kinds = bilayer()
    lines = ["", f"{len(start)} atoms", f"{len(BONDS)} bonds", f"{len(ANGLES)} angles"]
    lines += ["2 atom types", "1 bond types", "1 angle types"]
    lines += [f"0 {edge} {axis}lo {axis}hi" for edge, axis in zip(edges, "xyz", strict=True)]
    lines += ["", "Masses", "", "1 1", "2 1", "", "Atoms", ""]
    lines += [f"{i + 1} 1 {kinds[i] + 1} {x} {y} {z}" for i, (x, y, z) in enumerate(start)]
    for title, terms in (("Bonds", BONDS), ("Angles", ANGLES)):
        lines += ["", title, ""]
        lines += [f"{n} 1 {' '.join(str(i + 1) for i in term)}" for n, term in enumerate(terms, 1)]
    Path("bilayer.data").write_text("\n".join(lines) + "\n")
