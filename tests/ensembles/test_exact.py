"""Ensembles that are known in closed form."""

import numpy as np
import openmm
import pytest
from scipy import integrate, special
from support.contexts import BAR, K_B, context_for, masses, positions, velocities, volume
from support.statistics import assert_agrees, estimate, sample
from support.systems import periodic_system

from openmm_geomint import (
    LangevinPistonIntegrator,
    MTKIntegrator,
    NoseHooverChainIntegrator,
    compute_pressure,
    models,
)

KT, P = 2.5, 0.7
PAPER = {"barostat_interval": 1, "thermostat_position": "ends"}
FORMS = {"paper": PAPER, "strided": {"barostat_interval": 4}}
# Anharmonic, so that the motion is chaotic.
TETHER = "3*(x^2 + y^2 + z^2) + 4*(x - y*z)^2 + y^4"


def gas_volumes(system, start, samples, **options):
    integrator = MTKIntegrator(
        system, KT / K_B, P / BAR, 0.05, thermostat_time=0.5, chain_stages=1, **options
    )
    context = context_for(system, integrator, start, KT / K_B)

    def observe():
        p_eps, mass = map(integrator.get_variable, ("p_eps", "piston_mass"))
        return volume(context), p_eps**2 / mass / KT

    volumes, piston = sample(integrator, observe, samples, 20, 400).T
    assert_agrees("twice the piston's kinetic energy", estimate(piston), 1, resolves=0.5)
    return volumes


