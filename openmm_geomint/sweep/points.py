"""A state point, held as plain data, which can be sent anywhere and compared with a stored run."""

import contextlib
import copy
import hashlib
import inspect
import math
import re
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import openmm
from openmm import unit

from openmm_geomint.algebra.parts import outside_classes
from openmm_geomint.box.lattice import tiltable
from openmm_geomint.inputs.quantities import Quantity, number, plain
from openmm_geomint.inputs.system import Array, is_helper, require_system
from openmm_geomint.integrators.common import Common
from openmm_geomint.integrators.restoring import restore_integrator
from openmm_geomint.persistence import legacy, recipes, states
from openmm_geomint.runtime.view import View

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.,=+-]{0,99}")


class StatePoint:
    """One simulation of a sweep. It copies its arguments, so changing them later has no effect.

    Parameters
    ----------
    system
        The finished System.
    integrator
        One of this package's or of OpenMM's. It sets the temperature and the pressure.
    positions
        Where to start (nm).
    name
        Names the point's file and sets its seed. By default, "point-" and its place in the list.
    box
        The three box vectors to start with (nm), if not the System's default ones.
    parameters
        Values for the Context's global parameters, such as an alchemical lambda.
    initial_temperature
        Of the first velocities (K). By default, the integrator's temperature.

    Examples
    --------
    >>> from openmm_geomint import MTKIntegrator, models
    >>> model = models.lennard_jones_fluid()
    >>> integrator = MTKIntegrator(model.system, 170, 500, 0.004)
    >>> StatePoint(model.system, integrator, model.positions, name="500bar")
    <StatePoint '500bar', MTKIntegrator>
    """

    def __init__(
        self,
        system: openmm.System,
        integrator: openmm.Integrator,
        positions: Quantity,
        *,
        name: str | None = None,
        box: Quantity | None = None,
        parameters: Mapping[str, float] | None = None,
        initial_temperature: Quantity | None = None,
    ) -> None:
        require_system(system)
        _require_portable(integrator)
        if name is not None and not (isinstance(name, str) and _NAME.fullmatch(name)):
            raise ValueError(
                "name becomes a file name, so it takes 1 to 100 letters, digits and _ . , = + -, "
                f"a letter or a digit first, but got {name!r}."
            )
        self._name = name
        self._positions = _rows("positions", positions, system.getNumParticles())
        self._box = None if box is None else _rows("box", box, 3)
        self._parameters = {
            key: number(f"Parameter {key}", _bare(value), unit.dimensionless)
            for key, value in sorted((parameters or {}).items())
        }
        self._temperature = _initial_temperature(integrator, initial_temperature)
        # Points usually share a System, and then they share its text.
        self.system_xml = sys.intern(_as_digested(system, integrator))
        self._integrator = openmm.XmlSerializer.serialize(integrator)
        self._integrator_class = type(integrator).__name__
        self.ours = isinstance(integrator, Common)
        # A worker that unpickles these imports their modules.
        self._classes = outside_classes(View(integrator).recipe) if self.ours else []
        self.code_digests = _code_digests(self._classes, self._integrator)
        self.conserves = hasattr(integrator, "conserved_energy")
        self._settings = recipes.settings(self._integrator) if self.ours else self._integrator
        self.biased = hasattr(integrator, "log_weight")
        self.periodic = bool(system.usesPeriodicBoundaryConditions())

    @property
    def name(self) -> str | None:
        return self._name

    def __repr__(self) -> str:
        return f"<StatePoint {self._name!r}, {self._integrator_class}>"

    def identity(self) -> dict[str, Any]:
        """All that shapes the run. The keys and the digests are a stored format."""
        return {
            "system": _digest(re.sub(r' openmmVersion="[^"]*"', "", self.system_xml).encode()),
            "integrator": _digest(self._settings.encode()),
            "positions": _digest(self._positions.astype("<f8").tobytes()),
            "box": None if self._box is None else self._box.tolist(),
            "parameters": self._parameters,
            "initial_temperature": self._temperature,
        }

    def earlier_digests(self, version: int) -> list[str]:
        """Those that its integrator may have had in format 2 or 3, with the defaults of then."""
        texts = legacy.settings_with_earlier_defaults(self._settings, version)
        return [_digest(text.encode()) for text in texts]

    def made(self, state_xml: str, steps: int) -> bool:
        """Whether a State could be this integrator's, by its scheme, its targets and its step.

        Format 1 has only a digest of the compiled program, which other releases cannot rebuild.
        """
        view = View(self.build()[1])
        time = float(plain(openmm.XmlSerializer.deserialize(state_xml).getTime()))
        on_time = math.isclose(time, steps * view.timestep(), rel_tol=1e-10)
        saved = states.variables_in(state_xml)
        return on_time and legacy.could_be_run_of(saved, view.variables(), view.program)

    def felt_jumps_in(self, state_xml: str) -> bool:
        """Whether this State's barostat felt jumps at the cutoffs that are now left out."""
        if not (self.ours and legacy.felt_cutoff_jumps(states.variables_in(state_xml))):
            return False
        system, integrator = self.build()
        return View(integrator).corrects_jumps_in(system)

    def build(self) -> tuple[openmm.System, openmm.Integrator]:
        system = openmm.XmlSerializer.deserialize(self.system_xml)
        if self.ours:
            return system, restore_integrator(self._integrator, system)
        return system, openmm.XmlSerializer.deserialize(self._integrator)

    def start(self, context: openmm.Context, seed: int) -> None:
        for key, value in self._parameters.items():
            context.setParameter(key, value)
        self.place(context)
        context.applyConstraints(context.getIntegrator().getConstraintTolerance())
        context.computeVirtualSites()
        context.setVelocitiesToTemperature(self._temperature, seed)

    def place(self, context: openmm.Context) -> None:
        """Set the box and the positions, just as they were given."""
        if self._box is not None:
            context.setPeriodicBoxVectors(*self._box)
        context.setPositions(self._positions)


