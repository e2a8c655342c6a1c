"""Our samplers on an ideal gas, whose mean volume is (N + 1) kT/P in every state."""

import io
import random

import numpy as np
import openmm
import pytest
from openmm import app, unit
from support.contexts import BAR, K_B, box, context_for, volume
from support.guests import around
from support.simulations import simulate
from support.statistics import assert_agrees, estimate
from support.systems import periodic_system

from openmm_geomint import (
    LangevinPiston,
    LangevinPistonIntegrator,
    MTKIntegrator,
    SimulationError,
    models,
)

samplers = pytest.importorskip("openmm_geomint.samplers", exc_type=ImportError)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PRESSURE, N = "MonteCarloPressure", 4
LADDERS = {
    "temperatures": [{"temperature": T * unit.kelvin} for T in (200, 340)],
    "pressures": [{PRESSURE: P * unit.bar} for P in (2, 3.5)],
}
BUILDS = {
    "mtk": lambda system: MTKIntegrator(
        system, 200, 2, 0.05, thermostat_time=0.5, barostat_time=0.5, barostat_interval=2
    ),
    "around": lambda system: around(
        system, "langevin", LangevinPiston(2, time=0.5, interval=2), 200, 0.05
    ),
}


def gas(build, barostat=None):
    random.seed(1)
    system = periodic_system(range(1, N + 1), 4)
    system.addForce(barostat or openmm.MonteCarloBarostat(2, 200, 0))
    return simulate(system, build(system), np.zeros((N, 3)), 200)


def assert_ideal(volumes, states):
    for series, state in zip(volumes, states, strict=True):
        T, P = state.get("temperature", 200 * unit.kelvin), state.get(PRESSURE, 2 * unit.bar)
        scale = K_B * T._value / (BAR * P._value)
        assert_agrees(f"PV/kT in {state}", estimate(np.divide(series, scale)), N + 1, resolves=0.6)


@pytest.mark.extended
@pytest.mark.parametrize("ladder", LADDERS)
@pytest.mark.parametrize("build", BUILDS)
def test_replica_exchange(build, ladder):
    sampler = samplers.ReplicaExchangeSampler(LADDERS[ladder], gas(BUILDS[build]), 6)
    sampler.exchangesPerIteration, volumes, holders = 1, [[], []], set()
    for _ in range(2500):
        sampler.simulate(1)
        holders.add(sampler.replicaStateIndex[0])
        for index, state in zip(
            sampler.replicaStateIndex, sampler.replicaConformation, strict=True
        ):
            volumes[index].append(state.getPeriodicBoxVolume()._value)
    assert holders == {0, 1}
    assert_ideal(volumes, LADDERS[ladder])


@pytest.mark.extended
@pytest.mark.parametrize(
    ("kind", "ladder", "build"),
    [
        ("tempering", "temperatures", "mtk"),
        ("expanded", "pressures", "mtk"),
        ("expanded", "temperatures", "around"),
    ],
)
def test_one_walker(kind, ladder, build):
    states, simulation, volumes = LADDERS[ladder], gas(BUILDS[build]), [[], []]
    weights = [0, (N + 1) * np.log(200 / 340 if ladder == "temperatures" else 3.5 / 2)]
    if kind == "tempering":
        options = {
            "tempChangeInterval": 6,
            "reportInterval": 6 * 10**6,
            "reportFile": io.StringIO(),
        }
        sampler = samplers.SimulatedTempering(
            simulation, [200, 340] * unit.kelvin, weights=weights, **options
        )
    else:
        sampler = samplers.ExpandedEnsembleSampler(states, simulation, 6, weights=weights)
    for _ in range(6000):
        sampler.step(6)
        index = sampler.currentTemperature if kind == "tempering" else sampler.currentStateIndex
        volumes[index].append(volume(simulation.context))
    assert len(volumes[0]) == pytest.approx(3000, rel=0.15), "these weights make the states equal"
    assert_ideal(volumes, states)


