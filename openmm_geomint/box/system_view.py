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
    """A System that leaves the helper out of its counts, indices, copies and pickles."""

    _unseen: int
    """The helper's true index."""

    def getNumForces(self) -> int:
        return int(super().getNumForces()) - 1

    def getForce(self, index: int) -> openmm.Force:
        return super().getForce(self._true_index(index))

    def addForce(self, force: openmm.Force) -> int:
        return int(super().addForce(force)) - 1

    def removeForce(self, index: int) -> None:
        super().removeForce(self._true_index(index))
        if index < self._unseen:
            self._unseen -= 1

    def _true_index(self, index: int) -> int:
        return index + 1 if index >= self._unseen else index

    def __copy__(self) -> openmm.System:
        duplicate = super().__copy__()
        openmm.System.removeForce(duplicate, self._unseen)
        return duplicate

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        users_class = type(self).__bases__[-1]
        return object.__new__, (users_class,), self.__getstate__()


def add_unseen(system: openmm.System, force: openmm.Force) -> None:
    index = system.addForce(force)
    add_overrides(system, SystemView)
    vars(system)["_unseen"] = index


def all_forces(system: openmm.System) -> list[openmm.Force]:
    """The System's Forces, with those that it hides."""
    count = openmm.System.getNumForces(system)
    return [openmm.System.getForce(system, i) for i in range(count)]


def seen_xml(system: openmm.System, xml: str) -> str:
    return _HELPER_XML.sub("", xml) if isinstance(system, SystemView) else xml


def add_overrides(instance: object, overrides: type) -> None:
    """Give one object a subclass of its class, which may be the user's own, under the same name."""
    own = type(instance)
    bases = overrides, own
    if bases not in _SUBCLASSES:
        _SUBCLASSES[bases] = type(own.__name__, bases, {"__module__": own.__module__})
    instance.__class__ = _SUBCLASSES[bases]
