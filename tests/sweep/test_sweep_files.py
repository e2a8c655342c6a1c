"""Stored files, and bad arguments."""

import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import openmm
import pytest
from openmm import unit
from support.contexts import context_for, plain
from support.schemes import TOY_POSITIONS, toy
from support.sweeps import START, Inline, assert_identical, langevin, run, wells

from openmm_geomint import MTKIntegrator, SimulationError, models, with_barostat
from openmm_geomint.sweep import StatePoint, read_state_point
from openmm_geomint.sweep.job import derived_seed

FIXTURE = Path(__file__).parents[1] / "fixtures" / "state-point-1" / "at-rest.npz"


def released_from_rest():
    return StatePoint(
        wells(), openmm.VerletIntegrator(0.001), START, name="at-rest", initial_temperature=0
    )


def assert_oscillates(result, samples):
    times = 0.1 * np.arange(1, samples + 1)
    phases = np.outer(times, np.sqrt(100 / np.array([10, 12, 14, 16])))
    np.testing.assert_allclose(plain(result.samples["time"]), times)
    expected = np.cos(phases)[:, :, None] * START
    np.testing.assert_allclose(plain(result.samples["positions"]), expected, atol=1e-6)


def test_format_1_opens():
    result = read_state_point(FIXTURE)
    assert (result.name, result.finished, result.seed) == ("at-rest", True, 1)
    assert result.state.getStepCount() == 300
    assert_oscillates(result, 3)


@pytest.mark.filterwarnings("ignore:.*went on from its State")
def test_format_1_resumes(tmp_path):
    shutil.copy(FIXTURE, tmp_path)
    (result,) = run([released_from_rest()], tmp_path, steps=500, interval=100, record="positions")
    assert_oscillates(result, 5)


@pytest.mark.filterwarnings("ignore:.*went on from its State")
@pytest.mark.parametrize("name", ["mtk", "flexible", "around"])
@pytest.mark.parametrize("version", [2, 3])
def test_later_formats_resume_under_the_present_defaults_and_no_others(version, name, tmp_path):
    def point(temperature):
        system = toy(constrained=True)
        if name == "around":
            inner = openmm.LangevinMiddleIntegrator(temperature, 5, 0.002)
            return StatePoint(system, with_barostat(system, inner, 60), TOY_POSITIONS, name=name)
        cell = "flexible" if name == "flexible" else "isotropic"
        integrator = MTKIntegrator(system, temperature, 60, 0.002, cell=cell)
        return StatePoint(system, integrator, TOY_POSITIONS, name=name)

    earlier = read_state_point(
        shutil.copy(FIXTURE.parents[1] / f"state-point-{version}/{name}.npz", tmp_path)
    )
    with pytest.raises(ValueError, match="different integrator"):
        run([point(260)], tmp_path, steps=140, interval=20)
    (result,) = run([point(250)], tmp_path, steps=140, interval=20)
    volumes = plain(result.samples["volume"])
    assert list(volumes[:2]) == list(plain(earlier.samples["volume"])) and volumes[-1] != volumes[1]


@pytest.mark.filterwarnings("ignore:.*went on from its State")
def test_a_point_with_a_long_step_resumes_though_the_thermostats_default_time_is_longer(tmp_path):
    def point(**options):
        system = toy(constrained=True)
        integrator = MTKIntegrator(system, 250, 60, 0.025, **options)
        return StatePoint(system, integrator, TOY_POSITIONS, name="long-step")

    shutil.copy(FIXTURE.parents[1] / "state-point-3" / "long-step.npz", tmp_path)
    with pytest.raises(ValueError, match="different integrator"):
        run([point(thermostat_time=0.5)], tmp_path, steps=60, interval=20)
    (result,) = run([point()], tmp_path, steps=60, interval=20)
    assert len(result.samples["volume"]) == 3


