"""How atoms move: velocity autocorrelation, mean-square displacement and diffusion."""

from typing import Any

import numpy as np
from openmm import unit

from openmm_geomint.analysis.correlation import correlate, longest_lag
from openmm_geomint.analysis.frames import Frames
from openmm_geomint.analysis.results import Curve, Estimate, curve, jackknife_error, join
from openmm_geomint.errors import warn
from openmm_geomint.inputs.quantities import Quantity, plain, positive
from openmm_geomint.inputs.system import Array

_SPEED = unit.nanometer / unit.picosecond
_DIFFUSIVE = (0.85, 1.15)


def velocity_autocorrelation(
    velocities: Any,
    interval: Quantity,
    *,
    max_time: Quantity | None = None,
    top: Any = None,
    atoms: Any = None,
    dimensions: int | None = None,
    normalise: bool = False,
) -> Curve:
    """<v(0).v(t)>, averaged over atoms and time origins. Its integral is d D.

    Parameters
    ----------
    velocities
        A VelocityReporter's file, the same loaded by mdtraj, or an array of shape (frames,
        atoms, 3) in nm/ps.
    interval
        The time between frames (ps), which mdtraj does not read from a DCD file.
    max_time
        The longest lag (ps); by default a twentieth of the run.
    top, atoms
        As for `unwrap`.
    dimensions
        With 1 or 2, only x, or x and y, count. By default, those along which anything moves.
    normalise
        Divide by the value at t = 0.

    Examples
    --------
    >>> velocities = np.random.default_rng(1).normal(size=(1000, 50, 3))
    >>> print(velocity_autocorrelation(velocities, 0.01).at(0).value.format("%.1f"))
    3.0 nm**2/(ps**2)
    """
    frames = Frames(velocities, top, _SPEED)
    chosen, d = frames.select(atoms), frames.dimensions(dimensions)
    times = _lags(frames, interval, max_time)
    chunks = (xyz[..., :d] for xyz, _ in frames.chunks(chosen))
    value, replicas = correlate(chunks, frames.count, len(times) - 1)
    if normalise:
        return curve(times, value / value[0], replicas / replicas[:, :1], None)
    return curve(times, value / len(chosen), replicas / len(chosen), _SPEED**2)


def mean_square_displacement(
    trajectory: Any,
    interval: Quantity,
    *,
    max_time: Quantity | None = None,
    top: Any = None,
    atoms: Any = None,
    dimensions: int | None = None,
    remove_drift: bool = False,
) -> Curve:
    """The mean-square displacement along the paths of `unwrap`, over atoms and time origins.

    Parameters
    ----------
    trajectory, top, atoms
        As for `unwrap`.
    interval, max_time, dimensions
        As for `velocity_autocorrelation`.
    remove_drift
        Whether to subtract the motion of the whole System's centre of mass. Use it if there was no
        CMMotionRemover.

    Examples
    --------
    >>> flight = np.arange(100.0)[:, None, None] * np.array([[0.3, 0.4, 0]])
    >>> print(round(mean_square_displacement(flight, 1.0).at(4).value / unit.nanometer**2, 9))
    4.0
    """
    frames = Frames(trajectory, top)
    d = frames.dimensions(dimensions)
    return _displacements(frames, frames.select(atoms), d, interval, max_time, remove_drift)


def _displacements(
    frames: Frames,
    chosen: Array,
    d: int,
    interval: Quantity,
    max_time: Quantity,
    remove_drift: bool,
) -> Curve:
    times = _lags(frames, interval, max_time)
    if remove_drift:
        weights = frames.masses() / frames.masses().sum()
        everything = frames.unwrapped(frames.select(None))
        paths = (u[:, chosen, :d] - (weights @ u)[:, None, :d] for u in everything)
    else:
        paths = (u[..., :d] for u in frames.unwrapped(chosen))
    value, replicas = correlate(paths, frames.count, len(times) - 1, displacement=True)
    return curve(times, value / len(chosen), replicas / len(chosen), unit.nanometer**2)


def diffusion_coefficient(
    trajectory: Any,
    interval: Quantity,
    *,
    fit: tuple[Quantity, Quantity] | None = None,
    top: Any = None,
    atoms: Any = None,
    dimensions: int | None = None,
    remove_drift: bool = False,
) -> Estimate:
    """The diffusion coefficient, in nm^2/ps, which is 0.01 cm^2/s.

    It is the slope of the mean-square displacement over 2 d, with no correction for the finite box.
    There is a warning if the motion is not diffusive over the fitted lags.

    Parameters
    ----------
    trajectory, interval, top, atoms, dimensions, remove_drift
        As for `mean_square_displacement`.
    fit
        The first and the last lag of the straight line (ps). By default they are 1/80 and 1/20 of
        the run. The earliest lags at which the motion is diffusive give the smallest error.

    Examples
    --------
    >>> walk = np.random.default_rng(1).normal(size=(1000, 50, 3)).cumsum(axis=0)
    >>> print(diffusion_coefficient(walk, 1.0, fit=(1, 5)).value.format("%.1f"))
    0.5 nm**2/ps
    """
    start, stop = (None, None) if fit is None else fit
    frames = Frames(trajectory, top)
    d = frames.dimensions(dimensions)
    msd = _displacements(frames, frames.select(atoms), d, interval, stop, remove_drift)
    times = plain(msd.x)
    first = times[-1] / 4 if start is None else positive("fit", start, unit.picosecond)
    window = times >= first * (1 - 1e-9)
    if window.sum() < 2:
        raise ValueError(
            f"The fit from {first:g} to {times[-1]:g} ps holds fewer than two lags. Widen it, or "
            "save more frames."
        )
    rows = np.vstack([plain(msd.value), msd.replicas])[:, window]
    _check_diffusive(times[window], rows)
    slopes = np.polyfit(times[window], rows.T, 1)[0] / (2 * d)
    its_unit = unit.nanometer**2 / unit.picosecond
    return Estimate(join(slopes[0], its_unit), join(jackknife_error(slopes[1:]), its_unit))


def _check_diffusive(times: Array, rows: Array) -> None:
    powers = np.polyfit(np.log(times), np.log(np.maximum(rows.T, 1e-300)), 1)[0]
    margin = 3 * jackknife_error(powers[1:])
    if not _DIFFUSIVE[0] - margin < powers[0] < _DIFFUSIVE[1] + margin:
        warn(
            f"From {times[0]:g} to {times[-1]:g} ps the mean-square displacement grows as "
            f"t^{powers[0]:.2f}, which is not diffusion. Fit at longer lags, or, if the whole "
            "System drifts, pass remove_drift=True."
        )


def _lags(frames: Frames, interval: Quantity, max_time: Quantity | None) -> Quantity:
    step = positive("interval", interval, unit.picosecond)
    return join(step * np.arange(longest_lag(frames.count, step, max_time) + 1), unit.picosecond)
