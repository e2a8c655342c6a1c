"""The papers' experiments, run with --quick.

These runs are too short to test an ensemble, which tests/ensembles does. They check that each
script works, and what is exact or already clear after a few steps.
"""

import csv
import importlib
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from openmm.unit import kilojoule_per_mole

PAPERS = Path(__file__).parents[2] / "examples" / "papers"
THERMOSTATS = ["implicit Nose-Hoover", "explicit Nose-Hoover", "Nose-Poincare"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a script in this process, to share the imports, and returns its column of values."""

    def run(name, *options):
        script = str(PAPERS / f"{name}.py")
        monkeypatch.syspath_prepend(PAPERS)
        monkeypatch.setattr(sys, "argv", [script, "--quick", "--output", str(tmp_path), *options])
        folder = runpy.run_path(script, run_name="__main__")["experiment"].folder
        with open(folder / "results.csv", newline="", encoding="utf-8") as file:
            ours = {row["quantity"]: float(row["ours"]) for row in csv.DictReader(file)}
        printed = capsys.readouterr().out
        assert all(quantity in printed for quantity in ours)
        assert np.isfinite(list(ours.values())).all()
        assert imread(folder / f"{name}.png").std() > 0
        return ours

    return run


def matching(ours, text, count):
    values = np.array([value for quantity, value in ours.items() if text in quantity])
    assert len(values) == count
    return values


def test_every_script_has_a_test():
    scripts = [path.stem for path in PAPERS.glob("*_*.py")]
    assert scripts
    assert [name for name in scripts if f"test_{name}" not in globals()] == []


def test_tuckerman_shadow(run):
    ours = run("tuckerman_shadow")
    steps = np.array([0.1, 0.5, 1.1, 1.9])
    assert matching(ours, "range of shadow", 4).max() < 1e-12
    assert matching(ours, "range of H", 4) == pytest.approx(steps**2 / 4, rel=0.01)
    assert matching(ours, "frequency", 4) == pytest.approx(2 * np.arcsin(steps / 2) / steps)


@pytest.mark.extended
def test_tuckerman_jacobian(run):
    ours = run("tuckerman_jacobian")
    assert matching(ours, "det J", 6).max() < 0.99
    assert matching(ours, "difference", 6).max() < 1e-8


@pytest.mark.extended
def test_tuckerman_cosine(run, tmp_path):
    assert run("tuckerman_cosine")["range of the conserved energy"] < 0.05
    with open(tmp_path / "tuckerman_cosine-quick" / "results.csv", encoding="utf-8") as file:
        theory = {row["quantity"]: row["theory"] for row in csv.DictReader(file)}
    assert float(theory["<V>"]) == pytest.approx(1.801, abs=1e-3)


@pytest.mark.extended
def test_tuckerman_lennard_jones(run):
    # The kinetic energy itself fluctuates by 27.
    assert matching(run("tuckerman_lennard_jones"), "rms change of E", 2).max() < 0.1


@pytest.mark.extended
def test_tuckerman_diatomics(run):
    ours = run("tuckerman_diatomics")
    assert ours["C, n = 4: mean |E - E0|/|E0|"] < 2.7e-6  # the paper's
    # The potentials differ by 0.0012 for each of the pairs within 4, which are 268 rho/2 an atom.
    shift = ours["C, n = 4: U/N"] - ours["C, n = 4: unshifted U/N"]
    assert shift == pytest.approx(0.0012 * 134 * ours["C, n = 4: density"], rel=0.1)


@pytest.mark.extended
def test_bond_distributions(run):
    ours = run("bond_distributions")
    einstein, green_kubo = matching(ours, "Einstein", 4), matching(ours, "Green-Kubo", 4)
    assert einstein == pytest.approx(green_kubo, rel=0.2)
    # A thermostat holds the mean far closer than the deviation of T, which is 0.12.
    for method in THERMOSTATS:
        assert ours[f"{method}: T"] == pytest.approx(1.5, abs=0.03)


@pytest.mark.extended
def test_bond_step_size(run):
    assert matching(run("bond_step_size"), "order", 8) == pytest.approx(2, abs=0.3)


@pytest.mark.extended
def test_bond_temperature_jump(run):
    ours = run("bond_temperature_jump")
    assert matching(ours, "order", 3) == pytest.approx(2, abs=0.2)
    error = "largest error at 0.006"
    assert ours[f"Nose-Poincare: {error}"] < ours[f"implicit Nose-Hoover: {error}"]


def test_nose_poincare_keeps_the_first_energy_as_the_paper_does(monkeypatch):
    monkeypatch.syspath_prepend(PAPERS)
    bond = importlib.import_module("bond")
    (state,) = bond.equilibrated(1.5, 1, 400)
    integrator, _context, first = bond.start("Nose-Poincare", state, 6, 0.1, 0.006)
    integrator.step(20)
    assert integrator.get_variable("H0") == first / kilojoule_per_mole


@pytest.mark.extended
def test_bond_drift(run):
    ours = run("bond_drift")
    assert (matching(ours, "steps made", 4) == 1000).all()
    assert ours["Nose-Poincare: largest error"] < ours["implicit Nose-Hoover: largest error"]


@pytest.mark.extended
def test_tapias_densities(run):
    ours = run("tapias_densities")
    assert matching(ours, "invariant", 3).max() < 2e-3
    # Within the deviation of K itself.
    assert matching(ours, "<K>", 3) == pytest.approx(765 * 1.5 / 2, abs=29)


@pytest.mark.extended
def test_sergi_oscillator(run):
    ours = run("sergi_oscillator")
    assert ours["NHP, M = 1: relative deviation of H"] < 1e-9  # the paper's
    assert ours["Nose-Hoover: <q^4>"] < 1.5  # a regular orbit; the canonical value is 3


@pytest.mark.extended
def test_sergi_mixture(run):
    ours = run("sergi_mixture")
    assert ours["bias: unlike neighbours"] < ours["no bias: unlike neighbours"] - 0.1
    # H leaves the bias out, and stays level while that falls.
    assert ours["bias: range of H"] < 0.01 * (ours["bias: its first value"] - ours["bias: bias"])


def test_reuse_takes_only_the_series_of_the_same_options(run, tmp_path):
    first = run("tuckerman_shadow", "--length", "0.1")
    saved = tmp_path / "tuckerman_shadow-quick-length-0.1" / "dt-0.5.npz"
    series = dict(np.load(saved))
    np.savez(saved, **{**series, "p": 2 * series["p"]})
    assert run("tuckerman_shadow", "--length", "0.1", "--reuse") != first
    other = run("tuckerman_shadow", "--length", "0.2", "--reuse")
    assert other["dt = 0.5: range of shadow"] < 1e-12


@pytest.mark.extended
def test_a_script_runs_from_any_folder_and_refuses_a_bad_length(tmp_path):
    command = [sys.executable, PAPERS / "tuckerman_shadow.py", "--length", "0"]
    result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert result.returncode == 2
    assert "--length: must be a positive number" in result.stderr
