"""Holding and releasing the box, and States that pass between NVT and NPT."""

import numpy as np
import openmm
import pytest
from support.contexts import box, conserved, context_for, snapshot
from support.guests import around
from support.marks import needs_python_force
from support.schemes import (
    TOY_POSITIONS,
    assert_same,
    default_schemes_that,
    main_schemes_that,
    toy,
)
from support.simulations import toy_simulation

from openmm_geomint import (
    LangevinPistonIntegrator,
    MTKIntegrator,
    NoseHooverChainIntegrator,
    StochasticRescalingIntegrator,
)

barostats = main_schemes_that(
    lambda s: s.barostatted and s.cls.__name__ != "GeometricIntegrator" and not s.local_baths
)


@barostats
def test_the_box_is_held_exactly_at_any_phase_and_the_energy_stays_level(scheme, backend):
    if backend == "device" and scheme.cell != "isotropic":
        pytest.skip("Reference cannot run the device's move in this cell")
    integrator, context = scheme.start(0.0005)
    integrator.step(40)
    level, moved = conserved(integrator), 0
    for held, free in ((23, 1), (1, 9), (7, 12), (20, 21)):
        before, energy = box(context), conserved(integrator)
        integrator.barostat_active = False
        assert conserved(integrator) == pytest.approx(energy, abs=1e-9)
        integrator.step(held)
        assert not integrator.barostat_active
        assert np.array_equal(box(context), before)
        integrator.barostat_active = True
        integrator.step(free)
        moved += abs(box(context) - before).max()
    assert moved > 1e-5
    # The kinetic energy is about 20.
    assert conserved(integrator) == pytest.approx(level, abs=0.02)


def test_a_held_box_gives_the_run_of_the_thermostat_alone(backend):
    runs = []
    for build in (MTKIntegrator, NoseHooverChainIntegrator):
        system, pressure = toy(constrained=True), [60] * (build is MTKIntegrator)
        integrator = build(system, 250, *pressure, 0.004, thermostat_interval=5)
        integrator.setConstraintTolerance(1e-12)
        if pressure:
            integrator.barostat_active = False
        context = context_for(system, integrator, TOY_POSITIONS, 400)
        integrator.step(67)
        runs.append(snapshot(context))
    assert_same(*runs)


@needs_python_force
@pytest.mark.parametrize("ours", [True, False])
def test_a_held_box_costs_no_evaluation(ours, backend):
    system, calls = toy(), []
    count = openmm.PythonForce(lambda state: (calls.append(1) or 0.0, np.zeros((4, 3))))
    system.addForce(count)
    integrator = MTKIntegrator(system, 250, 60, 0.004) if ours else around(system)
    _context = context_for(system, integrator, TOY_POSITIONS, 400)
    integrator.step(13)
    integrator.barostat_active = False
    integrator.step(1)
    calls.clear()
    for _ in range(10):
        integrator.step(10)
    assert len(calls) == 100


@pytest.mark.parametrize("build", [lambda s: MTKIntegrator(s, 250, 60, 0.004), around])
def test_a_checkpoint_saves_the_switch(build, tmp_path):
    first, second = toy_simulation(build), toy_simulation(build)
    for active in (False, True):
        first.integrator.barostat_active = active
        first.step(13)
        first.saveCheckpoint(str(tmp_path / "saved"))
        second.loadCheckpoint(str(tmp_path / "saved"))
        assert second.integrator.barostat_active is active


@default_schemes_that(lambda scheme: not scheme.barostatted)
def test_without_a_barostat_there_is_no_switch(scheme):
    integrator = scheme.build(toy())
    assert not hasattr(integrator, "barostat_active")
    with pytest.raises(AttributeError, match="no barostat"):
        integrator.barostat_active = True


def test_the_switch_takes_only_a_truth_value():
    with pytest.raises(TypeError, match="True or False"):
        MTKIntegrator(toy(), 250, 60, 0.004).barostat_active = "no"


STAGES = {
    "chain": (
        lambda s: NoseHooverChainIntegrator(s, 250, 0.001),
        lambda s: MTKIntegrator(s, 250, 60, 0.001),
    ),
    "langevin": (
        lambda s: LangevinPistonIntegrator(s, 250, None, 0.001),
        lambda s: LangevinPistonIntegrator(s, 250, 60, 0.001),
    ),
    "rescaling": (
        lambda s: StochasticRescalingIntegrator(s, 250, 0.001),
        lambda s: StochasticRescalingIntegrator(s, 250, 0.001, 60),
    ),
    "mixed": (
        lambda s: StochasticRescalingIntegrator(s, 250, 0.001),
        lambda s: MTKIntegrator(s, 250, 60, 0.001),
    ),
}


@pytest.mark.parametrize("family", STAGES)
def test_a_state_passes_from_nvt_to_npt_and_back(family, tmp_path):
    nvt, npt = STAGES[family]
    path, earlier = str(tmp_path / "state.xml"), toy_simulation(nvt)
    earlier.step(33)
    for build in (npt, nvt):
        earlier.saveState(path)
        later = toy_simulation(build)
        later.loadState(path)
        assert_same(snapshot(later.context), snapshot(earlier.context), 1e-12)
        level = conserved(later.integrator)
        later.step(47)
        assert np.array_equal(box(later.context), box(earlier.context)) == (build is nvt)
        assert conserved(later.integrator) == pytest.approx(level, abs=0.05)
        earlier = later
