"""Correlations, unwrapping and g(r), against closed forms, direct sums and mdtraj."""

import itertools

import mdtraj
import numpy as np
import pytest
from openmm import unit
from support.contexts import plain
from support.processes import assert_standard_normal, autoregressive

from openmm_geomint import analysis
from openmm_geomint.analysis import correlation, frames

TILTED = np.array([[2.0, 0, 0], [0.6, 2.2, 0], [-0.5, 0.7, 2.4]])


def trajectory(xyz, boxes, per_residue=1):
    topology = mdtraj.Topology()
    chain = topology.add_chain()
    for i in range(xyz.shape[1]):
        if i % per_residue == 0:
            residue = topology.add_residue("X", chain)
        symbol = "OH"[i % 2]
        topology.add_atom(symbol, mdtraj.element.get_by_symbol(symbol), residue)
    result = mdtraj.Trajectory(xyz, topology)
    result.unitcell_vectors = np.broadcast_to(boxes, (len(xyz), 3, 3)).copy()
    return result


@pytest.fixture
def small_buffers(monkeypatch):
    monkeypatch.setattr(frames, "_ATOMS_IN_A_CHUNK", 70)
    monkeypatch.setattr(correlation, "_NUMBERS_AT_ONCE", 100)


@pytest.mark.parametrize(("size", "lag"), [(1003, 11), (64, 8), (9, 1)])
def test_the_fft_gives_the_direct_sums(size, lag, small_buffers):
    x = 50 + autoregressive(0.9, (size, 5, 3))
    options = {"max_time": 0.5 * lag, "atoms": [0, 3, 4], "dimensions": 2, "remove_drift": False}
    a = x[:, [0, 3, 4], :2]
    pairs = [(a[: size - n], a[n:]) for n in range(lag + 1)]
    found = analysis.velocity_autocorrelation(x, 0.5, **options)
    np.testing.assert_allclose(plain(found.value), [2 * np.mean(p * q) for p, q in pairs])
    found = analysis.mean_square_displacement(x, 0.5, **options)
    np.testing.assert_allclose(plain(found.value), [2 * np.mean((p - q) ** 2) for p, q in pairs])
    np.testing.assert_allclose(plain(found.x), 0.5 * np.arange(lag + 1))


@pytest.mark.extended
def test_both_routes_to_diffusion_cover_the_truth():
    """A Langevin particle has D = <v^2> tau. The atoms are copies, so only time can tell."""
    memory, einstein, kubo = 0.6, [], []
    truth = (1 + memory) / (1 - memory) / 2
    for seed in range(200):
        v = np.repeat(autoregressive(memory, (2000, 1, 3), seed), 2, axis=1)
        einstein.append(analysis.diffusion_coefficient(v.cumsum(axis=0), 1, fit=(15, 25)))
        kubo.append(analysis.velocity_autocorrelation(v, 1, max_time=15).integral().at(15))
    for found, expected in ((einstein, truth), (kubo, 3 * truth)):
        assert_standard_normal([(plain(f.value) - expected) / plain(f.error) for f in found])


def breathing(size=3000, atoms=20):
    """A random walk in a tilted box that breathes by 3%, many boxes from home."""
    rng = np.random.default_rng(1)
    boxes = TILTED * np.exp(0.03 * autoregressive(0.5, (size, 1, 3), 2))
    moves = rng.normal(scale=0.15, size=(size, atoms, 3))
    fractions = np.cumsum(moves @ np.linalg.inv(boxes), axis=0) + rng.integers(-30, 30, (atoms, 3))
    return fractions, boxes, moves


@pytest.mark.parametrize("wrapped", [True, False])
def test_unwrapping_in_a_box_that_changes(wrapped, small_buffers):
    fractions, boxes, moves = breathing()
    run = trajectory((fractions % 1 if wrapped else fractions) @ boxes, boxes)
    steps = np.diff(plain(analysis.unwrap(run)), axis=0)
    # A step is known to within the box's change during it.
    assert np.std(steps - moves[1:]) < 0.03 * 0.15
    found = analysis.diffusion_coefficient(run, 1, fit=(1, 4))
    assert abs(plain(found.value) - 0.15**2 / 2) < 4 * plain(found.error) < 0.03 * 0.15**2 / 2
    naive = np.diff(fractions @ boxes, axis=0)
    assert np.std(naive) > 5 * 0.15


def test_unwrapping_follows_a_cell_that_changes_its_basis():
    fractions, boxes, _ = breathing(100)
    expected = plain(analysis.unwrap(trajectory(fractions % 1 @ boxes, boxes)))
    xyz, flipped = fractions % 1 @ boxes, boxes.copy()
    flipped[50:, 1] -= boxes[50:, 0]
    xyz[50:] = xyz[50:] @ np.linalg.inv(flipped[50:]) % 1 @ flipped[50:]
    found = plain(analysis.unwrap(trajectory(xyz, flipped)))
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("suffix", ["dcd", "xtc"])
def test_a_file_is_streamed_to_the_same_result(suffix, tmp_path, small_buffers):
    fractions, boxes, _ = breathing(200)
    run, path = trajectory(fractions % 1 @ boxes, boxes), tmp_path / f"run.{suffix}"
    run.save(path)
    top = run.topology.to_openmm()
    found = analysis.mean_square_displacement(path, 1 * unit.picosecond, top=top, atoms="name O")
    expected = analysis.mean_square_displacement(run, 1, atoms=range(0, 20, 2))
    np.testing.assert_allclose(plain(found.value), plain(expected.value), rtol=1e-3)
    found = analysis.mean_square_displacement(path, 1, top=top, discard=145)
    for source, discard in ((run, 145), (run[145:], 0)):
        expected = analysis.mean_square_displacement(source, 1, discard=discard)
        np.testing.assert_allclose(plain(found.value), plain(expected.value), rtol=1e-3)
    with pytest.raises(ValueError, match="top="):
        analysis.unwrap(path)


