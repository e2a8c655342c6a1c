"""Elastic constants from the fluctuations of a flexible cell."""

from dataclasses import replace
from typing import Any

import numpy as np
from openmm import unit

from openmm_geomint.analysis.results import Estimate
from openmm_geomint.analysis.series import checked, in_units, leaving_out, weighted_mean
from openmm_geomint.analysis.state import Log
from openmm_geomint.analysis.thermodynamics import fluctuation, target_temperature
from openmm_geomint.box.lattice import LOWER
from openmm_geomint.inputs.quantities import BAR, BOLTZMANN, Quantity
from openmm_geomint.inputs.system import Array
from openmm_geomint.observables import columns

_VOIGT = np.array([0, 1, 2, 1, 0, 0]), np.array([0, 1, 2, 2, 2, 1])
_IN_THE_PLANE = [0, 1, 5]
# The inverse of a covariance is too large by 7 parts in the number of independent samples. A
# jackknife measures that, if its blocks outlast the memory.
_LONG_BLOCKS = 6
_LARGEST_BIAS = 0.7
_NOT_FLEXIBLE = (
    "The elastic constants need the log of a run with cell='flexible' and no fixed axes, which "
    "has the columns 'Tilt XY (nm)' and so on. In this log, not every component of the cell moves."
)
_TOO_SHORT = (
    "The run is too short for elastic constants, since it holds only a few independent cells. Run "
    "for longer, or let the box move more often with a smaller barostat_interval."
)


def elastic_constants(
    log: Any, temperature: Quantity | None = None, *, discard: Quantity | str | None = None
) -> Estimate:
    """The isothermal 6 x 6 matrix kT/<V> cov(strain)^-1 (Parrinello and Rahman 1982), in bar.

    The order is Voigt's: xx, yy, zz, yz, xz, xy, with engineering shears, in the axes of the box.
    Under pressure these are the slopes of stress against strain. In two dimensions the rows and
    columns with a z are NaN. The bias of a short run is taken out, and a run that is too short for
    that is refused.

    Parameters
    ----------
    log
        A file name or a DataFrame, from a LogReporter of a solid in a flexible cell.
    temperature
        The target temperature (K), if the log does not hold it.
    discard
        As for `density`.
    """
    log = Log(log, discard)
    if not all(name in log for name in columns.CELL):
        raise ValueError(_NOT_FLEXIBLE)
    kT = BOLTZMANN * target_temperature(log, temperature)
    (elements,) = checked([np.stack([log[name] for name in columns.CELL], axis=1)])
    boxes = np.zeros((len(elements), 3, 3))
    boxes[:, LOWER[0], LOWER[1]] = elements
    F = np.linalg.solve(boxes.mean(axis=0), boxes)
    strains = (F @ F.transpose(0, 2, 1) - np.eye(3))[:, _VOIGT[0], _VOIGT[1]]
    strains[:, :3] /= 2
    free = list(range(6)) if _has_depth(log) else _IN_THE_PLANE
    spectrum = np.linalg.eigvalsh(np.cov(strains[:, free].T))
    if spectrum[0] <= 1e-4 * spectrum[-1]:
        raise ValueError(_NOT_FLEXIBLE)

    def stiffness(weights: Array, strain: Array, volume: Array) -> Array:
        deviations = strain - weighted_mean(weights, strain)
        covariance = (weights * deviations.T) @ deviations / weights.sum()
        result = np.full((6, 6), np.nan)
        result[np.ix_(free, free)] = np.linalg.inv(covariance) / weighted_mean(weights, volume)
        return result

    series = [strains[:, free], np.linalg.det(boxes)]
    logs = log[columns.LOG_WEIGHT] if columns.LOG_WEIGHT in log else np.zeros(len(boxes))
    weights = np.exp(logs - logs.max())
    plain = stiffness(weights, *series)
    replicas = leaving_out(stiffness, [weights, *series], _LONG_BLOCKS)
    bias = (_LONG_BLOCKS - 1) * (replicas.mean(axis=0) - plain)
    excess = np.nanmean(bias.diagonal() / plain.diagonal())
    if not excess < _LARGEST_BIAS:
        raise ValueError(_TOO_SHORT)
    # A jackknife takes the bias to go as 1/rows, but for six strains it goes as 1/(rows - 8).
    rows_of_replica = len(boxes) * (1 - 1 / _LONG_BLOCKS)
    share = 1 - (len(free) + 2) / rows_of_replica
    found = fluctuation(log, stiffness, *series)
    found = replace(found, value=plain - share * bias, error=(1 - share * excess) * found.error)
    return in_units(found, unit.bar, kT / BAR)


def _has_depth(log: Log) -> bool:
    """In two dimensions the third box vector keeps its height, and has no shear of its own."""
    return any(np.ptp(log[name]) for name in columns.CELL[3:])
