"""GeometricMove in openmmtools' own samplers."""

import contextlib
import copy
import re
import weakref

import numpy as np
import openmm
import pytest
from openmm import unit
from support.contexts import BAR, K_B, find_platform, plain
from support.guests import around, start
from support.schemes import TOY_POSITIONS, assert_same, default_schemes_that, toy
from support.statistics import Estimate, assert_agrees, estimate

from openmm_geomint import LangevinPiston, MTKIntegrator, NoseHooverChainIntegrator, with_barostat

pytest.importorskip("openmmtools")
from openmmtools import alchemy, cache, integrators, mcmc, multistate, states

from openmm_geomint import SchemeIntegrator
from openmm_geomint.integrators import trials
from openmm_geomint.mcmc import GeometricMove
from openmm_geomint.mcmc.baths import draw_baths
from openmm_geomint.runtime.view import View

EDGE = 4.0
TARGETS = [(200, 0.2), (260, 0.2), (260, 0.3)]
PATTERNS = {
    "mtk": lambda system: MTKIntegrator(
        system, 1, 1, 0.05, thermostat_time=0.5, barostat_time=0.5, barostat_interval=2
    ),
    "around": lambda system: around(
        system, "nose-hoover", LangevinPiston(1, time=0.5, interval=2), timestep=0.05
    ),
}


def contexts_on(platform="Reference"):
    return cache.ContextCache(find_platform(platform), capacity=None, time_to_live=None)


def gas(count=4):
    system, pairs = openmm.System(), openmm.NonbondedForce()
    system.setDefaultPeriodicBoxVectors(*np.eye(3) * EDGE)
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(0.1)
    for mass in range(1, count + 1):
        system.addParticle(mass)
        pairs.addParticle(0, 0.1, 0)
    system.addForce(pairs)
    return system


def at(system, temperature, pressure=None):
    bars = None if pressure is None else pressure * unit.bar
    return states.ThermodynamicState(system, temperature * unit.kelvin, bars)


def sample_of(system, positions):
    box = system.getDefaultPeriodicBoxVectors()
    return states.SamplerState(positions * unit.nanometer, box_vectors=box)


def exchange(move, thermodynamic, start, path, iterations, platform="Reference"):
    np.random.seed(1)
    # Its mixing of all replicas has a generator that cannot be seeded from here.
    options = {"online_analysis_interval": None, "replica_mixing_scheme": "swap-neighbors"}
    sampler = multistate.ReplicaExchangeSampler(
        mcmc_moves=move, number_of_iterations=iterations, **options
    )
    reporter = multistate.MultiStateReporter(str(path), checkpoint_interval=10)
    sampler.create(thermodynamic, start, reporter)
    return placed(sampler, platform)


def placed(sampler, platform="Reference"):
    sampler.energy_context_cache = contexts_on(platform)
    sampler.sampler_context_cache = contexts_on(platform)
    return sampler


def by_state(sampler, observe, iterations):
    rows, holders = [], set()
    for _ in range(iterations):
        sampler.run(1)
        order = np.argsort(sampler._replica_thermodynamic_states)
        rows.append([observe(sampler._sampler_states[i]) for i in order])
        holders.add(order[0])
    assert len(holders) == sampler.n_replicas
    return np.array(rows)


