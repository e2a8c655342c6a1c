"""Keeps what a barostat has measured in each thermodynamic state, such as the mass that it needs.

Measuring takes eight force evaluations. A mass that followed each sample would also depend on the
state of the run, which exact sampling allows only ever more rarely.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from openmm_geomint.box.reading import read_volume
from openmm_geomint.integrators import trials
from openmm_geomint.integrators.common import Common
from openmm_geomint.runtime.view import View

# A sample whose volume differs by more than this share may be of another phase.
_OTHER_VOLUME = 0.1
# A driver that never repeats its targets must not fill the memory.
_MOST_STATES = 1000


@dataclass
class _Material:
    uses: int = 0
    volume: float = 0.0
    variables: dict[str, float] = field(default_factory=dict)

    def is_due(self, volume: float) -> bool:
        """It is measured at its first use, its second, its fourth and so on, as the run settles."""
        return self.uses.bit_count() == 1 or abs(volume - self.volume) > _OTHER_VOLUME * volume


class Materials:
    """Those of one Context, by their targets."""

    def __init__(self) -> None:
        self._known: dict[tuple[float, ...], _Material] = {}

    def prepare(self, integrator: Common, put_back: Callable[[], None]) -> None:
        """Fit the barostat to the sample in its Context. `put_back` puts that there once more."""
        view = View(integrator)
        if len(self._known) > _MOST_STATES:
            self._known.clear()
        material = self._known.setdefault(tuple(view.targets().values()), _Material())
        material.uses += 1
        volume = read_volume(view.context())
        if material.is_due(volume):
            material.variables = trials.learn_material(integrator)
            material.volume = volume
            put_back()
        trials.write_variables(integrator, material.variables)
        trials.take_as_settled(integrator)
