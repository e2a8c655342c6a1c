"""The pressure profile of single frames, against sums over pairs, LAMMPS and the box's energy.

Run as a script, this writes the file that lammps/slab.in reads.
"""

import copy
import itertools
from pathlib import Path

import numpy as np
import openmm
import pytest
from openmm import app
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from support.contexts import (
    BAR,
    K_B,
    context_for,
    find_platform,
    masses,
    plain,
    positions,
    potential,
    velocities,
)
from support.profiles import T, as_stored, default_box, profile_of
from support.systems import peptide, water

import openmm_geomint as g

COULOMB = 138.93545764438198
KCAL = 4.184


def nonbonded(system):
    return next(f for f in system.getForces() if isinstance(f, openmm.NonbondedForce))


def in_slabs(heights, virials, box, bins=6):
    """The pressures (bar) from parts of V (P_xx + P_yy)."""
    slabs = (heights / box[2, 2] % 1 * bins).astype(int)
    return np.bincount(slabs, virials, bins) * bins / (2 * np.linalg.det(box) * BAR)


def centres_of(system, x):
    """Each particle's centre: that of the group that constraints and sites hold together."""
    size = system.getNumParticles()
    pairs = [
        (0, 0),
        *(system.getConstraintParameters(i)[:2] for i in range(system.getNumConstraints())),
    ]
    for i in filter(system.isVirtualSite, range(size)):
        site = system.getVirtualSite(i)
        pairs += [(i, site.getParticle(k)) for k in range(site.getNumParticles())]
    graph = coo_matrix((np.ones(len(pairs)), np.transpose(pairs)), (size, size))
    count, labels = connected_components(graph, directed=False)
    weights = (labels == np.arange(count)[:, None]) * masses(system)
    return (weights @ x / weights.sum(axis=1)[:, None])[labels], count


def lateral_pressure(system, x, box, **parameters):
    """(2 N kT - dU/d(eps))/(2 V), from the energy of the shifted System under a strain."""
    system = copy.copy(system)
    g.shift_cutoffs(system)
    context = context_for(system, openmm.VerletIntegrator(1), x)
    for name, value in parameters.items():
        context.setParameter(name, value)
    centres, count = centres_of(system, x)
    slope = 0
    # The shifted energy has a kink at the cutoff, which a larger strain carries pairs across.
    for strain in (-1e-7, 1e-7):
        change = strain * np.array([1, 1, 0])
        context.setPeriodicBoxVectors(*box * (1 + change))
        context.setPositions(x + change * centres)
        slope += potential(context) / (2 * strain)
    return (2 * count * K_B * T - slope) / (2 * np.linalg.det(box) * BAR)


def assert_mean_is_the_boxs(system, x, box=None, tolerance=0.02, **parameters):
    x, box = as_stored(x, default_box(system) if box is None else box)
    before = openmm.XmlSerializer.serialize(system)
    found = profile_of(system, x, box, parameters=parameters)
    assert found.mean() == pytest.approx(
        lateral_pressure(system, x, box, **parameters), abs=tolerance
    )
    assert np.ptp(found) > 100
    assert openmm.XmlSerializer.serialize(system) == before


def tilted(x, box):
    """The frame with its molecules of three atoms sheared as wholes."""
    shear = np.array([[0, 0, 0], [0.05, 0, 0], [-0.04, 0.06, 0]])
    return x + np.repeat(x[::3], 3, axis=0) @ shear, box + box @ shear


