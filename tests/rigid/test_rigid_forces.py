"""Making bodies rigid changes neither the energy nor the force and torque on any of them."""

import itertools

import numpy as np
import openmm
import pytest
from support.bodies import SHAPES, free_atoms, turned
from support.contexts import context_for, masses, plain, positions, potential
from support.systems import peptide, small_water

from openmm_geomint import VelocityVerletIntegrator, make_rigid

AMBER = "amber14-all.xml"
SIZE, GROUPS = 17, [range(7), range(7, 12), range(12, 15)]


def loads(system, start, groups, platform="Reference"):
    """The energy, and the force and the torque on each group."""
    context = context_for(system, openmm.VerletIntegrator(1), start, platform=platform)
    forces = plain(context.getState(forces=True).getForces(asNumpy=True))
    both = np.hstack([forces, np.cross(positions(context), forces)]) * (masses(system) > 0)[:, None]
    return potential(context), np.array([both[list(group)].sum(axis=0) for group in groups])


def assert_same_loads(system, start, groups, platform="Reference", tolerance=1e-7):
    """Returns the energies before and after."""
    rigid = make_rigid(system, start, groups)
    size = system.getNumParticles()
    assert rigid.system.getNumParticles() > size
    others = [[i] for i in sorted(set(range(size)) - set(itertools.chain(*groups)))]
    before, expected = loads(system, rigid.positions[:size], [*groups, *others])
    after, found = loads(rigid.system, rigid.positions, [*rigid.carriers, *others], platform)
    assert np.abs(expected).max() > 1e-3
    assert found == pytest.approx(expected, abs=tolerance * np.abs(expected).max())
    return before, after


def cluster():
    """Three bodies and two lone atoms."""
    shapes = [SHAPES[name][:2] for name in ("asymmetric top", "methane", "carbon dioxide")]
    centres = np.array([[0, 0, 0], [0.55, 0, 0], [0, 0.55, 0]])
    start = [turned(shape) + centre for (_, shape), centre in zip(shapes, centres, strict=True)]
    system = free_atoms([*itertools.chain(*(weights for weights, _ in shapes)), 20, 30])
    system.setDefaultPeriodicBoxVectors(*np.eye(3) * 2)
    # Reference's neighbour list can miss an atom that is a rounding error off a face of the box.
    return system, np.vstack([*start, [0, 0, 0.6], [0.4, 0.4, 0.3]]) + 0.01


def custom_pairs(groups=False):
    force = openmm.CustomNonbondedForce("k*exp(-r/s); s = (size1 + size2)/2")
    force.addGlobalParameter("k", 3)
    force.addPerParticleParameter("size")
    for i in range(SIZE):
        force.addParticle([0.1 + 0.01 * i])
    force.addExclusion(0, 1)
    if groups:
        force.addInteractionGroup(range(7), range(7, SIZE))
    return force


def obc(method):
    force = openmm.GBSAOBCForce()
    force.setNonbondedMethod(method)
    force.setCutoffDistance(0.6)
    force.setSoluteDielectric(2)
    for i in range(SIZE):
        # The first atom engulfs its neighbours, which is a case of its own in the integral.
        force.addParticle(0.5 * np.cos(i), 0.12 + 0.004 * i if i else 0.45, 0.8)
    return force


def three_body():
    force = openmm.CustomManyParticleForce(3, "exp(-distance(p1, p2) - distance(p1, p3))")
    force.setPermutationMode(force.UniqueCentralParticle)
    for i in range(SIZE):
        force.addParticle([], i % 2)
    force.setTypeFilter(0, {0})
    return force


def centroids():
    force = openmm.CustomCentroidBondForce(2, "50*distance(g1, g2)^2")
    force.addBond([force.addGroup([0, 1, 2]), force.addGroup([7, 8, 16])])
    return force


def collective():
    force = openmm.CustomCVForce("100*rmsd^2 + pairs^2")
    reference = np.random.default_rng(0).normal(size=(SIZE, 3))
    force.addCollectiveVariable("rmsd", openmm.RMSDForce(reference))
    force.addCollectiveVariable("pairs", custom_pairs())
    return force


def surface():
    force = openmm.LCPOForce()
    for _ in range(SIZE):
        force.addParticle(0.2, 0.7, -0.2, -1e-3, 2e-2)
    return force


def tether(state):
    x = plain(state.getPositions(asNumpy=True))
    return np.sum(x**2), -2 * x


