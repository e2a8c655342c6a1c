"""The schemes converge to the papers' differential equations, as SciPy solves them."""

import numpy as np
import openmm
import pytest
from scipy.integrate import solve_ivp
from support.contexts import BAR, K_B, box, conserved, context_for, positions, velocities, volume
from support.schemes import PAPER, RESPA, TOY_POSITIONS, assert_same, toy
from support.statistics import sample
from support.systems import periodic_system

from openmm_geomint import MTKIntegrator, NoseHooverChainIntegrator, VelocityVerletIntegrator

KT, P, TAU, TAU_B, MASSES = 2.3, 0.9, 0.4, 0.7, np.array([1.0, 3.0, 2.0])


def chain_rates(p, Q, excess):
    forces = np.concatenate([[excess], p[:-1] ** 2 / Q[:-1] - KT])
    return forces - p * np.append(p[1:] / Q[1:], 0)


@pytest.mark.parametrize("links", [1, 2, 3])
@pytest.mark.parametrize("options", [PAPER, {"barostat_interval": 2}], ids=["paper", "strided"])
def test_both_chains_follow_5_2_with_the_masses_of_7_1(options, links):
    system, dof = periodic_system(MASSES, 2), 9
    times = {"thermostat_time": TAU, "barostat_time": TAU_B, "chain_length": links}
    integrator = MTKIntegrator(system, KT / K_B, P / BAR, 5e-4, **times, **options)
    context = context_for(system, integrator, np.eye(3), 500)
    Q = KT * TAU**2 * np.array([dof, 1, 1][:links])
    Q_b, W, alpha = np.full(links, KT * TAU_B**2), 12 * KT * TAU_B**2, 1 + 1 / 3

    def rates(t, y):
        (twice_K, V, p_eps), p_eta, p_xi = y[:3], *np.split(y[3:], 2)
        return [
            -2 * twice_K * (alpha * p_eps / W + p_eta[0] / Q[0]),
            3 * V * p_eps / W,
            alpha * twice_K - 3 * P * V - p_eps * p_xi[0] / Q_b[0],
            *chain_rates(p_eta, Q, twice_K - dof * KT),
            *chain_rates(p_xi, Q_b, p_eps**2 / W - KT),
        ]

    def observe():
        names = ["p_eps", *(f"p_{c}{k + 1}" for c in ("eta", "xi") for k in range(links))]
        twice_K = np.sum(MASSES @ velocities(context) ** 2)
        return [twice_K, volume(context), *map(integrator.get_variable, names)]

    expected = solve_ivp(rates, (0, 0.6), observe(), rtol=1e-11, atol=1e-11).y[:, -1]
    integrator.step(1200)
    assert abs(expected).min() > 0.01
    assert observe() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("tau", [0.2, 0.4])
def test_the_baths_period_is_proportional_to_tau(tau):
    """For free particles near the target, K oscillates with the period 2 pi tau/sqrt(2)."""
    system = periodic_system(MASSES, 2)
    integrator = NoseHooverChainIntegrator(
        system, KT / K_B, 0.002, thermostat_time=tau, chain_length=1
    )
    context = context_for(system, integrator, np.eye(3))
    context.setVelocities(np.ones((3, 3)) * np.sqrt(1.01 * KT / MASSES[:, None]))
    p = sample(integrator, lambda: integrator.get_variable("p_eta1"), 600, 1, 0)
    assert 0.002 * np.argmax(p < 0) == pytest.approx(np.pi * tau / np.sqrt(2), abs=0.002)


@pytest.mark.parametrize("constrained", [False, True])
def test_respa_is_openmms_mts_integrator(constrained):
    system = toy(constrained)
    third = openmm.CustomExternalForce("30*x^2")
    third.addParticle(2)
    third.setForceGroup(5)
    system.addForce(third)
    levels = [(1, 6), (0, 1), (5, 2)]
    pair = VelocityVerletIntegrator(system, 0.01, respa=levels), openmm.MTSIntegrator(0.01, levels)
    ends = []
    for integrator in pair:
        integrator.setConstraintTolerance(1e-13)
        context = context_for(system, integrator, TOY_POSITIONS, 300)
        integrator.step(20)
        ends.append([positions(context), velocities(context)])
    assert_same(*ends, 1e-8)


@pytest.mark.parametrize("dimensions", [1, 2])
@pytest.mark.parametrize("options", [{}, PAPER, {**PAPER, "respa": RESPA}], ids=str)
def test_unused_axes_stay_bit_identical(options, dimensions):
    system = toy()
    integrator = MTKIntegrator(system, 250, 10, 0.004, dimensions=dimensions, **options)
    context = context_for(system, integrator, TOY_POSITIONS, 300)
    integrator.step(60)
    assert integrator.degrees_of_freedom == 4 * dimensions
    assert (box(context).diagonal() == 1.5).tolist() == [i >= dimensions for i in range(3)]
    assert (positions(context)[:, dimensions:] == TOY_POSITIONS[:, dimensions:]).all()


def test_momentum_removal_drains_no_energy_from_a_restrained_system():
    system = toy(remove_momentum=True)
    restraint = openmm.CustomExternalForce("500*(x - 0.5)^2")
    restraint.addParticle(0)
    system.addForce(restraint)
    integrator = VelocityVerletIntegrator(system, 0.002)
    context = context_for(system, integrator, TOY_POSITIONS)
    energies = sample(integrator, lambda: conserved(integrator), 200, 50, 0)
    # Removing the momentum after the kicks would lose F^2 dt^2/8M a step: 10 kJ/mol in all.
    assert np.ptp(energies) < 0.2
    assert context.getStepCount() == 10_000
