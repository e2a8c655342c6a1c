"""Drift and the ensemble: real faults are rejected, right schemes accepted, weak runs neither."""

import numpy as np
import openmm
import pytest
from scipy.stats import binom
from support.contexts import K_B, context_for, masses, velocities
from support.faults import TEMPERATURE, berendsen, nose_hoover, seeded, soft_fluid, started
from support.processes import assert_standard_normal, autoregressive, ringing

from openmm_geomint import (
    Flow,
    GeometricIntegrator,
    LangevinPistonIntegrator,
    MTKIntegrator,
    NoseHooverChainIntegrator,
    StochasticRescalingIntegrator,
    Variable,
    VelocityVerletIntegrator,
    models,
)
from openmm_geomint.observables.observer import Observer
from openmm_geomint.verification import ensembles, verify
from openmm_geomint.verification.copies import copy_run
from openmm_geomint.verification.ensembles import check_two_states
from openmm_geomint.verification.sampling import sample

STEP = 0.02
CHAIN = {"thermostat_time": 0.3, "chain_stages": 1, "chain_length": 2}


def own(thermostat):
    return started(lambda system: seeded(GeometricIntegrator(system, STEP, thermostat=thermostat)))


def one_check(context, name, steps, **options):
    print(verdict := verify(context, steps=steps, checks=[name], **options))
    return verdict.checks[name]


@pytest.mark.extended
def test_a_right_thermostat_of_the_users_is_accepted():
    print(verdict := verify(own(nose_hoover()), steps=16_000, checks=["drift", "kinetic"]))
    assert verdict


def test_berendsens_fluctuations_are_rejected():
    check = one_check(own(berendsen()), "kinetic", 3000)
    assert check.status == "fail"
    assert check.figures["width"] < 0.6
    assert check.figures["mean"] == pytest.approx(1, abs=0.02)


def test_a_thermostat_that_counts_three_degrees_of_freedom_too_many_is_rejected():
    check = one_check(own(nose_hoover(count="dof + 3", energy="dof + 3")), "kinetic", 6000)
    assert check.status == "fail"
    assert abs(check.figures["mean"] - 48 / 45) < 4 * check.figures["mean error"]


def without_momentum(build):
    system, start = soft_fluid(remove_momentum=False)
    context = context_for(system, build(system), start, TEMPERATURE)
    v = velocities(context)
    context.setVelocities(v - np.average(v, axis=0, weights=masses(system)))
    return context


@pytest.mark.extended
def test_a_momentum_that_stays_zero_is_found_though_the_integrator_counts_it():
    context = without_momentum(lambda _: openmm.NoseHooverIntegrator(TEMPERATURE, 3, STEP))
    check = one_check(context, "kinetic", 20_000)
    assert (check.status, check.figures["degrees of freedom"]) == ("fail", 45)
    assert abs(check.figures["mean"] - 48 / 45) < 4 * check.figures["mean error"]
    assert "CMMotionRemover" in check.summary


def test_a_run_that_our_integrator_refuses_fails_with_the_cure():
    context = without_momentum(lambda s: GeometricIntegrator(s, STEP, thermostat=nose_hoover()))
    check = one_check(context, "kinetic", 6000)
    assert check.status == "fail"
    assert "CMMotionRemover" in check.summary


@pytest.mark.slow
def test_plain_nose_hoover_on_an_oscillator_is_not_ergodic():
    model = models.harmonic_oscillator()
    options = {"thermostat_time": 1, "chain_length": 1, "chain_stages": 1, "dimensions": 1}
    integrator = NoseHooverChainIntegrator(model.system, model.temperature, 0.1, **options)
    assert one_check(model.create_context(integrator), "kinetic", 30_000).status == "fail"


def test_the_drift_sees_a_wrong_share_of_the_energy_and_a_step_that_is_too_long():
    assert one_check(own(nose_hoover(energy="0")), "drift", 1000).status == "fail"
    hasty = started(lambda system: VelocityVerletIntegrator(system, 0.13))
    check = one_check(hasty, "drift", 4000)
    assert check.status == "fail"
    assert check.figures["drift"] > 1e-6
    assert one_check(hasty, "drift", 1000, max_drift=1).status == "pass"


