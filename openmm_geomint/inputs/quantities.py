"""Arguments with units, as plain numbers in OpenMM's own (nm, ps, dalton, kJ/mol, K, bar)."""

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from openmm import unit

Quantity: TypeAlias = Any
"""An ``openmm.unit.Quantity``, or a bare number in OpenMM's unit for that argument."""
Pressure: TypeAlias = float | Sequence[float] | Sequence[Sequence[float]]

BOLTZMANN: float = unit.MOLAR_GAS_CONSTANT_R.value_in_unit(unit.kilojoule_per_mole / unit.kelvin)
BAR: float = (unit.bar * unit.AVOGADRO_CONSTANT_NA).value_in_unit(
    unit.kilojoule_per_mole / unit.nanometer**3
)
GRAMS_PER_ML: float = (unit.dalton / unit.nanometer**3 / unit.AVOGADRO_CONSTANT_NA).value_in_unit(
    unit.gram / unit.milliliter
)
"""The density of one dalton in a cubic nanometre."""
ROOM_KT = 300 * BOLTZMANN
"""A scale of energies, where no thermostat gives one."""
BATH_MASS = unit.kilojoule_per_mole * unit.picosecond**2
TENSION = unit.bar * unit.nanometer


def number(name: str, value: Quantity, in_unit: unit.Unit) -> float:
    """Return `value` as a finite float in `in_unit`."""
    if unit.is_quantity(value) and value.unit is in_unit:
        # OpenMM's conversion is slow even then, and a sampler sets its targets in every turn.
        value = value._value
    if unit.is_quantity(value):
        if not value.unit.is_compatible(in_unit):
            raise TypeError(
                f"{name} must be in units of {in_unit}, but got {value}. "
                "Check its unit, and the order of the arguments."
            )
        value = value.value_in_unit(in_unit)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a Quantity or a number in {in_unit}, but got {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, but got {value}.")
    return float(value)


def positive(name: str, value: Quantity, in_unit: unit.Unit) -> float:
    """Return `value` as a float above zero in `in_unit`."""
    result = number(name, value, in_unit)
    if result <= 0:
        raise ValueError(f"{name} must be positive, but got {result:g} {in_unit}.")
    return result


def optional_positive(name: str, value: Quantity | None, in_unit: unit.Unit) -> float | None:
    return None if value is None else positive(name, value, in_unit)


def kelvins(value: Quantity) -> float:
    """Return a bath's temperature."""
    if number("temperature", value, unit.kelvin) == 0:
        raise ValueError(
            "temperature must be positive: a bath at 0 K has no mass. Use a small temperature, "
            "or no thermostat (VelocityVerletIntegrator, or temperature=None for NPH)."
        )
    return positive("temperature", value, unit.kelvin)


def pressures(value: Quantity) -> Pressure:
    """Return a pressure in bar: one number, one for each axis, or a symmetric tensor."""
    rows: Any = _pressure_or_three(value)
    shapes = {np.shape(row) for row in rows} if isinstance(rows, tuple) else {()}
    if shapes == {()}:
        return rows  # type: ignore[no-any-return]
    if shapes != {(3,)}:
        raise ValueError(f"A pressure tensor must be 3x3, but got {value}.")
    tensor = np.array(rows)
    if np.abs(tensor - tensor.T).max() > 1e-9 * np.abs(tensor).max():
        raise ValueError(
            "A pressure tensor must be symmetric, or it would turn the cell. Give xy and yx the "
            f"same value, and likewise the others. Got {tensor.tolist()} bar."
        )
    return tuple(map(tuple, rows))


def _pressure_or_three(value: Quantity) -> Any:
    bare = value.value_in_unit(value.unit) if unit.is_quantity(value) else value
    if not (isinstance(bare, list | tuple) or np.ndim(bare)):
        return number("pressure", value, unit.bar)
    if len(bare) != 3:
        raise ValueError(
            f"pressure must be one value, three for x, y and z, or a 3x3 tensor, but got {value}."
        )
    return tuple(_pressure_or_three(value[axis]) for axis in range(3))


def indices(name: str, value: Any) -> tuple[int, ...]:
    """Return particles' indices, sorted, from any collection of them or from a boolean mask."""
    array = np.array(list(value) if isinstance(value, Iterable) else value)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "biu"):
        raise TypeError(
            f"{name} must be a list of particle indices, such as mdtraj's "
            f"topology.select('protein') returns, but got {value!r:.80}."
        )
    array = np.flatnonzero(array) if array.dtype.kind == "b" else np.unique(array)
    if not array.size:
        raise ValueError(f"{name} is empty. Check the selection, or leave this group out.")
    if array[0] < 0:
        raise ValueError(f"{name} has the index {array[0]}. Count the particles from 0.")
    return tuple(array.tolist())


def tension(value: Quantity) -> float:
    """Return a surface tension in bar nm. OpenMM's energies are per mole, so allow for that."""
    molar = TENSION * unit.AVOGADRO_CONSTANT_NA.unit
    if unit.is_quantity(value) and value.unit.is_compatible(molar):
        value = value / unit.AVOGADRO_CONSTANT_NA
    return number("surface_tension", value, TENSION)


def count(name: str, value: object, most: int, least: int = 1) -> int:
    """Return `value` as a whole number from `least` to `most`."""
    # Scripts pass 1e6, or a time divided by the step, and OpenMM takes those.
    if isinstance(value, float) and math.isfinite(value) and abs(value - round(value)) < 1e-6:
        value = round(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, but got {value!r}.")
    if not least <= int(value) <= most:
        raise ValueError(f"{name} must be from {least} to {most}, but got {value}.")
    return int(value)


def choice(name: str, value: object, options: Sequence[object]) -> None:
    if not any(value == option for option in options):
        listed = ", ".join(repr(option) for option in options)
        raise ValueError(f"{name} must be one of {listed}, but got {value!r}.")


def plain(quantity: Quantity) -> NDArray[Any]:
    """Strip the unit from what a State returned, which is in OpenMM's units already."""
    return np.asarray(quantity._value)


def tidy(value: float, scale: float = 0.0) -> float:
    """Drop the last bit of rounding, so that a target reads back as it was set."""
    if scale:
        return round(value, 13 - math.floor(math.log10(scale)))
    return float(f"{value:.14g}")


def in_barostat_units(value: Any) -> Any:
    """A pressure, a surface tension or a temperature as a plain number. Others pass unchanged."""
    for known in (unit.bar, TENSION, unit.kelvin):
        if unit.is_quantity(value) and value.unit.is_compatible(known):
            return value.value_in_unit(known)
    return value
