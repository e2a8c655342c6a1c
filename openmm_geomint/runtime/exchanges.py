"""Refuses those of OpenMM's samplers whose exchanges would be wrong for lack of the PV term."""

import gc
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import openmm

from openmm_geomint.algebra.builder import BAROSTAT_OFF
from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.quantities import BOLTZMANN, in_barostat_units, kelvins
from openmm_geomint.runtime.compiled import Compiled
from openmm_geomint.runtime.links import IdleBarostat

# The error, in the logarithm of an exchange's probability, below which nobody could see it.
_NEGLIGIBLE_PV = 0.02
# A barostat measures the stiffness against a sudden strain, which is this many times the lasting.
_SUDDEN_OVER_LASTING = 10

_Targets = dict[str, float]


class ExchangeWatch:
    """Looks for such a sampler when the targets are set: at the first time, the second, the fourth.

    A sampler holds the Context, but nothing leads back from there, so that takes a search.
    """

    def __init__(
        self,
        compiled: Compiled,
        context_if_any: Callable[[], openmm.Context | None],
        idle_barostats: Sequence[IdleBarostat],
    ) -> None:
        self._store = compiled.store
        self._response = compiled.program.roles.response
        self._context_if_any = context_if_any
        self._idle_barostats = idle_barostats
        self._settings = 0
        self.is_due = False
        self._volume = 0.0
        self._stiffness = 0.0

    def note_setting(self) -> None:
        self._settings += 1
        if self._settings.bit_count() == 1:
            self.is_due = True
        self._read_measurement()

    def search(self) -> None:
        """Look now, unless the barostat has yet to measure how much the term would matter."""
        self._read_measurement()
        if not self._stiffness or "kT" not in self._store or self._store[BAROSTAT_OFF]:
            return
        if self._largest_error() > _NEGLIGIBLE_PV:
            # The search also finds a sampler that the script has dropped.
            gc.collect()
            if (error := self._largest_error()) > _NEGLIGIBLE_PV:
                raise SimulationError(
                    "This Context belongs to one of OpenMM's samplers, which leave the PV term "
                    f"out of their exchanges, and here it is worth about {error:.1g} kT. Replace "
                    "it with the one of the same name in openmm_geomint.samplers, which takes the "
                    "same arguments."
                )
        self.is_due = False

    def _read_measurement(self) -> None:
        """Keep the last one, since a sampler may load a replica that has measured nothing."""
        if self._response and self._store[self._response.stiffness]:
            self._volume = self._store[self._response.volume]
            self._stiffness = self._store[self._response.stiffness]

    def _largest_error(self) -> float:
        pairs = (pair for ladder in self._ladders() for pair in pairwise(ladder))
        return max((self._error(*pair) for pair in pairs), default=0.0)

    def _error(self, a: _Targets, b: _Targets) -> float:
        """How much the missing term of an exchange varies with the box's thermal strain."""
        strain = math.sqrt(_SUDDEN_OVER_LASTING * a["kT"] / self._stiffness)
        pressure = a["pressure"] / a["kT"] - b["pressure"] / b["kT"]
        tension = a.get("surface_tension", 0) / a["kT"] - b.get("surface_tension", 0) / b["kT"]
        area = math.pow(self._volume, 2 / 3)
        return strain * (3 * abs(pressure) * self._volume + 2 * abs(tension) * area)

    def _ladders(self) -> Iterator[list[_Targets]]:
        """The targets in the states of each of OpenMM's samplers that has this Context."""
        context = self._context_if_any()
        states_class = _loaded("openmm.app.internal.multistatesampler", "MultistateSampler")
        # Before OpenMM 8.6, SimulatedTempering was the only sampler, and stood on its own.
        kind = states_class or _loaded("openmm.app.simulatedtempering", "SimulatedTempering")
        if kind is None:
            return
        for sampler in [item for item in gc.get_objects() if issubclass(type(item), kind)]:
            known = vars(sampler)
            if getattr(known.get("simulation"), "context", None) is context:
                yield [self._targets_in(T, {}) for T in sampler.temperatures]
            # Our samplers give this object an energy function of their own.
            elif known.get("context") is context and "computeAllEnergies" not in known:
                temperatures = sampler.temperature or [None] * len(sampler.parameters)
                yield list(map(self._targets_in, temperatures, sampler.parameters))

    def _targets_in(self, temperature: Any, parameters: dict[str, Any]) -> _Targets:
        targets = self._store.targets()
        context = self._context_if_any()
        assert context
        values = dict(context.getParameters())
        values |= {name: in_barostat_units(value) for name, value in parameters.items()}
        for barostat in self._idle_barostats:
            targets |= barostat.parameters.targets_from(values.__getitem__)
        if temperature is not None:
            targets["kT"] = BOLTZMANN * kelvins(temperature)
        return targets


def _loaded(module: str, name: str) -> type | None:
    """A class of OpenMM's, if the script has imported it."""
    return getattr(sys.modules.get(module), name, None)
