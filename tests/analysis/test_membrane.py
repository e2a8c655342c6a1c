"""Area per lipid, area compressibility and thickness, on runs whose statistics are known."""

import mdtraj
import numpy as np
import pytest
from openmm import unit
from support.contexts import BAR, K_B
from support.profiles import T, trajectory_of

from openmm_geomint import analysis
from openmm_geomint.observables import columns

AREA = 40.0
# 250 mN/m, in kJ/mol/nm^2.
MODULUS = 2500 * BAR
SIZE = 2000
AREAS = np.random.default_rng(1).normal(AREA, np.sqrt(K_B * T * AREA / MODULUS), SIZE)
SOURCES = ["log", pytest.param("trajectory", marks=pytest.mark.extended)]


def hexagonal_run(areas, heights, source):
    edges = np.sqrt(areas / np.sin(np.pi / 3))
    boxes = edges[:, None, None] * np.array([[1, 0, 0], [0.5, np.sin(np.pi / 3), 0], [0, 0, 0]])
    boxes[:, 2, 2] = heights
    log = {columns.BOX[axis]: boxes[:, k, k] for k, axis in enumerate("xyz")}
    log[columns.TARGET_TEMPERATURE] = np.full(len(areas), T)
    return log if source == "log" else trajectory_of(np.zeros((len(areas), 1, 3)), boxes)


@pytest.mark.parametrize("source", SOURCES)
def test_the_area_and_its_modulus_are_those_of_a_harmonic_membrane(source):
    run = hexagonal_run(AREAS, 280 / AREAS, source)
    area = analysis.area_per_lipid(run, per_leaflet=64)
    assert area.value / unit.nanometer**2 == pytest.approx(AREAS.mean() / 64)
    assert area.error._value == pytest.approx(AREAS.std() / 64 / np.sqrt(SIZE), rel=0.5)
    modulus = analysis.area_compressibility(run, T)
    error = 0.25 * np.sqrt(2 / SIZE)
    newton_per_metre = unit.newton / unit.meter
    assert modulus.value.value_in_unit(newton_per_metre) == pytest.approx(0.25, abs=3 * error)
    assert error / 2 < modulus.error.value_in_unit(newton_per_metre) < 2 * error
    assert str(modulus).endswith("mN/m")


@pytest.mark.parametrize("source", SOURCES)
def test_the_settling_of_the_area_is_left_out(source):
    areas = AREAS + 10 * np.exp(-np.arange(SIZE) / 50)
    run = hexagonal_run(areas, 280 / areas, source)
    assert analysis.area_per_lipid(run, per_leaflet=1).value._value == pytest.approx(AREA, abs=0.05)
    assert analysis.area_compressibility(run, T).value._value == pytest.approx(250, rel=0.08)


@pytest.mark.parametrize("source", SOURCES)
def test_an_area_that_was_not_free_has_no_modulus(source):
    for areas, heights in (AREAS, np.sqrt(AREAS)), (np.full(SIZE, AREA), AREAS / 5):
        with pytest.raises(ValueError, match="semi-isotropic"):
            analysis.area_compressibility(hexagonal_run(areas, heights, source), T)


def test_a_held_height_serves_only_a_bilayer_without_solvent():
    alone = hexagonal_run(AREAS, 7, "log")
    assert analysis.area_compressibility(alone).value._value == pytest.approx(250, rel=0.1)
    in_water = AREA + (AREAS - AREA) * np.sqrt(2500 / (22_000 * 7))
    with pytest.raises(ValueError, match="full of liquid"):
        analysis.area_compressibility(hexagonal_run(in_water, 7, "log"))


def drifting_bilayer(joined):
    """Heads 4 nm apart in a box of 6.5 nm, so that they are nearer through the water."""
    rng = np.random.default_rng(1)
    z = np.outer([1] * 12 + [-1] * 8, [2, 1.4, 0.8, 0.25]).ravel()
    x = rng.normal(0, 0.2, (400, 80, 3))
    x[..., 2] += z + np.linspace(0, 13, 400)[:, None]
    trajectory = trajectory_of(x % 6.5, 6.5 * np.eye(3))
    topology = mdtraj.Topology()
    chain = topology.add_chain()
    for i in range(80):
        if joined != "residues" or i % 4 == 0:
            residue = topology.add_residue("DPPC", chain)
        atom = topology.add_atom("C" if i % 4 else "PO4", None, residue)
        if joined == "bonds" and i % 4:
            topology.add_bond(topology.atom(i - 1), atom)
    trajectory.topology = topology
    return trajectory


@pytest.mark.parametrize("joined", ["residues", "bonds", "neither"])
def test_the_thickness_is_measured_through_the_bilayer_wherever_it_lies(joined):
    trajectory = drifting_bilayer(joined)
    lipids = None
    if joined == "neither":
        with pytest.raises(ValueError, match="lipids="):
            analysis.membrane_thickness(trajectory, "name PO4")
        lipids = "resname DPPC"
    found = analysis.membrane_thickness(trajectory, "name PO4", lipids=lipids)
    error = 0.2 * np.sqrt((1 / 12 + 1 / 8) / 400)
    assert found.value / unit.nanometer == pytest.approx(4, abs=3 * error)
    assert found.error / unit.nanometer == pytest.approx(error, rel=0.5)
