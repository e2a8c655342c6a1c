"""position_restraints: the points follow the box, as with GROMACS's refcoord-scaling."""

import numpy as np
import openmm
import pytest
from openmm import unit
from support.contexts import BAR, K_B, box, context_for, plain, positions, potential, volume
from support.statistics import assert_agrees, estimate, sample

import openmm_geomint as g

K = 700.0
RECTANGULAR = np.diag([3.0, 4.0, 5.0])
HEXAGONAL = np.array([[4, 0, 0], [2, 2 * np.sqrt(3), 0], [0, 0, 6]])
OCTAHEDRAL = 4 * np.array([[3, 0, 0], [1, np.sqrt(8), 0], [-1, np.sqrt(2), np.sqrt(6)]]) / 3
BOXES = {"rectangular": RECTANGULAR, "hexagonal": HEXAGONAL, "octahedral": OCTAHEDRAL}
# A chain of four with one end free, a constrained pair, a restrained atom and a free one.
MASSES = np.array([12, 16, 1, 14, 16, 1, 40, 40])
START = np.array(
    [
        *([2.6, 3.0, 3.0], [2.9, 3.1, 3.1], [3.2, 3.2, 3.1], [3.4, 3.5, 3.2]),
        *([0.5, -0.1, 1.0], [0.5, 0.1, 1.1], [1.5, 2.0, -7.0], [1.0, 1.0, 1.0]),
    ]
)
GROUPS = [[0, 1, 2], [4, 5], [6]]
ATOMS = [0, 1, 2, 4, 5, 6]
OFFSETS = np.random.default_rng(1).normal(0, 0.1, START.shape)


def molecules(first_box):
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*first_box)
    for mass in MASSES:
        system.addParticle(float(mass))
    bonds = openmm.HarmonicBondForce()
    for i in range(3):
        bonds.addBond(i, i + 1, 0.3, 0)
    system.addForce(bonds)
    system.addConstraint(4, 5, 0.2)
    return system


def restrained(first_box, reference=START, platform="Reference", **options):
    system = molecules(first_box)
    system.addForce(g.position_restraints(system, reference, ATOMS, K, **options))
    return context_for(system, openmm.VerletIntegrator(1), START, platform=platform)


def place(context, strain, first_box, offsets=OFFSETS):
    """Strain the box and the groups' centres, and put the atoms off their points, in any image."""
    points = START.copy()
    for group in GROUPS:
        centre = np.average(START[group], axis=0, weights=MASSES[group])
        points[group] += centre @ strain - centre
    a, b, c = first_box @ strain
    c = c - b * np.round(c[1] / b[1])
    c = c - a * np.round(c[0] / a[0])
    b = b - a * np.round(b[0] / a[0])
    images = np.random.default_rng(2).integers(-2, 3, START.shape)
    context.setPeriodicBoxVectors(a, b, c)
    context.setPositions(points + offsets + images @ [a, b, c])


def forces(context):
    return plain(context.getState(forces=True).getForces(asNumpy=True))


def assert_harmonic(context, axes="xyz", k=K, tolerance=1e-9):
    d = np.zeros_like(OFFSETS)
    d[ATOMS] = OFFSETS[ATOMS] * [axis in axes for axis in "xyz"]
    assert forces(context) == pytest.approx(-k * d, abs=K * tolerance)
    assert potential(context) == pytest.approx(k * np.sum(d**2) / 2, abs=K * tolerance)


def random_strains(count, stretches, shear):
    rng = np.random.default_rng(3)
    for _ in range(count):
        shears = np.eye(3) + np.tril(rng.uniform(-shear, shear, (3, 3)), -1)
        yield shears * np.exp(rng.uniform(*np.log(stretches), 3))


@pytest.mark.parametrize("axes", ["xyz", "z", "xy", "x", "yz"])
@pytest.mark.parametrize("shape", BOXES)
def test_each_molecules_points_keep_their_shape_and_their_centre_scales(shape, axes):
    context = restrained(BOXES[shape], axes=axes)
    # Half of the shears take a hexagonal box to another basis.
    for strain in [np.eye(3), *random_strains(30, (0.61, 1.59), 0.15)]:
        place(context, strain, BOXES[shape])
        assert_harmonic(context, axes)