def _require_portable(integrator: openmm.Integrator) -> None:
    if not isinstance(integrator, openmm.Integrator):
        raise TypeError(f"integrator must be an Integrator, but got {integrator!r:.80}.")
    integrator = getattr(integrator, "inner", integrator)
    if isinstance(integrator, openmm.CompoundIntegrator | openmm.RPMDIntegrator):
        raise TypeError(
            f"A state point is one trajectory of one integrator, so it cannot take a "
            f"{type(integrator).__name__}."
        )
    owner = next(cls for cls in type(integrator).__mro__ if "step" in vars(cls))
    if owner.__module__.split(".")[0] not in ("openmm", "openmm_geomint"):
        raise TypeError(
            f"Workers get an integrator as XML, which would lose {owner.__name__}.step. Use an "
            "integrator that does not override step."
        )


def _initial_temperature(integrator: openmm.Integrator, given: Quantity | None) -> float:
    if given is None:
        if not hasattr(integrator, "getTemperature"):
            raise ValueError(
                f"This {type(integrator).__name__} has no temperature to draw velocities from. "
                "Give initial_temperature."
            )
        given = integrator.getTemperature()
    temperature = number("initial_temperature", given, unit.kelvin)
    if temperature < 0:
        raise ValueError(f"initial_temperature cannot be negative, but got {temperature:g} K.")
    return temperature


def _rows(name: str, value: Quantity, rows: int) -> Array:
    try:
        array = np.array(_nanometres(value), dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be rows of three lengths ({error}).") from None
    if array.shape != (rows, 3):
        raise ValueError(f"{name} must have the shape ({rows}, 3), but has {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite.")
    return array


def _nanometres(value: Any) -> Any:
    """OpenMM puts the unit on the whole, on each row or on each number."""
    if unit.is_quantity(value):
        return value.value_in_unit(unit.nanometer)
    return [_nanometres(item) for item in value] if isinstance(value, list | tuple) else value


def _bare(value: Quantity) -> Any:
    return value.value_in_unit_system(unit.md_unit_system) if unit.is_quantity(value) else value


def _as_digested(system: openmm.System, integrator: openmm.Integrator) -> str:
    """The System's XML with no helper, and with the tilt that a flexible cell's digest has had."""
    helpers = [i for i, force in enumerate(system.getForces()) if is_helper(force)]
    system = copy.deepcopy(system) if helpers else system
    for index in reversed(helpers):
        system.removeForce(index)
    shears = isinstance(integrator, Common) and integrator.program.shears
    with tiltable(system) if shears else contextlib.nullcontext():
        return str(openmm.XmlSerializer.serialize(system))


def _code_digests(classes: list[type], integrator_xml: str) -> dict[str, str]:
    """For a scheme with the user's own classes: of their modules, and of the compiled program."""
    if not classes:
        return {}
    sources = []
    for name in sorted({cls.__module__ for cls in classes}):
        # A notebook has no source to read.
        with contextlib.suppress(KeyError, OSError, TypeError):
            sources.append(inspect.getsource(sys.modules[name]))
    program = re.findall(r"<Computation [^>]*>", integrator_xml)
    return {
        "source": _digest("".join(sources).encode()),
        "program": _digest("".join(program).encode()),
    }


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