def test_a_point_whose_barostat_felt_the_jump_at_a_plain_cutoff_opens_and_is_not_resumed(tmp_path):
    path = shutil.copy(FIXTURE.parents[1] / "state-point-3" / "plain-cutoff.npz", tmp_path)
    with pytest.raises(ValueError, match="felt the jump"):
        run([with_a_plain_cutoff()], tmp_path, steps=140, interval=20)
    assert len(read_state_point(path).samples["volume"]) == 2
    for steps in (40, 140):
        run([with_a_plain_cutoff()], tmp_path / "new", steps=steps, interval=20)


def with_a_plain_cutoff():
    system = toy()
    system.getForce(0).setEnergyFunction("height*(1 - (r/0.7)^2)^6")
    integrator = MTKIntegrator(system, 250, 60, 0.002)
    return StatePoint(system, integrator, TOY_POSITIONS, name="plain-cutoff")


def test_seeds_are_the_same_in_every_release():
    # printf '1 a velocities' | sha256sum
    first_bytes = bytes.fromhex("cd7b5a28a76664a5")
    expected = int.from_bytes(first_bytes, "little") % (2**31 - 1) + 1
    assert derived_seed(1, "a", "velocities") == expected


def test_a_later_format_is_refused(tmp_path):
    header = json.dumps({"kind": "openmm_geomint state point", "format": 99}).encode()
    np.savez(tmp_path / "a.npz", header=np.frombuffer(header, np.uint8))
    with pytest.raises(SimulationError, match=r"format version 99.*Upgrade"):
        run([langevin("a")], tmp_path)


def test_damage_is_refused_or_harmless(tmp_path):
    data, path, whole = FIXTURE.read_bytes(), tmp_path / "a.npz", read_state_point(FIXTURE)
    for place in range(0, len(data), 29):
        path.write_bytes(data[:place])
        with pytest.raises(SimulationError, match="damaged"):
            read_state_point(path)
        path.write_bytes(data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :])
        try:
            assert_identical(read_state_point(path), whole)
        except SimulationError as error:
            assert "damaged" in str(error)


def test_a_copy_in_text_mode_is_refused_and_a_compressed_one_is_read(tmp_path):
    path = tmp_path / "a.npz"
    path.write_bytes(FIXTURE.read_bytes().replace(b"\n", b"\r\n"))
    with pytest.raises(SimulationError, match="as a binary file"):
        read_state_point(path)
    with np.load(FIXTURE) as arrays:
        np.savez_compressed(path, **arrays)
    assert_identical(read_state_point(path), read_state_point(FIXTURE))


def test_a_file_of_the_users_is_not_overwritten(tmp_path):
    np.savez(tmp_path / "a.npz", mine=[1])
    with pytest.raises(SimulationError, match="not a file of run_state_points"):
        run([langevin("a")], tmp_path)
    assert np.load(tmp_path / "a.npz")["mine"] == 1


def test_a_full_disk_leaves_the_last_file_whole(tmp_path, monkeypatch):
    (before,) = run([langevin("a")], tmp_path)

    def full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        run([langevin("a")], tmp_path, steps=100)
    assert_identical(before, read_state_point(tmp_path / "a.npz"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 55}, "multiple of interval"),
        ({"steps": 0}, "steps must be from 1"),
        ({"seed": 1.5}, "seed must be a whole number"),
        ({"record": ["density"]}, "record takes the names"),
        ({"record": ["potential_energy_32"]}, "record takes the names"),
        ({"record": ["conserved_energy"]}, "Only openmm_geomint's"),
        ({"record": ["log_weight"]}, "no bias_group"),
        ({"workers": 2}, "Leave workers out"),
        ({"executor": "dask"}, "must be a concurrent.futures.Executor"),
        ({"devices": [0]}, "has no devices"),
        ({"platform": "CUDA", "devices": 2}, "list of indices"),
        ({"platform": "CUDA", "devices": []}, "devices is empty"),
        ({"platform": None}, "must be a name"),
        ({"platform": "cpu"}, "has no platform 'cpu'. It has Reference"),
        ({"properties": {"DeviceIndex": "0"}}, "Give devices="),
        ({"properties": {"UseCpuPme": True}}, "text to text"),
        ({"checkpoint_seconds": -1}, "cannot be negative"),
    ],
)
def test_bad_settings(options, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        run([langevin()], tmp_path, **options)


def test_without_the_extra_it_names_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "filelock", None)
    with pytest.raises(ModuleNotFoundError, match=r"filelock.*pip install -e '\.\[sweep\]'"):
        run([langevin()], tmp_path)


