"""A rigid body has its atoms' inertia, and moves as mechanics says."""

import numpy as np
import openmm
import pytest
from scipy.integrate import solve_ivp
from support.bodies import SHAPES, distances, free_atoms, kinetic_energies, mixture, moments, turned
from support.contexts import (
    BAR,
    K_B,
    conserved,
    context_for,
    masses,
    plain,
    positions,
    velocities,
    volume,
)
from support.statistics import assert_agrees, estimate, sample

import openmm_geomint
from openmm_geomint import (
    MTKIntegrator,
    NoseHooverChainIntegrator,
    VelocityVerletIntegrator,
    make_rigid,
)

FLUID = ["carbon dioxide", "benzene", "methane", "scalene"]
ROTATIONS = np.array([2, 3, 3, 3])


def one_body(name):
    weights, shape = SHAPES[name][:2]
    start = turned(shape) + np.array([1, -2, 3])
    return make_rigid(free_atoms(weights), start, [range(len(weights))]), weights, start


@pytest.mark.parametrize("name", SHAPES)
def test_a_body_has_the_inertia_of_its_atoms_and_the_right_count(name):
    rigid, weights, start = one_body(name)
    dof, added = SHAPES[name][2:]
    assert VelocityVerletIntegrator(rigid.system, 0.001).degrees_of_freedom == dof
    assert rigid.system.getNumParticles() == len(weights) + added
    assert plain(rigid.positions)[: len(weights)] == pytest.approx(start, abs=1e-12)
    assert np.flatnonzero(masses(rigid.system)).tolist() == list(rigid.carriers[0])
    found = moments(masses(rigid.system), plain(rigid.positions))
    for ours, theirs in zip(found, moments(weights, start), strict=True):
        assert ours == pytest.approx(theirs, abs=1e-12)


def euler_solution(weights, start, omega, velocity, field, time):
    """The atoms' positions, from Euler's equations in the principal frame, with a torque."""
    mass, centre, inertia = moments(weights, start)
    principal, axes = np.linalg.eigh(inertia)
    local = (start - centre) @ axes
    # A linear body has no spin about its axis.
    inverse = np.where(principal > 1e-9, 1 / np.maximum(principal, 1e-9), 0)
    axes, local = axes * np.linalg.det(axes), local * np.linalg.det(axes)

    def rates(t, y):
        w, frame = y[:3], y[3:].reshape(3, 3)
        torque = np.cross(local[0], field @ frame)
        spin = inverse * (np.cross(principal * w, w) + torque)
        return [*spin, *np.cross(frame, w).ravel()]

    first = [*(omega @ axes * (inverse > 0)), *axes.ravel()]
    frame = solve_ivp(rates, (0, time), first, "DOP853", rtol=1e-11, atol=1e-11).y[3:, -1]
    shift = velocity * time + field / mass * time**2 / 2
    return centre + shift + local @ frame.reshape(3, 3).T


@pytest.mark.parametrize(("name", "push"), [("asymmetric top", 0), *((s, 40) for s in SHAPES)])
def test_a_body_follows_eulers_equations_to_second_order(name, push):
    rigid, weights, start = one_body(name)
    omega, velocity = np.array([5.0, -7, 4]), np.array([0.3, 0.1, -0.2])
    pull = openmm.CustomExternalForce(f"-{push}*z")
    pull.addParticle(0)
    rigid.system.addForce(pull)
    expected = euler_solution(weights, start, omega, velocity, np.array([0, 0, push]), 0.5)
    errors = []
    for steps in (125, 250):
        integrator = VelocityVerletIntegrator(rigid.system, 0.5 / steps)
        integrator.setConstraintTolerance(1e-12)
        context = context_for(rigid.system, integrator, rigid.positions)
        arms = positions(context) - moments(weights, start)[1]
        context.setVelocities(velocity + np.cross(omega, arms))
        integrator.step(steps)
        errors.append(np.abs(positions(context)[: len(weights)] - expected).max())
    assert errors[1] < 2e-4
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)


def make(kind, system, temperature, timestep, **piston):
    if kind == "MTKIntegrator":
        return MTKIntegrator(system, temperature, 200, timestep, **piston)
    return getattr(openmm_geomint, kind)(system, temperature, timestep)


