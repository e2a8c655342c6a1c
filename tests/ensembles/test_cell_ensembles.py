"""The ensemble of each kind of cell: an ideal gas, crystals, and a membrane."""

from pathlib import Path

import numpy as np
import openmm
import pytest
from support.contexts import BAR, K_B, box, context_for, volume
from support.crystals import FCC, HCP, SHAPE, SHAPE_STIFFNESS, crystal, nearest_basis, shifted_force
from support.statistics import assert_agrees, estimate, sample
from support.systems import periodic_system

from openmm_geomint import MTKIntegrator, NoseHooverChainIntegrator, compute_pressure_tensor

KT, P, EDGE = 2.5, 0.7, 2.4
slow = pytest.mark.slow


def gas(system, start, pressure=P / BAR, **options):
    """Samples of the box's edges. Each component of the piston must hold kT/2."""
    options |= {"thermostat_time": 0.5, "chain_stages": 1, "barostat_interval": 2}
    integrator = MTKIntegrator(system, KT / K_B, pressure, 0.04, barostat_time=2, **options)
    context = context_for(system, integrator, start, KT / K_B)
    names = [v.name for v in integrator.program.variables if v.name.startswith("p_eps")]

    def observe():
        mass = integrator.get_variable("piston_mass") / 3
        twice_kinetic = [
            integrator.get_variable(n) ** 2 / mass / (1 + ("area" in n)) for n in names
        ]
        return [*box(context).diagonal(), *twice_kinetic]

    # Six components that share one chain take long to share their energy.
    rows = sample(integrator, observe, 4500 if len(names) == 6 else 1500, 24, 400)
    for name, column in zip(names, rows[:, 3:].T, strict=True):
        assert_agrees(f"2 K/kT of {name}", estimate(column / KT), 1, resolves=0.5)
    return rows[:, :3]


@pytest.mark.extended
@pytest.mark.parametrize(
    ("options", "effective", "elongation"),
    [
        ({"cell": "semi-isotropic"}, P, 0),
        pytest.param({"cell": "anisotropic"}, P, 0, marks=slow),
        pytest.param({"cell": "anisotropic", "fixed_axes": "y"}, P, 0, marks=slow),
        pytest.param({"cell": "flexible"}, P, 4 / SHAPE_STIFFNESS, marks=slow),
        pytest.param(
            {"cell": "anisotropic", "fixed_axes": "xy", "pressure": (9, 0, 20)},
            20 * BAR,
            None,
            marks=slow,
        ),
        (
            {"cell": "semi-isotropic", "fixed_axes": "z", "surface_tension": 0.3 * EDGE / BAR},
            P - 0.3,
            None,
        ),
    ],
    ids=["semi", "anisotropic", "two-axes", "flexible", "one-axis", "surface-tension"],
)
def test_ideal_gas(options, effective, elongation):
    """Every mode has V^N dV. The flexible cell's weight has (ax/cz)^2 besides."""
    system = periodic_system([1, 2, 5], EDGE)
    if "fixed_axes" not in options:
        system.addForce(openmm.CustomVolumeForce(f"{KT}*{SHAPE}"))
    elif options["fixed_axes"] == "y":
        system.addForce(openmm.CustomVolumeForce(f"{SHAPE_STIFFNESS * KT / 4}*log(ax/cz)^2"))
    edges = gas(system, np.eye(3), coupling="dof", chain_length=2, **options)
    assert_agrees("PV/kT", estimate(edges.prod(axis=1) * effective / KT), 4, resolves=0.5)
    if elongation is not None:
        ratios = np.log(edges[:, 0] / edges[:, 2])
        assert_agrees("ln(ax/cz)", estimate(ratios), elongation, resolves=2 / SHAPE_STIFFNESS)
        variance = (1.5 if options["cell"] == "semi-isotropic" else 2) / SHAPE_STIFFNESS
        assert_agrees("its variance", estimate(ratios, np.var), variance, resolves=variance / 2)


@pytest.mark.extended
@pytest.mark.parametrize(
    "cell", ["semi-isotropic", *(pytest.param(c, marks=slow) for c in ("anisotropic", "flexible"))]
)
def test_a_gas_volume_does_not_take_the_heat_of_the_shape(cell):
    """From a cube at rest, nothing pushes on the shape. If it stayed cold, the variance of the
    volume would be too large by the number of the cell's components."""
    system, count = periodic_system([1, 2, 5] * 5, EDGE), 15 + 1
    system.addForce(openmm.CustomVolumeForce(f"{KT}*{SHAPE}"))
    pressure = count * KT / EDGE**3
    integrator = MTKIntegrator(
        system, KT / K_B, pressure / BAR, 0.02, cell=cell, barostat_time=1, barostat_interval=2
    )
    start = EDGE * np.random.default_rng(1).random((15, 3))
    context = context_for(system, integrator, start, KT / K_B)
    volumes = sample(integrator, lambda: volume(context), 1500, 24, 400) * pressure / KT
    assert_agrees("PV/kT", estimate(volumes), count, resolves=1)
    assert_agrees("its variance", estimate(volumes, np.var), count, resolves=count / 2)


