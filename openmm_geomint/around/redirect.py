"""Stops a script from running the inner integrator without its barostat."""

from collections.abc import Callable
from typing import Any

import openmm

from openmm_geomint.errors import SimulationError


class StepWithBarostat:
    """Stands in for the inner integrator's `step`, which would run at constant volume.

    It also keeps alive the outer integrator, which owns the inner one's C++ object.
    """

    def __init__(self, step: Callable[[int], None] | None) -> None:
        self._step = step

    def __call__(self, steps: int) -> None:
        if self._step is None:
            raise SimulationError("This integrator has no Context. Create one with it.")
        self._step(steps)

    def __deepcopy__(self, memo: Any) -> "StepWithBarostat":
        return StepWithBarostat(None)


def refuse_without_barostat(integrator: openmm.Integrator) -> None:
    """Check the integrator of a new Context. A copy of an inner integrator becomes a plain one."""
    if not isinstance(vars(integrator).get("step"), StepWithBarostat):
        return
    if not integrator.thisown:
        raise SimulationError(
            "This integrator is inside the one that with_barostat returned. Give the Context "
            "that one: integrator = with_barostat(system, integrator, pressure)."
        )
    del integrator.step