KINDS = ["NoseHooverChainIntegrator", "NosePoincareIntegrator", "MTKIntegrator"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_fluid_of_bodies_conserves_its_energy_to_second_order(kind):
    rigid, spreads = mixture(FLUID, 2, 0.65), []
    for steps in (20, 40):
        # The same piston at both steps, and a stride short enough to show its order.
        integrator = make(
            kind, rigid.system, 300, 0.04 / steps, barostat_time=1, barostat_interval=4
        )
        integrator.setConstraintTolerance(1e-10)
        context = context_for(rigid.system, integrator, rigid.positions, 300)
        before = distances(context, range(3, 15))
        energies = sample(integrator, lambda i=integrator: conserved(i), 12, steps, steps)
        spreads.append(np.std(energies))
        assert distances(context, range(3, 15)) == pytest.approx(before, abs=1e-7)
    assert integrator.degrees_of_freedom == 2 * (5 + 6 + 6 + 6) - 3
    assert spreads[0] / spreads[1] == pytest.approx(4, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_translation_and_rotation_have_the_baths_temperature(kind):
    rigid = mixture(FLUID, 4, 0.5)
    integrator = make(kind, rigid.system, 300, 0.002)
    context = context_for(rigid.system, integrator, rigid.positions, None, "CPU")
    openmm.LocalEnergyMinimizer.minimize(context, 100, 100)
    context.setVelocitiesToTemperature(300, 1)
    rows = sample(integrator, lambda: kinetic_energies(context, rigid), 1200, 40, 5000)
    translation = 2 * rows[:, :, 0].sum(axis=1) / (3 * 63 * K_B)
    rotation = 2 * rows[:, :, 1].reshape(-1, 16, 4).mean(axis=1) / (ROTATIONS * K_B)
    assert_agrees("translation", estimate(translation), 300, resolves=10)
    assert_agrees("rotation", estimate(rotation @ ROTATIONS / 11), 300, resolves=10)
    # One rotation too many or too few would shift these by 100 K or more.
    for name, series in zip(FLUID, rotation.T, strict=True):
        assert_agrees(f"rotation of {name}", estimate(series), 300, resolves=50)


def test_a_gas_of_bodies_expands_along_the_adiabat_of_its_degrees_of_freedom():
    """With the weight V^N dV, the volume counts for N + 1 bodies."""
    rigid = mixture(FLUID, 2, 1.0, epsilon=0)
    integrator = MTKIntegrator(rigid.system, None, 5, 0.0005, barostat_mass=5)
    context = context_for(rigid.system, integrator, rigid.positions, 300)
    power = 2 * (len(rigid.carriers) + 1) / integrator.degrees_of_freedom

    def adiabat():
        return np.sum(masses(rigid.system) @ velocities(context) ** 2) * volume(context) ** power

    integrator.step(20)
    before = adiabat()
    integrator.step(800)
    assert volume(context) > 12
    # One body more or less would change it by 5%.
    assert adiabat() == pytest.approx(before, rel=1e-3)


@pytest.mark.slow
def test_the_monte_carlo_barostat_counts_each_body_once():
    """An ideal gas of N bodies has the mean volume (N + 1) kT/P."""
    # With 8 bodies the volume is so broad that OpenMM comes to try a negative one.
    rigid = mixture(FLUID, 3, 2.0, epsilon=0)
    barostat = openmm.MonteCarloBarostat(28 * K_B * 300 / 216 / BAR, 300, 1)
    barostat.setRandomNumberSeed(1)
    rigid.system.addForce(barostat)
    integrator = NoseHooverChainIntegrator(rigid.system, 300, 0.004)
    context = context_for(rigid.system, integrator, rigid.positions, 300)
    volumes = sample(integrator, lambda: volume(context), 1500, 8, 500)
    assert_agrees("volume", estimate(volumes), 216, resolves=2 * 216 / 28)


@pytest.mark.slow
def test_opencl_follows_reference():
    rigid, ends = mixture([*FLUID, "nearly flat", "semiheavy water"], 2, 0.65), []
    for platform, options in (("Reference", {}), ("OpenCL", {"Precision": "mixed"})):
        integrator = NoseHooverChainIntegrator(rigid.system, 300, 0.002)
        integrator.setConstraintTolerance(1e-8)
        context = context_for(rigid.system, integrator, rigid.positions, None, platform, **options)
        arms = positions(context)
        context.setVelocities(np.cross([0.5, 1, -0.7], arms - arms.mean(axis=0)))
        integrator.step(100)
        ends.append(positions(context))
    assert np.abs(ends[0] - arms).max() > 0.1
    assert ends[1] == pytest.approx(ends[0], abs=2e-5)
