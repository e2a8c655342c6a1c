"""Refuses a driver that puts the baths at rest before each of many short runs.

openmmtools' ContextCache does that, by copying the variables of an unused integrator over ours.
"""

from openmm_geomint.errors import SimulationError
from openmm_geomint.runtime.store import Store

# With runs of 100 steps, a liquid's volume had two thirds of its variance.
_SHORT_RUN = 5000
# One or two may be a script's trials before its production.
_MOST_SHORT_RUNS = 2


class ResetWatch:
    """Counts the short runs in a row after which the baths were overwritten with zeros."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._steps = 0
        self._short_runs = 0
        self._was_moving = False
        self.is_due = False

    def note_overwriting(self) -> None:
        """All the variables are about to be written from outside."""
        if not self.is_due:
            self._was_moving = self._store.first_momentum() != 0
        self.is_due = True

    def count(self, steps: int) -> None:
        self._steps += steps

    def check(self) -> None:
        was_stopped = self._was_moving and self._store.first_momentum() == 0
        if was_stopped and self._steps < _SHORT_RUN:
            self._short_runs += 1
        else:
            self._short_runs = 0
        self._steps = 0
        self.is_due = False
        if self._short_runs > _MOST_SHORT_RUNS:
            raise SimulationError(
                "The baths are being put at rest before each short run, as openmmtools' "
                "ContextCache does when it is given an unused integrator. That biases the "
                "fluctuations of the energy and the volume. Use openmm_geomint.mcmc.GeometricMove, "
                "or pass get_context the integrator that it returned."
            )
