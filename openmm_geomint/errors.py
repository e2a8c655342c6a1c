"""The error raised when a run cannot go on. Bad arguments raise ValueError or TypeError."""

import openmm


class SimulationError(openmm.OpenMMException):
    """A step or a load failed. The Context is left whole, at the end of a time step."""