@pytest.mark.parametrize("tilt", [pytest.param(False, marks=pytest.mark.extended), True])
def test_each_slab_has_half_of_its_molecules_pair_virials_at_a_plain_cutoff(tilt):
    system, _, x = water(1.25, 0.55, useDispersionCorrection=False)
    box = default_box(system)
    x, box = as_stored(*(tilted(x, box) if tilt else (x, box)))
    force = nonbonded(system)
    rows = [[plain(value) for value in force.getParticleParameters(i)] for i in range(len(x))]
    q, sigma, epsilon = np.transpose(rows)
    centres, _ = centres_of(system, x)
    molecule = np.arange(len(x)) // 3
    reaction = (78.3 - 1) / (2 * 78.3 + 1) / 0.55**3
    virials = np.full(len(x), 2 * K_B * T / 3)
    for image in np.array(list(itertools.product((-1, 0, 1), repeat=3))) @ box:
        d = x[:, None] - x - image
        r = np.linalg.norm(d, axis=2)
        r[molecule[:, None] == molecule] = 9
        s6 = ((sigma[:, None] + sigma) / 2 / r) ** 6
        push = 24 * np.sqrt(np.outer(epsilon, epsilon)) * s6 * (2 * s6 - 1) / r**2
        push += COULOMB * np.outer(q, q) * (1 / r**3 - 2 * reaction)
        arms = centres[:, None] - centres - image
        virials += np.sum((r < 0.55) * push * np.sum((d * arms)[..., :2], axis=2), axis=1) / 2
    expected = in_slabs(centres[:, 2], virials, box)
    assert profile_of(system, x, box) == pytest.approx(expected, abs=1e-4)
    # A trajectory may have each atom in any image.
    scattered = x + np.random.default_rng(1).integers(-1, 2, x.shape) @ box
    assert profile_of(system, scattered, box) == pytest.approx(expected, abs=0.5)


CHAINS = 100
SLAB_BOX = np.diag([2.2, 2.2, 7.0])
CHARGES = [0.3, -0.3, -0.1, 0.1] * CHAINS


def terms(size):
    return [range(i + k, i + k + size) for i in range(0, 4 * CHAINS, 4) for k in range(5 - size)]


def polar_chains():
    """The System of lammps/slab.in."""
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*SLAB_BOX)
    pairs = openmm.NonbondedForce()
    pairs.setNonbondedMethod(pairs.PME)
    pairs.setCutoffDistance(0.9)
    pairs.setEwaldErrorTolerance(2e-6)
    pairs.setUseDispersionCorrection(False)
    for charge in CHARGES:
        system.addParticle(14)
        pairs.addParticle(charge, 0.38, 0.2 * KCAL)
    pairs.createExceptionsFromBonds([tuple(bond) for bond in terms(2)], 0.5, 0.5)
    bonds = openmm.HarmonicBondForce()
    for bond in terms(2):
        bonds.addBond(*bond, 0.154, 2 * 100 * KCAL * 100)
    angles = openmm.HarmonicAngleForce()
    for angle in terms(3):
        angles.addAngle(*angle, np.radians(114), 2 * 60 * KCAL)
    torsions = openmm.PeriodicTorsionForce()
    for torsion in terms(4):
        torsions.addTorsion(*torsion, 3, 0, 1.5 * KCAL)
    for force in (pairs, bonds, angles, torsions):
        system.addForce(force)
    return system


@pytest.mark.extended
@pytest.mark.parametrize("platform", ["CPU", pytest.param("OpenCL", marks=pytest.mark.slow)])
def test_a_liquid_slab_has_the_stresses_of_lammps(platform):
    platform = find_platform(platform)
    lines = (Path(__file__).parent / "lammps" / "slab.txt").read_text().splitlines()
    tables = np.array([np.loadtxt(frame[9:]) for frame in np.reshape(lines, (2, -1))])
    x = tables[..., :3] / 10
    virials = 2 * K_B * T - tables[..., 3:].sum(axis=2) * 1.01325e-3 * BAR
    expected = in_slabs(x[..., 2].ravel(), virials.ravel(), SLAB_BOX, 35) / 2
    found = profile_of(polar_chains(), x, SLAB_BOX, bins=35, platform=platform)
    print(f"largest difference: {np.abs(found - expected).max():.2f} of {np.ptp(expected):.0f} bar")
    assert np.ptp(expected) > 2000
    assert np.count_nonzero(expected == 0) > 5
    assert found == pytest.approx(expected, abs=0.2)


