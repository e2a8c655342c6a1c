"""A Monte Carlo barostat of frequency 0 tells other tools the targets, and they may change them."""

import numpy as np
import openmm
import pytest
from openmm import MonteCarloAnisotropicBarostat as Anisotropic
from openmm import MonteCarloBarostat as Isotropic
from openmm import MonteCarloMembraneBarostat as Membrane
from openmm import unit
from support.contexts import conserved, context_for, snapshot
from support.guests import around
from support.schemes import TOY_POSITIONS, assert_same, toy

from openmm_geomint import MTKIntegrator, SimulationError

BUILDS = {"ours": lambda system: MTKIntegrator(system, 250, 60, 0.002), "around": around}
both = pytest.mark.parametrize("kind", BUILDS)


def start(force, build=BUILDS["ours"]):
    system = toy()
    if force:
        system.addForce(force)
    integrator = build(system)
    return integrator, context_for(system, integrator, TOY_POSITIONS, 400)


def test_a_driver_acts_as_our_setters_do(backend):
    (driven, context), (told, twin) = start(Isotropic(60, 250, 0)), start(None)
    for integrator in (driven, told):
        integrator.step(13)
    energy = conserved(driven)
    context.setParameter(Isotropic.Pressure(), 200)
    context.setParameter(Isotropic.Temperature(), 320)
    told.setPressure(200)
    told.setTemperature(320)
    assert conserved(driven) == pytest.approx(energy, abs=1e-9)
    for integrator in (driven, told):
        integrator.step(50)
    assert_same(snapshot(context), snapshot(twin))


@both
def test_the_targets_follow_and_the_setters_and_ramps_write_back(kind):
    integrator, context = start(Isotropic(60, 250, 0), BUILDS[kind])
    context.setParameter(Isotropic.Temperature(), 320)
    assert integrator.getTemperature() == 320 * unit.kelvin
    assert getattr(integrator, "inner", integrator).getTemperature()._value == pytest.approx(320)
    integrator.setPressure(90)
    assert context.getParameter(Isotropic.Pressure()) == pytest.approx(90)
    integrator.ramp(0.1, temperature=200, pressure=30)
    integrator.step(80)
    found = map(context.getParameter, (Isotropic.Temperature(), Isotropic.Pressure()))
    assert list(found) == pytest.approx([200, 30])


def test_a_surface_tension_and_three_pressures():
    membrane = Membrane(60, 15, 250, Membrane.XYIsotropic, Membrane.ZFree, 0)
    options = {"cell": "semi-isotropic", "surface_tension": 15}
    integrator, context = start(membrane, lambda s: MTKIntegrator(s, 250, 60, 0.002, **options))
    context.setParameter(Membrane.SurfaceTension(), 40)
    assert integrator.getSurfaceTension()._value == pytest.approx(40)
    integrator.setSurfaceTension(5)
    assert context.getParameter(Membrane.SurfaceTension()) == pytest.approx(5)

    axes = Anisotropic((10, 20, 30), 250, True, True, True, 0)
    integrator, context = start(
        axes, lambda s: MTKIntegrator(s, 250, (10, 20, 30), 0.002, cell="anisotropic")
    )
    context.setParameter(Anisotropic.PressureY(), 50)
    assert_same(np.array(integrator.getPressure()._value), [10, 50, 30])
    integrator.setPressure((1, 2, 3))
    assert context.getParameter(Anisotropic.PressureZ()) == pytest.approx(3)


def test_a_load_that_the_cell_cannot_have_is_refused():
    integrator, context = start(Membrane(60, 0, 250, Membrane.XYAnisotropic, Membrane.ZFree, 0))
    context.setParameter(Membrane.SurfaceTension(), 40)
    with pytest.raises(SimulationError, match="semi-isotropic"):
        integrator.step(1)


@both
def test_an_active_one_is_refused_at_the_start_and_later(kind):
    with pytest.raises(ValueError, match="frequency"):
        start(Isotropic(60, 250), BUILDS[kind])
    integrator, context = start(force := Isotropic(60, 250, 0), BUILDS[kind])
    integrator.step(5)
    force.setFrequency(25)
    with pytest.raises(SimulationError, match="two barostats"):
        integrator.step(5)
    assert context.getStepCount() == 5


@both
def test_a_checkpoint_brings_both_back(kind):
    integrator, context = start(Isotropic(60, 250, 0), BUILDS[kind])
    integrator.step(5)
    context.setParameter(Isotropic.Pressure(), 200)
    checkpoint = context.createCheckpoint()
    integrator, context = start(Isotropic(60, 250, 0), BUILDS[kind])
    context.loadCheckpoint(checkpoint)
    assert integrator.getPressure() == 200 * unit.bar
    assert context.getParameter(openmm.MonteCarloBarostat.Pressure()) == pytest.approx(200)
