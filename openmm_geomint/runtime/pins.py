"""What the script has set since it made the integrator, and what a load must therefore leave."""

from collections.abc import Sequence

from openmm_geomint.compiler.emit import PINNED
from openmm_geomint.runtime.store import Values

SWITCH = "barostat_active"
REFERENCE_CELL = "reference_cell"
STRAIN = "deform"


class Pins:
    """A set of those three names and the targets' names.

    It is kept as the bits of one variable, so that every copy of the integrator has it.
    """

    def __init__(self, values: Values, targets: Sequence[str]) -> None:
        self._values = values
        self._bits = {n: 1 << i for i, n in enumerate((SWITCH, REFERENCE_CELL, STRAIN, *targets))}

    def add(self, name: str) -> None:
        self._values[PINNED] = int(self._values[PINNED]) | self._bits[name]

    def remove(self, name: str) -> None:
        self._values[PINNED] = int(self._values[PINNED]) & ~self._bits[name]

    def __contains__(self, name: str) -> bool:
        return bool(int(self._values[PINNED]) & self._bits[name])
