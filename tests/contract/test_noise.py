"""The noise itself: its size, its seed, its restart, and the heat that it brings."""

import numpy as np
import openmm
import pytest
from scipy import stats
from support.contexts import K_B, conserved, context_for, masses, positions, velocities
from support.schemes import RESPA, TOY_POSITIONS, assert_same, main_schemes_that, toy, whole_state
from support.statistics import assert_agrees, estimate, sample
from support.systems import periodic_system

import openmm_geomint as g

KT = 2.5
stochastic = main_schemes_that(lambda scheme: scheme.stochastic)


def seeded(system, start, timestep, platform="Reference", **parts):
    integrator = g.GeometricIntegrator(system, timestep, **parts)
    integrator.setRandomNumberSeed(1)
    integrator.setConstraintTolerance(1e-10)
    return integrator, context_for(system, integrator, start, KT / K_B, platform)


def run_from_seed(scheme, seed, platform="Reference", steps=33):
    system = toy(constrained=True)
    integrator = scheme.build(system)
    integrator.setRandomNumberSeed(seed)
    context = context_for(system, integrator, TOY_POSITIONS, 400, platform)
    integrator.step(steps)
    return integrator, context


@pytest.mark.parametrize("platform", ["Reference", "CPU"])
@stochastic
def test_a_seed_repeats_a_run_and_another_does_not(scheme, platform):
    first, again, other = (whole_state(*run_from_seed(scheme, s, platform)) for s in (5, 5, 6))
    assert_same(again, first, 0)
    assert abs(other - first).max() > 1e-3


@pytest.mark.parametrize(
    "platform", ["Reference", "CPU", pytest.param("OpenCL", marks=pytest.mark.slow)]
)
@stochastic
def test_a_checkpoint_continues_the_noise(scheme, platform):
    integrator, context = run_from_seed(scheme, 5, platform)
    assert integrator.traits.stochastic
    saved = context.createCheckpoint()
    integrator.step(33)
    expected, energy = whole_state(integrator, context), conserved(integrator)
    fresh, fresh_context = run_from_seed(scheme, 6, platform, steps=3)
    fresh_context.loadCheckpoint(saved)
    fresh.step(33)
    assert_same(whole_state(fresh, fresh_context), expected, 1e-6)
    assert_same(conserved(fresh), energy, 1e-5)


THERMOSTATS = {
    "langevin": g.Langevin(KT / K_B, friction=5),
    "rescaling": g.StochasticRescaling(KT / K_B),
    "chain": g.NoseHooverChain(KT / K_B),
}
BAROSTATS = {
    "none": None,
    "mtk": g.MTKBarostat(60, interval=5, time=1),
    "piston": g.LangevinPiston(60, interval=4, time=2, friction=5, cell="anisotropic"),
    "cell": g.CellRescaling(60, interval=5, time=50, compressibility=1e-2, cell="flexible"),
}


@pytest.mark.parametrize("barostat", BAROSTATS)
@pytest.mark.parametrize("thermostat", THERMOSTATS)
def test_with_the_heat_counted_only_the_error_of_the_step_is_left(thermostat, barostat):
    """With a constraint and a CMMotionRemover, each of which takes some noise."""
    system = toy(constrained=True, remove_momentum=True)
    parts = {"thermostat": THERMOSTATS[thermostat], "barostat": BAROSTATS[barostat]}
    integrator, context = seeded(system, TOY_POSITIONS, 0.0005, **parts)

    def observe():
        state = context.getState(energy=True)
        return conserved(integrator), (state.getKineticEnergy() + state.getPotentialEnergy())._value

    kept, unbooked = np.ptp(sample(integrator, observe, 40, 20, 20), axis=0)
    assert unbooked > 1
    # (omega dt)^2 is 6e-5, and the energies reach 30.
    assert kept < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize(("respa", "order"), [(None, 2), (RESPA, 1)])
@pytest.mark.parametrize("thermostat", ["langevin", "rescaling"])
def test_the_energys_random_walk_shrinks_with_the_step(thermostat, respa, order):
    """Noise within RESPA's step changes the path along which the outer force works."""

    def walk(timestep, every):
        system = toy(constrained=True, remove_momentum=True)
        system.getForce(0).setEnergyFunction("height*r^2/10")
        system.getForce(0).setNonbondedMethod(openmm.CustomNonbondedForce.NoCutoff)
        parts = {"thermostat": THERMOSTATS[thermostat], "respa": respa}
        integrator, context = seeded(system, TOY_POSITIONS, timestep, **parts)
        start = positions(context)

        def change(seed):
            # Four atoms mix slowly, so both steps are compared over the same set of starts.
            context.setPositions(start)
            context.setVelocitiesToTemperature(KT / K_B, seed)
            return np.diff(sample(integrator, lambda: conserved(integrator), 2, every, 0))

        return np.median([abs(change(seed)) for seed in range(1, 601)])

    assert np.log(walk(0.004, 10) / walk(0.0005, 80)) / np.log(8) == pytest.approx(order, abs=0.2)