def test_noise_of_the_users_is_not_blamed_for_heat_that_it_does_not_book_but_for_its_size():
    too_loud = Flow({"v": f"0.9*v + sqrt(1.2*0.19*{K_B * TEMPERATURE}/m)*gaussian"})
    options = {"steps": 6000, "checks": ["drift", "kinetic"], "temperature": TEMPERATURE}
    drift, kinetic = verify(own(too_loud), **options).checks.values()
    assert (drift.status, kinetic.status) == ("not applicable", "fail")
    assert abs(kinetic.figures["mean"] - 1.2) < 4 * kinetic.figures["mean error"]


def test_a_short_run_of_a_right_scheme_is_inconclusive_and_asks_for_more():
    context = started(lambda system: MTKIntegrator(system, TEMPERATURE, 200, 0.01, **CHAIN))
    print(verdict := verify(context, steps=1000, checks=["kinetic", "temperatures", "pressures"]))
    assert not verdict
    for check in verdict.checks.values():
        assert check.status == "inconclusive"
        assert "steps" in check.summary


def test_the_noise_that_openmms_langevin_leaves_in_the_centre_of_mass_is_not_counted():
    context = started(lambda _: openmm.LangevinMiddleIntegrator(TEMPERATURE, 100, STEP))
    found = sample(Observer(context), 1000, print)["Temperature (K)"][-1]
    m, v = masses(context.getSystem()), velocities(context)
    inner = v - np.average(v, axis=0, weights=m)
    assert found == pytest.approx(np.sum(m @ inner**2) / (45 * K_B), rel=1e-9)
    assert found != pytest.approx(np.sum(m @ v**2) / (45 * K_B), rel=1e-9)


def npt_monte_carlo(barostat_temperature=TEMPERATURE, pressure=200, height=20, step=0.04):
    def build(system):
        system.getForce(0).setGlobalParameterDefaultValue(0, height)
        barostat = openmm.MonteCarloBarostat(pressure, barostat_temperature, 2)
        barostat.setRandomNumberSeed(1)
        system.addForce(barostat)
        integrator = openmm.LangevinMiddleIntegrator(TEMPERATURE, 3, step)
        integrator.setRandomNumberSeed(1)
        return integrator

    return started(build)


@pytest.mark.slow
def test_a_barostat_whose_fluctuations_are_too_small_is_rejected_at_the_advised_length():
    context = npt_monte_carlo(TEMPERATURE / 4)
    short = one_check(context, "pressures", 5000)
    assert short.status == "inconclusive"
    advised = int(short.summary.rpartition("=")[2].rstrip("."))
    assert one_check(context, "pressures", advised).status == "fail"


def test_a_box_that_gets_too_small_at_the_second_pressure_is_not_the_users_fault(monkeypatch):
    monkeypatch.setattr(ensembles, "SEPARATION", 1000)
    check = one_check(npt_monte_carlo(), "pressures", 1000)
    assert check.status == "inconclusive"
    assert "cutoff" in check.summary and "bar, not at your own state" in check.summary


@pytest.mark.slow
def test_openmms_langevin_and_monte_carlo_pass():
    # Softer spheres would let a trial move take the box below twice the cutoff.
    context = npt_monte_carlo(pressure=400, height=150, step=0.02)
    print(verdict := verify(context, steps=60_000))
    assert [c.status for c in verdict.checks.values()] == ["not applicable"] * 4 + ["pass"] * 4


@pytest.mark.slow
@pytest.mark.parametrize("ensemble", ["NVT", "NPT"])
def test_right_schemes_pass_everything(ensemble, tmp_path):
    def build(system):
        if ensemble == "NVT":
            return NoseHooverChainIntegrator(system, TEMPERATURE, STEP, **CHAIN)
        return MTKIntegrator(system, TEMPERATURE, 200, STEP, barostat_interval=5, **CHAIN)

    print(verdict := verify(started(build), steps=40_000))
    verdict.plot(tmp_path / "verdict.png")
    assert verdict
    skipped = [name for name, check in verdict.checks.items() if check.status == "not applicable"]
    assert skipped == ["pressures"] * (ensemble == "NVT")


