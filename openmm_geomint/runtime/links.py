"""Targets that are held a second time, outside the integrator, where others may change them.

Each change of a target is written to its links. So wherever a link differs, someone has changed it.
"""

from abc import ABC, abstractmethod

import openmm
from openmm import _openmm as raw

from openmm_geomint.algebra.targets import EXCESSES, BarostatParameters
from openmm_geomint.box.shapes import cell_of
from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.quantities import BAR
from openmm_geomint.inputs.system import is_barostat

_PRESSURE_TARGETS = ("pressure", *EXCESSES)


class Link(ABC):
    """A copy of some of the targets."""

    @abstractmethod
    def read(self, context: openmm.Context | None) -> dict[str, float]:
        """The copies, by the names and in the units of the targets' variables."""

    @abstractmethod
    def write(self, context: openmm.Context | None, name: str, targets: dict[str, float]) -> None:
        """Bring the copy of the target `name` up to date."""

    def require_writable(self, name: str) -> None:  # noqa: B027 (most links always are)
        """Refuse a change of this target that the copy could not follow."""


class IdleBarostat(Link):
    """A Monte Carlo barostat of frequency 0, by which other tools know a System's pressure."""

    def __init__(self, context: openmm.Context, index: int, targets: list[str]) -> None:
        force = context.getSystem().getForce(index)
        self.name = type(force).__name__
        self.cell = cell_of(force)
        # OpenMM frees a Force that is removed, so this keeps only its place in the System.
        self._index = index
        self._targets = targets
        self.parameters = BarostatParameters(type(force))
        self.as_built = self.read(context)
        """Its targets before the integrator's were written over them."""

    def set_by(self, context: openmm.Context, parameter: str) -> dict[str, float]:
        """The targets that depend on this parameter of the Context."""
        names = [name for name, (known, _) in self.parameters.others.items() if known == parameter]
        if parameter in self.parameters.pressures:
            names += _PRESSURE_TARGETS
        if not names:
            return {}
        return {name: value for name, value in self.read(context).items() if name in names}

    def read(self, context: openmm.Context | None) -> dict[str, float]:
        if context is None:
            return {}
        self._require_idle(context.getSystem())
        found = self.parameters.targets_from(context.getParameter)
        # Without a thermostat there is no temperature to follow.
        for name in found.keys() - {"kT", *self._targets}:
            if abs(found[name]) > 1e-9:
                raise SimulationError(
                    f"The System's {self.name} asks for a surface tension or for unequal "
                    "pressures, which this integrator's cell does not have. Give it "
                    "cell='semi-isotropic', or cell='anisotropic' and three pressures."
                )
        return {name: value for name, value in found.items() if name in self._targets}

    def write(self, context: openmm.Context | None, name: str, targets: dict[str, float]) -> None:
        if context is None:
            return
        if name in self.parameters.others:
            parameter, size = self.parameters.others[name]
            raw.Context_setParameter(context, parameter, targets[name] / size)
        elif name in _PRESSURE_TARGETS and len(self.parameters.pressures) == 1:
            raw.Context_setParameter(
                context, self.parameters.pressures[0], targets["pressure"] / BAR
            )
        elif name in _PRESSURE_TARGETS:
            for parameter, excess in zip(self.parameters.pressures, EXCESSES, strict=True):
                along_axis = targets["pressure"] + targets.get(excess, 0)
                raw.Context_setParameter(context, parameter, along_axis / BAR)

    def _require_idle(self, system: openmm.System) -> None:
        if self._index >= system.getNumForces():
            return
        force = system.getForce(self._index)
        if is_barostat(force) and force.getFrequency():
            raise SimulationError(
                f"The System's {self.name} has been switched on, so there are two barostats. Set "
                "its frequency to 0 again. To switch ours, use integrator.barostat_active."
            )


def idle_barostats(context: openmm.Context, targets: list[str]) -> list[IdleBarostat]:
    if "pressure" not in targets:
        return []
    forces = enumerate(context.getSystem().getForces())
    return [IdleBarostat(context, i, targets) for i, force in forces if is_barostat(force)]
