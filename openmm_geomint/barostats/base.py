"""The bases of all barostats."""

import math
from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np
import openmm
from openmm import unit

from openmm_geomint.algebra.builder import Builder
from openmm_geomint.algebra.combinators import MOST_INTERVAL, RandomStride, Stride, Trotter
from openmm_geomint.algebra.parts import Part
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.barostats.piston.coupling import Coupling, PistonKick, Steps, StrainAtSpeed
from openmm_geomint.barostats.piston.loads import Load
from openmm_geomint.barostats.piston.mass import CHECKS, TunePiston
from openmm_geomint.barostats.piston.piston import Piston
from openmm_geomint.barostats.piston.stress import Stress
from openmm_geomint.box import shapes
from openmm_geomint.box.stencil import DEFAULT_STRAIN_STEP
from openmm_geomint.inputs.bodies import SCALINGS
from openmm_geomint.inputs.quantities import (
    BATH_MASS,
    BOLTZMANN,
    ROOM_KT,
    Quantity,
    choice,
    count,
    kelvins,
    optional_positive,
    positive,
    pressures,
    tension,
)
from openmm_geomint.inputs.system import SystemFacts, is_barostat

DEFAULT_TIME = 1.0


class Unspecified(int):
    """An interval that the user has not given, and that is therefore chosen from the settings."""


class UnspecifiedCell(str):
    """A cell that the user has not given, and that an idle Monte Carlo barostat may name."""


DEFAULT_INTERVAL, DEFAULT_CELL = Unspecified(20), UnspecifiedCell("isotropic")
# For a cell of one component, and of more. Simulation makes 10 steps at a time, and a call that
# ends beside a move costs an evaluation, so the moves in their middles miss the multiples of 10.
_LONG_INTERVALS = 50, 90


@dataclass
class Barostat(Part, ABC):
    """The base of a barostat, which moves the box once in some number of time steps.

    A subclass is a dataclass that defines `move`. If it defines ``__post_init__`` to check its
    settings, that must call the base's.

    Parameters
    ----------
    pressure
        The external pressure (bar). An anisotropic cell also takes one for each axis, and a
        flexible cell a symmetric 3x3 tensor, whose positive elements compress.
    time
        The barostat's time constant tau (ps).
    interval
        The number of time steps for each move of the box. The built-in barostats take 50, or 90 for
        a cell of several components. With a given time or mass, and for other barostats, it is 20.
    scaling
        "molecules" scales their centres, and "atoms" scales each atom. "auto" scales atoms if
        `interval` is 1 and nothing is constrained.
    strain_step
        The step of the central difference that gives the virial.
    cell
        "isotropic", "semi-isotropic" (x and y together), "anisotropic" or "flexible" (triclinic).
    fixed_axes
        The axes that the cell holds, such as "xy" for x and y, or components: ["zz", "xy"].
    surface_tension
        For a semi-isotropic cell, summed over the interfaces (bar nm).
    temperature
        The barostat's own (K), which it needs only beside groups at different temperatures.
    """

    pressure: Quantity
    _: KW_ONLY
    time: Quantity | None = None
    interval: int = DEFAULT_INTERVAL
    scaling: str = "auto"
    strain_step: float = DEFAULT_STRAIN_STEP
    cell: str = DEFAULT_CELL
    fixed_axes: shapes.Fixed = ""
    surface_tension: Quantity | None = None
    temperature: Quantity | None = None

    mtk: ClassVar[bool] = False
    """Whether the velocities are scaled as in the MTK equations, or inversely to the box."""
    strides_far: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self.fixed_axes = shapes.read_fixed_axes(self.cell, self.fixed_axes)
        self.temperature = None if self.temperature is None else kelvins(self.temperature)
        self.load = _read_load(self.cell, self.pressure, self.surface_tension)
        self.pressure, self.surface_tension = self.load.pressure, self.load.surface_tension
        self.time = optional_positive("barostat_time", self.time, unit.picosecond)
        self.tau: float = self.time or DEFAULT_TIME
        if isinstance(self.interval, Unspecified):
            self.interval = Unspecified(self._default_interval())
        else:
            self.interval = count("barostat_interval", self.interval, most=MOST_INTERVAL)
        choice("scaling", self.scaling, ("auto", *SCALINGS))
        self.strain_step = positive("strain_step", self.strain_step, unit.dimensionless)
        if not 1e-8 <= self.strain_step <= 1e-2:
            raise ValueError(f"strain_step must be from 1e-8 to 0.01, but got {self.strain_step}.")

    def _default_interval(self) -> int:
        """A long stride is cheap, but safe only if the barostat chooses its own inertia."""
        if self.time or getattr(self, "mass", None) or not self.strides_far:
            return DEFAULT_INTERVAL
        return _LONG_INTERVALS[len(shapes.components(self.cell, self.fixed_axes)) > 1]

    def following(self, system: openmm.System) -> "Barostat":
        """With the cell of the System's idle Monte Carlo barostat, unless one was given."""
        idle = next(
            (f for f in system.getForces() if is_barostat(f) and not f.getFrequency()), None
        )
        if idle is None or not isinstance(self.cell, UnspecifiedCell):
            return self
        if not (named := shapes.cell_of(idle)):
            raise ValueError(
                f"The System's {type(idle).__name__} keeps the volume constant, and no barostat of "
                "ours does. Use its ZFree or ZFixed mode, or choose with cell=."
            )
        changes: dict[str, Any] = {"cell": named[0], "fixed_axes": named[1]}
        if named[0] == "semi-isotropic":
            changes["surface_tension"] = idle.getDefaultSurfaceTension()
        theirs = pressures(idle.getDefaultPressure())
        if np.ptp(theirs) and np.isclose(self.pressure, np.append(theirs, np.mean(theirs))).any():
            changes["pressure"] = theirs
        return self if named[0] == "isotropic" else replace(self, **changes)

    @abstractmethod
    def move(self, builder: Builder, coupling: Coupling) -> Propagator:
        """Declare the barostat's variables, and return its flow over the time of a stride."""

    def scheme(self, builder: Builder, steps: Steps) -> Propagator:
        """The particles' `steps` and the box's moves together."""
        coupling, draws = self.couple(builder, steps), builder.draws
        move = self.move(builder, coupling)
        parts = move.parts if isinstance(move, Trotter) else (move,)
        stride = RandomStride if builder.draws > draws else Stride
        return steps.around(stride, Trotter(*coupling.virial.take_kick, *parts), self.interval)

    def couple(self, builder: Builder, steps: Steps) -> Coupling:
        scaling = self.scaling_for(builder.facts)
        # With every axis held, the piston is that of the free cell, and is never switched on.
        builder.holds_box = not shapes.components(
            self.cell, self.fixed_axes, builder.facts.dimensions
        )
        fixed = "" if builder.holds_box else self.fixed_axes
        piston = Piston(builder.facts, scaling, self.strain_step, self.cell, fixed, self.mtk)
        builder.declare(*self.load.variables)
        steps = replace(steps, temperature=self._target(builder, steps.temperature))
        return Coupling(builder, type(self).__name__, piston, self.load, steps)

    def _target(self, builder: Builder, shared: Variable | None) -> Variable | None:
        kT = BOLTZMANN * (self.temperature or 0)
        if builder.groups and not shared:
            if not kT:
                raise ValueError(
                    "The groups have different temperatures, so the barostat needs its own. Pass "
                    f"{type(self).__name__}(..., temperature=), such as the solvent's."
                )
            builder.declare(own := Variable("barostat_kT", kT))
            return own
        if kT and not (shared and math.isclose(kT, shared.initial, rel_tol=1e-9)):
            raise ValueError(
                "A barostat has a temperature of its own only beside groups at different "
                "temperatures. Leave it out, and the barostat takes the thermostat's."
            )
        return shared

    def scaling_for(self, facts: SystemFacts) -> str:
        if self.scaling != "auto":
            return self.scaling
        return "atoms" if self.interval == 1 and not facts.constrained else "molecules"


