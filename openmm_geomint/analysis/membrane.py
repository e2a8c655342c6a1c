"""The area, the thickness and the stiffness of a bilayer in the xy plane."""

import math
import os
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from openmm import unit

from openmm_geomint.analysis import series
from openmm_geomint.analysis.frames import Frames
from openmm_geomint.analysis.results import Estimate
from openmm_geomint.analysis.series import in_units, weighted_mean
from openmm_geomint.analysis.settling import varies
from openmm_geomint.analysis.state import Log
from openmm_geomint.analysis.thermodynamics import average, fluctuation, target_temperature
from openmm_geomint.box.lattice import matrix, reduced, triangle
from openmm_geomint.inputs.bodies import components
from openmm_geomint.inputs.quantities import BAR, BOLTZMANN, Quantity, count, kelvins
from openmm_geomint.inputs.system import Array
from openmm_geomint.observables import columns

_MILLINEWTON_PER_METRE = unit.milli * unit.newton / unit.meter
_BAR_NANOMETRE = 0.1
# Water's bulk modulus is 22,000 bar. A bilayer alone in its box gives a few hundred.
_SOFTEST_LIQUID = 3000
_NO_BOX = "The trajectory has no periodic box. Use a DCD or an XTC file."
_TRAJECTORIES = (".dcd", ".xtc", ".trr", ".nc", ".h5")
# The share of the lipids' atoms that lies in the middle half of a bilayer is about 0.4.
_LEAST_IN_THE_CORE = 0.1


def area_per_lipid(run: Any, *, per_leaflet: int, top: Any = None, discard: Any = None) -> Estimate:
    """The mean area of the box in the xy plane, over the lipids in one leaflet, in nm^2.

    Parameters
    ----------
    run
        A LogReporter's log, as for `density`, or a trajectory, as for `unwrap`.
    per_leaflet
        The number of lipids in one leaflet. The area of a protein is not taken off.
    top
        The topology of a trajectory's file.
    discard
        How much to leave out at the start: of a log, as for `density`, and of a trajectory, a
        number of frames. By default, all that comes before the box has settled.
    """
    share = 1 / count("per_leaflet", per_leaflet, most=10**9)
    if _is_trajectory(run, top):
        frames = Frames(run, top, discard=discard)
        areas, _ = _areas_and_heights(frames)
        found = _after(frames, series.mean(areas, discard=None if discard is None else 0))
    else:
        log = Log(run, discard)
        found = average(log, _logged_areas(log))
    return in_units(found, unit.nanometer**2, share)


def area_compressibility(
    run: Any, temperature: Quantity | None = None, *, top: Any = None, discard: Any = None
) -> Estimate:
    """The area compressibility modulus K_A = kT <A>/var(A) of the whole bilayer, in mN/m.

    Parameters
    ----------
    run, top, discard
        As for `area_per_lipid`. The area must have been free, as in a semi-isotropic cell.
    temperature
        The target temperature (K), unless a log holds it.
    """
    if _is_trajectory(run, top):
        if temperature is None:
            raise ValueError("A trajectory does not hold the temperature. Pass temperature=.")
        T = kelvins(temperature)
        frames = Frames(run, top, discard=discard)
        areas, heights = _areas_and_heights(frames)
        _require_free(areas, heights, T)
        start = None if discard is None else 0
        found = series.estimate(lambda a: _stiffness(np.ones(len(a)), a), areas, discard=start)
        found = _after(frames, found)
    else:
        log = Log(run, discard)
        T = target_temperature(log, temperature)
        areas = _logged_areas(log)
        _require_free(areas, log[columns.BOX["z"]], T)
        found = fluctuation(log, _stiffness, areas)
    return in_units(found, _MILLINEWTON_PER_METRE, BOLTZMANN * T / BAR * _BAR_NANOMETRE)


def membrane_thickness(
    trajectory: Any, heads: Any, *, lipids: Any = None, top: Any = None, discard: int | None = None
) -> Estimate:
    """The distance between the mean heights of the two leaflets' heads, in nm.

    The bilayer may lie anywhere in the box, or across its boundary. Each head belongs to the
    leaflet on its side of the bilayer's middle, in each frame.

    Parameters
    ----------
    trajectory, top
        As for `unwrap`. The trajectory must have a box.
    heads
        An atom of each lipid, as indices or an mdtraj selection such as "name P" or "name PO4".
    lipids
        All the lipids' atoms, which show on which side of the heads the bilayer is. By default,
        those that share a residue with a head, or are bonded to one through others.
    discard
        The number of frames to leave out at the start. By default, those before the thickness has
        settled.
    """
    frames = Frames(trajectory, top, discard=discard)
    heads = frames.select(heads)
    lipids = _molecules_with(heads, frames.topology) if lipids is None else frames.select(lipids)
    values = [_thickness(xyz[:, 2], box[2, 2], heads, lipids) for xyz, box in boxed_frames(frames)]
    found = series.mean(np.array(values), discard=None if discard is None else 0)
    return in_units(_after(frames, found), unit.nanometer)