@pytest.mark.extended
@pytest.mark.parametrize("remove_momentum", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_ideal_gas_has_the_mean_volume_of_n_plus_one(form, remove_momentum):
    system = periodic_system([1, 2, 5], 2.4)
    if remove_momentum:
        system.addForce(openmm.CMMotionRemover())
    start = np.random.default_rng(1).random((3, 3))
    volumes = gas_volumes(system, start, 800, **FORMS[form]) * P / KT
    # A wrong power of V would move the mean by 1.
    assert_agrees("PV/kT", estimate(volumes), 4, resolves=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [MTKIntegrator, LangevinPistonIntegrator])
def test_so_it_has_at_the_default_settings(kind):
    system = periodic_system([10, 20, 30, 40], 2.6)
    system.addForce(openmm.CMMotionRemover())
    integrator = kind(system, KT / K_B, P / BAR, 0.004)
    context = context_for(system, integrator, np.random.default_rng(1).random((4, 3)), KT / K_B)
    volumes = sample(integrator, lambda: volume(context), 2000, 250, 2000) * P / KT
    assert_agrees("PV/kT", estimate(volumes), 5, resolves=0.5)


@pytest.mark.extended
def test_the_weight_of_the_volume_counts_molecules_and_not_atoms():
    """With every molecule tethered, no power of V is left. Counting atoms would leave V^3."""
    system = periodic_system([1, 2, 5, 3, 4, 1], 2.4)
    tether = openmm.CustomExternalForce(TETHER)
    start = np.repeat(np.random.default_rng(1).random((3, 3)), 2, axis=0)
    start[::2] += np.eye(3)
    for first in (0, 2, 4):
        system.addConstraint(first, first + 1, 1)
        tether.addParticle(first + 1)
    system.addForce(tether)
    volumes = gas_volumes(system, start, 800, barostat_interval=2) * P / KT
    assert_agrees("PV/kT", estimate(volumes), 1, resolves=0.5)


@pytest.mark.extended
def test_restraints_to_fixed_points_give_the_monte_carlo_barostats_ensemble():
    """V^N exp(-PV/kT) in scaled coordinates: a tethered particle adds no power of V."""
    system = periodic_system([1, 2, 5], 2.4)
    tether = openmm.CustomExternalForce(TETHER)
    tether.addParticle(2)
    system.addForce(tether)
    start = np.random.default_rng(1).random((3, 3))
    options = {"barostat_interval": 2, "coupling": "dof", "chain_length": 2}
    volumes = gas_volumes(system, start, 800, **options) * P / KT
    assert_agrees("PV/kT", estimate(volumes), 3, resolves=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_cosine_potential(form):
    model = models.cosine_potential()
    integrator = MTKIntegrator(
        model.system,
        model.temperature,
        model.units.pressure,
        0.05,
        barostat_mass=18,
        thermostat_masses=[1, 1],
        barostat_chain_masses=[20**-0.5] * 2,
        chain_substeps=4,
        dimensions=1,
        **FORMS[form],
    )
    context = model.create_context(integrator)
    volumes = sample(integrator, lambda: volume(context), 10_000, 20, 400)

    def moment(n):
        def integrand(v):
            return v ** (n + 1) * np.exp(-v) * special.i0e(v**2 / (4 * np.pi**2))

        return integrate.quad(integrand, 0, 60)[0]

    assert_agrees("V", estimate(volumes), moment(1) / moment(0), resolves=0.25)


@pytest.mark.extended
@pytest.mark.parametrize("position", ["middle", "ends"])
def test_a_chain_makes_the_oscillator_canonical(position):
    model = models.harmonic_oscillator(temperature=KT)
    options = {"thermostat_time": 0.7, "thermostat_position": position, "dimensions": 1}
    integrator = NoseHooverChainIntegrator(model.system, model.temperature, 0.05, **options)
    context = model.create_context(integrator)
    rows = sample(integrator, lambda: (positions(context)[0], velocities(context)[0]), 4000, 30, 0)
    assert not rows[:, :, 1:].any()
    for name, values in zip("qp", rows[:, :, 0].T / KT**0.5, strict=True):
        assert_agrees(f"{name}^2", estimate(values**2), 1, resolves=0.3)
        assert_agrees(f"{name}^4", estimate(values**4), 3, resolves=1.5)


@pytest.mark.extended
@pytest.mark.parametrize("coupling", ["global", "particle", "dof"])
def test_kinetic_energy_is_gamma_distributed(coupling):
    model = models.lennard_jones_fluid(
        16, density=0.2, cutoff=2, remove_momentum=coupling == "global"
    )
    model.system.setParticleMass(0, 200)
    options = {"coupling": coupling, "thermostat_position": "ends", "thermostat_time": 0.2}
    integrator = NoseHooverChainIntegrator(model.system, 170, 0.02, chain_stages=1, **options)
    context, m = model.create_context(integrator), masses(model.system)
    kinetic = sample(integrator, lambda: m @ velocities(context) ** 2, 3000, 10, 500).sum(axis=1)
    kinetic /= 2 * K_B * 170
    half = (45 if coupling == "global" else 48) / 2
    assert_agrees("mean", estimate(kinetic), half, resolves=1)
    assert_agrees("variance", estimate(kinetic, np.var), half, resolves=6)


@pytest.mark.extended
def test_mean_pressure_is_the_target():
    model = models.lennard_jones_fluid(32, density=0.3, cutoff=1.5, remove_momentum=False)
    options = {"barostat_interval": 5, "coupling": "particle", "chain_stages": 1}
    integrator = MTKIntegrator(model.system, 300, 300, 0.01, **options)
    context = model.create_context(integrator)
    pressures = sample(integrator, lambda: compute_pressure(context)._value, 2000, 10, 500)
    assert_agrees("P", estimate(pressures), 300, resolves=20)


@pytest.mark.extended
def test_a_bare_piston_beside_an_andersen_thermostat_samples_constant_pressure():
    system, thermostat = periodic_system([1, 2, 5], 2.4), openmm.AndersenThermostat(KT / K_B, 1)
    thermostat.setRandomNumberSeed(1)
    system.addForce(thermostat)
    integrator = MTKIntegrator(system, None, P / BAR, 0.05, barostat_interval=4)
    context = context_for(system, integrator, np.eye(3), KT / K_B)
    volumes = sample(integrator, lambda: volume(context), 1500, 20, 400) * P / KT
    assert_agrees("PV/kT", estimate(volumes), 4, resolves=0.5)


@pytest.mark.extended
def test_the_piston_sees_thermal_momenta_at_a_long_step():
    """At omega dt = 1 the on-step kinetic energy of a tethered atom reads a quarter low."""
    system, tether = periodic_system([1] * 6, 2.4), openmm.CustomExternalForce("200*(x^2+y^2+z^2)")
    for atom in range(4):
        tether.addParticle(atom)
    system.addForce(tether)
    start = 0.1 * np.random.default_rng(1).random((6, 3))
    options = {"barostat_interval": 1, "coupling": "dof", "chain_length": 2}
    volumes = gas_volumes(system, start, 800, **options) * P / KT
    assert_agrees("PV/kT", estimate(volumes), 3, resolves=0.6)
