"""Reversibility, order and Jacobian: right schemes pass, and each fault fails its own check."""

import re
from dataclasses import dataclass, replace

import numpy as np
import openmm
import pytest
from openmm import unit
from support.contexts import context_for
from support.faults import TEMPERATURE, berendsen, nose_hoover, seeded, soft_fluid, started
from support.schemes import default_schemes, every_scheme, toy
from support.systems import small_water

from openmm_geomint import (
    Drift,
    Flow,
    GeometricIntegrator,
    Kick,
    LangevinPiston,
    LeapfrogNoseHoover,
    MTKIntegrator,
    NoseHooverChain,
    NoseHooverChainIntegrator,
    SchemeIntegrator,
    Sequence,
    SuzukiYoshida,
    Trotter,
    Variable,
    VelocityVerletIntegrator,
    models,
)
from openmm_geomint.compiler.program import Traits
from openmm_geomint.verification import verify

GEOMETRY = ["reversibility", "order", "jacobian"]


def statuses(context, checks=GEOMETRY):
    print(verdict := verify(context, checks=checks))
    return " ".join(check.status for check in verdict.checks.values())


def due(scheme):
    """Noise is not reversible, and a shorter step draws other numbers: neither pass nor fail."""
    return " ".join(["not applicable" if scheme.stochastic else "pass"] * 3)


@default_schemes
def test_every_integrator_passes(scheme):
    _, context = scheme.start(barostat_interval=4)
    assert statuses(context) == due(scheme)


@pytest.mark.slow
@every_scheme
def test_every_variant_passes_on_its_system_and_on_the_stand_in(scheme):
    # In the six strides of a check, a quicker piston may squeeze this gas to twice its cutoff.
    slowly = {"barostat_time": 2}
    assert statuses(scheme.start(**slowly)[1]) == due(scheme)
    if not scheme.local_baths and scheme.options.get("scaling") != "atoms":
        _, context = scheme.start(system=toy(constrained=True, remove_momentum=True), **slowly)
        assert statuses(context) == due(scheme)


@pytest.mark.parametrize(
    ("thermostat", "expected"),
    [
        (nose_hoover(), "pass pass pass"),
        (nose_hoover(symmetric=False), "fail fail pass"),
        (nose_hoover(odd=False), "fail pass pass"),
        (nose_hoover(metric="dof + 1"), "pass pass fail"),
        (nose_hoover(metric="45"), "pass pass inconclusive"),
        (berendsen(), "fail pass fail"),
        (Flow({"v": "0.9*v + 0.1*gaussian"}), " ".join(["not applicable"] * 3)),
    ],
    ids=["right", "not symmetric", "not odd", "wrong metric", "literal", "Berendsen", "random"],
)
def test_a_thermostat_of_the_users(thermostat, expected):
    context = started(lambda system: GeometricIntegrator(system, 0.02, thermostat=thermostat))
    assert statuses(context) == expected


@pytest.mark.parametrize("interval", [3, 7])
def test_a_thermostats_stride_is_checked_whole_from_wherever_the_run_stands(interval):
    options = {"thermostat_interval": interval, "thermostat_time": 0.3}
    context = started(lambda s: NoseHooverChainIntegrator(s, TEMPERATURE, 0.005, **options))
    assert context.getStepCount() % interval
    assert statuses(context) == "pass pass pass"


def test_noise_in_the_barostat_alone_rules_out_the_geometry_but_not_the_drift():
    parts = {
        "thermostat": NoseHooverChain(TEMPERATURE),
        "barostat": LangevinPiston(200, interval=20),
    }
    context = started(lambda system: seeded(GeometricIntegrator(system, 0.002, **parts)))
    verdict = verify(context, steps=1000, checks=[*GEOMETRY, "drift"])
    assert [c.status for c in verdict.checks.values()] == ["not applicable"] * 3 + ["pass"]