def boxed_frames(frames: Frames) -> Iterator[tuple[Array, Array]]:
    """The positions of each frame, and its box in OpenMM's reduced form."""
    for chunk, boxes in frames.chunks(frames.select(None)):
        for positions, box in zip(chunk, _present(boxes), strict=True):
            yield positions, matrix(reduced(triangle(box))[0])


def middle_of(z: Array, height: float) -> float:
    """The middle of a slab of atoms, wherever the boundary cuts it: their mean on a circle."""
    phases = np.exp(2j * math.pi * z / height)
    return float(np.angle(phases.mean())) * height / (2 * math.pi)


def nearest(offsets: Array, height: float) -> Array:
    return np.asarray(offsets - height * np.round(offsets / height))


def _thickness(z: Array, height: float, heads: Array, lipids: Array) -> float:
    offsets = nearest(z - middle_of(z[lipids], height), height)
    above = offsets[heads] > 0
    if above.any() and not above.all():
        upper = offsets[heads][above].mean()
        lower = offsets[heads][~above].mean()
        in_core = np.abs(offsets[lipids] - (upper + lower) / 2) < (upper - lower) / 4
        if in_core.mean() > _LEAST_IN_THE_CORE:
            return float(upper - lower)
    raise ValueError(
        "The heads do not form two layers along z with the lipids' atoms between them. Check the "
        "selection of heads, and pass all the lipids' atoms, tails included, as lipids=."
    )


def _molecules_with(atoms: Array, topology: Any) -> Array:
    if topology is None:
        raise ValueError(_NO_BOX)
    residues = ([atom.index for atom in residue.atoms] for residue in topology.residues)
    pairs = [pair for residue in residues for pair in pairwise(residue)]
    pairs += [(first.index, second.index) for first, second in topology.bonds]
    labels = components(topology.n_atoms, np.array(pairs, dtype=np.intp).reshape(-1, 2))
    return np.flatnonzero(np.isin(labels, labels[atoms]))


def _stiffness(weights: Array, areas: Array) -> Any:
    mean = weighted_mean(weights, areas)
    return mean / weighted_mean(weights, (areas - mean) ** 2)


def _require_free(areas: Array, heights: Array, temperature: float) -> None:
    # In an isotropic cell the area follows the height, and shows the stiffness of the volume.
    shapes = areas / heights**2
    if not varies(areas) or shapes.std() / shapes.mean() < 0.02 * areas.std() / areas.mean():
        raise ValueError(
            "The area was not free to change by itself. This needs a run at constant pressure "
            "with cell='semi-isotropic'."
        )
    if not varies(heights):
        # The later half has settled furthest.
        late = areas[len(areas) // 2 :]
        softest = BAR * _SOFTEST_LIQUID * heights[0]
        if late.var() < BOLTZMANN * temperature * late.mean() / softest:
            raise ValueError(
                "The height was held in a box that is full of liquid, so the area shows only the "
                "stiffness of the volume. Run with cell='semi-isotropic' and no fixed axes."
            )


def _is_trajectory(run: Any, top: Any) -> bool:
    is_file = isinstance(run, str | os.PathLike) and os.fspath(run).endswith(_TRAJECTORIES)
    return is_file or top is not None or hasattr(type(run), "xyz")


def _areas_and_heights(frames: Frames) -> tuple[Array, Array]:
    boxes = np.concatenate([_present(boxes) for _, boxes in frames.chunks(frames.select([0]))])
    return boxes[:, 0, 0] * boxes[:, 1, 1], boxes[:, 2, 2]


def _present(boxes: Array | None) -> Array:
    if boxes is None:
        raise ValueError(_NO_BOX)
    return boxes


def _logged_areas(log: Log) -> Array:
    return np.asarray(log[columns.BOX["x"]] * log[columns.BOX["y"]])


def _after(frames: Frames, found: Estimate) -> Estimate:
    return replace(found, discarded=frames.start + found.discarded)
