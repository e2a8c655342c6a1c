"""What the pressure tensor gives: surface tension and viscosity."""

from typing import Any

import numpy as np
from openmm import unit

from openmm_geomint.analysis.correlation import correlate, longest_lag
from openmm_geomint.analysis.results import Curve, Estimate, curve, join, ratio_of_sums
from openmm_geomint.analysis.series import checked, in_units
from openmm_geomint.analysis.shearing import is_sheared, viscosity_from_work
from openmm_geomint.analysis.state import Log, as_table
from openmm_geomint.analysis.thermodynamics import average, target_temperature
from openmm_geomint.inputs.quantities import BAR, BOLTZMANN, Quantity, choice, count, plain
from openmm_geomint.observables import columns

MILLIPASCAL_SECOND = unit.Unit(
    {unit.ScaledUnit(1e-3, unit.pascal * unit.second, "millipascal second", "mPa s"): 1.0}
)
_BAR_PICOSECOND = 1e-4
_LEAST_MEMORY = 0.5


def surface_tension(
    log: Any, *, normal: str = "z", interfaces: int = 2, discard: Quantity | str | None = None
) -> Estimate:
    """The surface tension, in bar nm, which is 0.1 mN/m.

    It is <L_z (P_zz - (P_xx + P_yy)/2)>/interfaces. In two dimensions it is <L_y (P_yy - P_xx)>
    over the interfaces, which is the line tension over the box's height.

    Parameters
    ----------
    log
        A file name or a DataFrame, from a LogReporter with ``pressure="tensor"``.
    normal
        The axis that is normal to the interfaces.
    interfaces
        A slab has two. With 1, the result is the tension of a whole membrane, which is what a
        barostat's surface tension sets.
    discard
        As for `density`.
    """
    choice("normal", normal, tuple(columns.BOX))
    log = Log(log, discard)
    if normal not in (axes := _axes(log)):
        raise ValueError(
            "This run has two dimensions, and so no interface that is normal to z. For the tension "
            "of a line in its plane, pass normal='x' or normal='y'."
        )
    along = np.mean([log[columns.TENSOR[2 * axis]] for axis in axes if axis != normal], axis=0)
    tension = log[columns.BOX[normal]] * (log[columns.TENSOR[2 * normal]] - along)
    share = 1 / count("interfaces", interfaces, most=1000)
    return in_units(average(log, tension), unit.bar * unit.nanometer, share)


def viscosity(
    log: Any,
    temperature: Quantity | None = None,
    *,
    max_time: Quantity | None = None,
    discard: Quantity | str | None = None,
) -> Curve | Estimate:
    """The shear viscosity in mPa s, from a steady shear's work or else by Green-Kubo.

    For a run that `deform` shears, it is one Estimate: the power over the volume and the square of
    the rate. That needs no pressure tensor, and rows may be far apart.

    For a run in equilibrium it is a Curve: V/(10 kT) times the integral of <P(0):P(t)> to each t.
    P is the traceless pressure tensor, so all five shear modes of an isotropic fluid in three
    dimensions count. In two, there are two modes, and 4 takes the place of 10. Read the plateau
    with ``.at(time)``.

    Parameters
    ----------
    log
        A file name or a DataFrame, from a LogReporter. In equilibrium that needs
        ``pressure="tensor"``, and a row every few steps.
    temperature
        (K). By default the log's target, or without one its mean temperature.
    max_time
        The longest lag (ps); by default a twentieth of the run.
    discard
        As for `density`.
    """
    table = as_table(log)
    if columns.LOG_WEIGHT in table:
        raise ValueError("The run was biased, and no weights undo a bias in the dynamics.")
    if is_sheared(table):
        return in_units(viscosity_from_work(table, discard), MILLIPASCAL_SECOND, _BAR_PICOSECOND)
    return _green_kubo(Log(table, discard), temperature, max_time)


def _green_kubo(log: Log, temperature: Quantity | None, max_time: Quantity | None) -> Curve:
    if temperature is None and columns.TARGET_TEMPERATURE not in log:
        temperature = float(log[columns.TEMPERATURE].mean())
    kT = BOLTZMANN * target_temperature(log, temperature)
    tensor, times = checked(
        [np.stack([log[name] for name in columns.TENSOR.values()], axis=1), log[columns.TIME]]
    )
    interval = (times[-1] - times[0]) / (len(times) - 1)
    if np.ptp(gaps := np.diff(times)) > 0.01 * interval:
        row = int(np.argmax(np.abs(gaps - np.median(gaps))))
        raise ValueError(
            f"The rows must be evenly spaced, but {times[row]:g} ps is followed by "
            f"{times[row + 1]:g} ps. Select an unbroken stretch."
        )
    d = len(_axes(log))
    diagonal = tensor[:, :d] - tensor[:, :d].mean(axis=1, keepdims=True)
    shear = np.hstack([diagonal, np.sqrt(2) * tensor[:, 3:]])
    lag = longest_lag(len(times), interval, max_time)
    value, replicas = ratio_of_sums(*correlate([shear], len(times), lag))
    if value[1] < _LEAST_MEMORY * value[0]:
        raise ValueError(
            f"The stress keeps a correlation of only {value[1] / value[0]:.2f} from one row to the "
            f"next, {interval:g} ps later, so its integral would be too large. Report more often."
        )
    lags = join(interval * np.arange(lag + 1), unit.picosecond)
    running = curve(lags, value, replicas, None).integral()
    scale = _BAR_PICOSECOND * BAR * log[columns.VOLUME].mean() / ((d - 1) * (d + 2) * kT)
    found = curve(lags, scale * plain(running.value), scale * running.replicas, MILLIPASCAL_SECOND)
    noted: Curve = log.noted(found)
    return noted


def _axes(log: Log) -> str:
    """A run in fewer dimensions has no pressure at all along the others."""
    axes = "".join(axis for axis in columns.BOX if log[columns.TENSOR[2 * axis]].any())
    if axes == "x":
        raise ValueError("This run has one dimension, and so neither shear nor interfaces.")
    return axes if axes == "xy" else "xyz"
