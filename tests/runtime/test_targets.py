"""Changing the temperature, the pressure and the step in mid-run."""

import numpy as np
import pytest
from openmm import unit
from support.contexts import conserved, plain
from support.schemes import (
    assert_same,
    default_schemes,
    main_schemes,
    main_schemes_that,
    whole_state,
)

pytestmark = pytest.mark.usefixtures("silenced")

baths = main_schemes_that(lambda scheme: scheme.thermostatted or scheme.barostatted)


def new_targets(scheme):
    targets = {"temperature": 410} if scheme.thermostatted else {}
    return targets | ({"pressure": 90} if scheme.barostatted else {})


def set_targets(integrator, targets):
    for name, value in targets.items():
        getattr(integrator, f"set{name.title()}")(value)


def get_targets(integrator, names):
    return {name: getattr(integrator, f"get{name.title()}")()._value for name in names}


@default_schemes
def test_accessors_exist_only_where_they_apply(scheme):
    integrator, _ = scheme.start()
    for name in ("getTemperature", "setTemperature"):
        assert hasattr(integrator, name) == scheme.thermostatted
    for name in ("getPressure", "setPressure"):
        assert hasattr(integrator, name) == scheme.barostatted
    if scheme.thermostatted:
        assert integrator.getTemperature() == 250 * unit.kelvin
    if scheme.barostatted:
        integrator.setPressure(1 * unit.atmosphere)
        assert integrator.getPressure() == 1.01325 * unit.bar


@baths
def test_set_targets_act_as_if_they_had_been_given_at_construction(scheme):
    targets, options = new_targets(scheme), {"barostat_time": 0.8}
    changed, changed_context = scheme.start(0.002, **options)
    set_targets(changed, targets)
    changed.setStepSize(4 * unit.femtosecond)
    built, built_context = scheme.start(0.004, **targets, **options)
    changed.step(45)
    built.step(45)
    assert_same(whole_state(changed, changed_context), whole_state(built, built_context))


@baths
def test_the_conserved_energy_stays_level_through_jumps_and_ramps(scheme):
    # A flexible cell has six pistons to add to the error of the step.
    steps = 800 if scheme.cell == "flexible" else 200
    integrator, _ = scheme.start(0.1 / steps, barostat_interval=20)
    targets = new_targets(scheme)
    old = get_targets(integrator, targets)
    integrator.step(steps)
    energy = conserved(integrator)
    set_targets(integrator, targets)
    assert conserved(integrator) == pytest.approx(energy, abs=1e-10)
    integrator.ramp(0.1, **old)
    integrator.step(steps)
    # The changes put in some kJ/mol.
    assert conserved(integrator) == pytest.approx(energy, abs=2e-3)


@baths
def test_a_ramp_is_linear_ends_exactly_and_survives_a_restart(scheme):
    integrator, context = scheme.start()
    targets = new_targets(scheme)
    old = get_targets(integrator, targets)
    integrator.ramp(400 * unit.femtosecond, **targets)
    integrator.step(30)
    for name, value in get_targets(integrator, targets).items():
        assert value == pytest.approx(old[name] + 0.3 * (targets[name] - old[name]))
    integrator.step(3)
    restarted, restarted_context = scheme.start()
    restarted_context.loadCheckpoint(context.createCheckpoint())
    integrator.step(80)
    for _ in range(80):
        restarted.step(1)
    assert get_targets(integrator, targets) == targets
    assert_same(whole_state(restarted, restarted_context), whole_state(integrator, context))


@baths
def test_setting_a_target_ends_its_ramp(scheme):
    integrator, _ = scheme.start()
    targets = new_targets(scheme)
    old = get_targets(integrator, targets)
    integrator.ramp(0.4, **targets)
    integrator.step(15)
    set_targets(integrator, old)
    integrator.step(30)
    assert get_targets(integrator, targets) == old


@main_schemes
def test_a_new_step_size_takes_effect_in_mid_stride(scheme):
    integrator, context = scheme.start(0.001)
    energy = conserved(integrator)
    integrator.step(13)
    integrator.setStepSize(0.0005)
    integrator.step(54)
    assert plain(context.getTime()) == pytest.approx(0.04)
    assert np.isclose(conserved(integrator), energy, rtol=0, atol=2e-3)
