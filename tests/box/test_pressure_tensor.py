"""compute_pressure_tensor, against pair sums and against OpenMM."""

import copy

import numpy as np
import openmm
import pytest
from openmm import app
from support.contexts import BAR, box, context_for, masses, positions, snapshot, velocities, volume
from support.crystals import FCC, HCP, crystal, shifted_force
from support.schemes import assert_same
from support.systems import periodic_system, small_water

from openmm_geomint import compute_pressure, compute_pressure_tensor, shift_cutoffs

SHEAR = np.array([[0.02, 0, 0], [0.04, 0, 0], [-0.03, 0.05, -0.01]])
CUTOFF = 1.5
# In the last two a shear one way leaves the reduced form; in the very last, either way does.
CRYSTALS = {
    "rectangular": (FCC, (2, 2, 2), 0),
    "tilted": (FCC, (2, 2, 2), SHEAR),
    "hexagonal": (HCP, (4, 4, 2), 0),
    "cornered": (FCC, (2, 2, 2), np.array([[0, 0, 0], [0.5, 0, 0], [-0.5, 0.5, 0]])),
}


def shaken(name, platform="Reference", bonded=False, **options):
    system, start = crystal(*CRYSTALS[name], cutoff=CUTOFF)
    bonds, rng = openmm.HarmonicBondForce(), np.random.default_rng(1)
    for atom in range(len(start)):
        system.setParticleMass(atom, 1 + atom % 3)
        if bonded and atom % 2:
            bonds.addBond(atom - 1, atom, 1, 30)
    system.addForce(bonds)
    start = start + rng.normal(0, 0.03, start.shape)
    context = context_for(system, openmm.VerletIntegrator(1), start, None, platform, **options)
    context.setVelocities(rng.normal(0, 1, start.shape))
    return context


def pair_sum(context, scaling, bonded):
    x, v, m = positions(context), velocities(context), masses(context.getSystem())[:, None]
    centres = x
    if bonded and scaling == "molecules":
        total = m[::2] + m[1::2]
        centres = np.repeat(((m * x)[::2] + (m * x)[1::2]) / total, 2, axis=0)
        v, m = ((m * v)[::2] + (m * v)[1::2]) / total, total
    tensor = v.T @ (m * v)
    # The System has a CMMotionRemover, so the centre of mass's kT is added.
    tensor += np.eye(3) * np.trace(tensor) / (3 * (len(m) - 1))
    for image in (np.argwhere(np.ones((5, 5, 5))) - 2) @ box(context):
        apart = x[:, None] - x + image
        r = np.linalg.norm(apart, axis=2, keepdims=True)
        r[r == 0] = np.inf
        forces = -shifted_force(r, CUTOFF)[1] * apart / r
        tensor += np.einsum("ija,ijb->ab", centres[:, None] - centres + image, forces) / 2
    if bonded and scaling == "atoms":
        apart = x[::2] - x[1::2]
        tensor -= 30 * apart.T @ (apart * (1 - 1 / np.linalg.norm(apart, axis=1, keepdims=True)))
    return tensor / volume(context) / BAR


@pytest.mark.parametrize("scaling", ["atoms", "molecules"])
@pytest.mark.parametrize("name", CRYSTALS)
def test_it_is_the_pair_sum_and_changes_nothing(name, scaling):
    context = shaken(name, bonded=True)
    before = snapshot(context)
    found = compute_pressure_tensor(context, scaling=scaling)._value
    assert (snapshot(context) == before).all()
    expected = pair_sum(context, scaling, bonded=True)
    print(f"error {abs(found - expected).max() / abs(expected).max():.1e} of the largest element")
    # The difference's error goes as the strain step squared.
    assert_same(found, expected, 1e-4 * abs(expected).max())
    assert abs(expected[np.triu_indices(3, 1)]).max() > 2e-3 * abs(expected).max()
    assert (abs(found - found.T).max() > 1e-3) == (scaling == "molecules")
    assert np.trace(found) / 3 == pytest.approx(
        compute_pressure(context, scaling=scaling)._value, rel=1e-4
    )


