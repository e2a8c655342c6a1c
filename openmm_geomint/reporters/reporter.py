"""What the reporters share."""

import os
from typing import Any

from openmm_geomint.inputs.quantities import count


class Reporter:
    _include: tuple[str, ...] = ()

    def __init__(self, interval: int) -> None:
        self._interval = count("interval", interval, most=2**31 - 1)

    def describeNextReport(self, simulation: Any) -> dict[str, Any]:
        steps = self._interval - simulation.currentStep % self._interval
        return {"steps": steps, "periodic": None, "include": list(self._include)}


def claim(file: str | os.PathLike[str], append: bool) -> str:
    """Create or empty the file now, so that a bad path fails before the run."""
    path = os.path.abspath(file)
    with open(path, "ab" if append else "wb"):
        return path
