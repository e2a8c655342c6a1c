"""A rerun never returns the results of another model, even where only its code has changed."""

import importlib
import sys
from dataclasses import replace

import numpy as np
import openmm
import pytest
from support.marks import needs_python_force
from support.sweeps import START, Inline, assert_identical, langevin, run, wells

from openmm_geomint import GeometricIntegrator, SimulationError, virial_force
from openmm_geomint.sweep import StatePoint, storage

pytestmark = pytest.mark.filterwarnings("ignore:.*is tied to fixed places")
MODEL = {}


@pytest.fixture(autouse=True)
def first_model():
    MODEL.update(stiffness=100.0, offset=0.0, push=0.0, away=0.0, virial=1.0, rounding=0.0)


def springs(state):
    x = state.getPositions(asNumpy=True)._value
    energy = MODEL["offset"] + MODEL["stiffness"] * np.sum(x**2) / 2
    energy += MODEL["away"] * np.sum((x - START) ** 4)
    forces = MODEL["push"] - MODEL["stiffness"] * x
    return energy * (1 + MODEL["rounding"]), forces * (1 - MODEL["rounding"])


def springs_with_virial(state):
    energy, forces = springs(state)
    return energy, forces, MODEL["virial"] * state.getPositions(asNumpy=True)._value.T @ forces


def point_with(force):
    system = wells()
    system.addForce(force)
    return langevin("a", system=system)


def in_a_collective_variable():
    force = openmm.CustomCVForce("2*inner")
    force.addCollectiveVariable("inner", openmm.PythonForce(springs))
    return force


def assert_refused(point, folder, message="a.npz was made with a different model"):
    before = (folder / "a.npz").read_bytes()
    executor = Inline()
    for steps in (50, 100):
        with pytest.raises(ValueError, match=message):
            run([point], folder, steps=steps, executor=executor)
    assert not executor.names
    assert (folder / "a.npz").read_bytes() == before


@needs_python_force
@pytest.mark.parametrize(
    "change", [{"stiffness": 100.1}, {"offset": 0.1}, {"push": 0.1}, {"away": 1.0}], ids=str
)
def test_a_python_force_that_gives_other_values_is_refused(change, tmp_path):
    point = point_with(openmm.PythonForce(springs))
    run([point], tmp_path)
    MODEL.update(change)
    assert_refused(point, tmp_path)


@needs_python_force
def test_so_is_one_inside_another_force(tmp_path):
    point = point_with(in_a_collective_variable())
    run([point], tmp_path)
    MODEL["stiffness"] = 101
    assert_refused(point, tmp_path)


@needs_python_force
def test_so_is_another_virial(tmp_path):
    point = point_with(virial_force(springs_with_virial))
    run([point], tmp_path)
    run([point], tmp_path)
    MODEL["virial"] = 1.1
    assert_refused(point, tmp_path)


@needs_python_force
@pytest.mark.filterwarnings("error:.*PythonForce")
def test_the_same_model_resumes_exactly_and_may_round_otherwise(tmp_path):
    point = point_with(openmm.PythonForce(springs))
    (whole,) = run([point], tmp_path / "whole", steps=100, checkpoint_seconds=0)
    run([point], tmp_path)
    assert_identical(run([point], tmp_path, steps=100)[0], whole)
    MODEL["rounding"] = 1e-6
    assert_identical(run([point], tmp_path, steps=100)[0], whole)


@needs_python_force
def test_a_worker_that_imports_other_code_than_the_caller_has_refuses_to_resume(tmp_path):
    class Edited(Inline):
        def submit(self, task, job):
            MODEL["stiffness"] = 101
            return super().submit(task, job)

    point = point_with(openmm.PythonForce(springs))
    run([point], tmp_path)
    with pytest.raises((ValueError, SimulationError), match="different model"):
        run([point], tmp_path, steps=100, executor=Edited())


@needs_python_force
def test_a_file_from_before_the_check_is_judged_by_its_last_sample(tmp_path):
    point = point_with(openmm.PythonForce(springs))
    (first,) = run([point], tmp_path)
    record = replace(storage.load(tmp_path / "a.npz"), probes={})
    storage.save(tmp_path / "a.npz", record, tmp_path / "scratch")
    with pytest.warns(RuntimeWarning, match="stored by an earlier release"):
        assert_identical(run([point], tmp_path)[0], first)
    MODEL["stiffness"] = 102
    assert_refused(point, tmp_path)


THERMOSTAT = """
from dataclasses import dataclass
from openmm_geomint import Flow
from openmm_geomint.extending import Thermostat

@dataclass
class Drag(Thermostat):
    def advance(self, builder, t):
        builder.apply(Flow({"v": "v*exp(-%s*t)"}), t)  # %s
"""


def test_a_thermostat_of_the_users_whose_formula_has_changed_is_refused(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def point(rate, comment):
        (tmp_path / "my_drag.py").write_text(THERMOSTAT % (rate, comment))
        importlib.invalidate_caches()
        sys.modules.pop("my_drag", None)
        thermostat = importlib.import_module("my_drag").Drag(300)
        system = wells()
        integrator = GeometricIntegrator(system, 0.002, thermostat=thermostat)
        return StatePoint(system, integrator, START, name="a")

    (first,) = run([point(1, "a comment")], tmp_path)
    assert_identical(run([point(1, "another comment")], tmp_path)[0], first)
    assert_refused(point(20, "a comment"), tmp_path, "different code")
