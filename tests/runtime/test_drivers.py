"""Enhanced-sampling drivers give the right distribution, or the user is told."""

import copy
import io
import random

import numpy as np
import openmm
import pytest
from openmm import app, unit
from support.contexts import K_B, potential, volume
from support.schemes import TOY_POSITIONS, assert_same, default_schemes_that, toy, whole_state
from support.statistics import assert_agrees, estimate
from support.systems import periodic_system

from openmm_geomint import NoseHooverChainIntegrator, SimulationError, StochasticRescalingIntegrator

thermostats = default_schemes_that(lambda scheme: scheme.thermostatted)
needs_samplers = pytest.mark.skipif(
    not hasattr(app, "ReplicaExchangeSampler"), reason="needs OpenMM 8.6"
)
TEMPERATURES = [200, 320] * unit.kelvin


def quartic_wells():
    """U is homogeneous of degree 4, so its mean is kT/4 for each of 6 coordinates."""
    system = periodic_system([1, 2], 2)
    wells = openmm.CustomExternalForce("k*(x^4 + y^4 + z^4 + 9*(x*y)^2 + 9*(y*z)^2)")
    wells.addGlobalParameter("k", 10)
    wells.addParticle(0)
    wells.addParticle(1)
    system.addForce(wells)
    bond = openmm.CustomBondForce("5*r^4")
    bond.addBond(0, 1)
    system.addForce(bond)
    return system


def simulation_of(scheme, system, start, timestep=0.01):
    random.seed(1)
    np.random.seed(1)
    integrator = scheme.build(system, timestep, temperature=200, thermostat_time=0.2)
    platform = openmm.Platform.getPlatformByName("Reference")
    simulation = app.Simulation(app.Topology(), system, integrator, platform)
    simulation.context.setPositions(start)
    simulation.context.setVelocitiesToTemperature(200, 1)
    return simulation


def assert_canonical(energies):
    for series, temperature in zip(energies, TEMPERATURES._value, strict=True):
        assert_agrees(f"U/kT at {temperature} K", estimate(series / (K_B * temperature)), 1.5, 0.3)


@pytest.mark.extended
@needs_samplers
@thermostats
def test_replica_exchange_in_temperature(scheme):
    simulation = simulation_of(scheme, quartic_wells(), TOY_POSITIONS[1:3])
    sampler = app.ReplicaExchangeSampler([{"temperature": t} for t in TEMPERATURES], simulation, 40)
    if scheme.barostatted:
        with pytest.raises(SimulationError, match="PV term"):
            sampler.simulate(1)
        return
    rows, holders = [], set()

    def record(sampler):
        order = np.argsort(sampler.replicaStateIndex)
        holders.add(order[0])
        rows.append([sampler.replicaStateEnergy[i][0]._value for i in order])

    sampler.reporters.append(record)
    sampler.simulate(800)
    assert holders == {0, 1}
    assert_canonical(np.transpose(rows))


@needs_samplers
@thermostats
@pytest.mark.usefixtures("silenced")
def test_replica_exchange_in_a_parameter_needs_no_pv_term(scheme):
    """Between equal states, at a named temperature, each replica goes on as a plain run would."""
    system = toy()
    plain, driven = (simulation_of(scheme, system, TOY_POSITIONS, 0.004) for _ in range(2))
    states = [{"height": 30, "temperature": TEMPERATURES[1]}] * 2
    sampler = app.ReplicaExchangeSampler(states, driven, 17)
    plain.integrator.setTemperature(TEMPERATURES[1])
    sampler.simulate(3)
    plain.step(51)
    assert_same(*(whole_state(s.integrator, s.context) for s in (plain, driven)))


