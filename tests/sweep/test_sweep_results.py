"""What a sweep records, its seeds, and its reruns."""

import warnings
from itertools import product

import numpy as np
import openmm
import pytest
from openmm import unit
from support.contexts import BAR, K_B, plain
from support.sweeps import START, Inline, assert_identical, langevin, run, wells
from support.systems import periodic_system

from openmm_geomint import (
    BiasedNoseHooverIntegrator,
    LangevinPistonIntegrator,
    MTKIntegrator,
    SimulationError,
    StochasticRescalingIntegrator,
    VelocityVerletIntegrator,
    analysis,
)
from openmm_geomint.sweep import StatePoint, read_state_point, storage

MASSES = np.array([10, 12, 14, 16])
SHORT_CHAIN = {"chain_length": 1, "chain_stages": 1}


def energies(result):
    return plain(result.samples["potential_energy"])


def test_each_point_samples_its_own_temperature(tmp_path):
    integrator, points = openmm.LangevinMiddleIntegrator(1, 5, 0.02), []
    for kelvins in (100, 400):
        integrator.setTemperature(kelvins)
        points.append(StatePoint(wells(), integrator, START))
    results = run(points, tmp_path, steps=24_000, interval=30, equilibration=500)
    for kelvins, result in zip((100, 400), results, strict=True):
        for name, exact in (("temperature", kelvins), ("potential_energy", 6 * K_B * kelvins)):
            found = analysis.mean(plain(result.samples[name]), blocks=20)
            assert abs(found.value - exact) < 3.5 * found.error < 0.1 * exact


def test_samples_are_those_of_free_flight(tmp_path):
    system = periodic_system(MASSES, 2.0)
    box = np.diag([2.0, 3.0, 4.0])
    integrator = VelocityVerletIntegrator(system, 0.002)
    point = StatePoint(
        system, integrator, 10 * START * unit.angstrom, box=box, initial_temperature=300
    )
    names = ["positions", "velocities", "box", "pressure", "pressure_tensor", "conserved_energy"]
    (result,) = run([point], tmp_path, equilibration=7, steps=750, interval=250, record=names)
    found = {name: values._value for name, values in result.samples.items()}
    times, v = 0.002 * np.array([257, 507, 757]), found["velocities"][0]
    twice_kinetic = (MASSES * v.T) @ v
    expected = {
        "time": times,
        "positions": START + times[:, None, None] * v,
        "velocities": v,
        "box": box,
        "volume": 24,
        "potential_energy": 0,
        "kinetic_energy": twice_kinetic.trace() / 2,
        "conserved_energy": twice_kinetic.trace() / 2,
        "temperature": twice_kinetic.trace() / (12 * K_B),
        "pressure": twice_kinetic.trace() / (3 * 24 * BAR),
        "pressure_tensor": twice_kinetic / (24 * BAR),
    }
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        assert len(found[name]) == 3
        np.testing.assert_allclose(found[name], np.broadcast_to(value, found[name].shape), 1e-8)
    assert result.samples["pressure"].unit == unit.bar
    assert result.finished and result.state.getStepCount() == 757


def test_parameters_force_groups_and_weights(tmp_path):
    system = wells()
    biased = BiasedNoseHooverIntegrator(system, 300, 0.002, bias_group=1)
    point = StatePoint(system, biased, START, parameters={"k": 30})
    names = ["positions", "log_weight", "potential_energy_1", "potential_energy_2"]
    samples = run([point], tmp_path, record=names)[0].samples
    well = 15 * np.sum(plain(samples["positions"]) ** 2, axis=(1, 2))
    np.testing.assert_allclose(plain(samples["potential_energy_1"]), well)
    np.testing.assert_allclose(samples["log_weight"], well / (K_B * 300))
    assert not plain(samples["potential_energy_2"]).any()


def test_a_force_group_that_the_integrator_leaves_out_stays_out(tmp_path):
    integrator = openmm.VerletIntegrator(0.01)
    integrator.setIntegrationForceGroups({2})
    (result,) = run([StatePoint(wells(), integrator, START, initial_temperature=300)], tmp_path)
    assert not energies(result).any()
    assert np.ptp(plain(result.samples["kinetic_energy"])) < 1e-9


def velocities_alone(name):
    return StatePoint(
        wells(), openmm.VerletIntegrator(0.01), START, name=name, initial_temperature=300
    )