def walk(atoms, seed=1):
    """D is 1/2."""
    return autoregressive(0, (2000, atoms, 3), seed).cumsum(axis=0)


DRIFTS = {"flight": 0.3 * np.arange(2000)[:, None, None], "random walk": walk(1, seed=2)}


@pytest.mark.parametrize("kind", DRIFTS)
def test_the_drift_of_a_whole_fluid_is_taken_out(kind):
    fluid = walk(40)
    fluid -= fluid.mean(axis=1, keepdims=True)
    found = analysis.diffusion_coefficient(fluid + DRIFTS[kind], 1, fit=(5, 20))
    assert abs(plain(found.value) - 0.5 * 39 / 40) < 4 * plain(found.error) < 0.04


def test_a_drift_does_not_enter_the_velocity_autocorrelation():
    velocities = autoregressive(0, (2000, 40, 3)) + 0.5
    found = analysis.velocity_autocorrelation(velocities, 1, max_time=10).at(10)
    assert abs(plain(found.value)) < 4 * plain(found.error) < 0.05
    kept = analysis.velocity_autocorrelation(velocities, 1, max_time=10, remove_drift=False)
    assert plain(kept.at(10).value) == pytest.approx(3 * 0.5**2, abs=0.05)


def test_tracers_and_a_single_molecule_keep_the_motion_of_their_centre():
    molecule = walk(1) + 0.2 * autoregressive(0.5, (2000, 30, 3), 2)
    for paths in (walk(2), molecule):
        found = analysis.diffusion_coefficient(paths, 1, fit=(2, 8))
        assert abs(plain(found.value) - 0.5) < 4 * plain(found.error) < 0.2


def test_motion_that_gives_no_diffusion_coefficient_is_refused():
    with pytest.raises(ValueError, match="not diffusion"):
        analysis.diffusion_coefficient(autoregressive(0.5, (2000, 40, 3)), 1)
    with pytest.raises(ValueError, match="Save frames more often"):
        analysis.mean_square_displacement(trajectory(walk(40)[:100], TILTED), 1)
    with pytest.raises(ValueError, match="has no box"):
        analysis.diffusion_coefficient(walk(40) % 30, 1)


def test_a_structure_that_hardly_changes_is_refused():
    start = 2 * np.random.default_rng(1).random((32, 3))
    with pytest.raises(ValueError, match="changes so little"):
        analysis.radial_distribution(
            trajectory(start + 0.002 * walk(32)[:64], TILTED), 0.9, bins=20
        )


def test_the_radial_distribution_is_that_of_mdtraj():
    fractions, boxes, _ = breathing(24, 60)
    fractions += np.random.default_rng(2).random((60, 3))
    run = trajectory(fractions % 1 @ boxes, boxes, per_residue=4)
    cases = {
        (None, None, True): itertools.combinations(range(60), 2),
        ("name O", "all", False): [
            (i, j) for i in range(0, 60, 2) for j in range(60) if i // 4 != j // 4
        ],
    }
    for (atoms, others, same), pairs in cases.items():
        r, g = mdtraj.compute_rdf(run, list(pairs), r_range=(0, 0.8), n_bins=8)
        options = {"atoms": atoms, "others": others, "same_residue": same}
        found = analysis.radial_distribution(run, 0.8, bins=8, **options)
        np.testing.assert_allclose(plain(found.x), r, rtol=1e-6)
        np.testing.assert_allclose(found.value, g, rtol=1e-3)


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_an_ideal_gas_has_no_structure(dimensions):
    xyz, cell = np.zeros((40, 60, 3)), TILTED[:dimensions, :dimensions]
    xyz[..., :dimensions] = np.random.default_rng(1).random((40, 60, dimensions)) @ cell
    found = analysis.radial_distribution(trajectory(xyz, TILTED), 0.9, dimensions=dimensions)
    assert_standard_normal(((found.value - 1) / np.maximum(found.error, 1e-9))[30:])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda run: analysis.radial_distribution(run, 1.0), "half the box's width"),
        (lambda run: analysis.radial_distribution(run.xyz, 0.5), "no periodic box"),
        (lambda run: analysis.unwrap(run, atoms="name C"), "holds no atoms"),
        (lambda run: analysis.unwrap(run.xyz[0]), "shape"),
        (lambda run: analysis.unwrap(run.xyz * np.nan), "not finite"),
        (lambda run: analysis.mean_square_displacement(run, 1, max_time=20), "eight times"),
        (lambda run: analysis.diffusion_coefficient(run, 1, fit=(3, 2)), "fewer than two"),
        (lambda run: analysis.mean_square_displacement(run, 1).at(9), "runs from 0 to 2 ps"),
    ],
)
def test_bad_requests_are_refused(call, message):
    fractions, boxes, _ = breathing(40)
    with pytest.raises(ValueError, match=message):
        call(trajectory(fractions % 1 @ boxes, boxes))
