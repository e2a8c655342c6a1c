"""The methods that read and change an integrator's targets, and that drive its box."""

import types
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import openmm
from openmm import unit

from openmm_geomint.algebra.targets import EXCESSES, STRESSES, pressure_targets
from openmm_geomint.box.shapes import ELEMENTS
from openmm_geomint.compiler.emit import target_names
from openmm_geomint.compiler.program import Program
from openmm_geomint.inputs import quantities
from openmm_geomint.inputs.quantities import BAR, BOLTZMANN, TENSION, Quantity, tidy
from openmm_geomint.runtime.runtime import Runtime, runtime_of
from openmm_geomint.thermostats.langevin import FRICTION, RATE

_Method = TypeVar("_Method", bound=Callable[..., Any])


class _Conditional:
    """On the class it is the plain method, so that it can be called there and documented."""

    def __init__(self, method: Callable[..., Any], part: str, has: Callable[[Program], bool]):
        self._method = method
        self._part = part
        self._has = has

    def __get__(self, integrator: "Accessors | None", owner: type) -> Any:
        if integrator is None:
            return self._method
        if not self._has(runtime_of(integrator).compiled.program):
            name = self._method.__name__
            raise AttributeError(f"This integrator has no {self._part}, so no {name}.")
        return types.MethodType(self._method, integrator)


def only_with(part: str, has: Callable[[Program], bool]) -> Callable[[_Method], _Method]:
    """Hide a method where it does not apply, since drivers test for it with hasattr."""

    def hide(method: _Method) -> _Method:
        return cast(_Method, _Conditional(method, part, has))

    return hide


def _only_with_target(name: str, part: str) -> Callable[[_Method], _Method]:
    return only_with(part, lambda program: name in target_names(program))


class Accessors:
    _runtime: Runtime

    @_only_with_target("kT", "thermostat with one temperature")
    def getTemperature(self) -> Quantity:
        """The target temperature."""
        return tidy(self._targets()["kT"] / BOLTZMANN) * unit.kelvin

    @_only_with_target("kT", "thermostat with one temperature")
    def setTemperature(self, temperature: Quantity) -> None:
        """Masses that come from a time follow kT. The conserved energy does not jump."""
        self._jump(_temperature(temperature))

    @_only_with_target("pressure", "barostat")
    def getPressure(self) -> Quantity:
        """The target pressure: a Vec3 or a 3x3 array, if the integrator was built with one."""
        targets = self._targets()
        mean = targets["pressure"] / BAR
        if "stress_xx" in targets:
            tensor = mean * np.eye(3)
            for name, (i, j) in STRESSES.items():
                tensor[i, j] = tensor[j, i] = tensor[i, j] + targets[name] / BAR
            return unit.Quantity(np.vectorize(tidy)(tensor, np.abs(tensor).max()), unit.bar)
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
        return tidy(self._targets()["surface_tension"] / BAR) * TENSION

    @_only_with_target("surface_tension", "semi-isotropic cell")
    def setSurfaceTension(self, surface_tension: Quantity) -> None:
        """The conserved energy does not jump."""
        self._jump(_tension(surface_tension))

    @only_with("Langevin thermostat", lambda program: FRICTION in program.notes)
    def getFriction(self) -> Quantity:
        """The particles' friction coefficient."""
        return self._runtime.compiled.store[FRICTION] * RATE

    @only_with("Langevin thermostat", lambda program: FRICTION in program.notes)
    def setFriction(self, friction: Quantity) -> None:
        """It stays with the integrator, as OpenMM's does, whatever is loaded later."""
        if (rate := quantities.number("friction", friction, RATE)) < 0:
            raise ValueError(f"friction cannot be negative, but got {friction}.")
        self._runtime.compiled.store[FRICTION] = rate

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
        if not ends or not ends.keys() <= set(self._runtime.compiled.store.target_names):
            raise ValueError(
                "ramp needs a temperature, for an integrator with a thermostat, a pressure, "
                "for one with a barostat, or a surface tension, for a semi-isotropic cell."
            )
        self._runtime.controls.ramp(_picoseconds(duration), ends)

    def deform(
        self,
        duration: Quantity,
        *,
        xx: float = 0,
        yy: float = 0,
        zz: float = 0,
        xy: float = 0,
        xz: float = 0,
        yz: float = 0,
    ) -> None:
        """Strain the box at a constant engineering rate during the next `duration` of the run.

        ``zz=0.05`` makes it 5% longer, and ``xy=0.1`` adds 0.1 y to each x. The particles follow
        the SLLOD equations, so their velocities are those relative to the flow. Any barostat must
        hold the driven components, and keeps the others at their pressure. A later call replaces
        what is left of this one, and with no strain it stops it.
        """
        runtime = self._runtime
        given = zip(ELEMENTS, (xx, xy, yy, xz, yz, zz), strict=True)
        strain = {name: quantities.number(name, x, unit.dimensionless) for name, x in given}
        if not runtime.compiled.program.facts.periodic:
            raise ValueError("The System is not periodic, so it has no box for deform to strain.")
        for name, element in strain.items():
            if element and ELEMENTS[name][0] >= runtime.compiled.program.facts.dimensions:
                raise ValueError(f"This run has too few dimensions for {name}. Leave it out.")
            if name[0] == name[1] and element <= -1:
                raise ValueError(f"{name} is a share of the length, and must be above -1.")
        time = _picoseconds(duration)
        runtime.controls.deform(runtime.context(), time, tuple(strain.values()))

    def work(self) -> Quantity:
        """The work that `deform` and changes of target have done on the System.

        It is the change in the enthalpy that they made, so it leaves out what the target pressure
        would have done anyway. The conserved energy has it subtracted.
        """
        return self._runtime.controls.work() * unit.kilojoule_per_mole

    def _pressure(self, pressure: Quantity) -> dict[str, float]:
        given = np.array(quantities.pressures(pressure))
        names = self._runtime.compiled.store.target_names
        rank = 2 if "stress_xx" in names else 1 if EXCESSES[0] in names else 0
        if given.ndim > rank:
            raise ValueError(
                f"This integrator has {'three pressures' if rank else 'one pressure'}. For one "
                "along each axis, build it with cell='anisotropic' and three pressures. For a "
                "tensor, build it with cell='flexible' and a tensor."
            )
        if given.ndim < rank:
            given = given * (np.eye(3) if rank == 2 else np.ones(3))
        return pressure_targets(given.tolist())

    def _jump(self, values: dict[str, float]) -> None:
        self._runtime.controls.set_targets(values)

    def _targets(self) -> dict[str, float]:
        return self._runtime.controls.targets()


def _picoseconds(duration: Quantity) -> float:
    return quantities.positive("duration", duration, unit.picosecond)


def _temperature(temperature: Quantity) -> dict[str, float]:
    return {"kT": BOLTZMANN * quantities.kelvins(temperature)}


def _tension(tension: Quantity) -> dict[str, float]:
    return {"surface_tension": BAR * quantities.tension(tension)}
