"""Targets that are held a second time, outside the integrator, where others may change them.

Each change of a target is written to its links. So wherever a link differs, someone has changed it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import openmm
from openmm import _openmm as raw

from openmm_geomint.algebra.targets import EXCESSES, pressure_targets
from openmm_geomint.box.shapes import cell_of
from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.quantities import BAR, BOLTZMANN
from openmm_geomint.inputs.system import is_barostat


class Link(ABC):
    @abstractmethod
    def read(self, context: openmm.Context) -> dict[str, float]:
        """Some of the targets, by the names and in the units of their variables."""

    @abstractmethod
    def write(self, context: openmm.Context, name: str, targets: dict[str, float]) -> None:
        """The target `name` has changed."""


class IdleBarostat(Link):
    """A Monte Carlo barostat of frequency 0, by which other tools know a System's pressure."""

    def __init__(self, force: openmm.Force, index: int, targets: list[str]) -> None:
        # OpenMM frees a Force that is removed, so this keeps only its place in the System.
        self._index, self._targets = index, targets
        self.name, self.cell = type(force).__name__, cell_of(force)
        getters = ("Pressure", "PressureX", "PressureY", "PressureZ")
        self._pressures = [getattr(force, get)() for get in getters if hasattr(force, get)]
        self._others = {
            target: (getattr(force, get)(), unit)
            for target, get, unit in (
                ("kT", "Temperature", BOLTZMANN),
                ("surface_tension", "SurfaceTension", BAR),
            )
            if hasattr(force, get)
        }

    def set_by(self, context: openmm.Context, parameter: str) -> dict[str, float]:
        """The targets that depend on this parameter of the Context."""
        names = [key for key, (known, _) in self._others.items() if known == parameter]
        names += ["pressure", *EXCESSES] * (parameter in self._pressures)
        return {key: x for key, x in self.read(context).items() if key in names} if names else {}

    def read(self, context: openmm.Context) -> dict[str, float]:
        system = context.getSystem()
        force = system.getForce(self._index) if self._index < system.getNumForces() else None
        if force is not None and is_barostat(force) and force.getFrequency():
            raise SimulationError(
                f"The System's {self.name} has been switched on, so there are two barostats. Set "
                "its frequency to 0 again. To switch ours, use integrator.barostat_active."
            )
        found = self.targets_from(context.getParameter)
        # Without a thermostat there is no temperature to follow.
        for name in found.keys() - {"kT", *self._targets}:
            if abs(found[name]) > 1e-9:
                raise SimulationError(
                    f"The System's {self.name} asks for a surface tension or for unequal "
                    "pressures, which this integrator's cell does not have. Give it "
                    "cell='semi-isotropic', or cell='anisotropic' and three pressures."
                )
        return {name: value for name, value in found.items() if name in self._targets}

    def targets_from(self, value: Callable[[str], float]) -> dict[str, float]:
        found = {key: unit * value(name) for key, (name, unit) in self._others.items()}
        pressures = list(map(value, self._pressures))
        return found | pressure_targets(pressures if len(pressures) > 1 else pressures[0])

    def write(self, context: openmm.Context, name: str, targets: dict[str, float]) -> None:
        if name in self._others:
            parameter, unit = self._others[name]
            raw.Context_setParameter(context, parameter, targets[name] / unit)
        elif name in ("pressure", *EXCESSES):
            for parameter, excess in zip(self._pressures, EXCESSES, strict=False):
                extra = targets.get(excess, 0) if len(self._pressures) > 1 else 0
                raw.Context_setParameter(context, parameter, (targets["pressure"] + extra) / BAR)


def idle_barostats(system: openmm.System, targets: list[str]) -> list[IdleBarostat]:
    forces = enumerate(system.getForces() if "pressure" in targets else ())
    return [IdleBarostat(force, i, targets) for i, force in forces if is_barostat(force)]