class Stepping(openmm.VerletIntegrator):
    def step(self, steps):
        super().step(2 * steps)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [langevin("a"), langevin("A")], "Two points are named"),
        (lambda: [langevin("a/b")], "becomes a file name"),
        (lambda: [(300, 1)], "item 0"),
        (langevin, "list of StatePoints"),
        (lambda: langevin(start=START[:3]), r"shape \(4, 3\)"),
        (lambda: langevin(start=START * np.nan), "finite"),
        (lambda: langevin(start=START * unit.kelvin), "three lengths"),
        (lambda: langevin(initial_temperature=-1), "cannot be negative"),
        (lambda: StatePoint(wells(), openmm.VerletIntegrator(1), START), "initial_temperature"),
        (lambda: StatePoint(wells(), openmm.CompoundIntegrator(), START), "one integrator"),
        (lambda: StatePoint(wells(), Stepping(1), START), r"lose Stepping\.step"),
        (lambda: StatePoint(wells(), Stepping, START), "must be an Integrator"),
    ],
)
def test_bad_points(make, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        run(make(), tmp_path)


def test_a_system_without_a_box_has_no_volume(tmp_path):
    model = models.harmonic_oscillator()
    point = langevin(system=model.system, start=model.positions)
    assert "volume" not in run([point], tmp_path)[0].samples
    with pytest.raises(ValueError, match="not periodic"):
        run([point], tmp_path, record=["pressure"])


def test_every_spelling_of_the_positions_is_the_same_point(tmp_path):
    run([langevin()], tmp_path)
    vectors, executor = [openmm.Vec3(*row) for row in START], Inline()
    for start in (vectors, vectors * unit.nanometer, [v * unit.nanometer for v in vectors]):
        run([langevin(start=start)], tmp_path, executor=executor)
    assert not executor.names


def mtk_point(system=None, temperature=250, timestep=0.002):
    system = system or toy()
    integrator = MTKIntegrator(system, temperature, 60, timestep)
    return StatePoint(system, integrator, TOY_POSITIONS, name="mtk")


@pytest.mark.filterwarnings("ignore:.*went on from its State")
def test_a_point_of_ours_in_format_1_resumes_unless_its_state_shows_other_settings(tmp_path):
    shutil.copy(FIXTURE.with_name("mtk.npz"), tmp_path)
    before = plain(read_state_point(tmp_path / "mtk.npz").samples["volume"])
    options = {"steps": 100, "interval": 20, "record": "volume"}
    for changed in (mtk_point(temperature=251), mtk_point(timestep=0.001)):
        with pytest.raises(ValueError, match="different integrator"):
            run([changed], tmp_path, **options)
    (result,) = run([mtk_point()], tmp_path, **options)
    assert len(before) == 3 and len(result.samples["volume"]) == 5
    np.testing.assert_array_equal(plain(result.samples["volume"])[:3], before)


@pytest.mark.parametrize("backend", ["device"], indirect=True)
def test_a_point_is_the_same_with_the_barostats_helper_in_its_system(backend, tmp_path):
    run([mtk_point()], tmp_path, steps=20, interval=20)
    system = toy()
    context_for(system, MTKIntegrator(system, 250, 60, 0.002), TOY_POSITIONS)
    assert run([mtk_point(system)], tmp_path, steps=40, interval=20)[0].finished
    system = openmm.XmlSerializer.clone(system)
    assert system.getNumForces() == 3
    assert run([mtk_point(system)], tmp_path, steps=60, interval=20)[0].finished
