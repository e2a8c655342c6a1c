"""At a plain cutoff, a bilayer's area is LAMMPS's, and the Monte Carlo barostat's is smaller.

The lipids have a head and two tail beads, and need no solvent, as in Cooke and Deserno's model. The
tails' attraction is cut off before it reaches zero. Units are reduced: sigma is 1 nm, epsilon
1 kJ/mol and the mass 1. Run as a script, this writes the files that lammps/bilayer.in reads.
"""

import itertools
from pathlib import Path

import numpy as np
import openmm
import pytest
from support.contexts import K_B, box, context_for
from support.statistics import assert_agrees, estimate, mean_of_independent, sample

import openmm_geomint as g

pytestmark = pytest.mark.slow
T, TIMESTEP, CUTOFF, WIDTH, SPACING = 1.05, 0.005, 2.5, 1.6, 1.1
EDGES = np.array([8 * SPACING, 8 * SPACING, 12])
GRID = (np.argwhere(np.ones((8, 8))) + 0.5) * SPACING
START = [(*xy, 6 + side * (2.5 - k)) for side, xy, k in itertools.product((1, -1), GRID, range(3))]
IS_TAIL = [0, 1, 1] * 128
BONDS = [(i + k, i + k + 1) for i in range(0, 384, 3) for k in range(2)]
ANGLES = [(i, i + 1, i + 2) for i in range(0, 384, 3)]
PAIRS = f"""step(core - r)*(4*((b/r)^12 - (b/r)^6) + 1)
    - tail1*tail2*cos({np.pi / (2 * WIDTH)}*max(r - core, 0))^2;
    core = 2^(1/6)*b; b = select(tail1*tail2, 1, 0.95)"""


def bilayer():
    system, bonds = openmm.System(), openmm.HarmonicBondForce()
    system.setDefaultPeriodicBoxVectors(*np.diag(EDGES))
    pairs = openmm.CustomNonbondedForce(PAIRS)
    pairs.addPerParticleParameter("tail")
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(CUTOFF)
    angles = openmm.CustomAngleForce("10*(1 + cos(theta))")
    for tail in IS_TAIL:
        system.addParticle(1)
        pairs.addParticle([tail])
    for bond in BONDS:
        bonds.addBond(*bond, 0.95, 200)
        pairs.addExclusion(*bond)
    for angle in ANGLES:
        angles.addAngle(*angle)
    for force in (pairs, bonds, angles, openmm.CMMotionRemover()):
        system.addForce(force)
    return system


def area_per_lipid(method):
    system = bilayer()
    if method == "Monte Carlo":
        modes = openmm.MonteCarloMembraneBarostat
        barostat = openmm.MonteCarloMembraneBarostat(
            0, 0, T / K_B, modes.XYIsotropic, modes.ZFixed, 5
        )
        barostat.setRandomNumberSeed(1)
        system.addForce(barostat)
        integrator = openmm.LangevinMiddleIntegrator(T / K_B, 0.1, TIMESTEP)
    else:
        options = {"cell": "semi-isotropic", "fixed_axes": "z"}
        integrator = g.MTKIntegrator(system, T / K_B, 0, TIMESTEP, **options)
    integrator.setRandomNumberSeed(1)
    context = context_for(system, integrator, START, T / K_B, "CPU")
    areas = sample(integrator, lambda: box(context)[0, 0] ** 2 / 64, 3000, 100, 20_000)
    found = estimate(areas)
    # With fewer, the blocks would be correlated, and the error bar too small.
    assert areas.var() / found.error**2 > 50, f"{found} is from too few independent areas"
    return found


def lammps_area():
    return mean_of_independent(np.loadtxt(Path(__file__).parent / "lammps" / "bilayer.txt")[:, 1])


def test_the_bilayer_has_lammps_area_per_lipid():
    assert_agrees("MTK", area_per_lipid("MTK"), lammps_area(), resolves=0.025)


def test_the_monte_carlo_barostat_squeezes_it():
    found = area_per_lipid("Monte Carlo")
    print(f"Monte Carlo: {found}")
    assert lammps_area().value - found.value > 4 * np.hypot(found.error, lammps_area().error)


if __name__ == "__main__":
    lines = ["", f"{len(START)} atoms", f"{len(BONDS)} bonds", f"{len(ANGLES)} angles"]
    lines += ["2 atom types", "1 bond types", "1 angle types"]
    lines += [f"0 {edge} {axis}lo {axis}hi" for edge, axis in zip(EDGES, "xyz", strict=True)]
    lines += ["", "Masses", "", "1 1", "2 1", "", "Atoms", ""]
    lines += [f"{i + 1} 1 {IS_TAIL[i] + 1} {x} {y} {z}" for i, (x, y, z) in enumerate(START)]
    for title, terms in (("Bonds", BONDS), ("Angles", ANGLES)):
        lines += ["", title, ""]
        lines += [f"{n} 1 {' '.join(str(i + 1) for i in term)}" for n, term in enumerate(terms, 1)]
    Path("bilayer.data").write_text("\n".join(lines) + "\n")
    r, k = np.linspace(0.5, CUTOFF, 2001), np.pi / (2 * WIDTH)
    phase = k * np.maximum(r - 2 ** (1 / 6), 0)
    table = np.column_stack([np.arange(2001) + 1, r, -(np.cos(phase) ** 2), -k * np.sin(2 * phase)])
    np.savetxt("bilayer.table", table, "%.10g", header="TAILS\nN 2001\n", comments="")
