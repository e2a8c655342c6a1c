"""Chooses the quantities that describe a run, and their targets, from the columns of its log."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from openmm_geomint.analysis.settling import varies
from openmm_geomint.inputs.quantities import BAR, BOLTZMANN
from openmm_geomint.inputs.system import Array
from openmm_geomint.observables import columns

# A finite time step moves the means a little, so a long run would otherwise always miss.
_ALLOWED_SHARE_OF_TARGET = 0.01
_ALLOWED_SHARE_OF_VOLUME = 0.001


@dataclass(frozen=True)
class Trace:
    """A quantity in every row of the log."""

    name: str
    unit: str
    values: Array
    target: Array | None = None
    allowance: float = 0.0
    """How far the mean may miss the target, beyond what chance explains."""


class Traces:
    """What a barostat acts on is told from the rows from `start` on."""

    def __init__(self, table: Any, start: int) -> None:
        self._columns = {name: table[name].to_numpy(float) for name in table}
        self._start = start

    def averaged(self) -> list[Trace]:
        found = [
            self._temperature(),
            self._pressure(),
            self._size(),
            self._area(),
            self._tension(),
            self._plain("potential energy", "kJ/mol", columns.POTENTIAL),
        ]
        kept = [trace for trace in found if trace]
        total = self._plain("total energy", "kJ/mol", columns.TOTAL)
        return kept or ([total] if total else [])

    def conserved(self) -> Trace | None:
        """The change in the conserved energy, in kT for each degree of freedom if possible."""
        if not self._has(columns.CONSERVED):
            return None
        change = self._columns[columns.CONSERVED] - self._late(columns.CONSERVED)[0]
        if self._has(columns.DEGREES_OF_FREEDOM) and self._kT() > 0:
            scale = self._kT() * self._late(columns.DEGREES_OF_FREEDOM)[-1]
            return Trace("conserved energy", "kT/dof", change / scale)
        return Trace("conserved energy", "kJ/mol", change)

    def _temperature(self) -> Trace | None:
        if not self._has(columns.TARGET_TEMPERATURE, columns.TEMPERATURE):
            return self._plain("temperature", "K", columns.TEMPERATURE)
        target = self._columns[columns.TARGET_TEMPERATURE]
        allowance = _ALLOWED_SHARE_OF_TARGET * target[-1]
        return Trace("temperature", "K", self._columns[columns.TEMPERATURE], target, allowance)

    def _pressure(self) -> Trace | None:
        """A barostat sets the pressure only along the axes that it moves."""
        axes = self._moving_axes()
        needed = [columns.PRESSURE] if axes == "xyz" else [columns.TENSOR[2 * a] for a in axes]
        if not (axes and self._has(columns.TARGET_PRESSURE, *needed)):
            return self._plain("pressure", "bar", columns.PRESSURE)
        name = "pressure" if axes == "xyz" else f"pressure along {' and '.join(axes)}"
        values = self._columns[needed[0]]
        if len(needed) > 1:
            values = np.mean([self._columns[column] for column in needed], axis=0)
        if tension := self._target_tension():
            # A tension lowers the pressure along x and y by itself over the height.
            in_the_plane = len(axes.replace("z", "")) / len(axes)
            values = values + in_the_plane * tension / self._columns[columns.BOX["z"]]
            name = "normal pressure"
        target = self._columns[columns.TARGET_PRESSURE]
        return Trace(name, "bar", values, target, self._pressure_allowance())

    def _size(self) -> Trace | None:
        density = self._plain("density", "g/mL", columns.DENSITY)
        return density or self._plain("volume", "nm^3", columns.VOLUME)

    def _area(self) -> Trace | None:
        if not self._area_is_free():
            return None
        x, y = (self._columns[columns.BOX[axis]] for axis in "xy")
        return Trace("area", "nm^2", x * y)

    def _tension(self) -> Trace | None:
        """That of the whole box, normal to z. An isotropic barostat implies a bulk fluid."""
        diagonal = [columns.TENSOR[2 * axis] for axis in "xyz"]
        if not self._has(columns.BOX["z"], *diagonal) or not self._late(diagonal[2]).any():
            return None
        all_move = self._moving_axes() == "xyz"
        if all_move and not self._area_is_free():
            return None
        xx, yy, zz = (self._columns[name] for name in diagonal)
        height = self._columns[columns.BOX["z"]]
        values = height * (zz - (xx + yy) / 2)
        tension = self._target_tension()
        if tension is None or not all_move:
            return Trace("tension", "bar nm", values)
        allowance = max(
            self._pressure_allowance() * height[-1], _ALLOWED_SHARE_OF_TARGET * abs(tension)
        )
        return Trace("tension", "bar nm", values, np.broadcast_to(tension, len(values)), allowance)

    def _target_tension(self) -> float | None:
        """The log has no column for it, but its enthalpy is E + PV - tension times area."""
        names = (columns.TOTAL, columns.ENTHALPY, columns.TARGET_PRESSURE, *columns.BOX.values())
        if not (self._area_is_free() and self._has(*names)):
            return None
        energy, enthalpy, pressure, x, y, z = (self._columns[name][-1] for name in names)
        work = energy + BAR * pressure * x * y * z - enthalpy
        rounding = 1e-9 * max(abs(energy), abs(enthalpy))
        return 0.0 if abs(work) <= rounding else float(f"{work / (BAR * x * y):.6g}")

    def _pressure_allowance(self) -> float:
        """A share of the target, or the pressure that hardly changes the volume if that is more."""
        allowance = _ALLOWED_SHARE_OF_TARGET * abs(self._late(columns.TARGET_PRESSURE)[-1])
        if self._has(columns.VOLUME) and varies(volume := self._late(columns.VOLUME)):
            bulk_modulus = self._kT() * volume.mean() / (BAR * volume.var())
            allowance = max(allowance, _ALLOWED_SHARE_OF_VOLUME * bulk_modulus)
        return float(allowance)

    def _moving_axes(self) -> str:
        if self._has(*columns.BOX.values()):
            return "".join(axis for axis, name in columns.BOX.items() if varies(self._late(name)))
        return "xyz" if self._has(columns.VOLUME) and varies(self._late(columns.VOLUME)) else ""

    def _area_is_free(self) -> bool:
        """Whether x and y move, and not merely in proportion to z."""
        if not (self._has(*columns.BOX.values()) and self._moving_axes().startswith("xy")):
            return False
        x, z = (self._late(columns.BOX[axis]) for axis in "xz")
        aspect = x / z
        return bool(aspect.std() / aspect.mean() > 0.1 * x.std() / x.mean())

    def _kT(self) -> float:
        for name in filter(self._has, (columns.TARGET_TEMPERATURE, columns.TEMPERATURE)):
            return BOLTZMANN * float(self._late(name).mean())
        return 0.0

    def _plain(self, name: str, unit: str, column: str) -> Trace | None:
        return Trace(name, unit, self._columns[column]) if self._has(column) else None

    def _has(self, *names: str) -> bool:
        return all(name in self._columns and np.isfinite(self._late(name)).all() for name in names)

    def _late(self, name: str) -> Array:
        values: Array = self._columns[name][self._start :]
        return values