def noise_alone(name):
    return langevin(name, initial_temperature=0)


def custom_noise_alone(name):
    integrator = openmm.CustomIntegrator(0.01)
    integrator.addGlobalVariable("shift", 0)
    integrator.addComputeGlobal("shift", "gaussian")
    integrator.addComputePerDof("x", "x + 0.01*(shift + gaussian)")
    integrator.setRandomNumberSeed(5)
    return StatePoint(wells(), integrator, START, name=name, initial_temperature=0)


def a_forces_noise_alone(name):
    system = wells()
    system.addForce(openmm.AndersenThermostat(300, 20))
    return StatePoint(
        system, openmm.VerletIntegrator(0.01), START, name=name, initial_temperature=0
    )


def piston(name):
    system = wells()
    integrator = MTKIntegrator(system, 300, 20, 0.002, barostat_interval=5, **SHORT_CHAIN)
    return StatePoint(system, integrator, START, name=name)


def from_rest(kind, name):
    system = wells()
    integrator = kind(system, temperature=300, pressure=20, timestep=0.002, barostat_interval=5)
    integrator.setRandomNumberSeed(5)
    return StatePoint(system, integrator, START, name=name, initial_temperature=0)


def langevin_piston(name):
    return from_rest(LangevinPistonIntegrator, name)


def rescaling(name):
    return from_rest(StochasticRescalingIntegrator, name)


RANDOM = [velocities_alone, noise_alone, custom_noise_alone, a_forces_noise_alone]
RANDOM += [langevin_piston, rescaling]


@pytest.mark.parametrize("platform", ["Reference", "CPU"])
@pytest.mark.parametrize("point", RANDOM)
@pytest.mark.filterwarnings("ignore:.*at rest")
def test_the_seed_and_the_name_alone_set_a_trajectory(point, platform, tmp_path):
    a, b = run([point("a"), point("b")], tmp_path / "1", platform=platform)
    (b_again,) = run([point("b")], tmp_path / "2", platform=platform)
    (b_reseeded,) = run([point("b")], tmp_path / "3", platform=platform, seed=2)
    assert_identical(b, b_again)
    assert len({energies(result)[-1] for result in (a, b, b_reseeded)}) == 3


def test_without_a_seed_runs_differ_and_can_be_repeated(tmp_path):
    first, second = (run([langevin()], tmp_path / name, seed=None)[0] for name in "12")
    assert energies(first)[-1] != energies(second)[-1]
    assert_identical(first, run([langevin()], tmp_path / "3", seed=first.seed)[0])
    assert run([langevin()], tmp_path / "1", seed=None, steps=60)[0].seed == first.seed


@pytest.mark.parametrize(
    ("point", "platform"), [*product(RANDOM, ["Reference", "CPU"]), (piston, "Reference")]
)
@pytest.mark.filterwarnings("ignore:.*at rest")
def test_more_steps_continue_the_same_trajectory(point, platform, tmp_path):
    options = {"platform": platform, "equilibration": 5}
    (whole,) = run([point("a")], tmp_path / "whole", steps=100, **options)
    run([point("a")], tmp_path / "parts", steps=30, **options)
    run([langevin()], tmp_path / "something else in between")
    assert_identical(whole, run([point("a")], tmp_path / "parts", steps=100, **options)[0])


@pytest.mark.parametrize("point", [piston, langevin_piston, rescaling])
@pytest.mark.filterwarnings("ignore:.*at rest")
def test_a_run_resumes_in_mid_stride(point, tmp_path):
    options = {"interval": 7, "record": ["conserved_energy", "pressure"]}
    (whole,) = run([point("a")], tmp_path / "whole", steps=49, **options)
    run([point("a")], tmp_path, steps=14, **options)
    (resumed,) = run([point("a")], tmp_path, steps=49, **options)
    assert_identical(whole, resumed)


def test_a_rerun_runs_only_what_is_missing(tmp_path):
    (first,) = run([langevin("a")], tmp_path)
    executor = Inline()
    results = run([langevin("new"), langevin("a")], tmp_path, executor=executor, threads=2)
    assert executor.names == ["new"]
    assert [result.name for result in results] == ["new", "a"]
    assert_identical(first, results[1])
    assert_identical(first, read_state_point(tmp_path / "a.npz"))
    assert run([], tmp_path) == []


