"""The radial distribution function, in time linear in the atoms and in the frames."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from openmm import unit

from openmm_geomint.analysis.frames import Frames
from openmm_geomint.analysis.results import Curve, curve, join, ratio_of_sums
from openmm_geomint.analysis.series import FEWEST_BLOCKS, warn_if_short
from openmm_geomint.analysis.settling import settled_from
from openmm_geomint.analysis.uncertainty import MOST_BLOCKS, samples_in
from openmm_geomint.extras import require
from openmm_geomint.inputs.quantities import Quantity, count, positive
from openmm_geomint.inputs.system import Array

_CENTRES_AT_ONCE = 2000
_FEWEST_SAMPLES = 6
_UNIT_BALL = {1: 2, 2: math.pi, 3: 4 * math.pi / 3}


def radial_distribution(
    trajectory: Any,
    max_distance: Quantity,
    *,
    bins: int = 100,
    top: Any = None,
    atoms: Any = None,
    others: Any = None,
    same_residue: bool = True,
    dimensions: int | None = None,
    discard: int | None = None,
) -> Curve:
    """g(r): the pairs at a distance r, over those of an ideal gas in the same boxes.

    It is normalised as ``mdtraj.compute_rdf`` is, but needs no list of all pairs. The error
    allows for the memory between frames.

    Parameters
    ----------
    trajectory, top
        As for `unwrap`. The trajectory must have a box.
    max_distance
        The end of the last bin (nm): at most half the box's width.
    atoms, others
        The two ends of a pair, as indices or mdtraj selections. `others` defaults to `atoms`.
    same_residue
        False leaves out the pairs within a residue.
    dimensions
        With 1 or 2, the distribution on the x axis, or in the xy plane. By default there are as
        many as it takes to hold the atoms.
    discard
        The number of frames to leave out at the start. By default, those before the density and
        the structure have settled.
    """
    frames = Frames(trajectory, top, discard=discard)
    reach = positive("max_distance", max_distance, unit.nanometer)
    edges = np.linspace(0, reach, count("bins", bins, most=10**6) + 1)
    d = frames.dimensions(dimensions, spread=True)
    first = frames.select(atoms)
    second = first if others is None else frames.select(others)
    if frames.count < FEWEST_BLOCKS:
        raise ValueError(f"An error bar needs {FEWEST_BLOCKS} frames or more, not {frames.count}.")
    labels = np.arange(frames.atoms)
    if not same_residue and frames.topology is not None:
        labels = np.array([atom.residue.index for atom in frames.topology.atoms])
    members = [np.bincount(labels[group], minlength=frames.atoms) for group in (first, second)]
    pairs = len(first) * len(second) - members[0] @ members[1]
    if not pairs:
        raise ValueError("The selections hold no pair of atoms.")

    blocks = min(MOST_BLOCKS, frames.count)
    found, ideal = np.zeros((2, blocks, len(edges) - 1))
    shells = pairs * _UNIT_BALL[d] * np.diff(edges**d)
    sizes = np.zeros(blocks, int)
    index = itertools.count()
    for chunk, boxes in frames.chunks(frames.select(None)):
        if boxes is None:
            raise ValueError("The trajectory has no periodic box, so it has no density.")
        for xyz, box in zip(chunk[..., :d], boxes[:, :d, :d], strict=True):
            block = next(index) * blocks // frames.count
            sizes[block] += 1
            found[block] += _histogram(xyz, box, first, second, labels, edges)
            ideal[block] += shells / abs(np.linalg.det(box))
    centres = join((edges[1:] + edges[:-1]) / 2, unit.nanometer)
    start = 0
    if discard is None:
        start = settled_from([ideal[:, 0] / sizes, _order(found, ideal)])
    value, replicas = ratio_of_sums(found[start:], ideal[start:])
    if (changing := np.ptp(found[start:] / sizes[start:, None], axis=0) > 0).any():
        _check_length(replicas[:, changing])
    discarded = frames.start + int(sizes[:start].sum())
    return replace(curve(centres, value, replicas, None), discarded=discarded)


def _check_length(replicas: Array) -> None:
    samples = float(np.median(samples_in(replicas)))
    if samples < min(_FEWEST_SAMPLES, len(replicas) / 2):
        raise ValueError(
            f"The structure changes so little that the frames are worth only about {samples:.0f} "
            "independent ones, which give no error bar. Use a longer run."
        )
    warn_if_short(samples)


def _order(found: Array, ideal: Array) -> Array:
    """The sum of (g - 1)^2 in each block, which falls as a lattice melts and rises as one forms."""
    return np.asarray(np.sum((found - ideal) ** 2 / ideal, axis=1) / ideal.sum(axis=1))


def _histogram(
    xyz: Array, box: Array, first: Array, second: Array, labels: Array, edges: Array
) -> Array:
    tree, inverse = require("scipy.spatial").cKDTree, np.linalg.inv(box)
    margins = edges[-1] * np.linalg.norm(inverse, axis=0)
    if margins.max() > 0.5 + 1e-6:
        raise ValueError(
            f"max_distance is {edges[-1]:g} nm, but half the box's width is "
            f"{edges[-1] / margins.max() / 2:.4g} nm."
        )
    # SciPy's periodic tree is for rectangular boxes only, so the images are made here.
    centres, images, owners = xyz[first] @ inverse % 1 @ box, xyz[second] @ inverse % 1, second
    for shift, margin, axis in zip(np.eye(len(box)), margins, range(len(box)), strict=True):
        low, high = images[:, axis] < margin, images[:, axis] > 1 - margin
        images = np.concatenate([images, images[low] + shift, images[high] - shift])
        owners = np.concatenate([owners, owners[low], owners[high]])
    around = tree(images @ box)
    total = np.zeros(len(edges) - 1)
    for start in range(0, len(first), _CENTRES_AT_ONCE):
        part = slice(start, start + _CENTRES_AT_ONCE)
        near = tree(centres[part]).sparse_distance_matrix(around, edges[-1], output_type="ndarray")
        apart = labels[first[part][near["i"]]] != labels[owners[near["j"]]]
        total += np.histogram(near["v"][apart], len(total), (0, edges[-1]))[0]
    return total