@slow
def test_a_flexible_cell_has_the_same_weight_with_the_momentum_held_at_zero():
    """One floppy molecule gives a factor V, and the force of the box V^2."""
    system = periodic_system([1, 2, 5], EDGE)
    chaotic = "3*(x^2 + y^2 + z^2) + 4*(x - y*z)^2 + y^4; x = x2 - x1; y = y2 - y1; z = z2 - z1"
    bonds = openmm.CustomCompoundBondForce(2, chaotic)
    for pair in ([0, 1], [1, 2]):
        bonds.addBond(pair)
    for force in (
        bonds,
        openmm.CustomVolumeForce(f"{KT}*({SHAPE} - 2*log(v))"),
        openmm.CMMotionRemover(),
    ):
        system.addForce(force)
    edges = gas(system, 0.4 * np.eye(3), cell="flexible", scaling="atoms")
    assert_agrees("PV/kT", estimate(edges.prod(axis=1) * P / KT), 4, resolves=0.5)
    found = estimate(np.log(edges[:, 0] / edges[:, 2]))
    assert_agrees("ln(ax/cz)", found, 4 / SHAPE_STIFFNESS, resolves=2 / SHAPE_STIFFNESS)


COLD = 0.3
SHEARED = np.array([[0.03, 0, 0], [-0.05, 0, 0], [0.03, -0.02, -0.02]])
STRUCTURES = {"fcc": (FCC, (4, 4, 4)), "hcp": (HCP, (6, 6, 4))}


def relax(structure, strides):
    """Boxes of a crystal that starts sheared, at zero pressure, in the basis that it started in."""
    system, start = crystal(*STRUCTURES[structure], SHEARED)
    integrator = MTKIntegrator(system, COLD / K_B, 0, 0.01, cell="flexible", barostat_interval=10)
    context = context_for(system, integrator, start, COLD / K_B, "CPU")
    first = box(context)
    return sample(integrator, lambda: nearest_basis(box(context), first), strides, 10, 3000)


@pytest.fixture(scope="module")
def fcc_boxes():
    return relax("fcc", 18_000)


def parameters(vectors):
    a, b, c = lengths = np.linalg.norm(vectors, axis=1)
    cosines = (vectors @ vectors.T)[[1, 0, 0], [2, 2, 1]] / [b * c, a * c, a * b]
    return [*lengths, *np.degrees(np.arccos(cosines))]


@slow
@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_sheared_crystal_relaxes_to_the_cell_that_lammps_gives(structure, request):
    boxes = request.getfixturevalue("fcc_boxes") if structure == "fcc" else relax(structure, 6000)
    blocks = np.loadtxt(Path(__file__).parent / "lammps" / f"{structure}.txt")[:, 1:]
    theirs = np.array([[[x, 0, 0], [xy, y, 0], [xz, yz, z]] for x, y, z, xy, xz, yz in blocks])
    for i, name in enumerate(("a", "b", "c", "alpha", "beta", "gamma")):

        def of_the_mean(boxes, i=i):
            return parameters(boxes.mean(axis=0))[i]

        found, expected = estimate(boxes, of_the_mean), estimate(theirs, of_the_mean)
        assert_agrees(name, found, expected, resolves=0.005 if i < 3 else 0.1)


def cubic_constants(matrix):
    """C11, C12 and C44 from a 6x6 matrix in Voigt's order."""
    normal = np.trace(matrix[:3, :3])
    return normal / 3, (matrix[:3, :3].sum() - normal) / 6, np.trace(matrix[3:, 3:]) / 3


