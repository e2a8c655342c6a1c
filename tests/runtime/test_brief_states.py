"""Our replica exchange keeps brief States between turns. Nothing that a script sees shows that."""

import random

import numpy as np
import openmm
import pytest
from openmm import app, unit
from support.contexts import find_platform, plain, snapshot
from support.schemes import TOY_POSITIONS, assert_same, toy

import openmm_geomint as g
from openmm_geomint.persistence import brief, states

if not hasattr(app, "ExpandedEnsembleSampler"):
    pytest.skip("needs OpenMM 8.6", allow_module_level=True)
from openmm_geomint.samplers import ReplicaExchangeSampler

BUILDERS = {
    "mtk": lambda s: g.MTKIntegrator(s, 250, 60, 0.004, barostat_interval=5),
    "per-dof baths": lambda s: g.NoseHooverChainIntegrator(s, 250, 0.004, coupling="dof"),
    "inner chains": lambda s: g.with_barostat(
        s, openmm.NoseHooverIntegrator(250, 10, 0.004), g.MTKBarostat(60, interval=5)
    ),
    "stock": lambda s: openmm.NoseHooverIntegrator(250, 10, 0.004),
}


def sampler_for(name):
    random.seed(1)
    system = toy()
    integrator = BUILDERS[name](system)
    simulation = app.Simulation(app.Topology(), system, integrator, find_platform("Reference"))
    simulation.context.setPositions(TOY_POSITIONS)
    simulation.context.setVelocitiesToTemperature(250, 1)
    ladder = [{"temperature": T * unit.kelvin} for T in (250, 280, 310)]
    return ReplicaExchangeSampler(ladder, simulation, 7)


def saved(sampler):
    return [openmm.XmlSerializer.serialize(state) for state in sampler.replicaConformation]


def positions_of(sampler):
    return [plain(state.getPositions(asNumpy=True)) for state in sampler.replicaConformation]


@pytest.mark.parametrize("name", BUILDERS)
def test_the_run_and_its_saved_states_are_those_of_whole_states(name, monkeypatch, backend):
    runs = []
    for _ in range(2):
        runs.append(sampler_for(name))
        runs[-1].simulate(4)
        monkeypatch.setattr(brief, "suffices_for", lambda runtime: False)
    found, expected = runs
    assert any(map(brief.is_brief, found._conformations)) == (name == "mtk")
    assert_same(positions_of(found), positions_of(expected))
    for ours, whole in zip(saved(found), saved(expected), strict=True):
        assert states.variables_in(ours) == pytest.approx(states.variables_in(whole))


def test_reading_the_states_changes_nothing_and_a_new_sampler_goes_on_from_them():
    first = sampler_for("mtk")
    first.simulate(2)
    before = snapshot(first.simulation.context)
    texts = saved(first)
    assert_same(snapshot(first.simulation.context), before, 0)

    second = sampler_for("mtk")
    for i, text in enumerate(texts):
        second.replicaConformation[i] = openmm.XmlSerializer.deserialize(text)
    second.replicaStateIndex = first.replicaStateIndex[:]
    second._previousReplicaStateIndex = first._previousReplicaStateIndex[:]
    for sampler in (first, second):
        random.seed(2)
        sampler.simulate(2)
    assert np.ptp(positions_of(first), axis=0).max() > 1e-4
    assert_same(positions_of(second), positions_of(first))


def test_each_turn_is_at_its_states_temperature_and_at_the_scripts_pressure(monkeypatch):
    sampler = sampler_for("mtk")
    integrator = sampler.simulation.integrator
    sampler.simulate(2)
    integrator.setPressure(70)
    found = []
    monkeypatch.setattr(
        integrator,
        "step",
        lambda _: found.append(
            (integrator.getTemperature()._value, integrator.getPressure()._value)
        ),
    )
    for replica in range(3):
        sampler.simulateReplica(replica)
    assert found == [(250 + 30 * state, 70) for state in sampler.replicaStateIndex]
