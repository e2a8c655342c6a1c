"""The lateral pressure along the normal of a membrane or an interface."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import openmm
from openmm import unit

from openmm_geomint.analysis.frames import Frames
from openmm_geomint.analysis.membrane import boxed_frames, middle_of, nearest
from openmm_geomint.analysis.results import Curve, curve, join, ratio_of_sums
from openmm_geomint.analysis.series import FEWEST_BLOCKS, warn_if_short
from openmm_geomint.analysis.settling import settled_from
from openmm_geomint.analysis.uncertainty import block_sums, samples_in
from openmm_geomint.analysis.virials.frame import Bench
from openmm_geomint.analysis.virials.shares import LateralVirial, Shares
from openmm_geomint.extras import require
from openmm_geomint.inputs import system as reading
from openmm_geomint.inputs.joining import molecules_of
from openmm_geomint.inputs.quantities import BAR, BOLTZMANN, Quantity, count, kelvins, plain
from openmm_geomint.inputs.system import Array


def pressure_profile(
    system: openmm.System,
    trajectory: Any,
    temperature: Quantity,
    *,
    bins: int = 50,
    centre: Any = None,
    top: Any = None,
    discard: int | None = None,
    parameters: Mapping[str, Quantity] | None = None,
    platform: openmm.Platform | str | None = None,
    progress: bool = True,
) -> Curve:
    """(P_xx + P_yy)/2 in slabs along z, in bar, with Harasima's contour.

    Each end of a pair gets half of its virial, and the atoms of a bonded term get equal parts. It
    is the forces' virial, so a jump of the energy at a cutoff does not count. A dispersion
    correction adds its tail pressure to all slabs alike. The mean over the slabs is the lateral
    pressure of the box.

    The System may hold NonbondedForces, CustomNonbondedForces, bonded terms, constraints, virtual
    sites, and restraints that push only along z. Any other Force is refused.

    Parameters
    ----------
    system
        The System of the run, which is left as it is.
    trajectory, top
        As for `unwrap`. The trajectory must have all the particles and a box. With fewer than
        eight frames the errors are NaN.
    temperature
        (K). It gives the kinetic term, so no velocities are needed.
    bins
        The number of slabs. They divide the box evenly, and the curve's x is at their middles.
    centre
        Atoms, such as the lipids, as indices or an mdtraj selection. The slabs then start from
        their centre of mass in each frame, and x runs from half a box below it to half a box
        above. By default they start from z = 0.
    discard
        The number of frames to leave out at the start. By default, those before the box and its
        lateral pressure have settled.
    parameters
        The values that Context parameters had in the run, if they are not the System's defaults.
    platform
        The Platform that evaluates the pairs, or its name. By default, the fastest.
    progress
        False hides the progress bar.
    """
    reading.require_system(system)
    kT = BOLTZMANN * kelvins(temperature)
    bins = count("bins", bins, most=10**4)
    frames = Frames(trajectory, top, discard=discard)
    if frames.atoms != system.getNumParticles():
        raise ValueError(
            f"The trajectory has {frames.atoms} atoms, but the System has "
            f"{system.getNumParticles()} particles. Save them all, with the solvent and any "
            "virtual sites."
        )
    slabs = _Slabs(bins, system, None if centre is None else frames.select(centre))
    bench = _bench(system, parameters or {}, platform)

    virial = None
    profiles = []
    edges = []
    tqdm = require("tqdm.auto").tqdm
    with tqdm(total=frames.count, unit="frame", disable=not progress) as bar:
        for positions, box in boxed_frames(frames):
            virial = virial or LateralVirial(system, bench, positions, box)
            profiles.append(slabs.pressures(virial(positions, box, kT), positions, box))
            edges.append(box.diagonal())
            if not np.isfinite(profiles[-1]).all():
                raise ValueError(
                    f"The forces in frame {frames.start + bar.n} are not finite. Is this the "
                    "System of the run, with its atoms in the same order?"
                )
            bar.update()
    found = _averaged(np.array(profiles), np.array(edges), slabs.middles, settle=discard is None)
    return replace(found, discarded=frames.start + found.discarded)


class _Slabs:
    def __init__(self, bins: int, system: openmm.System, centre: Array | None) -> None:
        self._bins = bins
        self._centre = centre
        self._below = 0 if centre is None else bins // 2
        self.middles: Array = (np.arange(bins) - self._below + 0.5) / bins
        """As fractions of the box's height."""
        if centre is not None:
            labels = molecules_of(system).labels
            self._molecules = np.flatnonzero(np.isin(labels, labels[centre]))
            masses = np.array([plain(system.getParticleMass(atom)) for atom in centre.tolist()])
            self._weights = masses if masses.any() else None

    def pressures(self, shares: Shares, positions: Array, box: Array) -> Array:
        height = box[2, 2]
        heights = (shares.heights - self._origin(positions[:, 2], height)) / height
        slabs = (np.floor(heights * self._bins).astype(np.intp) + self._below) % self._bins
        virials = self._bins * np.bincount(slabs, shares.atoms, self._bins) + shares.uniform
        return np.asarray(virials / (2 * np.linalg.det(box) * BAR))

    def _origin(self, z: Array, height: float) -> float:
        if self._centre is None:
            return 0.0
        middle = middle_of(z[self._molecules], height)
        offsets = nearest(z[self._centre] - middle, height)
        return middle + float(np.average(offsets, weights=self._weights))


def _averaged(profiles: Array, edges: Array, middles: Array, settle: bool) -> Curve:
    start = settled_from([*edges.T, profiles.mean(axis=1)]) if settle else 0
    profiles = profiles[start:]
    if len(profiles) < FEWEST_BLOCKS:
        value = profiles.mean(axis=0)
        replicas = np.full((FEWEST_BLOCKS, len(value)), np.nan)
    else:
        value, replicas = ratio_of_sums(*block_sums(profiles))
        warn_if_short(np.median(samples_in(replicas)))
    x = join(middles * edges[start:, 2].mean(), unit.nanometer)
    return replace(curve(x, value, replicas, unit.bar), discarded=start)


def _bench(
    system: openmm.System,
    parameters: Mapping[str, Quantity],
    platform: openmm.Platform | str | None,
) -> Bench:
    known = {name for force in system.getForces() for name in reading.parameters_of(force)}
    values = {}
    for name, value in dict(parameters).items():
        if name not in known:
            raise ValueError(f"The System has no parameter {name!r}. It has {sorted(known)}.")
        bare = value.value_in_unit_system(unit.md_unit_system) if unit.is_quantity(value) else value
        values[name] = float(bare)
    if isinstance(platform, str):
        platform = openmm.Platform.getPlatformByName(platform)
    box = np.array([plain(vector) for vector in system.getDefaultPeriodicBoxVectors()])
    return Bench(box, values, platform)