def test_with_pme_each_slab_has_the_virial_of_its_share_of_the_energy():
    """The energy is quadratic in the charges, so scaling one slab's gives that slab's share."""
    system, _, x = water(1.25, 0.55, method=app.PME)
    x, box = as_stored(*tilted(x, default_box(system)))
    force = nonbonded(system)
    charges = [plain(force.getParticleParameters(i)[0]) for i in range(len(x))]
    centres, _ = centres_of(system, x)
    slabs = (centres[:, 2] / box[2, 2] % 1 * 3).astype(int)

    def pressure_with(factors):
        for i, factor in enumerate(factors):
            force.setParticleParameters(i, factor * charges[i], 0.3, 0)
        return lateral_pressure(system, x, box)

    expected = in_slabs(centres[:, 2], np.full(len(x), 2 * K_B * T / 3), box, 3)
    for slab in range(3):
        inside = 1.0 * (slabs == slab)
        expected[slab] += 3 * (pressure_with(1 + inside) - pressure_with(1 - inside)) / 4
    pressure_with(np.ones(len(x)))
    assert profile_of(system, x, box, bins=3) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    ("model", "method", "options"),
    [
        ("tip3p", app.PME, {}),
        pytest.param("tip4pew", app.PME, {"switchDistance": 0.45}, marks=pytest.mark.extended),
        pytest.param("tip5p", app.CutoffPeriodic, {}, marks=pytest.mark.extended),
        ("tip3p", app.LJPME, {}),
        ("tip3p", app.PME, {"rigidWater": False}),
    ],
)
def test_the_mean_is_the_boxs_lateral_pressure_for_water(model, method, options):
    system, _, x = water(1.25, 0.55, model, method, **options)
    assert_mean_is_the_boxs(system, x)


@pytest.mark.extended
def test_a_mesh_stands_in_for_a_plain_ewald_sum():
    system, _, x = water(1.25, 0.55, method=app.Ewald, ewaldErrorTolerance=1e-6)
    assert_mean_is_the_boxs(system, x, tolerance=1)


@pytest.mark.extended
def test_the_mean_is_that_of_compute_pressure_tensor():
    system, _, x = water(1.25, 0.55, method=app.PME)
    x, box = as_stored(x, default_box(system))
    g.shift_cutoffs(system)
    context = context_for(system, g.MTKIntegrator(system, T, 1, 0.002), x)
    at_rest = g.compute_pressure_tensor(context)._value
    ideal = len(x) / 3 * K_B * T / np.linalg.det(box) / BAR
    expected = ideal + (at_rest[0, 0] + at_rest[1, 1]) / 2
    # Its strain is finite, and some pairs cross the cutoff in it.
    assert profile_of(system, x, box).mean() == pytest.approx(expected, abs=5)


def test_offsets_and_a_net_charge_count_at_the_given_parameters():
    # OpenMM's own dispersion correction ignores the parameter, so it would be no reference.
    system, _, x = water(1.25, 0.55, method=app.PME, useDispersionCorrection=False)
    force = nonbonded(system)
    force.addGlobalParameter("lam", 0)
    force.addParticleParameterOffset("lam", 0, 2, 0.01, 0.3)
    force.addExceptionParameterOffset("lam", force.addException(0, 30, 0, 0.3, 0), 0.2, 0, 1)
    assert_mean_is_the_boxs(system, x, lam=0.7)


@pytest.mark.parametrize(
    ("field", "constraints"),
    [
        pytest.param("amber14-all.xml amber14/tip3p.xml", app.HBonds, marks=pytest.mark.extended),
        pytest.param("amber14-all.xml amber14/tip3p.xml", app.AllBonds, marks=pytest.mark.slow),
        pytest.param("charmm36.xml charmm36/water.xml", app.HBonds, marks=pytest.mark.slow),
    ],
)
def test_the_mean_is_the_boxs_lateral_pressure_for_a_peptide_with_pme(field, constraints):
    system, x = peptide(*field.split(), constraints=constraints)
    assert_mean_is_the_boxs(system, x)


