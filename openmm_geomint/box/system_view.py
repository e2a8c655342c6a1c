"""Keeps the helper Force out of sight, so that a System looks as the script left it.

OpenMM can only append a Force, and frees it on removal even if a Context still uses it. So the
helper has to stay, and that one System gets a subclass that counts its Forces without it.
"""

import re
from typing import Any

import openmm

from openmm_geomint.inputs.system import HELPER_NAME

_HELPER_XML = re.compile(rf'\s*<Force [^>]*name="{HELPER_NAME}".*?</Force>', re.DOTALL)
_SUBCLASSES: dict[tuple[type, type], type] = {}


class SystemView(openmm.System):
    _unseen: int

    def getNumForces(self) -> int:
        return int(super().getNumForces()) - 1

    def getForce(self, index: int) -> openmm.Force:
        return super().getForce(index + (index >= self._unseen))

    def addForce(self, force: openmm.Force) -> int:
        return int(super().addForce(force)) - 1

    def removeForce(self, index: int) -> None:
        super().removeForce(index + (index >= self._unseen))
        self._unseen -= index < self._unseen

    def __copy__(self) -> openmm.System:
        duplicate = super().__copy__()
        openmm.System.removeForce(duplicate, self._unseen)
        return duplicate

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return object.__new__, (type(self).__bases__[-1],), self.__getstate__()


def add_unseen(system: openmm.System, force: openmm.Force) -> None:
    index = system.addForce(force)
    add_overrides(system, SystemView)
    vars(system)["_unseen"] = index


def all_forces(system: openmm.System) -> list[openmm.Force]:
    count = openmm.System.getNumForces(system)
    return [openmm.System.getForce(system, i) for i in range(count)]


def seen_xml(system: openmm.System, xml: str) -> str:
    return _HELPER_XML.sub("", xml) if isinstance(system, SystemView) else xml


def add_overrides(instance: object, overrides: type) -> None:
    """Give one object a subclass of its class, which may be the user's own, under the same name."""
    key = overrides, type(instance)
    if key not in _SUBCLASSES:
        _SUBCLASSES[key] = type(key[1].__name__, key, {"__module__": key[1].__module__})
    instance.__class__ = _SUBCLASSES[key]
