"""Runs in two dimensions, and trajectories in each of mdtraj's formats."""

import mdtraj
import numpy as np
import pytest
from support.contexts import BAR, K_B
from support.processes import autoregressive

from openmm_geomint import analysis
from openmm_geomint.observables import columns

pytestmark = pytest.mark.filterwarnings("error::UserWarning:openmm_geomint")


def flat_log(rows=40_000, memory=0.9):
    """Both shear modes have unit variance, beside a large isotropic part."""
    stretch, shear, bulk = autoregressive(memory, (rows, 3)).T
    zero, bulk = np.zeros(rows), 500 + 30 * bulk
    tensor = (bulk + stretch, bulk - stretch, zero, shear, zero, zero)
    log = dict(zip(columns.TENSOR.values(), tensor, strict=True))
    log |= {name: zero + 2 for name in columns.BOX.values()} | {columns.VOLUME: zero + 8}
    return log | {columns.TIME: 0.01 * np.arange(rows)}


def test_viscosity_in_a_plane():
    log = flat_log()
    found = analysis.viscosity(log, 100, max_time=0.6).at(0.6)
    integral = log[columns.TENSOR["xy"]].var() * 0.01 * (1 + 0.9) / (2 * (1 - 0.9))
    expected = 1e-4 * BAR * 8 / (K_B * 100) * integral
    assert abs(found.value._value - expected) < 4 * found.error._value < 0.3 * expected


def test_tension_in_a_plane():
    log = flat_log()
    log[columns.TENSOR["yy"]] += 3
    found = analysis.surface_tension(log, normal="y")
    assert abs(found.value._value - 2 * 3 / 2) < 4 * found.error._value < 0.5
    with pytest.raises(ValueError, match="two dimensions"):
        analysis.surface_tension(log)


def trajectory(xyz, edges):
    top = mdtraj.Topology()
    residue = top.add_residue("A", top.add_chain())
    for k in range(xyz.shape[1]):
        top.add_atom(f"C{k}", mdtraj.element.carbon, residue)
    lengths = np.broadcast_to(edges, (len(xyz), 3))
    return mdtraj.Trajectory(xyz, top, unitcell_lengths=lengths, unitcell_angles=90 + 0 * lengths)


def test_diffusion_and_structure_notice_a_plane():
    random = np.random.default_rng(1)
    walk = 0.1 * random.normal(size=(400, 100, 3)).cumsum(axis=0) + 4 * random.random((100, 3))
    run = trajectory(walk * [1, 1, 0] % 4, 4.0)
    found = analysis.diffusion_coefficient(run, 1.0, fit=(1, 5))
    assert abs(found.value._value - 0.005) < 4 * found.error._value < 5e-4
    assert analysis.radial_distribution(run, 1.5, bins=3).value == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("kind", "refusal"),
    [
        *((kind, None) for kind in ["dcd", "xtc", "trr", "nc", "gro", "lammpstrj", "mdcrd"]),
        *((kind, "one box for all its frames") for kind in ("pdb", "pdb.gz", "cif")),
        ("xyz", "has no box"),
    ],
)
def test_each_format_unwraps_rightly_or_says_why_not(kind, refusal, tmp_path):
    if kind == "cif" and not hasattr(mdtraj.Trajectory, "save_cif"):
        pytest.skip("This mdtraj cannot write the file.")
    edges, steps = np.linspace(2, 2.2, 12)[:, None], np.arange(12)[:, None, None]
    fractions = np.random.default_rng(1).random((12, 3)) + 0.15 * steps
    run = trajectory(fractions % 1 * edges[:, None], edges)
    run.save(path := str(tmp_path / f"run.{kind}"))
    if refusal:
        with pytest.raises(ValueError, match=refusal):
            analysis.unwrap(path, top=run.topology)
        return
    paths = analysis.unwrap(path, top=run.topology)._value
    assert paths[-1] - paths[0] == pytest.approx(np.full((12, 3), 11 * 0.15 * 2.1), abs=0.002)
