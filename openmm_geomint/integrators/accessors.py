"""The methods that read and change an integrator's temperature, pressure and surface tension."""

import functools
import types
from collections.abc import Callable
from typing import Any, TypeVar, cast

import openmm
from openmm import unit

from openmm_geomint.inputs import quantities
from openmm_geomint.inputs.quantities import BAR, BOLTZMANN, TENSION, Quantity, tidy
from openmm_geomint.integrators import advice
from openmm_geomint.integrators.runtime import Runtime
from openmm_geomint.physics.loads import EXCESSES, pressure_targets

_Method = TypeVar("_Method", bound=Callable[..., Any])


def only_with(part: str, has: Callable[[Runtime], bool]) -> Callable[[_Method], _Method]:
    """Hide a method where it does not apply, since drivers test for it with hasattr."""

    def decorate(method: _Method) -> _Method:
        @functools.wraps(method)
        def bound(self: "Accessors") -> Any:
            if not has(self._runtime):
                raise AttributeError(f"This integrator has no {part}, so no {method.__name__}.")
            return types.MethodType(method, self)

        return cast(_Method, property(bound))

    return decorate


def _only_with_target(name: str, part: str) -> Callable[[_Method], _Method]:
    return only_with(part, lambda runtime: name in runtime.store.target_names)


class Accessors:
    _runtime: Runtime

    @_only_with_target("kT", "thermostat")
    def getTemperature(self) -> Quantity:
        """The target temperature."""
        return tidy(self._runtime.store["kT"] / BOLTZMANN) * unit.kelvin

    @_only_with_target("kT", "thermostat")
    def setTemperature(self, temperature: Quantity) -> None:
        """Masses that come from a time follow kT. The conserved energy does not jump."""
        if "pressure" in self._runtime.store:
            advice.refuse_drivers_without_pv(depth=1)
        self._jump(_temperature(temperature))

    @_only_with_target("pressure", "barostat")
    def getPressure(self) -> Quantity:
        """The target pressure: a Vec3 if the integrator was built with one for each axis."""
        targets = self._runtime.store.targets()
        mean = targets["pressure"] / BAR
        if EXCESSES[0] not in targets:
            return tidy(mean) * unit.bar
        along = [mean + targets[name] / BAR for name in EXCESSES]
        return openmm.Vec3(*(tidy(p, scale=max(map(abs, along))) for p in along)) * unit.bar

    @_only_with_target("pressure", "barostat")
    def setPressure(self, pressure: Quantity) -> None:
        """The conserved energy does not jump."""
        self._jump(self._pressure(pressure))

    @_only_with_target("surface_tension", "semi-isotropic cell")
    def getSurfaceTension(self) -> Quantity:
        """The target surface tension, summed over the interfaces."""
        return tidy(self._runtime.store["surface_tension"] / BAR) * TENSION

    @_only_with_target("surface_tension", "semi-isotropic cell")
    def setSurfaceTension(self, surface_tension: Quantity) -> None:
        """The conserved energy does not jump."""
        self._jump(_tension(surface_tension))

    def ramp(
        self,
        duration: Quantity,
        *,
        temperature: Quantity | None = None,
        pressure: Quantity | None = None,
        surface_tension: Quantity | None = None,
    ) -> None:
        """Move the targets linearly to these values during the next `duration` of the run."""
        ends = {} if temperature is None else _temperature(temperature)
        ends |= {} if pressure is None else self._pressure(pressure)
        ends |= {} if surface_tension is None else _tension(surface_tension)
        if not ends or not ends.keys() <= set(self._runtime.store.target_names):
            raise ValueError(
                "ramp needs a temperature, for an integrator with a thermostat, a pressure, "
                "for one with a barostat, or a surface tension, for a semi-isotropic cell."
            )
        time = quantities.positive("duration", duration, unit.picosecond)
        timestep = float(quantities.plain(self._runtime.integrator.getStepSize()))
        self._runtime.targets().start_ramp(max(1, round(time / timestep)), ends)

    def _pressure(self, pressure: Quantity) -> dict[str, float]:
        given = quantities.pressures(pressure)
        if EXCESSES[0] in self._runtime.store.target_names:
            return pressure_targets(given if isinstance(given, tuple) else (given,) * 3)
        if isinstance(given, tuple):
            raise ValueError(
                "This integrator has one pressure. For one along each axis, build it with "
                "cell='anisotropic' and three pressures."
            )
        return pressure_targets(given)

    def _jump(self, values: dict[str, float]) -> None:
        for name, value in values.items():
            self._runtime.expected_targets.pop(name, None)
            self._runtime.targets().jump(name, value)


def _temperature(temperature: Quantity) -> dict[str, float]:
    return {"kT": BOLTZMANN * quantities.kelvins(temperature)}


def _tension(tension: Quantity) -> dict[str, float]:
    return {"surface_tension": BAR * quantities.tension(tension)}