@pytest.mark.extended
@thermostats
def test_simulated_tempering(scheme):
    simulation = simulation_of(scheme, quartic_wells(), TOY_POSITIONS[1:3])
    options = {"tempChangeInterval": 20, "reportInterval": 10**6, "reportFile": io.StringIO()}
    weights = list(-1.5 * np.log(TEMPERATURES._value))
    if scheme.barostatted:
        with pytest.raises(SimulationError, match="PV term"):
            app.SimulatedTempering(simulation, TEMPERATURES, weights=weights, **options).step(400)
        return
    tempering = app.SimulatedTempering(simulation, TEMPERATURES, weights=weights, **options)
    energies = [[], []]
    for _ in range(1600):
        tempering.step(40)
        energies[tempering.currentTemperature].append(potential(simulation.context))
    assert_canonical(map(np.array, energies))


@thermostats
def test_metadynamics(scheme):
    """The bias changes as the run goes on, and the piston feels it."""
    system, distance = toy(), openmm.CustomBondForce("r")
    distance.addBond(0, 1)
    variable = app.BiasVariable(distance, 0.0, 0.6, 0.05)
    metadynamics = app.Metadynamics(system, [variable], 200, 5, 1.0, 25)
    simulation = simulation_of(scheme, system, TOY_POSITIONS, 0.001)
    metadynamics.step(simulation, 100)
    assert potential(simulation.context, {31}) > 1
    energy, before = simulation.integrator.conserved_energy()._value, volume(simulation.context)
    simulation.step(60)
    assert simulation.integrator.conserved_energy()._value == pytest.approx(energy, abs=0.01)
    assert (volume(simulation.context) != before) == scheme.barostatted


@thermostats
@pytest.mark.usefixtures("silenced")
def test_openmmtools_context_cache(scheme):
    from openmmtools import cache, states

    contexts = cache.ContextCache(openmm.Platform.getPlatformByName("Reference"))
    system = toy()
    for temperature in TEMPERATURES:
        state = states.ThermodynamicState(system, temperature)
        wanted = scheme.build(system)
        wanted.setTemperature(temperature)
        context, integrator = contexts.get_context(state, wanted)
        plain, plain_context = scheme.start(temperature=temperature)
        context.setState(plain_context.getState(positions=True, velocities=True))
        integrator.step(30)
        plain.step(30)
        assert_same(whole_state(integrator, context), whole_state(plain, plain_context))
    assert len(contexts) == 1


@pytest.mark.parametrize("use", ["short runs", "long runs", "the cached one", "no baths"])
def test_a_cache_that_stops_the_baths_before_each_short_run_is_refused(use):
    from openmmtools import cache, states

    contexts = cache.ContextCache(openmm.Platform.getPlatformByName("Reference"))
    system = toy()
    state = states.ThermodynamicState(system, TEMPERATURES[0])
    kind = StochasticRescalingIntegrator if use == "no baths" else NoseHooverChainIntegrator
    cached = None

    def run():
        passed = cached or kind(system, 200, 0.001)
        context, integrator = contexts.get_context(state, passed)
        context.setPositions(TOY_POSITIONS)
        integrator.step(5000 if use == "long runs" else 50)
        return integrator

    for _ in range(3):
        returned = run()
        if use == "the cached one":
            cached = returned
    if use == "short runs":
        with pytest.raises(SimulationError, match="GeometricMove"):
            run()
    else:
        run()


def test_a_copy_that_openmmtools_would_leave_at_one_temperature_is_refused():
    """Its samplers copy a move through XML, and then see no thermostat."""
    from openmmtools import cache, mcmc, states

    system = toy()
    move = copy.deepcopy(mcmc.IntegratorMove(NoseHooverChainIntegrator(system, 200, 0.004), 10))
    contexts = cache.ContextCache(openmm.Platform.getPlatformByName("Reference"))
    state = states.ThermodynamicState(system, TEMPERATURES[1])
    with pytest.raises(SimulationError, match="lost its Python class"):
        move.apply(state, states.SamplerState(TOY_POSITIONS * unit.nanometer), contexts)
