"""Averages and response functions from a log. A bias is undone with the log's weights."""

from collections.abc import Callable
from typing import Any

import numpy as np
from openmm import unit

from openmm_geomint.analysis import series
from openmm_geomint.analysis.results import Estimate, in_unit
from openmm_geomint.analysis.series import in_units, weighted_mean
from openmm_geomint.analysis.state import Log, is_log
from openmm_geomint.inputs.quantities import BAR, BOLTZMANN, Quantity, kelvins, number
from openmm_geomint.inputs.system import Array
from openmm_geomint.observables import columns


def density(log: Any, *, discard: Quantity | str | None = None) -> Estimate:
    """The mean density <M/V>, in g/mL.

    Parameters
    ----------
    log
        A file name, a list of those of consecutive jobs, or a DataFrame from `read_log`.
    discard
        How much to leave out at the start: a time (ps), or text such as "5000 steps". By default,
        all that comes before the energy, the temperature, the pressure and the box have settled.
    """
    log = Log(log, discard)
    return in_units(average(log, log[columns.DENSITY]), unit.gram / unit.milliliter)


def heat_capacity(
    log: Any,
    temperature: Quantity | None = None,
    pressure: Quantity | None = None,
    *,
    discard: Quantity | str | None = None,
) -> Estimate:
    """var(E)/(k T^2) for the whole System: C_V, or C_P with the enthalpy for E.

    With a LogReporter's log the kinetic part is its exact value, k/2 for each degree of freedom,
    which has no noise and no error from the time step.

    Parameters
    ----------
    log
        A file name, a DataFrame from `read_log`, or just the series of E (kJ/mol).
    temperature, pressure
        The targets (K, bar), if the log does not hold them.
    discard
        As for `density`.

    Examples
    --------
    >>> kinetic = np.random.default_rng(1).gamma(150, BOLTZMANN * 300, size=100_000)
    >>> round(heat_capacity(kinetic, 300).value / unit.MOLAR_GAS_CONSTANT_R, -1)
    150.0
    """
    if not is_log(log):
        log = {columns.TOTAL: in_unit("The energy", log, unit.kilojoule_per_mole)}
    log = Log(log, discard)
    T = target_temperature(log, temperature)
    energy, kinetic_part = _enthalpy(log, T, pressure)
    found = fluctuation(
        log, lambda w, e: _covariance(w, e, e) / (BOLTZMANN * T**2) + kinetic_part, energy
    )
    return in_units(found, unit.kilojoule_per_mole / unit.kelvin)


def compressibility(
    log: Any, temperature: Quantity | None = None, *, discard: Quantity | str | None = None
) -> Estimate:
    """The isothermal compressibility var(V)/(kT <V>), in 1/bar.

    Parameters
    ----------
    log
        A file name, a DataFrame from `read_log`, or just the series of V (nm^3).
    temperature
        The target temperature (K), if the log does not hold it.
    discard
        As for `density`.
    """
    if not is_log(log):
        log = {columns.VOLUME: in_unit("The volume", log, unit.nanometer**3)}
    log = Log(log, discard)
    kT = BOLTZMANN * target_temperature(log, temperature)
    found = fluctuation(log, lambda w, v: _covariance(w, v, v) / weighted_mean(w, v), _volume(log))
    return in_units(found, unit.bar**-1, BAR / kT)


def thermal_expansion(
    log: Any,
    temperature: Quantity | None = None,
    pressure: Quantity | None = None,
    *,
    discard: Quantity | str | None = None,
) -> Estimate:
    """The thermal expansion coefficient cov(V, H)/(k T^2 <V>), in 1/K.

    Parameters
    ----------
    log
        A file name, or a DataFrame from `read_log`.
    temperature, pressure
        The targets (K, bar), if the log does not hold them.
    discard
        As for `density`.
    """
    log = Log(log, discard)
    T = target_temperature(log, temperature)
    volume, enthalpy = _volume(log), _enthalpy(log, T, pressure)[0]
    found = fluctuation(
        log, lambda w, v, h: _covariance(w, v, h) / weighted_mean(w, v), volume, enthalpy
    )
    return in_units(found, unit.kelvin**-1, 1 / (BOLTZMANN * T**2))


def average(log: Log, values: Array) -> Estimate:
    if columns.LOG_WEIGHT in log:
        return log.noted(series.reweighted_mean(values, log[columns.LOG_WEIGHT], discard=0))
    return log.noted(series.mean(values, discard=0))


def target_temperature(log: Log, given: Quantity | None) -> float:
    value = None if given is None else kelvins(given)
    return _target(log, columns.TARGET_TEMPERATURE, value, "temperature", "thermostat")


def _target(log: Log, column: str, given: float | None, name: str, part: str) -> float:
    logged = log.target(column)
    if logged is None:
        if given is None:
            raise ValueError(
                f"The log has no target {name}. If the run had a {part}, pass {name}=."
            )
        return given
    if given is not None and not np.isclose(given, logged):
        raise ValueError(f"{name} is {given:g}, but the log's target is {logged:g}.")
    return logged


def _enthalpy(log: Log, temperature: float, pressure: Quantity | None) -> tuple[Array, float]:
    """E or H, and the heat capacity of the part that is left out of it."""
    energy = log[columns.TOTAL]
    if columns.ENTHALPY in log or (columns.VOLUME in log and np.ptp(log[columns.VOLUME]) > 0):
        given = None if pressure is None else number("pressure", pressure, unit.bar)
        if columns.ENTHALPY in log:
            energy = log[columns.ENTHALPY]
            if columns.TARGET_PRESSURE in log:
                _target(log, columns.TARGET_PRESSURE, given, "pressure", "barostat")
        else:
            target = _target(log, columns.TARGET_PRESSURE, given, "pressure", "barostat")
            energy = energy + BAR * target * log[columns.VOLUME]
    elif pressure is not None:
        raise ValueError("A pressure is given, but there is no volume that changes.")
    if columns.LOG_WEIGHT in log:
        energy = energy - BOLTZMANN * temperature * log[columns.LOG_WEIGHT]
    if (dof := log.target(columns.DEGREES_OF_FREEDOM)) is None:
        return energy, 0.0
    return energy - log[columns.KINETIC], dof * BOLTZMANN / 2


def _volume(log: Log) -> Array:
    volume = log[columns.VOLUME]
    if len(volume) and np.ptp(volume) == 0:
        raise ValueError("The volume never changes. This needs a run at constant pressure.")
    return volume


def fluctuation(log: Log, statistic: Callable[..., Any], *values: Array) -> Estimate:
    """``statistic(weights, *values)``."""
    if columns.LOG_WEIGHT in log:
        return log.noted(series.reweighted(statistic, list(values), log[columns.LOG_WEIGHT], None))

    def unweighted(*kept: Array) -> Any:
        return statistic(np.ones(len(kept[0])), *kept)

    return log.noted(series.estimate(unweighted, *values, discard=0))


def _covariance(weights: Array, a: Array, b: Array) -> Any:
    return weighted_mean(weights, (a - weighted_mean(weights, a)) * (b - weighted_mean(weights, b)))
