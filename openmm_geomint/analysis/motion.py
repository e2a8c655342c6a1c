"""How atoms move: velocity autocorrelation, mean-square displacement and diffusion."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from openmm import unit

from openmm_geomint.analysis.correlation import correlate, longest_lag
from openmm_geomint.analysis.drift import drifts
from openmm_geomint.analysis.frames import Frames
from openmm_geomint.analysis.results import (
    Curve,
    Estimate,
    curve,
    jackknife_error,
    join,
    ratio_of_sums,
)
from openmm_geomint.analysis.settling import settled_from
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
    remove_drift: bool | None = None,
    discard: int | None = None,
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
    remove_drift
        Whether to subtract the motion of the centre of mass of all atoms. By default it is
        subtracted if the whole System drifts, as it does without a CMMotionRemover, and kept for
        a few tracers or a single molecule.
    discard
        The number of frames to leave out at the start. By default, those in which the atoms move
        clearly faster or slower than later on.

    Examples
    --------
    >>> velocities = np.random.default_rng(1).normal(size=(1000, 50, 3))
    >>> print(velocity_autocorrelation(velocities, 0.01).at(0).value.format("%.1f"))
    3.0 nm**2/(ps**2)
    """
    frames = Frames(velocities, top, _SPEED, discard)
    chosen = frames.select(atoms)
    d = frames.dimensions(dimensions)
    times = _lags(frames, interval, max_time)
    if remove_drift is None:
        remove_drift = drifts(_integrated(frames), frames.count, _weights(frames))
    if remove_drift:
        everything = (v for v, _ in frames.chunks(frames.select(None)))
        stream = _about_the_centre(everything, frames, chosen)
    else:
        stream = (v for v, _ in frames.chunks(chosen))
    sums, counts = correlate((v[..., :d] for v in stream), frames.count, len(times) - 1)
    first = settled_from([sums[:, 0] / counts[:, 0]]) if discard is None else 0
    value, replicas = ratio_of_sums(sums[first:], counts[first:])
    if normalise:
        found = curve(times, value / value[0], replicas / replicas[:, :1], None)
    else:
        found = curve(times, value / len(chosen), replicas / len(chosen), _SPEED**2)
    return _noted(found, frames.start + int(counts[:first, 0].sum()))


def mean_square_displacement(
    trajectory: Any,
    interval: Quantity,
    *,
    max_time: Quantity | None = None,
    top: Any = None,
    atoms: Any = None,
    dimensions: int | None = None,
    remove_drift: bool | None = None,
    discard: int | None = None,
) -> Curve:
    """The mean-square displacement along the paths of `unwrap`, over atoms and time origins.

    Parameters
    ----------
    trajectory, top, atoms
        As for `unwrap`.
    interval, max_time, dimensions, remove_drift, discard
        As for `velocity_autocorrelation`.

    Examples
    --------
    >>> flight = np.arange(100.0)[:, None, None] * np.array([[0.3, 0.4, 0]])
    >>> print(round(mean_square_displacement(flight, 1.0).at(4).value / unit.nanometer**2, 9))
    4.0
    """
    frames = Frames(trajectory, top, discard=discard)
    d = frames.dimensions(dimensions)
    return _displacements(
        frames, frames.select(atoms), d, interval, max_time, remove_drift, discard
    )


def _displacements(
    frames: Frames,
    chosen: Array,
    d: int,
    interval: Quantity,
    max_time: Quantity,
    remove_drift: bool | None,
    discard: int | None,
) -> Curve:
    times = _lags(frames, interval, max_time)
    everything = frames.select(None)
    if remove_drift is None:
        remove_drift = drifts(frames.unwrapped(everything), frames.count, _weights(frames))
    if remove_drift:
        stream = _about_the_centre(frames.unwrapped(everything), frames, chosen)
    else:
        stream = frames.unwrapped(chosen)
    paths = (u[..., :d] for u in stream)
    sums, counts = correlate(paths, frames.count, len(times) - 1, displacement=True)
    # The last frame begins no step.
    first = settled_from([sums[:-1, 1] / counts[:-1, 1]]) if discard is None else 0
    value, replicas = ratio_of_sums(sums[first:], counts[first:])
    found = curve(times, value / len(chosen), replicas / len(chosen), unit.nanometer**2)
    return _noted(found, frames.start + int(counts[:first, 0].sum()))


def _weights(frames: Frames) -> Array:
    masses = frames.masses()
    return np.asarray(masses / masses.sum())


def _about_the_centre(stream: Iterator[Array], frames: Frames, chosen: Array) -> Iterator[Array]:
    weights = _weights(frames)
    return (chunk[:, chosen] - (weights @ chunk)[:, None] for chunk in stream)


def _integrated(frames: Frames) -> Iterator[Array]:
    """The paths that the velocities give, in units of the interval."""
    path = np.zeros((1, 1, 1))
    for velocities, _ in frames.chunks(frames.select(None)):
        path = path[-1] + np.cumsum(velocities, axis=0)
        yield path


def _noted(found: Curve, discarded: int) -> Curve:
    return replace(found, discarded=discarded, discarded_time=discarded * found.x[1])


def diffusion_coefficient(
    trajectory: Any,
    interval: Quantity,
    *,
    fit: tuple[Quantity, Quantity] | None = None,
    top: Any = None,
    atoms: Any = None,
    dimensions: int | None = None,
    remove_drift: bool | None = None,
    discard: int | None = None,
) -> Estimate:
    """The diffusion coefficient, in nm^2/ps, which is 0.01 cm^2/s.

    It is the slope of the mean-square displacement over 2 d, with no correction for the finite box.
    Motion that is not diffusive over the fitted lags is refused.

    Parameters
    ----------
    trajectory, interval, top, atoms, dimensions, remove_drift, discard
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
    frames = Frames(trajectory, top, discard=discard)
    d = frames.dimensions(dimensions)
    msd = _displacements(frames, frames.select(atoms), d, interval, stop, remove_drift, discard)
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
    found = Estimate(join(slopes[0], its_unit), join(jackknife_error(slopes[1:]), its_unit))
    return replace(found, discarded=msd.discarded, discarded_time=msd.discarded_time)


def _check_diffusive(times: Array, rows: Array) -> None:
    powers = np.polyfit(np.log(times), np.log(np.maximum(rows.T, 1e-300)), 1)[0]
    margin = 3 * jackknife_error(powers[1:])
    if not _DIFFUSIVE[0] - margin < powers[0] < _DIFFUSIVE[1] + margin:
        raise ValueError(
            f"From {times[0]:g} to {times[-1]:g} ps the mean-square displacement grows as "
            f"t^{powers[0]:.2f}, which is not diffusion. Choose other lags with fit=, or run for "
            "longer. mean_square_displacement shows the whole curve."
        )


def _lags(frames: Frames, interval: Quantity, max_time: Quantity | None) -> Quantity:
    step = positive("interval", interval, unit.picosecond)
    return join(step * np.arange(longest_lag(frames.count, step, max_time) + 1), unit.picosecond)