@pytest.mark.skipif(
    not hasattr(openmm.MonteCarloFlexibleBarostat, "computeStressTensor"), reason="needs OpenMM 8.6"
)
def test_it_is_openmms_stress_tensor_on_pme_water(monkeypatch):
    # With OpenMM's step, both differences have the same error.
    monkeypatch.setattr("openmm_geomint.observables.pressure.DEFAULT_STRAIN_STEP", 1e-3)
    system, _, start = small_water(method=app.PME, ewaldErrorTolerance=1e-5, removeCMMotion=False)
    # OpenMM scales geometric centres.
    for atom in range(system.getNumParticles()):
        system.setParticleMass(atom, 6)
    index = system.addForce(openmm.MonteCarloFlexibleBarostat(1, 300, 0))
    context = context_for(system, openmm.VerletIntegrator(1e-6), start, 300)
    # OpenMM's difference would feel the jump of the Ewald sum's direct space.
    shift_cutoffs(shifted := copy.deepcopy(system))
    other = context_for(shifted, openmm.VerletIntegrator(1e-6), start, 300)
    found = compute_pressure_tensor(context)._value[[0, 1, 2, 1, 2, 2], [0, 1, 2, 0, 0, 1]]
    stress = shifted.getForce(index).computeStressTensor(other, True)
    theirs = -np.array([getattr(element, "_value", element) for element in stress])
    print(f"ours {found.round(1)}, OpenMM's {theirs.round(1)}")
    assert abs(theirs).min() > 20
    assert_same(found, theirs, 0.2)


@pytest.mark.extended
def test_a_rectangular_context_on_opencl_which_cannot_tilt():
    context = shaken("rectangular", "OpenCL", Precision="double")
    default_box = context.getSystem().getDefaultPeriodicBoxVectors()
    for _ in range(2):
        context.setPositions(positions(context) * 1.01)
        context.setPeriodicBoxVectors(*box(context) * 1.01)
        before, expected = snapshot(context), pair_sum(context, "atoms", bonded=False)
        assert_same(compute_pressure_tensor(context)._value, expected, 1e-4 * abs(expected).max())
        assert_same(snapshot(context), before, 1e-12)
    assert context.getSystem().getDefaultPeriodicBoxVectors() == default_box


def test_a_force_of_the_box_alone():
    system = periodic_system([1], 2)
    system.addForce(openmm.CustomVolumeForce("3*ax + 5*cz^2 + 7*cy"))
    context = context_for(system, openmm.VerletIntegrator(1), [[0, 0, 0]])
    expected = -np.array([[6, 0, 0], [0, 0, 14], [0, 14, 40]]) / 8 / BAR
    assert_same(compute_pressure_tensor(context)._value, expected, 1e-4)


@pytest.mark.slow
def test_on_opencl_it_builds_one_context_however_far_the_molecules_are(monkeypatch):
    system, _, near = small_water(method=app.PME)
    images = np.random.default_rng(1).normal(0, 20, (len(near) // 3, 3)).round()
    start = near + 1.25 * np.repeat(images, 3, axis=0)
    integrator = openmm.VerletIntegrator(0.0005)
    context = context_for(system, integrator, start, 300, "OpenCL", Precision="mixed")
    built = []
    construct = openmm.Context.__init__
    monkeypatch.setattr(openmm.Context, "__init__", lambda *args: built.append(construct(*args)))
    for _ in range(3):
        integrator.step(2)
        found = compute_pressure_tensor(context)._value
    assert len(built) == 1
    reference = context_for(copy.deepcopy(system), openmm.VerletIntegrator(1), start)
    reference.setState(context.getState(positions=True, velocities=True))
    assert_same(found, compute_pressure_tensor(reference)._value, 20)
