"""The error of a run that cannot go on, and warnings. Bad input is a ValueError or TypeError."""

import os
import sys
import warnings

import openmm

_LIBRARIES = tuple(os.path.dirname(file) + os.sep for file in (__file__, openmm.__file__))


class SimulationError(openmm.OpenMMException):
    """A step or a load failed. The Context is left whole, at the end of a time step."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning. From Python 3.12 on, it points at the line in the user's script."""
    if sys.version_info >= (3, 12):
        warnings.warn(message, category, skip_file_prefixes=_LIBRARIES)
    else:
        warnings.warn(message, category, stacklevel=2)