CHANGES = [
    ("system", {"system": wells(101)}, {}),
    ("integrator", {"temperature": 301, "initial_temperature": 300}, {}),
    ("positions", {"start": START + 1e-12}, {}),
    ("box", {"box": 3 * np.eye(3)}, {}),
    ("parameters", {"parameters": {"k": 1}}, {}),
    ("initial_temperature", {"initial_temperature": 10}, {}),
    ("equilibration", {}, {"equilibration": 10}),
    ("interval", {}, {"interval": 5}),
    ("record", {}, {"record": ["pressure"]}),
    ("platform", {}, {"platform": "CPU"}),
    ("properties", {}, {"properties": {"Precision": "mixed"}}),
    ("seed", {}, {"seed": 2}),
    ("steps", {}, {"steps": 40}),
]


@pytest.mark.parametrize(("what", "point", "settings"), CHANGES, ids=[row[0] for row in CHANGES])
def test_a_changed_run_is_refused_before_anything_starts(what, point, settings, tmp_path):
    run([langevin("a")], tmp_path)
    before, executor = (tmp_path / "a.npz").read_bytes(), Inline()
    with pytest.raises(ValueError, match=rf"a\.npz was made with different {what}( \(.*\))?$"):
        run([langevin("b"), langevin("a", **point)], tmp_path, executor=executor, **settings)
    assert not executor.names
    assert (tmp_path / "a.npz").read_bytes() == before


def test_reordered_points_and_copied_files_are_refused(tmp_path):
    points = [langevin(temperature=200), langevin(temperature=300)]
    run(points, tmp_path)
    with pytest.raises(ValueError, match="different integrator"):
        run(points[::-1], tmp_path)
    (tmp_path / "replica.npz").write_bytes((tmp_path / "point-001.npz").read_bytes())
    with pytest.raises(ValueError, match="different name"):
        run([langevin("replica")], tmp_path)


def test_a_target_set_after_construction_is_a_change(tmp_path):
    system = wells()
    integrator = MTKIntegrator(system, 300, 20, 0.002, barostat_interval=5, **SHORT_CHAIN)
    run([StatePoint(system, integrator, START)], tmp_path)
    integrator.setPressure(21)
    with pytest.raises(ValueError, match="different integrator"):
        run([StatePoint(system, integrator, START)], tmp_path)


def test_a_workers_warning_reaches_the_caller_every_time(tmp_path, monkeypatch):
    start = StatePoint.start

    def start_and_warn(*arguments):
        warnings.warn("Mind the start.", stacklevel=1)
        start(*arguments)

    monkeypatch.setattr(StatePoint, "start", start_and_warn)
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="point-000: Mind the start"):
            run([langevin()], tmp_path)


@pytest.mark.parametrize("point", [piston, noise_alone, langevin_piston])
def test_another_openmms_checkpoint_is_replaced_by_the_state(point, tmp_path):
    (whole,) = run([point("a")], tmp_path / "whole", steps=60)
    run([point("a")], tmp_path, steps=30)
    record = storage.load(tmp_path / "a.npz")
    record.snapshot.machine["openmm"] = "8.0"
    record.snapshot.checkpoint = b"unreadable"
    storage.save(tmp_path / "a.npz", record, tmp_path / "scratch")
    with pytest.warns(RuntimeWarning, match="went on from its State"):
        (resumed,) = run([point("a")], tmp_path, steps=60)
    same = np.isclose(energies(resumed), energies(whole), rtol=1e-10)
    assert list(same) == [True] * 3 + [point is piston] * 3


def test_a_run_that_blows_up_keeps_its_last_good_checkpoint(tmp_path):
    point = StatePoint(wells(1e6), openmm.VerletIntegrator(0.01), START, initial_temperature=1)
    with pytest.raises(SimulationError, match="blew up"):
        run([point], tmp_path, equilibration=5000, checkpoint_seconds=0)
    left = read_state_point(tmp_path / "point-000.npz")
    assert not left.finished and left.state.getStepCount() > 0
    assert np.isfinite(plain(left.state.getPositions(asNumpy=True))).all()


def test_progress_counts_points_and_steps(tmp_path, capsys):
    run([langevin("a")], tmp_path, steps=200)
    assert not capsys.readouterr().err
    run([langevin("a"), langevin("b")], tmp_path, steps=200, progress=True)
    shown = capsys.readouterr().err
    assert "200/400" in shown and "2/2 points" in shown and "400/400" in shown
