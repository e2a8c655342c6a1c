"""Our barostat around an integrator that is not ours."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import openmm
from openmm import _openmm as raw

from openmm_geomint.around.engine import PISTON, InnerEngine
from openmm_geomint.around.inner import InnerIntegrator
from openmm_geomint.around.redirect import StepWithBarostat
from openmm_geomint.barostats import around as audit
from openmm_geomint.barostats.base import Barostat
from openmm_geomint.barostats.langevin_piston import LangevinPiston
from openmm_geomint.inputs.quantities import Quantity
from openmm_geomint.inputs.system import require_system
from openmm_geomint.integrators.common import Common
from openmm_geomint.integrators.scheme import SchemeIntegrator
from openmm_geomint.persistence import recipes
from openmm_geomint.runtime.compiled import handle_on
from openmm_geomint.runtime.runtime import runtime_of


class MoveError(NamedTuple):
    """The change, in kT, of the energy that a move of the box should conserve."""

    mean: float
    rms: float
    samples: int
    """How many measured moves count. The mean and the rms are of about the last hundred."""


class BarostattedIntegrator(Common, openmm.CompoundIntegrator):
    """What `with_barostat` returns. Any method that it lacks is the inner integrator's.

    It holds that integrator, and a program of ours that keeps the piston and moves the box.
    """

    OWN_ATTRIBUTES = (*Common.OWN_ATTRIBUTES, "_piston", "_inner")

    def __init__(self, wrapped: InnerIntegrator, piston: SchemeIntegrator) -> None:
        inner = wrapped.integrator
        wrapped.check(piston.program.facts)
        groups = inner.getIntegrationForceGroups()
        super().__init__()
        for part in (inner, piston):
            raw.CompoundIntegrator_addIntegrator(self, part)
            part.this.own(False)
        # Whoever steps the bare CompoundIntegrator gets the piston's program, which refuses.
        super().setCurrentIntegrator(PISTON)
        self._inner = inner
        self._piston = piston
        self._runtime = runtime_of(piston)
        self._runtime.hand_steps_to(InnerEngine(wrapped, self))
        self._runtime.compiled.groups.share_with(handle_on(self, openmm.CompoundIntegrator))
        self._runtime.compiled.groups.want(groups)
        inner.step = StepWithBarostat(self.step)

    @property
    def inner(self) -> openmm.Integrator:
        """The integrator that makes the time steps."""
        return self._inner

    def move_error(self) -> MoveError:
        """The proof that the barostat is right: the rms should be well below 1 kT."""
        store = self._runtime.compiled.store
        return MoveError(
            store[audit.MEAN], math.sqrt(store[audit.SQUARE]), int(store[audit.AUDITS])
        )

    def getStepSize(self) -> Quantity:
        return self.inner.getStepSize()

    def setStepSize(self, size: Quantity) -> None:
        self._piston.setStepSize(size)
        self.inner.setStepSize(size)

    def getConstraintTolerance(self) -> float:
        return float(self.inner.getConstraintTolerance())

    def setConstraintTolerance(self, tolerance: float) -> None:
        self._piston.setConstraintTolerance(tolerance)
        self.inner.setConstraintTolerance(tolerance)

    def getRandomNumberSeed(self) -> int:
        seeded = self.inner if hasattr(self.inner, "getRandomNumberSeed") else self._piston
        return int(seeded.getRandomNumberSeed())

    def setRandomNumberSeed(self, seed: int) -> None:
        for part in (self.inner, self._piston):
            if hasattr(part, "setRandomNumberSeed"):
                part.setRandomNumberSeed(seed)

    def getIntegrator(self, index: int) -> openmm.Integrator:
        """The Python objects, whose temperatures drivers look for."""
        return (self.inner, self._piston)[index]

    def addIntegrator(self, integrator: openmm.Integrator) -> int:
        raise TypeError("The barostat runs around one integrator, and takes no other.")

    def setCurrentIntegrator(self, index: int) -> None:
        raise TypeError("To run at constant volume, set integrator.barostat_active = False.")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "this":
            raise AttributeError(name)
        return getattr(self.inner, name)

    def __getstate__(self) -> dict[str, Any]:
        kept = {key: item for key, item in vars(self.inner).items() if key not in ("this", "step")}
        return super().__getstate__() | {"inner": (type(self.inner), kept)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.restore_from(state["xml"], state["system"], state["inner"])
        self.__dict__.update(state["attributes"])

    def restore_from(
        self, xml: str, system: openmm.System, python: tuple[type, dict[str, Any]] | None = None
    ) -> None:
        inner, piston_xml = recipes.split(xml)
        if python:
            inner.__class__ = python[0]
            vars(inner).update(python[1])
        piston = object.__new__(SchemeIntegrator)
        piston.restore_from(piston_xml, system)
        wrapped, groups = InnerIntegrator(inner, system), piston.getIntegrationForceGroups()
        wrapped.trust_kT_if(runtime_of(piston).compiled.store["kT"])
        inner.setIntegrationForceGroups(groups)
        BarostattedIntegrator.__init__(self, wrapped, piston)


def with_barostat(
    system: openmm.System,
    integrator: openmm.Integrator = None,
    barostat: Quantity | Barostat = None,
    *,
    temperature: Quantity | None = None,
    cell: str | None = None,
    fixed_axes: str | Sequence[str] = "",
    surface_tension: Quantity | None = None,
) -> BarostattedIntegrator:
    """Run your own integrator at constant pressure, with our piston in place of Monte Carlo.

    The integrator makes its time steps at its native speed, and the box moves between them.

    Parameters
    ----------
    system
        The finished System, without an active Monte Carlo barostat.
    integrator
        Any integrator with a thermostat and a fixed step, not yet in a Context. Give the Context
        the returned integrator instead.
    barostat
        A pressure (bar), for a LangevinPiston with its default settings, or a LangevinPiston,
        an MTKBarostat or a CellRescaling with any cell.
    temperature
        The thermostat's (K), if the integrator has no ``getTemperature``.
    cell, fixed_axes, surface_tension
        Beside a pressure, as for `MTKIntegrator`.

    Examples
    --------
    >>> from openmm.unit import bar, femtoseconds, kelvin, picosecond
    >>> from openmm_geomint import models
    >>> model = models.lennard_jones_fluid()
    >>> langevin = openmm.LangevinMiddleIntegrator(170 * kelvin, 1 / picosecond, 4 * femtoseconds)
    >>> integrator = with_barostat(model.system, langevin, 500 * bar)
    >>> context = model.create_context(integrator)
    >>> integrator.step(100)
    >>> integrator.move_error().samples
    4
    """
    require_system(system, "with_barostat(system, integrator, barostat)")
    if isinstance(integrator, Common):
        raise TypeError(
            f"{type(integrator).__name__} is one of ours, and takes its barostat directly: use "
            "MTKIntegrator, or GeometricIntegrator with barostat=."
        )
    if not isinstance(integrator, openmm.Integrator) or barostat is None:
        raise TypeError(
            "with_barostat takes a System, an Integrator, and a pressure or a barostat, but got "
            f"{integrator!r:.80} and {barostat!r:.80} after the System."
        )
    if not integrator.thisown:
        raise ValueError("This integrator is part of another one already. Make a new one.")
    if isinstance(barostat, openmm.Force):
        raise TypeError(
            "barostat must be a pressure, or a barostat of ours, but got a "
            f"{type(barostat).__name__}. Leave that out, and pass its pressure."
        )
    if not isinstance(barostat, Barostat):
        barostat = LangevinPiston(
            barostat, cell=cell, fixed_axes=fixed_axes, surface_tension=surface_tension
        )
    elif cell is not None or fixed_axes or surface_tension is not None:
        raise ValueError(
            f"Give cell, fixed_axes and surface_tension to the {type(barostat).__name__} itself, "
            "or pass a plain pressure."
        )
    wrapped = InnerIntegrator(integrator, system)
    wrapped.check(None)
    scheme = audit.Around(
        barostat.following(system), wrapped.temperature(temperature), wrapped.kind
    )
    return BarostattedIntegrator(
        wrapped, SchemeIntegrator(system, scheme, integrator.getStepSize())
    )
