"""What a sweep can record. The names and the units are a stored format."""

import re
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import openmm
from openmm import unit

from openmm_geomint.box.frame import group_mask
from openmm_geomint.box.pressure import compute_pressure, compute_pressure_tensor
from openmm_geomint.inputs.quantities import BOLTZMANN
from openmm_geomint.inputs.system import Array, read_system
from openmm_geomint.sweep.points import StatePoint

_UNITS = {
    "time": unit.picosecond,
    "potential_energy": unit.kilojoule_per_mole,
    "kinetic_energy": unit.kilojoule_per_mole,
    "temperature": unit.kelvin,
    "volume": unit.nanometer**3,
    "box": unit.nanometer,
    "pressure": unit.bar,
    "pressure_tensor": unit.bar,
    "conserved_energy": unit.kilojoule_per_mole,
    "log_weight": None,
    "positions": unit.nanometer,
    "velocities": unit.nanometer / unit.picosecond,
}
_GROUP = re.compile(r"potential_energy_([12]?\d|3[01])")
_ALWAYS = ("time", "potential_energy", "kinetic_energy", "temperature")
_PERIODIC = ("volume", "box", "pressure", "pressure_tensor")


def unit_of(name: str) -> unit.Unit | None:
    return unit.kilojoule_per_mole if _GROUP.fullmatch(name) else _UNITS[name]


def chosen(point: StatePoint, extra: Iterable[str]) -> list[str]:
    names = {*_ALWAYS, *(["volume"] if point._periodic else [])}
    for name in extra:
        if not (isinstance(name, str) and (name in _UNITS or _GROUP.fullmatch(name))):
            raise ValueError(
                f"record takes the names {', '.join(_UNITS)}, and potential_energy_0 to "
                f"potential_energy_31 for force groups, but got {name!r}."
            )
        if name in _PERIODIC and not point._periodic:
            raise ValueError(f"{point} is not periodic, so it has no {name} to record.")
        if name == "conserved_energy" and not point._ours:
            raise ValueError(f"{point} has no {name}. Only openmm_geomint's integrators do.")
        if name == "log_weight" and not point._biased:
            raise ValueError(f"{point} has no bias_group, so it has no {name} to record.")
        names.add(name)
    return sorted(names)


class Observer:
    def __init__(self, context: openmm.Context, names: list[str]) -> None:
        self._context = context
        self._integrator = context.getIntegrator()
        self._names = names

    def sample(self) -> dict[str, Array]:
        state = self._context.getState(
            energy=True,
            positions="positions" in self._names,
            velocities="velocities" in self._names,
            groups=group_mask(self._context),
        )
        row = {}
        for name in self._names:
            value, its_unit = self._measure(name, state), unit_of(name)
            row[name] = np.array(value if its_unit is None else value.value_in_unit(its_unit))
        return row

    def _measure(self, name: str, state: openmm.State) -> Any:
        context, integrator = self._context, self._integrator
        if group := _GROUP.fullmatch(name):
            return context.getState(energy=True, groups={int(group[1])}).getPotentialEnergy()
        return {
            "time": state.getTime,
            "potential_energy": state.getPotentialEnergy,
            "kinetic_energy": state.getKineticEnergy,
            "temperature": lambda: self._temperature(state),
            "volume": state.getPeriodicBoxVolume,
            "box": lambda: state.getPeriodicBoxVectors(asNumpy=True),
            "pressure": lambda: compute_pressure(context),
            "pressure_tensor": lambda: compute_pressure_tensor(context),
            "conserved_energy": lambda: integrator.conserved_energy(),
            "log_weight": lambda: integrator.log_weight(),
            "positions": lambda: state.getPositions(asNumpy=True),
            "velocities": lambda: state.getVelocities(asNumpy=True),
        }[name]()

    def _temperature(self, state: openmm.State) -> Any:
        if hasattr(self._integrator, "computeSystemTemperature"):
            return self._integrator.computeSystemTemperature()
        kinetic = state.getKineticEnergy().value_in_unit(unit.kilojoule_per_mole)
        return 2 * kinetic / (self._degrees_of_freedom * BOLTZMANN) * unit.kelvin

    @cached_property
    def _degrees_of_freedom(self) -> int:
        return read_system(self._context.getSystem()).degrees_of_freedom