@pytest.mark.extended
@pytest.mark.parametrize("shape", BOXES)
def test_a_box_that_has_changed_a_great_deal_gives_the_right_energy_or_none(shape):
    context = restrained(BOXES[shape])
    stretches = [np.diag(np.roll([s, 1, 1], k)) for s in np.geomspace(0.1, 9, 300) for k in (0, 2)]
    # Up to a tilt of 0.59 of an edge. Beyond 0.6, the lattice is that of a lesser, opposite shear.
    shears = np.linspace(0, 0.59, 100) * BOXES[shape][0, 0] / BOXES[shape][1, 1]
    sheared = [np.array([[1, 0, 0], [shear, 1, 0], [0, 0, 1]]) for shear in shears]
    refused = 0
    for strain in [*stretches, *sheared, *random_strains(300, (0.2, 4), 0.2)]:
        place(context, strain, BOXES[shape])
        if np.isnan(potential(context)):
            assert np.isnan(forces(context)[ATOMS]).all()
            refused += 1
        else:
            assert_harmonic(context)
    assert 600 < refused < 850


def test_a_free_axis_never_makes_the_distance_jump_in_a_tilted_box():
    far = OFFSETS.copy()
    far[6, 2] = 0.495 * OCTAHEDRAL[2, 2]
    context = restrained(OCTAHEDRAL, axes="xy")
    place(context, np.eye(3), OCTAHEDRAL, far)
    assert np.isnan(potential(context))
    far[6, 2] = 0.495 * HEXAGONAL[2, 2]
    context = restrained(HEXAGONAL, axes="xy")
    place(context, np.eye(3), HEXAGONAL, far)
    assert_harmonic(context, "xy")


def test_it_survives_xml_and_fades_to_nothing_in_any_box():
    original = restrained(HEXAGONAL, parameter="k")
    text = openmm.XmlSerializer.serialize(original.getSystem())
    context = context_for(openmm.XmlSerializer.deserialize(text), openmm.VerletIntegrator(1), START)
    place(context, np.diag([0.9, 0.9, 1.2]), HEXAGONAL)
    assert_harmonic(context)
    context.setParameter("k", 50)
    assert_harmonic(context, k=50)
    context.setParameter("k", 0)
    place(context, 3 * np.eye(3), HEXAGONAL)
    assert_harmonic(context, k=0)


def test_a_reference_whose_atoms_were_wrapped_one_by_one_is_joined_again():
    context = restrained(RECTANGULAR, START % RECTANGULAR.diagonal())
    place(context, 1.2 * np.eye(3), RECTANGULAR)
    assert_harmonic(context)


def test_the_positions_of_a_state_come_with_its_box():
    earlier = restrained(HEXAGONAL)
    state = earlier.getState(positions=True)
    with_units = [openmm.Vec3(*row) * unit.angstrom for row in 10 * START]
    for reference, options in (state, {}), (with_units, {"box": state.getPeriodicBoxVectors()}):
        context = restrained(RECTANGULAR, reference, **options)
        place(context, 1.1 * np.eye(3), HEXAGONAL)
        assert_harmonic(context)


def test_a_chain_that_is_bonded_to_its_own_image_stretches_with_the_box():
    system = openmm.System()
    bonds = openmm.HarmonicBondForce()
    bonds.setUsesPeriodicBoundaryConditions(True)
    for i in range(8):
        system.addParticle(1)
        bonds.addBond(i, (i + 1) % 8, 0.25, 0)
    system.addForce(bonds)
    chain = np.outer(np.arange(8), [0.25, 0, 0])
    system.addForce(g.position_restraints(system, chain, range(8), K))
    context = context_for(system, openmm.VerletIntegrator(1), 1.2 * chain)
    context.setPeriodicBoxVectors(*1.2 * box(context))
    assert potential(context) == pytest.approx(0, abs=1e-12)


