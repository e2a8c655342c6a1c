"""The pressure profile of whole runs: its slabs, its errors, and what it refuses."""

import mdtraj
import numpy as np
import openmm
import pytest
from openmm import unit
from support.contexts import BAR, K_B, plain, positions
from support.profiles import T, curve_of, profile_of, trajectory_of
from support.systems import periodic_system

import openmm_geomint as g
from openmm_geomint import analysis

EDGE = 4.0
BOX = EDGE * np.eye(3)
# The pressure of one atom in a slab that is a quarter of the box.
ONE = K_B * T / (EDGE**3 / 4) / BAR


def gas(size):
    return periodic_system([40] * size, EDGE)


def at_heights(*heights):
    return np.array([[1.0, 1.0, z] for z in heights])


def test_the_slabs_start_from_zero_and_divide_each_frames_box():
    x = at_heights(0.1, 0.9, 2.1, -0.5)
    found = curve_of(gas(4), [x, 1.5 * x], [BOX, 1.5 * BOX], bins=4)
    assert plain(found.x) == pytest.approx(1.25 * np.array([0.5, 1.5, 2.5, 3.5]))
    expected = np.array([2, 0, 1, 1]) * ONE * (1 + 1.5**-3) / 2
    assert found.value.value_in_unit(unit.bar) == pytest.approx(expected)
    assert np.isnan(found.error._value).all()


def test_the_centre_is_followed_across_the_boundary_even_if_its_atoms_are_far_apart():
    """Two lipids of three beads, whose heads are nearer to each other through the water."""
    system = gas(7)
    bonds = openmm.HarmonicBondForce()
    for first in (0, 1, 3, 4):
        bonds.addBond(first, first + 1, 0.5, 0)
    system.addForce(bonds)
    x = at_heights(1.3, 0.6, 0.1, -1.3, -0.6, -0.1, 1.9)
    frames = [(x + np.array([0, 0, shift])) % EDGE for shift in np.linspace(0, 7, 8)]
    found = curve_of(system, frames, BOX, bins=4, centre=[0, 3])
    assert plain(found.x) == pytest.approx([-1.5, -0.5, 0.5, 1.5])
    assert found.value._value == pytest.approx(np.array([1, 2, 2, 2]) * ONE)


def test_the_errors_of_an_ideal_gas_are_binomial():
    frames = np.random.default_rng(1).uniform(0, EDGE, (256, 40, 3))
    found = curve_of(gas(40), frames, BOX, bins=20)
    error = 5 * ONE * np.sqrt(40 * 0.05 * 0.95 / 256)
    assert np.mean(found.error._value) == pytest.approx(error, rel=0.25)
    assert found.value._value == pytest.approx(10 * ONE, abs=4 * error)


def test_frames_before_the_box_has_settled_are_left_out():
    rng = np.random.default_rng(1)
    scales = 1 + 0.001 * rng.normal(size=200) + 0.2 * np.exp(-np.arange(200) / 5)
    frames = rng.uniform(0, EDGE, (200, 10, 3))
    boxes = scales[:, None, None] * BOX
    assert 20 < curve_of(gas(10), frames, boxes).discarded < 100
    assert curve_of(gas(10), frames, boxes, discard=7).discarded == 7


@pytest.mark.extended
def test_a_bulk_liquid_has_a_flat_profile_at_the_pressure_of_the_box(tmp_path, capsys):
    model = g.models.lennard_jones_fluid(108, density=0.75, cutoff=2.2)
    integrator = openmm.LangevinMiddleIntegrator(150, 1, 0.015)
    integrator.setRandomNumberSeed(1)
    context = model.create_context(integrator, "CPU")
    integrator.step(1000)
    frames = []
    pressures = []
    for _ in range(200):
        integrator.step(25)
        frames.append(positions(context))
        pressures.append(g.compute_pressure(context)._value)
    box = plain(context.getState().getPeriodicBoxVectors(asNumpy=True))
    path = str(tmp_path / "liquid.dcd")
    trajectory_of(frames, box).save(path)
    found = analysis.pressure_profile(
        model.system, path, 150, bins=8, top=model.topology, platform="CPU"
    )
    assert "200/200" in capsys.readouterr().err
    value = found.value._value
    assert value.mean() == pytest.approx(np.mean(pressures), abs=4 * np.std(pressures) / 200**0.5)
    # All slabs share the noise of the mean, which says nothing about flatness.
    deviations = found.replicas - found.replicas.mean(axis=1, keepdims=True)
    error = np.mean(deviations.std(axis=0)) * np.sqrt(len(deviations) - 1)
    print(f"{value.mean():.0f} bar, scatter {value.std():.0f}, errors {error:.0f}")
    assert np.abs(value - value.mean()).max() < 4 * error
    assert error < 0.1 * value.mean()


