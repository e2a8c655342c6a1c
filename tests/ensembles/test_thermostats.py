"""What each thermostat samples: a fluid, the oscillator, a biased double well, a volume."""

import numpy as np
import openmm
import pytest
from support.contexts import BAR, K_B, context_for, positions, temperature, velocities, volume
from support.statistics import Estimate, assert_agrees, estimate, sample
from support.systems import periodic_system

import openmm_geomint as g

ON_THE_FLUID = {
    "poincare": (g.NosePoincareIntegrator, {}),
    "poincare-chain": (g.NosePoincareIntegrator, {"chain_length": 3}),
    "implicit": (g.ImplicitNoseHooverIntegrator, {}),
    "explicit": (g.ExplicitNoseHooverIntegrator, {}),
    "gaussian": (g.DensityDynamicsIntegrator, {}),
    "logistic": (g.DensityDynamicsIntegrator, {"density": "logistic"}),
    "quartic": (g.DensityDynamicsIntegrator, {"density": "quartic"}),
    "lopsided": (g.DensityDynamicsIntegrator, {"density": "exp(2*z - exp(z))"}),
    "logistic-dof": (g.DensityDynamicsIntegrator, {"density": "logistic", "coupling": "dof"}),
    "power": (g.NoseHooverPowerIntegrator, {}),
    "power-4": (g.NoseHooverPowerIntegrator, {"order": 4}),
    "biased": (g.BiasedNoseHooverIntegrator, {}),
    "andersen": (g.NoseAndersenIntegrator, {"pressure": 536}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_THE_FLUID)
def test_the_kinetic_energy_of_a_fluid_is_canonical(name):
    cls, options = ON_THE_FLUID[name]
    model = g.models.lennard_jones_fluid(64, cutoff=2, remove_momentum="coupling" not in options)
    if name == "biased":
        bias = openmm.CustomBondForce("10*r^2")
        bias.addBond(0, 1)
        bias.setForceGroup(31)
        model.system.addForce(bias)
    integrator = cls(model.system, 170, timestep=0.01, **options)
    context = model.create_context(integrator)
    half = integrator.degrees_of_freedom / 2
    ratios = sample(integrator, lambda: temperature(integrator) / 170, 6000, 11, 3000)
    assert context.getStepCount() == 69_000
    # Nose-Poincare leaves alone a gap of up to 0.1%. One degree of freedom is 0.5%.
    exact = Estimate(1, 2.5e-4 if cls is g.NosePoincareIntegrator else 0)
    assert_agrees("mean of K over n kT/2", estimate(ratios), exact, resolves=0.005)
    # At constant energy the variance would be 0.3 of this.
    assert_agrees("variance over n kT^2/2", estimate(ratios * half**0.5, np.var), 1, resolves=0.4)


def oscillator_moments(cls, options, timestep, duration):
    """q^2, p^2, q^4 and p^4, in units that make their canonical means 1, 1, 3 and 3."""
    kT, options = 2.5, dict(options)
    start = options.pop("start", (1, 0.5))
    model = g.models.harmonic_oscillator(temperature=kT)
    integrator = cls(model.system, model.temperature, timestep, dimensions=1, **options)
    context = context_for(model.system, integrator, [[start[0] * kT**0.5, 0, 0]])
    context.setVelocities([[start[1] * kT**0.5, 0, 0]])

    def observe():
        return positions(context)[0, 0], velocities(context)[0, 0]

    squares = sample(integrator, observe, duration // 2, round(2 / timestep), 0) ** 2 / kT
    names = ("q^2", "p^2", "q^4", "p^4")
    return dict(zip(names, map(estimate, [*squares.T, *squares.T**2]), strict=True))


ENDS = {"thermostat_position": "ends"}
ERGODIC = {
    "logistic": (
        g.DensityDynamicsIntegrator,
        {"density": "logistic", "thermostat_time": 0.17, **ENDS},
        0.01,
    ),
    "power": (g.NoseHooverPowerIntegrator, {"thermostat_mass": 0.25, "power_time": 1}, 0.01),
    "poincare-chain": (g.NosePoincareIntegrator, {"thermostat_masses": [2.5, 2.5]}, 0.005),
}
TRAPPED = {
    "one-link": (g.NoseHooverChainIntegrator, {"chain_length": 1, **ENDS}),
    "poincare": (g.NosePoincareIntegrator, {}),
    "implicit": (g.ImplicitNoseHooverIntegrator, {}),
    "explicit": (g.ExplicitNoseHooverIntegrator, {}),
    "gaussian": (g.DensityDynamicsIntegrator, ENDS),
    # This one's phase space is mixed, and the usual start is in the chaotic part.
    "quartic": (g.DensityDynamicsIntegrator, {"density": "quartic", "start": (0, 1.4), **ENDS}),
    "slow-logistic": (g.DensityDynamicsIntegrator, {"density": "logistic", **ENDS}),
    "weak-power": (g.NoseHooverPowerIntegrator, {"power_time": 0.3}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ERGODIC)
def test_these_make_the_oscillator_canonical(name):
    moments = oscillator_moments(*ERGODIC[name], duration=20_000)
    for moment, found in moments.items():
        exact, resolves = (1, 0.3) if "2" in moment else (3, 2)
        assert_agrees(moment, found, exact, resolves)


@pytest.mark.extended
@pytest.mark.parametrize("name", TRAPPED)
def test_plain_nose_hoover_and_its_like_do_not(name):
    cls, options = TRAPPED[name]
    moments = oscillator_moments(cls, options | {"thermostat_time": 1}, 0.05, duration=1000)
    print(*(f"{moment}: {found}" for moment, found in moments.items()), sep="\n")
    fourth = moments["q^4"]
    assert abs(fourth.value - 3) > max(1, 10 * fourth.error)


def double_well(x, y):
    return 2 * (x**2 - 1) ** 2 + 3 * (y - x**2 / 2) ** 2 + y**4 + 0.6 * x


@pytest.mark.extended
def test_reweighted_averages_agree_with_quadrature():
    kT, system = 1.3, periodic_system([2], 5)
    wells = openmm.CustomExternalForce("2*(x^2 - 1)^2 + 3*(y - x^2/2)^2 + y^4 + 0.6*x")
    bias = openmm.CustomExternalForce("-2*exp(-3*x^2) - x")
    bias.setForceGroup(5)
    for force in (wells, bias):
        force.addParticle(0)
        system.addForce(force)
    options = {"bias_group": 5, "thermostat_time": 0.3, "dimensions": 2}
    integrator = g.BiasedNoseHooverIntegrator(system, kT / K_B, 0.03, **options)
    context = context_for(system, integrator, [[1, 0.3, 0]], kT / K_B)
    rows = sample(
        integrator, lambda: (positions(context)[0, 0], integrator.log_weight()), 5000, 40, 0
    )
    x, y = np.meshgrid(*[np.linspace(-4, 4, 401)] * 2)
    unbiased = np.exp(-double_well(x, y) / kT)
    biased = unbiased * np.exp((2 * np.exp(-3 * x**2) + x) / kT)
    for power in (1, 2):

        def reweighted(rows, power=power):
            return np.average(rows[:, 0] ** power, weights=np.exp(rows[:, 1]))

        exact = [np.average(x**power, weights=weights) for weights in (biased, unbiased)]
        effect = abs(exact[0] - exact[1])
        assert_agrees(f"biased x^{power}", estimate(rows[:, 0] ** power), exact[0], effect / 2)
        assert_agrees(f"reweighted x^{power}", estimate(rows, reweighted), exact[1], effect / 2)


@pytest.mark.slow
@pytest.mark.parametrize("remove_momentum", [False, True])
def test_nose_andersen_has_the_weight_that_it_states(remove_momentum):
    """Z(V) is V^6 for two tethered atoms, and V^7 for a free pair, with or without its momentum."""
    kT, pressure = 2.5, 0.7
    system = periodic_system([1, 2], 2.8)
    system.addForce(openmm.CustomVolumeForce(f"-6*{kT}*log(v)"))
    chaotic = "3*(x^2 + y^2 + z^2) + 4*(x - y*z)^2 + y^4"
    if remove_momentum:
        force = openmm.CustomCompoundBondForce(
            2, f"{chaotic}; x = x2 - x1; y = y2 - y1; z = z2 - z1"
        )
        force.addBond([0, 1])
        system.addForce(openmm.CMMotionRemover())
    else:
        force = openmm.CustomExternalForce(chaotic)
        force.addParticle(0)
        force.addParticle(1)
    system.addForce(force)
    options = {"thermostat_time": 0.4, "barostat_time": 1, "barostat_interval": 2}
    integrator = g.NoseAndersenIntegrator(
        system, kT / K_B, pressure / BAR, 0.025, scaling="atoms", **options
    )
    context = context_for(system, integrator, [[0.1, 0.5, 0.2], [0.6, -0.3, 0.4]], kT / K_B)
    rng = np.random.default_rng(1)

    def observe():
        # One bath barely stirs this piston, so its momentum is redrawn, which keeps the ensemble.
        spread = np.sqrt(integrator.get_variable("volume_mass") * kT)
        integrator.set_variable("p_volume", rng.normal(0, spread))
        return volume(context)

    volumes = sample(integrator, observe, 600, 160, 400) * pressure / kT
    assert_agrees("PV/kT", estimate(volumes), 8 if remove_momentum else 7, resolves=0.8)