def beads(constrained):
    """Chains of five beads and a site, with tables, computed values and every kind of term."""
    rng = np.random.default_rng(1)
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors((3, 0, 0), (1.2, 2.8, 0), (0, 0, 3.2))
    pairs = openmm.CustomNonbondedForce(
        "depth(kind1, kind2)*(exp(-8*(r - 0.4)) - (0.4/(r + 0.2))^6) + scale*half1*half2/r^4"
    )
    pairs.addPerParticleParameter("kind")
    pairs.addComputedValue("half", "(kind - 0.5)/20")
    pairs.addGlobalParameter("scale", 1)
    pairs.addTabulatedFunction("depth", openmm.Discrete2DFunction(2, 2, [3, 2, 2, 5]))
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(1.1)
    bonds = openmm.CustomBondForce("600*(r - 0.3)^2")
    angles = openmm.CustomAngleForce("12*(cos(theta) + 0.5)^2")
    torsions = openmm.RBTorsionForce()
    maps = openmm.CMAPTorsionForce()
    maps.addMap(4, rng.normal(size=16))
    compound = openmm.CustomCompoundBondForce(3, "20*distance(p1, p3)*angle(p1, p2, p3)")
    x = []
    for start in np.argwhere(np.ones((3, 3, 3))) @ default_box(system) / 3:
        i = len(x)
        steps = rng.normal([1, 0, 0.5], 0.6, size=(5, 3))
        x += [*(start + 0.3 * np.cumsum(steps / np.linalg.norm(steps, axis=1)[:, None], 0)), start]
        for mass in (72, 36, 54, 72, 36, 0):
            pairs.addParticle([system.addParticle(mass) % 2])
        system.setVirtualSite(i + 5, openmm.OutOfPlaneSite(i, i + 1, i + 2, 0.3, 0.3, 2))
        for k in range(i, i + 4):
            system.addConstraint(k, k + 1, 0.3) if constrained else bonds.addBond(k, k + 1)
        for pair in itertools.combinations(range(i, i + 6), 2):
            pairs.addExclusion(*pair)
        angles.addAngle(i + 1, i + 2, i + 3)
        torsions.addTorsion(i, i + 1, i + 2, i + 3, 1, 2, 3, 0, 0, 0)
        maps.addTorsion(0, *range(i, i + 4), *range(i + 1, i + 5))
        compound.addBond([i + 5, i + 3, i + 4])
    for force in (pairs, bonds, angles, torsions, maps, compound):
        system.addForce(force)
    return system, positions(context_for(system, openmm.VerletIntegrator(1), x))


@pytest.mark.parametrize("constrained", [False, True])
def test_the_mean_is_the_boxs_lateral_pressure_for_coarse_grained_chains(constrained):
    assert_mean_is_the_boxs(*beads(constrained), scale=0.5)


@pytest.mark.extended
def test_the_system_of_a_run_under_our_barostat_has_the_same_profile():
    system, x = beads(constrained=True)
    expected = profile_of(system, x, default_box(system))
    context = context_for(system, g.MTKIntegrator(system, T, 1, 0.001), x, T)
    context.getIntegrator().step(1)
    found = profile_of(system, x, default_box(system), platform="CPU")
    assert found == pytest.approx(expected, abs=0.05)


def test_the_tail_pressure_of_a_plain_cutoff_is_the_textbooks_and_is_spread_evenly():
    model = g.models.lennard_jones_fluid(108, density=0.75, cutoff=2.2)
    force = nonbonded(model.system)
    force.setUseSwitchingFunction(False)
    x, box = plain(model.positions), default_box(model.system)
    found = []
    for corrected in (False, True):
        force.setUseDispersionCorrection(corrected)
        found.append(profile_of(model.system, x, box))
    tail = 16 * np.pi / 3 * 0.75**2 * (2 / 3 * 2.2**-9 - 2.2**-3) * model.units.pressure._value
    assert found[1] - found[0] == pytest.approx(np.full(6, tail), rel=1e-4)