def test_the_rounding_of_an_xtc_file_does_not_stretch_stiff_bonds(tmp_path):
    """Rounding to h adds h^2/6 to each squared component, and -2 k h^2/9 to the lateral virial."""
    size, k = 2000, 4e5
    system = gas(2 * size)
    bonds = openmm.HarmonicBondForce()
    for i in range(size):
        bonds.addBond(2 * i, 2 * i + 1, 0.03, k)
    system.addForce(bonds)
    rng = np.random.default_rng(1)
    directions = rng.normal(size=(4, size, 3))
    x = np.repeat(rng.uniform(0, EDGE, (4, size, 3)), 2, axis=1)
    x[:, 1::2] += 0.03 * directions / np.linalg.norm(directions, axis=2, keepdims=True)
    exact = trajectory_of(x, BOX)
    exact.save(str(tmp_path / "run.xtc"))
    rounded = mdtraj.load(str(tmp_path / "run.xtc"), top=exact.topology).xyz
    bias = -size * 2 * k * 1e-6 / 9 / (2 * EDGE**3 * BAR)
    # Each bond also gets a random virial, which the same frames show when they are not on a grid.
    plain_sum = profile_of(system, rounded + 3e-4, BOX).mean()
    assert profile_of(system, rounded, BOX).mean() - plain_sum == pytest.approx(-bias, rel=0.05)


def restrained(**options):
    system = gas(2)
    system.addForce(g.position_restraints(system, at_heights(1, 3), [0], 500, **options))
    return system


@pytest.mark.extended
def test_restraints_along_z_and_faded_ones_add_nothing():
    x = at_heights(1.2, 3.2) + 0.1
    expected = pytest.approx(np.array([0, 1, 0, 1]) * ONE)
    assert profile_of(restrained(axes="z"), x, BOX, bins=4) == expected
    assert profile_of(restrained(parameter="k"), x, BOX, bins=4, parameters={"k": 0}) == expected
    with pytest.raises(ValueError, match=r"'position restraints' pushes.*parameters=\{'k': 0\}"):
        profile_of(restrained(parameter="k"), x, BOX)


def tether():
    force = openmm.CustomCompoundBondForce(1, "x1^2")
    force.addBond([0])
    return force


def pairs_without_a_box():
    force = openmm.CustomNonbondedForce("1/r")
    force.addParticle()
    force.addParticle()
    return force


@pytest.mark.parametrize(
    "build",
    [
        openmm.GBSAOBCForce,
        openmm.DrudeForce,
        openmm.AmoebaMultipoleForce,
        lambda: openmm.CustomCVForce("0"),
        tether,
        pairs_without_a_box,
    ],
)
def test_a_force_that_cannot_be_shared_out_is_refused_by_name(build):
    system = gas(2)
    force = build()
    force.setName("mine")
    system.addForce(force)
    with pytest.raises(ValueError, match=f"{type(force).__name__} 'mine'"):
        profile_of(system, at_heights(1, 2), BOX)


def test_bad_input_is_refused():
    x = at_heights(1, 2)
    with pytest.raises(ValueError, match="2 atoms, but the System has 3"):
        profile_of(gas(3), x, BOX)
    with pytest.raises(ValueError, match="no parameter 'k'"):
        profile_of(gas(2), x, BOX, parameters={"k": 0})
    with pytest.raises(ValueError, match="Particle 1 has no mass"):
        profile_of(periodic_system([40, 0], EDGE), x, BOX)
    with pytest.raises(ValueError, match="no periodic box"):
        analysis.pressure_profile(gas(2), x[None], T, progress=False)
    with pytest.raises(TypeError, match="System"):
        analysis.pressure_profile("run.dcd", gas(2), T)