def test_a_system_without_a_box_gets_fixed_points_and_stays_without():
    system = molecules(2 * np.eye(3))
    pairs = openmm.NonbondedForce()
    for _ in MASSES:
        pairs.addParticle(0, 1, 0)
    system.addForce(pairs)
    system.addForce(g.position_restraints(system, START, ATOMS, K))
    assert not system.usesPeriodicBoundaryConditions()
    context = context_for(system, openmm.VerletIntegrator(1), START + np.array([3, 0, 0]))
    assert potential(context) == pytest.approx(len(ATOMS) * K * 9 / 2)


@pytest.mark.extended
@pytest.mark.parametrize("platform", ["CPU", "OpenCL"])
def test_other_platforms_measure_the_box_too(platform):
    context = restrained(OCTAHEDRAL, platform=platform, parameter="k")
    for strain in random_strains(10, (0.61, 1.59), 0.15):
        place(context, strain, OCTAHEDRAL)
        assert_harmonic(context, tolerance=3e-5)
    place(context, 0.5 * np.eye(3), OCTAHEDRAL)
    assert np.isnan(potential(context))
    context.setParameter("k", 0)
    assert_harmonic(context, k=0)


@pytest.mark.extended
@pytest.mark.parametrize("barostat", ["Monte Carlo", "ours"])
def test_tethered_atoms_put_no_pressure_on_the_box(barostat):
    """A gas of 60 free atoms has <V> = 61 kT/P, however many more are tied to their points."""
    T, free, tied, edge = 300, 60, 4, 4.0
    pressure = (free + 1) * K_B * T / edge**3 / BAR
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*edge * np.eye(3))
    for _ in range(free + tied):
        system.addParticle(40)
    start = np.random.default_rng(1).uniform(0, edge, (free + tied, 3))
    system.addForce(g.position_restraints(system, start, range(tied), K))
    if barostat == "ours":
        integrator = g.LangevinPistonIntegrator(system, T, pressure, 0.02, barostat_interval=5)
    else:
        moves = openmm.MonteCarloBarostat(pressure, T, 2)
        moves.setRandomNumberSeed(1)
        system.addForce(moves)
        integrator = openmm.LangevinMiddleIntegrator(T, 2, 0.02)
    integrator.setRandomNumberSeed(1)
    context = context_for(system, integrator, start, T)
    volumes = sample(integrator, lambda: volume(context), 1500, 20, 500)
    # Each tied atom would add 1.6% if it counted as free, and fixed points would freeze the box.
    assert_agrees("volume", estimate(volumes), edge**3, resolves=0.05 * edge**3)
    assert volumes.std() == pytest.approx(edge**3 / np.sqrt(free + 1), rel=0.2)
    d = positions(context)[:tied] / box(context)[0, 0] - start[:tied] / edge
    assert np.abs(d - np.round(d)).max() * box(context)[0, 0] < 4 * np.sqrt(K_B * T / K)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"positions": START[ATOMS]}, ValueError, r"shape \(8, 3\)"),
        ({"positions": START * np.nan}, ValueError, "not finite"),
        ({"atoms": [8]}, ValueError, "8 particles"),
        ({"atoms": []}, ValueError, "empty"),
        ({"atoms": "protein"}, TypeError, "indices"),
        ({"stiffness": -1}, ValueError, "negative"),
        ({"stiffness": 1 * unit.kilojoule_per_mole}, TypeError, "units"),
        ({"axes": "w"}, ValueError, "some of x, y and z"),
        ({"parameter": "k; x = 0"}, ValueError, "must be a name"),
        ({"parameter": "z"}, ValueError, "Choose another"),
        ({"box": RECTANGULAR[::-1]}, ValueError, "along x"),
    ],
)
def test_bad_input_is_refused(change, error, message):
    arguments = {"positions": START, "atoms": ATOMS, "stiffness": K} | change
    with pytest.raises(error, match=message):
        g.position_restraints(molecules(RECTANGULAR), **arguments)