@pytest.mark.parametrize("ours", [True, False])
def test_the_energies_hold_pv_and_the_surface_term(ours):
    Membrane = openmm.MonteCarloMembraneBarostat
    barostat = Membrane(2, 0, 200, Membrane.XYIsotropic, Membrane.ZFree, 0 if ours else 5)
    langevin = openmm.LangevinMiddleIntegrator(200, 1, 0.01)
    simulation = gas(
        lambda s: LangevinPistonIntegrator(s, 200, 2, 0.01) if ours else langevin, barostat
    )
    states = [
        {
            Membrane.Pressure(): P * unit.atmosphere,
            Membrane.SurfaceTension(): g * unit.bar * unit.nanometer,
        }
        for P, g in ((2, 0), (3, 1.5))
    ]
    sampler = samplers.ExpandedEnsembleSampler(states, simulation, 100)
    simulation.step(99)
    a, b, c = box(simulation.context).diagonal()
    expected = [BAR * a * b * (1.01325 * P * c - g) / (K_B * 200) for P, g in ((2, 0), (3, 1.5))]
    assert sampler.attemptStateChange(
        simulation.context.getState(velocities=True)
    ) == pytest.approx(expected)


def test_unequal_pressures_are_refused_at_once():
    barostat = openmm.MonteCarloAnisotropicBarostat((2, 2, 3), 200, True, True, True, 0)
    with pytest.raises(ValueError, match="no enthalpy"):
        samplers.ReplicaExchangeSampler(LADDERS["temperatures"], gas(BUILDS["mtk"], barostat), 6)


def liquid(pressure):
    model = models.lennard_jones_fluid(108, density=0.85, cutoff=2.2)
    integrator = MTKIntegrator(model.system, 90, pressure, 0.004)
    return simulate(model.system, integrator, model.positions, 90, "CPU")


TEMPERATURES = [{"temperature": T * unit.kelvin} for T in (90, 100)]
STOCK = {
    "replicas": lambda run: app.ReplicaExchangeSampler(TEMPERATURES, run, 50).simulate(1),
    "expanded": lambda run: app.ExpandedEnsembleSampler(TEMPERATURES, run, 50).step(100),
}


@pytest.mark.parametrize("kind", STOCK)
def test_openmms_own_samplers_run_at_one_bar_and_are_refused_where_the_term_matters(kind):
    STOCK[kind](liquid(1))
    with pytest.raises(SimulationError, match=r"PV term.*openmm_geomint\.samplers"):
        STOCK[kind](simulation := liquid(1000))
    assert simulation.currentStep <= 50


def test_a_script_may_try_out_targets_and_follow_a_dropped_sampler_with_ours():
    simulation = liquid(1000)
    app.ReplicaExchangeSampler(TEMPERATURES, simulation, 50)
    for temperature in (90, 120, 100):
        simulation.step(30)
        simulation.integrator.setTemperature(80)
        simulation.integrator.setTemperature(temperature)
    samplers.ReplicaExchangeSampler(TEMPERATURES, simulation, 50).simulate(2)
    assert simulation.currentStep == 190


def test_the_first_state_has_its_surface_tension():
    Membrane = openmm.MonteCarloMembraneBarostat
    barostat = Membrane(2, 0, 200, Membrane.XYIsotropic, Membrane.ZFree, 0)
    simulation = gas(lambda system: MTKIntegrator(system, 200, 2, 0.01), barostat)
    states = [{Membrane.SurfaceTension(): x * unit.bar * unit.nanometer} for x in (1.5, 2)]
    samplers.ExpandedEnsembleSampler(states, simulation, 50).step(1)
    assert simulation.integrator.getSurfaceTension()._value == pytest.approx(1.5)


def test_after_a_sampler_a_state_of_with_barostat_still_loads_into_the_bare_integrator():
    simulation = gas(lambda system: around(system, "nose-hoover", 2, 200))
    samplers.ReplicaExchangeSampler(LADDERS["temperatures"], simulation, 10).simulate(1)
    bare = openmm.NoseHooverIntegrator(200, 5, 0.004)
    context = context_for(simulation.system, bare, np.zeros((N, 3)))
    context.setState(simulation.context.getState(positions=True, integratorParameters=True))
    bare.setTemperature(simulation.integrator.getTemperature())
    assert bare.computeHeatBathEnergy() == simulation.integrator.computeHeatBathEnergy()
