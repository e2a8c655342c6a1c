"""The error of a run that cannot go on, and warnings. Bad input is a ValueError or TypeError."""

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import openmm

_LIBRARIES = tuple(os.path.dirname(file) + os.sep for file in (__file__, openmm.__file__))
# All that OpenMM says when the driver refuses a context, with and without a device named.
_NO_DEVICE = re.compile(r"requested (CUDA|HIP) device could not|No compatible (CUDA|HIP) device")


class SimulationError(openmm.OpenMMException):
    """A step or a load failed. The Context is left whole, at the end of a time step."""


class GpuOccupiedError(SimulationError):
    """A GPU has refused a second Context."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning. From Python 3.12 on, it points at the line in the user's script."""
    if sys.version_info >= (3, 12):
        warnings.warn(message, category, skip_file_prefixes=_LIBRARIES)
    else:
        warnings.warn(message, category, stacklevel=2)


@contextmanager
def second_context(purpose: str, cure: str) -> Iterator[None]:
    """Surrounds the building of a Context beside the user's, which a GPU may refuse."""
    try:
        yield
    except openmm.OpenMMException as error:
        if not _NO_DEVICE.search(str(error)):
            raise
        raise GpuOccupiedError(
            f"{purpose} needs a second Context, which the GPU refused ({error}). In exclusive "
            f"mode, which nvidia-smi shows, a GPU takes only one. {cure}"
        ) from error
