"""What a sweep can record. The names and the units are a stored format."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from openmm import unit

from openmm_geomint.box.reading import read_box, read_positions, read_velocities, read_volume
from openmm_geomint.inputs.system import Array
from openmm_geomint.observables.observer import Observer
from openmm_geomint.observables.pressure import compute_pressure, compute_pressure_tensor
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
    names = {*_ALWAYS, *(["volume"] if point.periodic else [])}
    for name in extra:
        if not (isinstance(name, str) and (name in _UNITS or _GROUP.fullmatch(name))):
            raise ValueError(
                f"record takes the names {', '.join(_UNITS)}, and potential_energy_0 to "
                f"potential_energy_31 for force groups, but got {name!r}."
            )
        if name in _PERIODIC and not point.periodic:
            raise ValueError(f"{point} is not periodic, so it has no {name} to record.")
        if name == "conserved_energy" and not point.conserves:
            raise ValueError(f"{point} has no {name}. Only openmm_geomint's own schemes do.")
        if name == "log_weight" and not point.biased:
            raise ValueError(f"{point} has no bias_group, so it has no {name} to record.")
        names.add(name)
    return sorted(names)


def sample(observer: Observer, names: list[str]) -> dict[str, Array]:
    context, integrator = observer.context, observer.integrator
    potential, kinetic = observer.energies()
    readers: dict[str, Callable[[], Any]] = {
        "time": context.getTime,
        "potential_energy": lambda: potential,
        "kinetic_energy": lambda: kinetic,
        "temperature": lambda: observer.temperature(kinetic),
        "volume": lambda: read_volume(context),
        "box": lambda: read_box(context),
        "pressure": lambda: compute_pressure(context),
        "pressure_tensor": lambda: compute_pressure_tensor(context),
        "conserved_energy": lambda: integrator.conserved_energy(),
        "log_weight": lambda: integrator.log_weight(),
        "positions": lambda: read_positions(context),
        "velocities": lambda: read_velocities(context),
    }
    row = {}
    for name in names:
        if group := _GROUP.fullmatch(name):
            value = context.getState(energy=True, groups={int(group[1])}).getPotentialEnergy()
        else:
            value = readers[name]()
        row[name] = np.array(
            value.value_in_unit(unit_of(name)) if unit.is_quantity(value) else value
        )
    return row