FORCES = {
    "CustomNonbondedForce": custom_pairs,
    "CustomNonbondedForce groups": lambda: custom_pairs(groups=True),
    "GBSAOBCForce": lambda: obc(0),
    "GBSAOBCForce cutoff": lambda: obc(1),
    "GBSAOBCForce periodic": lambda: obc(2),
    "CustomManyParticleForce": three_body,
    "CustomCentroidBondForce": centroids,
    "CustomCVForce": collective,
    "LCPOForce": surface,
    "RGForce": lambda: openmm.RGForce(),
    "OrientationRestraintForce": lambda: openmm.OrientationRestraintForce(9, turned(cluster()[1])),
    "PythonForce": lambda: openmm.PythonForce(tether),
}


@pytest.mark.parametrize("name", [name for name in FORCES if hasattr(openmm, name.split()[0])])
def test_no_force_feels_the_carriers(name):
    system, start = cluster()
    system.addForce(FORCES[name]())
    before, after = assert_same_loads(system, start, GROUPS)
    assert after == pytest.approx(before, rel=1e-8)


def test_forces_keep_their_order_their_names_and_their_groups():
    system, start = cluster()
    for group, force in enumerate([centroids(), obc(0), custom_pairs()]):
        force.setForceGroup(group)
        system.addForce(force)
    rigid = make_rigid(system, start, GROUPS).system
    ours, theirs = (
        [(f.getName(), f.getForceGroup()) for f in s.getForces()] for s in (rigid, system)
    )
    assert ours == theirs


def test_a_rigid_system_can_be_given_more_bodies():
    system, start = cluster()
    system.addForce(custom_pairs())
    first = make_rigid(system, start, GROUPS[:1])
    before, after = assert_same_loads(first.system, first.positions, GROUPS[1:])
    assert after == pytest.approx(before, rel=1e-10)


@pytest.mark.parametrize("platform", ["Reference", "CPU"])
@pytest.mark.parametrize("solvent", ["implicit/gbn2.xml", "implicit/obc2.xml"])
def test_a_peptide_in_implicit_solvent(solvent, platform):
    system, start = peptide(AMBER, solvent, solvate=False)
    groups = [range(21), range(21, system.getNumParticles())]
    tolerance = 1e-7 if platform == "Reference" else 1e-3
    before, after = assert_same_loads(system, start, groups, platform, tolerance)
    assert after == pytest.approx(before, rel=tolerance)


def test_pme_changes_only_by_openmms_count_of_pairs_in_the_dispersion_correction():
    """OpenMM's correction for N particles has the factor N/(N + 1)."""
    system, start = peptide(AMBER, "amber14/tip3p.xml")
    size, groups = system.getNumParticles(), [range(21), range(21, 33)]
    before, after = assert_same_loads(system, start, groups)
    pairs = next(f for f in system.getForces() if isinstance(f, openmm.NonbondedForce))
    pairs.setUseDispersionCorrection(False)
    bare, same = assert_same_loads(system, start, groups)
    assert same == pytest.approx(bare, rel=1e-10)
    factor = (size + 8) / (size + 9) / (size / (size + 1))
    assert (after - bare) / (before - bare) == pytest.approx(factor, rel=1e-8)


def test_so_does_a_custom_long_range_correction():
    system, start = cluster()
    force = custom_pairs()
    force.setNonbondedMethod(force.CutoffPeriodic)
    system.addForce(force)
    bare = assert_same_loads(system, start, GROUPS)[0]
    force.setUseLongRangeCorrection(True)
    before, after = assert_same_loads(system, start, GROUPS)
    assert (after - bare) / (before - bare) == pytest.approx(27 / 28 / (17 / 18), rel=1e-8)


@pytest.mark.parametrize(
    "platform", ["Reference", "CPU", pytest.param("OpenCL", marks=pytest.mark.slow)]
)
def test_virtual_sites_in_a_body_keep_their_place_and_pass_on_their_force(platform):
    """Two four-site waters as one body: the charge sites now hang on other virtual sites."""
    system, _, start = small_water("tip4pew")
    tolerance = 1e-7 if platform == "Reference" else 1e-4
    assert_same_loads(system, start, [range(8)], platform, tolerance)
    rigid = make_rigid(system, start, [range(8)])
    counts = [VelocityVerletIntegrator(s, 0.001).degrees_of_freedom for s in (system, rigid.system)]
    assert counts[1] == counts[0] - 6


def test_a_force_that_cannot_be_extended_is_refused_only_if_carriers_are_needed():
    system, start = cluster()
    system.addForce(openmm.AmoebaVdwForce())
    with pytest.raises(ValueError, match="cannot hide those from the System's AmoebaVdwForce"):
        make_rigid(system, start, GROUPS)
    assert make_rigid(system, start, [[0, 1, 2], [15, 16]]).system.getNumConstraints() == 4