@dataclass
class BarostatWithMass(Barostat):
    _: KW_ONLY
    mass: Quantity | None = None

    mass_unit: ClassVar[unit.Unit] = BATH_MASS

    def __post_init__(self) -> None:
        super().__post_init__()
        self.mass = optional_positive("barostat_mass", self.mass, self.mass_unit)
        if self.time and self.mass:
            raise ValueError("Give the barostat a time or a mass, not both: each sets the other.")


@dataclass
class PistonBarostat(BarostatWithMass):
    """The base of a barostat that is the MTK piston with a heat bath of some kind.

    A subclass is a dataclass that defines `bath`. It has the parameters of `Barostat`.

    Parameters
    ----------
    time
        tau (ps), which sets the mass W = (dN + d) kT tau^2 for N molecules in d dimensions. By
        default it is 1 ps, and W is raised as far as the material's measured stiffness requires.
    mass
        W (kJ/mol ps^2), instead of `time`.
    """

    mtk = True

    @abstractmethod
    def bath(self, builder: Builder, coupling: Coupling) -> Propagator:
        """Declare the bath's variables, and return its flow on ``coupling.momenta``."""

    def move(self, builder: Builder, coupling: Coupling) -> Propagator:
        tune = self.declare_piston(builder, coupling)
        strain, kick = StrainAtSpeed(coupling), PistonKick(coupling, tune)
        return Trotter(strain, kick, self.bath(builder, coupling))

    def declare_piston(self, builder: Builder, coupling: Coupling) -> TunePiston:
        piston, target = coupling.piston, coupling.temperature
        kT = target.name if target else repr(ROOM_KT)
        factor = piston.inertia * self.tau**2
        mass = self.mass or factor * (target.initial if target else ROOM_KT)
        power = 1 if self.time else 0
        metric = shapes.log_metric(self.cell, piston.dimensions)
        carrier = "eps_xy" if "eps_xy" in piston.strains else next(iter(piston.strains))
        momenta = [
            Variable(
                f"p_{name}",
                odd=True,
                energy=f"p_{name}*{piston.velocity(name)}/2",
                log_metric=metric if name == carrier else "0",
                temperature_power=(1 + power) / 2,
            )
            for name in piston.strains
        ]
        builder.declare(
            *momenta,
            Variable("piston_mass", mass, temperature_power=power),
            *map(Variable, (*CHECKS, "box_volume", "box_lag")),
        )
        nominal = repr(self.mass) if self.mass else f"{factor!r}*{kT}"
        return TunePiston(piston, nominal, not (self.time or self.mass), self.interval, kT)


def _read_load(cell: str, pressure: Quantity, surface_tension: Quantity | None) -> Load:
    given = pressures(pressure)
    if np.ndim(given) == 1 and cell != "anisotropic":
        raise ValueError(
            f"A cell that is {cell} takes one pressure{' or a 3x3 tensor' * (cell == 'flexible')}."
            " For three, use cell='anisotropic'."
        )
    if np.ndim(given) == 2 and cell != "flexible":
        raise ValueError("A pressure tensor needs cell='flexible'.")
    if cell == "semi-isotropic":
        return Load(given, 0.0 if surface_tension is None else tension(surface_tension))
    if surface_tension is not None:
        raise ValueError("A surface tension needs cell='semi-isotropic'.")
    return Stress(given) if np.ndim(given) == 2 else Load(given)