def test_the_order_of_a_raw_scheme_is_measured():
    model, verlet = models.harmonic_oscillator(), Trotter(Kick(), Drift())
    schemes = {1: Sequence(Kick(), Drift()), 2: verlet, 4: SuzukiYoshida(verlet, 3)}
    for order, scheme in schemes.items():
        context = model.create_context(SchemeIntegrator(model.system, scheme, 0.1, dimensions=1))
        check = verify(context, checks="order").checks["order"]
        assert check.figures["order"] == pytest.approx(order, abs=0.05)
        assert check.status == ("fail" if order == 1 else "pass")


def test_a_false_claim_of_fourth_order_fails():
    class Boastful(VelocityVerletIntegrator):
        traits = Traits(
            order=4, momentum_reversible=True, measure_preserving=True, stochastic=False
        )

    assert statuses(started(lambda system: Boastful(system, 0.01)), ["order"]) == "fail"


def test_a_force_that_jumps_is_not_blamed_on_the_scheme():
    system, start = soft_fluid()
    system.getForce(0).setEnergyFunction("height*(1 - r/0.6)")
    context = context_for(system, VelocityVerletIntegrator(system, 0.02), start, TEMPERATURE)
    assert statuses(context, ["reversibility", "order"]) == "pass inconclusive"


def test_a_state_at_rest_proves_nothing():
    model = models.harmonic_oscillator()
    integrator = VelocityVerletIntegrator(model.system, 0.1, dimensions=1)
    context = context_for(model.system, integrator, np.zeros((1, 3)))
    verdict = verify(context, steps=1000, checks=["reversibility", "order", "drift"])
    assert {check.status for check in verdict.checks.values()} == {"inconclusive"}


@pytest.mark.slow
def test_rigid_water_on_the_cpu_with_a_piston_that_chooses_its_mass():
    """The piston's mass is set by the stiffness here, so it would follow a shorter step."""
    system, _, start = small_water()
    integrator = MTKIntegrator(system, 300, 1, 4 * unit.femtosecond, barostat_interval=10)
    context = context_for(system, integrator, start, 300, "CPU")
    integrator.step(300)
    assert statuses(context, ["reversibility", "order"]) == "pass pass"


def test_a_monte_carlo_barostat_is_left_out_and_the_verdict_says_so():
    system, start = soft_fluid()
    system.addForce(openmm.MonteCarloBarostat(200, TEMPERATURE, 5))
    integrator = NoseHooverChainIntegrator(system, TEMPERATURE, 0.005)
    verdict = verify(context_for(system, integrator, start, TEMPERATURE), checks=GEOMETRY)
    assert verdict
    assert "Monte Carlo barostat" in verdict.notes[0]
    assert "stand-in" in verdict.checks["jacobian"].summary


def test_a_fault_that_shows_in_only_some_states_does_not_pass():
    """The scaling is not reversible, but starts only after the first try."""
    clock = Variable("clock")
    late = Flow({"v": "v*(1 + t*step(clock - 3.3))", "clock": "clock + t"}, [clock])
    context = started(lambda system: GeometricIntegrator(system, 0.01, thermostat=late))
    check = verify(context, checks="reversibility").checks["reversibility"]
    assert check.status == "fail" and re.search(r"[1-4] of 5 tries missed", check.summary)


@dataclass
class Miscounted(LeapfrogNoseHoover):
    """It makes no claim to an exact Jacobian, and its metric has one degree of freedom too many."""

    def step(self, builder, t, levels):
        super().step(builder, t, levels)
        builder.variables["eta1"] = replace(builder.variables["eta1"], log_metric="(dof + 1)*eta1")


@pytest.mark.parametrize(("kind", "expected"), [(LeapfrogNoseHoover, "pass"), (Miscounted, "fail")])
def test_an_inexact_jacobian_must_still_converge(kind, expected):
    context = started(
        lambda system: GeometricIntegrator(system, 0.02, thermostat=kind(TEMPERATURE))
    )
    check = verify(context, checks=["jacobian"]).checks["jacobian"]
    assert (check.status, "not exact in this" in check.summary) == (expected, True)
