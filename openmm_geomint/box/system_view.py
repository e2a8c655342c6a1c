"""Keeps our hidden Forces out of sight, so that a System looks as the script left it.

They are the helper and the faint shifts. OpenMM can only append a Force, and frees it on removal
even if a Context still uses it. So they have to stay, and that one System gets a subclass that
counts its Forces without them.
"""

import re
from typing import Any

import openmm

from openmm_geomint.inputs.system import FAINT_NAME, HELPER_NAME

_HIDDEN_XML = re.compile(
    rf'\s*<Force [^>]*name="({HELPER_NAME}|{FAINT_NAME})".*?</Force>', re.DOTALL
)
_SUBCLASSES: dict[tuple[type, type], type] = {}


class SystemView(openmm.System):
    """A System that leaves the hidden Forces out of its counts, indices, copies and pickles."""

    _unseen: list[int]
    """Their true indices, in ascending order."""

    def getNumForces(self) -> int:
        return int(super().getNumForces()) - len(self._unseen)

    def getForce(self, index: int) -> openmm.Force:
        return super().getForce(self._true_index(index))

    def addForce(self, force: openmm.Force) -> int:
        return int(super().addForce(force)) - len(self._unseen)

    def removeForce(self, index: int) -> None:
        removed = self._true_index(index)
        super().removeForce(removed)
        self._unseen = [at - 1 if at > removed else at for at in self._unseen]

    def _true_index(self, index: int) -> int:
        for at in self._unseen:
            if index >= at:
                index += 1
        return index

    def __copy__(self) -> openmm.System:
        duplicate = super().__copy__()
        for at in reversed(self._unseen):
            openmm.System.removeForce(duplicate, at)
        return duplicate

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        users_class = type(self).__bases__[-1]
        return object.__new__, (users_class,), self.__getstate__()


def add_unseen(system: openmm.System, force: openmm.Force) -> None:
    if not isinstance(system, SystemView):
        add_overrides(system, SystemView)
        vars(system)["_unseen"] = []
    vars(system)["_unseen"].append(openmm.System.addForce(system, force))


def all_forces(system: openmm.System) -> list[openmm.Force]:
    """The System's Forces, with those that it hides."""
    count = openmm.System.getNumForces(system)
    return [openmm.System.getForce(system, i) for i in range(count)]


def seen_xml(system: openmm.System, xml: str) -> str:
    return _HIDDEN_XML.sub("", xml) if isinstance(system, SystemView) else xml


def add_overrides(instance: object, overrides: type) -> None:
    """Give one object a subclass of its class, which may be the user's own, under the same name."""
    own = type(instance)
    bases = overrides, own
    if bases not in _SUBCLASSES:
        _SUBCLASSES[bases] = type(own.__name__, bases, {"__module__": own.__module__})
    instance.__class__ = _SUBCLASSES[bases]