@pytest.mark.extended
@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_sampler_resumes_from_its_storage(pattern, tmp_path):
    system, path = gas(), tmp_path / "run.nc"
    move = GeometricMove(PATTERNS[pattern](system), n_steps=4)
    thermodynamic = [at(system, T, P / BAR) for T, P in TARGETS[1:]]
    sampler = exchange(move, thermodynamic, sample_of(system, np.eye(4, 3)), path, 20)
    sampler.run(10)
    volumes = [float(plain(sample.volume)) for sample in sampler.sampler_states]
    del sampler
    sampler = placed(multistate.ReplicaExchangeSampler.from_storage(str(path)))
    assert sampler.mcmc_moves[0].__getstate__() == move.__getstate__()
    assert [plain(s.volume) for s in sampler.sampler_states] == pytest.approx(volumes, rel=1e-6)
    sampler.run(1)
    assert plain(sampler.sampler_states[0].volume) != pytest.approx(volumes[0], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("pattern", PATTERNS)
def test_exchange_of_temperatures_and_pressures(pattern, tmp_path):
    """Half of the run is resumed from the sampler's storage."""
    iterations, resolves = 1500, 0.45
    system, path = gas(), tmp_path / "run.nc"
    move = GeometricMove(PATTERNS[pattern](system), n_steps=20)
    thermodynamic = [at(system, T, P / BAR) for T, P in TARGETS]
    start = sample_of(system, EDGE * np.random.default_rng(1).random((4, 3)))

    def observe(sample):
        return plain(sample.volume), plain(sample.kinetic_energy)

    sampler = exchange(move, thermodynamic, start, path, iterations + 10)
    sampler.run(10)
    first = by_state(sampler, observe, iterations // 2)
    del sampler
    sampler = placed(multistate.ReplicaExchangeSampler.from_storage(str(path)))
    assert isinstance(sampler.mcmc_moves[0], GeometricMove)
    rows = np.concatenate([first, by_state(sampler, observe, iterations // 2)])
    for (T, P), (volumes, kinetic) in zip(TARGETS, rows.transpose(1, 2, 0), strict=True):
        assert_agrees(f"PV/kT at {T} K, {P}", estimate(volumes * P / (K_B * T)), 5, resolves)
        assert_agrees(f"K/kT at {T} K, {P}", estimate(kinetic / (K_B * T)), 6, resolves)


def applied(move, system, contexts, temperature, pressure, seed):
    np.random.seed(seed)
    sample = sample_of(system, TOY_POSITIONS * (1 + 0.1 * seed))
    sample.velocities = np.random.normal(0, 0.4, (4, 3)) * unit.nanometer / unit.picosecond
    move.apply(at(system, temperature, pressure), sample, contexts)
    return np.concatenate([plain(sample.positions), plain(sample.box_vectors)])


def assert_no_leak(integrator, pressure):
    move = GeometricMove(integrator, 2 * integrator.program.period, reassign_velocities=False)
    used = contexts_on()
    applied(move, toy(), used, 400, pressure and 200, seed=2)
    after, alone = (applied(move, toy(), c, 250, pressure, seed=1) for c in (used, contexts_on()))
    assert_same(after, alone)
    assert np.array_equal(alone[-3:], 1.5 * np.eye(3)) == (pressure is None)


@default_schemes_that(lambda scheme: scheme.thermostatted)
@pytest.mark.usefixtures("silenced")
def test_nothing_of_one_replica_reaches_the_next(scheme):
    assert_no_leak(scheme.build(toy()), 60 if scheme.barostatted else None)


@pytest.mark.usefixtures("silenced")
def test_nor_does_the_inner_integrators_chain():
    assert_no_leak(around(toy(), "nose-hoover"), 60)


def test_a_state_is_measured_ever_more_rarely_and_again_for_a_sample_of_another_volume(monkeypatch):
    measured = []
    learn = trials.learn_material
    monkeypatch.setattr(trials, "learn_material", lambda i: measured.append(turn) or learn(i))
    system, contexts = toy(), contexts_on()
    move = GeometricMove(MTKIntegrator(system, 250, 60, 0.001), 10)
    for turn in range(1, 13):
        sample = sample_of(system, TOY_POSITIONS)
        if turn == 11:
            sample.box_vectors = 1.1 * sample.box_vectors
        move.apply(at(system, 250, 60), sample, contexts)
    turn = "hotter"
    move.apply(at(system, 300, 60), sample, contexts)
    assert measured == [1, 2, 4, 8, 11, 12, "hotter"]


def test_the_inner_integrators_chain_is_drawn_from_its_equilibrium():
    """Its links have the masses 12 kT/5^2, kT/5^2 and kT/5^2."""
    np.random.seed(1)
    integrator, context = start("nose-hoover", friction=5)

    def speeds():
        draw_baths(integrator)
        xml = openmm.XmlSerializer.serialize(context.getState(integratorParameters=True))
        return list(map(float, re.findall(r'velocity="([^"]*)"', xml)[:3]))

    rows = np.array([speeds() for _ in range(200)]) ** 2 * [12, 1, 1] / 25
    for link in rows.T:
        assert_agrees("2K/kT", estimate(link), 1, resolves=0.6)


def test_an_integrator_at_constant_volume_leaves_the_box_to_monte_carlo():
    move = GeometricMove(NoseHooverChainIntegrator(toy(), 250, 0.004), 200)
    assert not np.array_equal(applied(move, toy(), contexts_on(), 250, 60, 1)[-3:], 1.5 * np.eye(3))


@pytest.mark.parametrize("steps", [20, 50, 125, 250, 7])
@pytest.mark.parametrize("kind", ["mtk", "flexible", "around"])
@pytest.mark.filterwarnings("error::UserWarning")
def test_any_number_of_steps_moves_the_box(kind, steps):
    cell = "flexible" if kind == "flexible" else "isotropic"
    pattern = around(toy(), timestep=0.001)
    if kind != "around":
        pattern = MTKIntegrator(toy(), 250, 60, 0.001, cell=cell)
    assert applied(GeometricMove(pattern, steps), toy(), contexts_on(), 250, 60, 1)[-1, 2] != 1.5


def test_refusals():
    with pytest.raises(TypeError, match="integrator of openmm_geomint"):
        GeometricMove(openmm.LangevinMiddleIntegrator(250, 1, 0.004))
    chain = integrators.NoseHooverChainVelocityVerletIntegrator(toy())
    with pytest.raises(ValueError, match="cannot be drawn afresh"):
        GeometricMove(with_barostat(toy(), chain, 60))
    integrator = MTKIntegrator(toy(), 250, 60, 0.004)
    with pytest.raises(ValueError, match="has no pressure"):
        applied(GeometricMove(integrator), toy(), contexts_on(), 250, None, 1)


@pytest.mark.slow
def test_an_alchemical_free_energy_agrees_with_the_stock_moves(tmp_path):
    """One atom is taken out of a Lennard-Jones fluid of 64, at constant pressure."""
    system, pairs = openmm.System(), openmm.NonbondedForce()
    system.setDefaultPeriodicBoxVectors(*np.eye(3) * 1.64)
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(0.65)
    pairs.setUseSwitchingFunction(True)
    pairs.setSwitchingDistance(0.5)
    pairs.setUseDispersionCorrection(False)
    for _ in range(64):
        system.addParticle(40)
        pairs.addParticle(0, 0.34, 1)
    system.addForce(pairs)
    region = alchemy.AlchemicalRegion(alchemical_atoms=[0])
    system = alchemy.AbsoluteAlchemicalFactory().create_alchemical_system(system, region)
    protocol = {"lambda_sterics": [1, 0.6, 0.4, 0.25, 0.12, 0]}
    constants = {"temperature": 200 * unit.kelvin, "pressure": 700 * unit.bar}
    composable = alchemy.AlchemicalState.from_system(system)
    thermodynamic = states.create_thermodynamic_state_protocol(
        system, protocol, constants, composable
    )
    start = sample_of(system, 0.41 * np.indices((4, 4, 4)).reshape(3, -1).T)
    moves = {
        "ours": GeometricMove(MTKIntegrator(system, 200, 700, 0.01, barostat_interval=10), 100),
        "stock": mcmc.LangevinDynamicsMove(0.01 * unit.picosecond, 1 / unit.picosecond, 100, True),
    }
    # The stock move takes about five iterations for each independent sample, and ours one.
    found, iterations = {}, {"ours": 600, "stock": 2000}
    for name, move in moves.items():
        # Reference takes an hour over the soft-core forces.
        path = tmp_path / f"{name}.nc"
        sampler = exchange(move, thermodynamic, start, path, iterations[name], "CPU")
        sampler.run()
        values, errors = multistate.MultiStateSamplerAnalyzer(sampler._reporter).get_free_energy()
        found[name] = Estimate(values[0, -1], errors[0, -1])
    assert_agrees("free energy (kT)", found["ours"], found["stock"], resolves=0.6)


def test_the_move_obeys_its_context_cache():
    system, contexts = gas(), cache.ContextCache(find_platform("Reference"), capacity=1)
    move, sample = GeometricMove(PATTERNS["mtk"](system), 2), sample_of(system, TOY_POSITIONS)
    move.apply(at(system, 200, 2), sample, contexts)
    first = weakref.ref(contexts._lru[next(iter(contexts._lru))])
    contexts.get_context(at(system, 200, 2))
    assert (len(contexts), first()) == (1, None)
    contexts.empty()
    contexts.platform = find_platform("CPU")
    move.apply(at(system, 200, 2), sample, contexts)
    assert contexts._lru[next(iter(contexts._lru))].getPlatform().getName() == "CPU"


@pytest.mark.parametrize("pattern", PATTERNS)
def test_the_move_takes_the_states_cell(pattern):
    system, Membrane = gas(), openmm.MonteCarloMembraneBarostat
    move = copy.deepcopy(GeometricMove(PATTERNS[pattern](system), 4))
    system.addForce(Membrane(2, 0, 200, Membrane.XYIsotropic, Membrane.ZFixed))
    move.apply(at(system, 200), sample := sample_of(system, TOY_POSITIONS), contexts_on())
    x, y, z = plain(sample.box_vectors).diagonal()
    assert x == y != z == EDGE


@pytest.mark.parametrize("failures", [2, 3])
def test_a_move_that_blows_up_starts_again(monkeypatch, failures):
    system, runs, step = gas(), [], SchemeIntegrator.step

    def fragile(integrator, steps):
        runs.extend([steps] * (steps == 4))
        if steps == 4 and len(runs) <= failures:
            View(integrator).context().setVelocities(np.full((4, 3), np.nan))
        step(integrator, steps)

    monkeypatch.setattr(SchemeIntegrator, "step", fragile)
    move = copy.deepcopy(GeometricMove(PATTERNS["mtk"](system), 4, n_restart_attempts=2))
    sample = sample_of(system, TOY_POSITIONS)
    outcome = pytest.raises(mcmc.IntegratorMoveError) if failures > 2 else contextlib.nullcontext()
    with outcome, pytest.warns(UserWarning, match="starts again"):
        move.apply(at(system, 200, 2), sample, contexts_on())
    assert len(runs) == 3
    assert np.isfinite(plain(sample.positions)).all()
    assert np.array_equal(plain(sample.positions), TOY_POSITIONS) == (failures > 2)
