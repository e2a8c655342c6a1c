"""Values with their standard errors."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from openmm import unit

from openmm_geomint.analysis.uncertainty import standard_error
from openmm_geomint.inputs.quantities import Quantity, number
from openmm_geomint.inputs.system import Array


@dataclass(frozen=True, eq=False)
class Estimate:
    """A value, its standard error, and how many independent samples it is worth.

    Parameters
    ----------
    value, error
        Numbers, arrays or Quantities.
    effective_samples
        The number of independent samples. It is None for a value that comes from a `Curve`.
    discarded, discarded_time
        The number of samples, rows or frames that were left out at the start, and the time that
        they took, if it is known.

    Examples
    --------
    >>> print(Estimate(0.98571 * unit.nanometer, 0.00104 * unit.nanometer))
    0.9857 +- 0.0010 nm
    """

    value: Quantity
    error: Quantity
    effective_samples: float | None = None
    discarded: int = 0
    discarded_time: Quantity | None = None

    def __str__(self) -> str:
        value, its_unit = split(self.value)
        error = self.error if its_unit is None else self.error.value_in_unit(its_unit)
        text = f"{value} +- {error}" if value.ndim else with_error(float(value), float(error))
        if its_unit is not None:
            text += f" {its_unit.get_symbol()}"
        if self.discarded_time is not None and self.discarded:
            text += f" (without the first {self.discarded_time / unit.picosecond:.6g} ps)"
        elif self.discarded:
            text += f" (without the first {self.discarded} of the samples)"
        return text


@dataclass(frozen=True, eq=False)
class Curve:
    """A function of a time or a distance, with a standard error at each point.

    The errors of neighbouring points are correlated, and the methods allow for that.

    Parameters
    ----------
    x
        The times or the distances.
    value, error
        The function and its standard error at each of them.
    replicas
        The jackknife's resampled curves, from which the methods take their errors.
    discarded, discarded_time
        As for an `Estimate`.
    """

    x: Quantity
    value: Quantity
    error: Quantity
    replicas: Array = field(repr=False)
    """The curve with each block of the run left out in turn."""
    discarded: int = 0
    discarded_time: Quantity | None = None

    def at(self, x: Quantity) -> Estimate:
        """The value at `x`, by linear interpolation."""
        grid, x_unit = split(self.x)
        value, its_unit = split(self.value)
        where = number("x", x, x_unit)
        slack = 1e-9 * abs(grid[-1])
        if not grid[0] - slack <= where <= grid[-1] + slack:
            raise ValueError(
                f"The curve runs from {grid[0]:g} to {grid[-1]:g} {x_unit.get_symbol()}, so it "
                f"has no value at {where:g}."
            )
        error = jackknife_error(np.array([np.interp(where, grid, row) for row in self.replicas]))
        found = Estimate(join(np.interp(where, grid, value), its_unit), join(error, its_unit))
        return replace(found, discarded=self.discarded, discarded_time=self.discarded_time)

    def integral(self) -> "Curve":
        """The running integral from the first point, by the trapezium rule."""
        grid, x_unit = split(self.x)
        value, its_unit = split(self.value)
        rows = np.vstack([value, self.replicas])
        areas = np.cumsum((rows[:, 1:] + rows[:, :-1]) / 2 * np.diff(grid), axis=1)
        rows = np.pad(areas, ((0, 0), (1, 0)))
        found = curve(self.x, rows[0], rows[1:], x_unit if its_unit is None else its_unit * x_unit)
        return replace(found, discarded=self.discarded, discarded_time=self.discarded_time)


def curve(x: Quantity, value: Array, replicas: Array, its_unit: unit.Unit | None) -> Curve:
    return Curve(x, join(value, its_unit), join(jackknife_error(replicas), its_unit), replicas)


def ratio_of_sums(numerators: Array, denominators: Array) -> tuple[Array, Array]:
    """The ratio over all blocks, and with each block left out. Each row is a block's sum."""
    top, bottom = numerators.sum(axis=0), denominators.sum(axis=0)
    return top / bottom, (top - numerators) / (bottom - denominators)


def jackknife_error(replicas: Array) -> Any:
    """The error of a result, from its values with each block left out, in the order of the run."""
    return standard_error(replicas * (len(replicas) - 1))[()]


def split(values: Any) -> tuple[Array, Any]:
    """The numbers and the unit, or None, of an array, a Quantity or a list of Quantities."""
    if isinstance(values, list | tuple) and values and unit.is_quantity(values[0]):
        first = values[0].unit
        return np.array([value.value_in_unit(first) for value in values], dtype=float), first
    if unit.is_quantity(values):
        return np.asarray(values.value_in_unit(values.unit), dtype=float), values.unit
    return np.asarray(values, dtype=float), None


def join(values: Any, its_unit: unit.Unit | None) -> Quantity:
    values = values if np.ndim(values) else float(values)
    return values if its_unit is None else unit.Quantity(values, its_unit)


def in_unit(name: str, values: Any, wanted: unit.Unit) -> Array:
    """The numbers of a series in `wanted`, which bare numbers are taken to be in."""
    numbers, its_unit = split(values)
    if its_unit is None:
        return numbers
    if not its_unit.is_compatible(wanted):
        raise TypeError(f"{name} must be in units of {wanted}, but is in {its_unit}.")
    return numbers * float(its_unit.conversion_factor_to(wanted))


def with_error(value: float, error: float) -> str:
    """Both, to the second digit of the error."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g} +- {error:.2g}"
    power = math.floor(math.log10(max(abs(value), error)))
    if not -4 < power < 7:
        return f"({with_error(value / 10**power, error / 10**power)})e{power}"
    digits = min(max(0, 1 - math.floor(math.log10(error))), 12)
    return f"{value:.{digits}f} +- {error:.{digits}f}"