@slow
def test_elastic_constants_from_fluctuations_are_those_from_stress_against_strain(fcc_boxes):
    rows, columns = [0, 1, 2, 2, 2, 1], [0, 1, 2, 1, 0, 0]
    edge = fcc_boxes.mean(axis=0).diagonal().mean()
    strains = (fcc_boxes / edge - np.eye(3))[:, rows, columns]

    def stresses(sign):
        """A stretch along x and a shear in yz, which a cubic crystal does not mix."""
        strain = sign * np.array([[0.005, 0, 0], [0, 0, 0], [0, 0.005, 0]])
        system, start = crystal(
            FCC, (4, 4, 4), (np.eye(3) + strain) * edge / 4 ** (4 / 3) - np.eye(3)
        )
        integrator = NoseHooverChainIntegrator(system, COLD / K_B, 0.01)
        context = context_for(system, integrator, start, COLD / K_B, "CPU")
        tensors = sample(
            integrator, lambda: compute_pressure_tensor(context)._value, 1200, 15, 1000
        )
        return -BAR * tensors

    slopes = (stresses(1) - stresses(-1)) / 0.01
    direct = slopes[:, 0, 0], (slopes[:, 1, 1] + slopes[:, 2, 2]) / 2, slopes[:, 2, 1]
    for i, name in enumerate(("C11", "C12", "C44")):

        def from_fluctuations(strains, i=i):
            return cubic_constants(COLD / edge**3 * np.linalg.inv(np.cov(strains.T)))[i]

        expected = estimate(direct[i])
        assert_agrees(name, estimate(strains, from_fluctuations), expected, 0.3 * expected.value)


@slow
def test_a_crystal_under_three_pressures_has_them_as_its_mean_stresses():
    system, start = crystal(FCC, (3, 3, 3), cutoff=2)
    targets = np.array([0.2, 0.9, 0.5]) / BAR
    integrator = MTKIntegrator(
        system, COLD / K_B, targets, 0.005, cell="anisotropic", barostat_interval=5
    )
    context = context_for(system, integrator, start, COLD / K_B)

    def observe():
        return compute_pressure_tensor(context)._value.diagonal()

    for axis, column, target in zip(
        "xyz", sample(integrator, observe, 600, 35, 3000).T, targets, strict=True
    ):
        assert_agrees(f"P_{axis}", estimate(column), target, resolves=0.1 / BAR)


def sheet_in_a_liquid():
    """A triangular net of 42 beads across the box, between layers of 126 free ones."""
    grid = np.argwhere(np.ones((4, 6, 7)))[:, [2, 1, 0]]
    start = (grid + np.outer(grid[:, 1] % 2, [0.5, 0, 0])) * [1.1, 0.95, 1.4]
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*np.diag([7.7, 5.7, 5.6]))
    pairs, net = openmm.CustomNonbondedForce(shifted_force(1, 1.5)[0]), openmm.HarmonicBondForce()
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(1.5)
    net.setUsesPeriodicBoundaryConditions(True)
    for _ in start:
        system.addParticle(1)
        pairs.addParticle()
    for i, j in np.transpose(np.triu_indices(42, 1)).tolist():
        apart = start[i] - start[j]
        if np.linalg.norm(apart - [7.7, 5.7, 1] * np.round(apart / [7.7, 5.7, 1])) < 1.2:
            net.addBond(i, j, 1.1, 30)
    for force in (pairs, net, openmm.CMMotionRemover()):
        system.addForce(force)
    return system, start


@slow
def test_a_membrane_under_tension_agrees_with_the_monte_carlo_membrane_barostat():
    T, pressure, tension = 1 / K_B, 2 / BAR, 4 / BAR

    def run(integrator, samples):
        context = context_for(system, integrator, start, T)
        edges = sample(integrator, lambda: box(context).diagonal(), samples, 20, 3000)
        return {
            "area": edges[:, 0] * edges[:, 1],
            "height": edges[:, 2],
            "volume": edges.prod(axis=1),
        }

    system, start = sheet_in_a_liquid()
    options = {"cell": "semi-isotropic", "surface_tension": tension, "barostat_interval": 10}
    ours = run(MTKIntegrator(system, T, pressure, 0.005, **options), 5000)
    kind = openmm.MonteCarloMembraneBarostat
    barostat = kind(pressure, tension, T, kind.XYIsotropic, kind.ZFree, 3)
    barostat.setScaleMoleculesAsRigid(False)
    barostat.setRandomNumberSeed(1)
    system.addForce(barostat)
    langevin = openmm.LangevinMiddleIntegrator(T, 1, 0.005)
    langevin.setRandomNumberSeed(1)
    theirs = run(langevin, 8000)
    for name, series in theirs.items():
        mean, variance = estimate(series), estimate(series, np.var)
        assert_agrees(name, estimate(ours[name]), mean, resolves=0.015 * mean.value)
        assert_agrees("its variance", estimate(ours[name], np.var), variance, 0.6 * variance.value)
