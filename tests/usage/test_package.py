"""The package as a whole: its imports, its layers, its models and its example."""

import ast
import gc
import graphlib
import re
import subprocess
import sys
import weakref
from pathlib import Path

import mdtraj
import numpy as np
import openmm
import pytest
from openmm import app, unit
from scipy.integrate import quad
from support.contexts import box, context_for, potential
from support.guests import around
from support.schemes import discover, toy
from support.systems import small_water

import openmm_geomint
from openmm_geomint import MTKIntegrator, models
from openmm_geomint.algebra.builder import BAROSTAT_OFF
from openmm_geomint.algebra.targets import DRIVE
from openmm_geomint.compiler.emit import target_names

ROOT = Path(__file__).parents[2]
LAYERS = ["errors", "extras", "signals", "inputs", "forces", "box", "algebra", "compiler"]
LAYERS += ["runtime", "persistence", "around"]
LAYERS += ["thermostats", "barostats", "integrators", "models", "rigid", "formalism"]
LAYERS += ["observables", "reporters", "analysis", "verification", "extending"]
LAYERS += ["sweep", "mcmc", "selftest"]
PACKAGE = Path(openmm_geomint.__file__).parent


def python(*arguments, cwd=ROOT):
    command = [sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace", cwd=cwd)


@pytest.mark.extended
def test_importing_loads_only_openmm_and_numpy():
    code = (
        "import sys, numpy, openmm; before = set(sys.modules); import openmm_geomint;"
        "print(*{m.split('.')[0] for m in set(sys.modules) - before} - sys.stdlib_module_names)"
    )
    assert set(python("-c", code).stdout.split()) - {"numpy", "openmm"} == {"openmm_geomint"}


def test_each_layer_imports_only_from_those_before_it():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS[3:])
    for rank, layer in enumerate(LAYERS):
        for path in (PACKAGE / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("openmm_geomint."):
                    assert node.module.split(".")[1] in LAYERS[: rank + 1], path


def imports():
    """For each module of the package, those of the package that it imports."""
    paths = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")}
    found = {}
    for module, path in paths.items():
        found[module] = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                named = {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
                found[module] |= named & paths.keys()
    return found


def test_no_modules_import_each_other_in_a_circle():
    graphlib.TopologicalSorter(imports()).prepare()


def test_outside_the_integrators_the_package_sees_a_run_only_through_the_view():
    inside = ("runtime", "persistence", "around", "integrators")
    for module, imported in imports().items():
        if module.split(".")[1] not in inside:
            reached = {name for name in imported if name.split(".")[1] in ("runtime", "around")}
            assert reached <= {"openmm_geomint.runtime.view"}, module
            text = ROOT.joinpath(*module.split(".")).with_suffix(".py").read_text("utf-8")
            assert not re.search(r"\b_runtime\b|runtime_of", text), module


def test_nothing_that_a_runtime_holds_points_back_at_it_or_at_its_integrator():
    model = models.lennard_jones_fluid()
    integrator = MTKIntegrator(model.system, 170, 500, 0.004)
    context = model.create_context(integrator)
    integrator.step(1)
    gone = weakref.ref(integrator), weakref.ref(integrator._runtime)
    gc.disable()
    try:
        del context, integrator
        assert [reference() for reference in gone] == [None, None]
    finally:
        gc.enable()


def test_the_layers_below_the_methods_name_none_of_them_and_none_of_their_variables():
    exported = (getattr(openmm_geomint, name) for name in openmm_geomint.__all__)
    homes = ("openmm_geomint.thermostats", "openmm_geomint.barostats")
    methods = [x.__name__ for x in exported if getattr(x, "__module__", "").startswith(homes)]
    system, variables = toy(), set()
    integrators = [case.values[0].build(system) for case in discover({"default": {}})]
    integrators += [around(system), MTKIntegrator(system, 250, np.eye(3), 0.004, cell="flexible")]
    for program in (integrator.program for integrator in integrators):
        variables |= {v.name for v in program.variables} | set(program.notes)
        variables -= {*target_names(program), BAROSTAT_OFF, *DRIVE}
    assert "MTKBarostat" in methods and {"p_eps", "ideal_work", "reference_ax"} <= variables
    for layer in ("box", "compiler", "runtime", "persistence", "around", "mcmc"):
        for path in set((PACKAGE / layer).rglob("*.py")) - {PACKAGE / "persistence" / "legacy.py"}:
            text = path.read_text("utf-8")
            strings = {n.value for n in ast.walk(ast.parse(text)) if isinstance(n, ast.Constant)}
            assert not strings & variables - set("xyz"), path
            if layer in ("box", "compiler", "runtime"):
                assert not re.findall(rf"\b({'|'.join(methods)})\b", text), path


def test_modules_keep_out_of_each_others_private_names():
    def is_own(attribute):
        return getattr(attribute.value, "id", "") == "self"

    used = []
    for path in PACKAGE.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        own = {n.name for n in nodes if isinstance(n, ast.FunctionDef)}
        own |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        own |= {n.attr for n in nodes if isinstance(n, ast.Attribute) and is_own(n)}
        names = [a.name for n in nodes if isinstance(n, ast.ImportFrom) for a in n.names]
        names += [n.attr for n in nodes if isinstance(n, ast.Attribute) and not is_own(n)]
        used += [name for name in names if re.match("_[a-z]", name) and name not in own]
    # All but the first are OpenMM's, openmmtools' or Python's.
    others = {"_runtime", "_openmm", "_value", "_standard_system_hash", "_platform_properties"}
    others |= {"_generate_reports", "_append", "_fileName", "_out"}
    assert set(used) <= others | {"_replace", "_asdict", "_fields", "_sampler", "_lru"}


def test_the_program_does_not_grow_with_the_system():
    systems = (models.lennard_jones_fluid(size).system for size in (256, 25_000))
    small, large = (MTKIntegrator(s, 170, 500, 0.004).getNumComputations() for s in systems)
    assert small == large


def test_reduced_units_of_argon():
    units = models.lennard_jones_fluid().units
    assert units.time.value_in_unit(unit.picosecond) == pytest.approx(2.156, abs=1e-3)
    assert units.pressure.value_in_unit(unit.bar) == pytest.approx(419.0, abs=0.1)
    assert units.temperature.value_in_unit(unit.kelvin) == pytest.approx(119.8)


@pytest.mark.parametrize("r", [1.0, 2.5, 3.69, 3.8, 3.95])
def test_the_diatomics_pair_energy_is_the_integral_of_the_switched_force(r):
    def force(r):
        switch = np.clip((r - 3.7) / 0.3, 0, 1)
        return (48 / r**13 - 24 / r**7) * (1 + switch**2 * (2 * switch - 3))

    model = models.flexible_diatomics(2, density=1e-4)
    start = np.outer([-9, 0, r, r + 9], [model.units.length._value, 0, 0])
    context = context_for(model.system, openmm.VerletIntegrator(1), start)
    expected = quad(force, r, 4, points=[max(r, 3.7)])[0]
    assert potential(context, {0}) / model.units.energy._value == pytest.approx(expected, rel=1e-7)


def test_a_model_runs_in_a_simulation(tmp_path):
    model = models.lennard_jones_fluid()
    integrator = MTKIntegrator(model.system, model.temperature, 500, 0.004)
    platform = openmm.Platform.getPlatformByName("CPU")
    simulation = app.Simulation(model.topology, model.system, integrator, platform)
    simulation.context.setPositions(model.positions)
    before = box(simulation.context)
    simulation.reporters.append(app.PDBReporter(str(tmp_path / "run.pdb"), 50))
    simulation.step(50)
    simulation.reporters.clear()
    assert mdtraj.load(tmp_path / "run.pdb").unitcell_vectors[0] == pytest.approx(before, abs=1e-3)
    assert (box(simulation.context).diagonal() < before.diagonal()).all()


def run_example(tmp_path, text):
    (tmp_path / "in.pdb").write_text(text)
    options = "--picoseconds", "0.3", "--platform", "CPU", "--output", tmp_path
    return python(ROOT / "examples" / "npt.py", tmp_path / "in.pdb", *options)


@pytest.mark.extended
def test_the_example_takes_any_periodic_pdb(tmp_path):
    _, topology, start = small_water()
    with open(tmp_path / "water.pdb", "w") as file:
        app.PDBFile.writeFile(topology, start * unit.nanometer, file)
    text = (tmp_path / "water.pdb").read_text()
    result = run_example(tmp_path, text)
    assert result.returncode == 0, result.stderr
    assert "density (g/mL)" in result.stdout and "too few rows" in result.stdout
    assert "Warning" not in result.stderr
    trajectory = mdtraj.load(tmp_path / "trajectory.xtc", top=tmp_path / "in.pdb")
    assert len(set(trajectory.unitcell_volumes)) == 3
    assert (tmp_path / "npt.png").stat().st_size > 10_000
    result = run_example(tmp_path, text.replace("CRYST1", "REMARK"))
    assert result.returncode == 1
    assert "no periodic box" in result.stderr