def test_without_friction_the_langevin_piston_is_the_bare_mtk_piston():
    system, options = toy(constrained=True), {"barostat_mass": 30, "barostat_interval": 4}
    rest = {"friction": 1e-20, "barostat_friction": 1e-20}
    ends = []
    for integrator in (
        g.LangevinPistonIntegrator(system, 300, 60, 0.0005, **rest, **options),
        g.MTKIntegrator(system, None, 60, 0.0005, **options),
    ):
        context = context_for(system, integrator, TOY_POSITIONS, 300)
        integrator.step(400)
        ends.append([*positions(context).ravel(), integrator.get_variable("p_eps")])
    # They take the kinetic pressure from half steps and from whole ones.
    assert_same(*ends, 1e-4)


@pytest.mark.parametrize("interval", [1, 5])
def test_langevin_velocities_decay_at_the_friction(interval):
    system = periodic_system([1, 9] * 2000, 5)
    thermostat = g.Langevin(KT / K_B, friction=2)
    integrator, context = seeded(
        system, np.zeros((4000, 3)), 0.01, thermostat=thermostat, thermostat_interval=interval
    )
    context.setVelocities(np.ones((4000, 3)))
    integrator.step(25)
    kept = np.exp(-2 * 0.25)
    noise = (velocities(context) - kept) * np.sqrt(masses(system)[:, None] / (KT * (1 - kept**2)))
    assert_agrees("mean", estimate(noise.ravel()), 0, resolves=0.06)
    assert_agrees("variance", estimate(noise.ravel(), np.var), 1, resolves=0.08)


def test_baoab_samples_an_oscillators_positions_exactly_at_a_long_step():
    """At omega dt = 1, friction at the ends of the step would make them a third too wide."""
    system, well = periodic_system([1] * 200, 5), openmm.CustomExternalForce("50*(x^2+y^2+z^2)")
    for atom in range(200):
        well.addParticle(atom)
    system.addForce(well)
    thermostat = g.Langevin(KT / K_B, friction=10)
    integrator, context = seeded(system, np.zeros((200, 3)), 0.1, thermostat=thermostat)
    squares = sample(integrator, lambda: np.mean(positions(context) ** 2), 200, 3, 50)
    assert_agrees("k x^2/kT", estimate(squares * 100 / KT), 1, resolves=0.03)


@pytest.mark.parametrize(
    ("particles", "dimensions"), [(1, 1), (3, 3), (5, 2), (40, 3)], ids=lambda n: str(n)
)
def test_stochastic_rescaling_has_the_exact_law_of_the_kinetic_energy(particles, dimensions):
    """After a time t, 2K/((1 - c) kT) is a non-central chi-squared, with c = exp(-t/tau)."""
    system, n = periodic_system([2] * particles, 5), particles * dimensions
    system.addForce(well := openmm.CustomExternalForce("0"))
    well.addParticle(0)
    options = {"thermostat": g.StochasticRescaling(KT / K_B, time=0.1), "dimensions": dimensions}
    integrator, context = seeded(system, np.zeros((particles, 3)), 0.05, **options)
    start, twice_kinetic = np.full((particles, 3), 1.5), []
    for _ in range(1500):
        context.setVelocities(start)
        integrator.step(1)
        twice_kinetic.append(2 * np.sum(velocities(context) ** 2))
    c = np.exp(-0.5)
    law = stats.ncx2(n, c * 2 * n * 1.5**2 / ((1 - c) * KT), scale=(1 - c) * KT)
    assert stats.kstest(twice_kinetic, law.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda s: g.Langevin(300, friction=0), "friction"),
        (lambda s: g.Langevin(300, friction=1 * openmm.unit.picosecond), "friction"),
        (lambda s: g.CellRescaling(1, compressibility=-1), "compressibility"),
        (lambda s: g.GeometricIntegrator(s, 0.002, barostat=g.CellRescaling(1)), "thermostat"),
        (lambda s: g.GeometricIntegrator(s, 0.002, barostat=g.LangevinPiston(1)), "thermostat"),
        (lambda s: g.StochasticRescalingIntegrator(s, 300, 0.002, cell="flexible"), "pressure"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build(toy())
