"""The error of a run that cannot go on, and warnings. Bad input is a ValueError or TypeError."""

import sys
import warnings

import openmm


class SimulationError(openmm.OpenMMException):
    """A step or a load failed. The Context is left whole, at the end of a time step."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the nearest line outside this package and OpenMM."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


_LIBRARIES = ("openmm_geomint", "openmm", "contextlib")