def langevin_piston(system):
    options = {"friction": 5, "barostat_interval": 5}
    return seeded(LangevinPistonIntegrator(system, TEMPERATURE, 200, STEP, **options))


def rescaling(system):
    options = {"compressibility": 3e-3, "barostat_interval": 5}
    return seeded(StochasticRescalingIntegrator(system, TEMPERATURE, 0.01, 200, **options))


@pytest.mark.slow
@pytest.mark.parametrize(("build", "steps"), [(langevin_piston, 40_000), (rescaling, 200_000)])
def test_stochastic_schemes_pass_all_that_applies(build, steps):
    print(verdict := verify(started(build), steps=steps))
    assert [c.status for c in verdict.checks.values()] == ["not applicable"] * 3 + ["pass"] * 5


@pytest.mark.parametrize("build", [langevin_piston, rescaling])
def test_a_stochastic_schemes_second_run_has_other_noise(build):
    context, ends = started(build), []
    for reseed in (False, False, True):
        run = copy_run(context, reseed=reseed)
        run.integrator.step(10)
        ends.append(velocities(run.context)[0, 0])
    assert ends[0] == ends[1] != ends[2]


def test_the_run_at_the_second_state_has_random_numbers_of_its_own():
    context, ends = npt_monte_carlo(), []
    for reseed in (False, False, True):
        run = copy_run(context, reseed=reseed)
        run.integrator.step(1)
        seed = run.context.getSystem().getForces()[-1].getRandomNumberSeed()
        ends.append((velocities(run.context)[0, 0], seed))
    assert ends[0] == ends[1]
    assert np.not_equal(ends[0], ends[2]).all()


def two_states(noise, width=1.0):
    """Gaussian energies with a variance of 1 kT^2, whose true mean moves with the temperature."""
    first, second = width * noise
    return check_two_states(first - 700, second - 698.5, 1.5, "Two states", "U", 1000)


@pytest.mark.parametrize("memory", [0, pytest.param(0.8, marks=pytest.mark.slow)])
def test_the_error_of_the_slope_covers_the_truth(memory):
    size = 150 if memory == 0 else 1000
    noise = autoregressive(memory, (size, 80, 2)).transpose(1, 2, 0)
    checks = [two_states(pair) for pair in noise]
    assert "fail" not in {check.status for check in checks}
    scores = [(c.figures["slope"] - 1) / c.figures["slope error"] for c in checks]
    assert_standard_normal(scores)


@pytest.mark.slow
def test_a_fault_as_large_as_the_stated_one_passes_once_in_forty_times():
    noise = ringing(0.8, 0.7, (1500, 400)).T.reshape(200, 2, -1)
    found = [two_states(pair, width=1.25**-0.5).status for pair in noise]
    print(f"{found.count('pass')} of 200 pass")
    assert found.count("pass") <= binom(200, 0.025).isf(0.001)


def test_two_states_pass_only_with_the_true_width():
    noise = ringing(0.8, 0.7, (1500, 2)).T
    assert [two_states(noise, width).status for width in (1, 0.7, 0.2)] == ["pass", "fail", "fail"]
    assert "looks wrong" in two_states(noise[:, :60], 0.55).summary


def test_a_thermostat_without_a_target_takes_one_from_the_caller():
    rescale = {"K2": "sum(m*v*v)", "v": f"v*sqrt(dof*{K_B * TEMPERATURE}/K2)"}
    context = own(Flow(rescale, [Variable("K2")]))
    verdict = verify(context, checks=["kinetic", "temperatures"])
    assert verdict.status == "inconclusive"
    assert "pass temperature=" in verdict.checks["kinetic"].summary
    assert one_check(context, "kinetic", 2000, temperature=TEMPERATURE).status == "fail"