@pytest.mark.extended
def test_the_atoms_of_long_constrained_chains_count_with_openmms_own_constraint_forces():
    """One short step from each of many thermal velocities shows the force of each constraint."""
    system, x = beads(constrained=True)
    free = copy.copy(system)
    while free.getNumConstraints():
        free.removeConstraint(0)
    step = 5e-4
    context = context_for(system, openmm.VerletIntegrator(step), x)
    context.getIntegrator().setConstraintTolerance(1e-10)
    context.applyConstraints(1e-10)
    x, box, m = positions(context), default_box(system), masses(system)[:, None]
    force = plain(context.getState(forces=True).getForces(asNumpy=True)) * (m > 0)
    bonds = np.diff(x.reshape(27, 6, 3)[:, :5], axis=1)
    draws = []
    for seed in range(1, 301):
        context.setPositions(x)
        context.setVelocitiesToTemperature(T, seed)
        context.applyVelocityConstraints(1e-10)
        v = velocities(context)
        context.setVelocities(v - step / 2 * force / np.where(m > 0, m, 1))
        context.getIntegrator().step(1)
        # The step moves an atom by v dt + (F + F_constraint) dt^2/(2 m).
        pulls = 2 * m * (positions(context) - x - v * step) / step**2 - force
        on_bonds = np.cumsum(pulls.reshape(27, 6, 3), axis=1)[:, :4]
        halves = -np.sum((on_bonds * bonds)[..., :2], axis=2) / 2
        shares = np.pad(halves, ((0, 0), (0, 2))) + np.pad(halves, ((0, 0), (1, 1)))
        virials = shares.ravel() + np.sum(m * (v**2)[:, :2], axis=1) - 2 * K_B * T * (m[:, 0] > 0)
        draws.append(in_slabs(x[:, 2], virials, box))
    expected = np.mean(draws, axis=0)
    # The site still makes the first three beads of a free chain a group, though a long one.
    found = profile_of(system, [x] * 7, box) - profile_of(free, x, box)
    error = np.std(draws, axis=0).max() * np.sqrt(1 / 300 + 1 / (7 * 16))
    assert np.ptp(expected) > 30 * error
    assert found - found.mean() == pytest.approx(expected - expected.mean(), abs=4 * error)


if __name__ == "__main__":
    zigzag = np.array([[0, 0, 0], [0.84, 0, 1.29], [0, 0, 2.58], [0.84, 0, 3.87]])
    sites = np.argwhere(np.ones((5, 5, 4))) * [4.4, 4.4, 8] + [1, 1, 19]
    kinds = {"bond": terms(2), "angle": terms(3), "dihedral": terms(4)}
    lines = ["", f"{4 * CHAINS} atoms", "1 atom types"]
    lines += [f"{len(rows)} {kind}s\n1 {kind} types" for kind, rows in kinds.items()]
    lines += [
        f"0 {10 * edge:g} {a}lo {a}hi" for edge, a in zip(SLAB_BOX.diagonal(), "xyz", strict=True)
    ]
    lines += ["", "Masses", "", "1 14", "", "Atoms", ""]
    for i, (x, y, z) in enumerate((sites[:, None] + zigzag).reshape(-1, 3)):
        lines.append(f"{i + 1} {i // 4 + 1} 1 {CHARGES[i]} {x} {y} {z}")
    for kind, rows in kinds.items():
        lines += ["", f"{kind.title()}s", ""]
        lines += [f"{n} 1 {' '.join(str(i + 1) for i in row)}" for n, row in enumerate(rows, 1)]
    Path("slab.data").write_text("\n".join(lines) + "\n")
