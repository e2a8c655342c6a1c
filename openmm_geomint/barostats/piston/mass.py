"""Chooses or checks the piston's mass against the stiffness of the material."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar, NamedTuple

import numpy as np

from openmm_geomint.algebra.builder import BAROSTAT_OFF, FREEZE_ADAPTATION, Builder
from openmm_geomint.algebra.host import Action, StartOver
from openmm_geomint.algebra.roles import Response
from openmm_geomint.barostats.piston.piston import Piston, Reading
from openmm_geomint.box.cell import Cell
from openmm_geomint.box.lattice import BoxTooSmall
from openmm_geomint.errors import SimulationError
from openmm_geomint.forces.virial import QUADRATIC
from openmm_geomint.inputs.system import Array

# The piston is a Verlet oscillator, which is unstable when one move turns it by 2 radians.
_CHOSEN_TURN = 0.6
_LARGEST_TURN = 1.8
# Wider than the virial's step, because a second difference magnifies noise more.
_STRAIN_STEP = 4e-3
_SHRINKAGE = 0.95
# What one kick may add to a move's strain. A long stride would otherwise carry a stretched, and
# therefore soft, material far past its rest before the next measurement.
_MOST_STRAIN, _SHORT_STRIDE = 0.02, 25
# The square of one move's kick, over W kT, has the mean turn^2. So the alarm is 4.7 standard
# deviations off for a chosen mass, and 3 for the lightest given one.
_ALARM, _ALARM_IF_GIVEN = 22, 32
_ALARM_DECAY = 0.8
_NOTE = "_piston_alarm"

CHECKS = ("piston_stiffness", "piston_age", "piston_volume")


class Tuning(NamedTuple):
    present: float | None
    """The stored mass, or None at the first move."""
    per_mass: float
    stiffness: float
    stride: float
    kT: float


@dataclass(frozen=True)
class TunePiston(Action):
    """Sets the piston's mass to `nominal`, or, if `automatic`, as far above it as is needed.

    The stiffness is measured at ages 0, 1, 2, 4, ..., whenever the box has shrunk to a new low,
    and when the piston gets a kick too hard for its mass. So the mass soon stops changing. A
    change keeps the piston's kinetic energy.
    """

    piston: Piston
    nominal: str
    automatic: bool
    interval: int
    kT: str
    reads = frozenset({"x", "box"})
    mass_variable: ClassVar[str] = "piston_mass"

    @property
    def momenta(self) -> list[str]:
        return [f"p_{name}" for name in self.piston.strains]

    @property
    def turn(self) -> float:
        """The angle by which one move turns a piston of the chosen mass."""
        return _CHOSEN_TURN

    def check(self, builder: Builder, reading: Reading, only_first: bool = False) -> None:
        """`reading` has the net force on each component."""
        piston, stride = self.piston, f"({self.interval}*dt)"
        kT = "kT" if "kT" in builder.variables else f"({reading.kinetic}/dof + 1e-12)"
        squares = (f"({f})^2/{piston.weights[name]!r}" for name, f in reading.forces.items())
        force = "sqrt({})".format(reduce(lambda a, b: f"max({a}, {b})", squares))
        settings = self.nominal, self.kT, "pressure", stride, reading.kinetic, force, kT
        frozen = builder.note(FREEZE_ADAPTATION)
        builder.note(BAROSTAT_OFF)
        builder.roles.learned |= {self.mass_variable, "piston_stiffness", "piston_volume"}
        builder.roles.when_settled["piston_age"] = 2**20 + 1
        builder.roles.response = Response("piston_volume", "piston_stiffness")
        state = (builder.note(_NOTE), *CHECKS, self.mass_variable, *self.momenta)
        builder.call(self, *settings, "1" if only_first else frozen, *state, outputs=state)

    def __call__(self, cell: Cell, *inputs: float) -> Sequence[float]:
        nominal, kT, pressure, stride, kinetic, force, thermal, frozen, *state = inputs
        alarm, stiffness, age, smallest, mass, *momenta = state
        if frozen and age:
            return state
        due = int(age) & (int(age) - 1) == 0 or cell.volume < _SHRINKAGE * smallest
        kick = (force * stride) ** 2 / (thermal * mass * self._per_mass(cell.volume))
        hard = kick > (_ALARM * self.turn**2 if self.automatic else _ALARM_IF_GIVEN)
        # A piston far from its rest is kicked hard at every move, and must not measure at each.
        alarmed = hard and kick > alarm
        alarm = 4 * kick if alarmed else alarm if hard else _ALARM_DECAY * alarm
        if due or alarmed:
            with cell.extrapolating(self.piston.stencil, QUADRATIC):
                found = max(self._stiffness(cell, E, pressure, kinetic) for E in self._directions)
            if self.automatic and self.interval > _SHORT_STRIDE:
                found = max(found, force * _CHOSEN_TURN**2 / _MOST_STRAIN)
            # One low reading must not make the piston light.
            stiffness = max(found, stiffness / 2 if due else stiffness)
            smallest = cell.volume
        per_mass = self._per_mass(smallest)
        new = self._nominal(nominal, Tuning(mass if age else None, per_mass, stiffness, stride, kT))
        safe = stiffness * (stride / self.turn) ** 2 / per_mass
        if self.automatic:
            wanted = new if new > safe else safe
            new = mass if age > 0 and wanted / 1.3 < mass < 2 * wanted else wanted
        elif safe * self.turn**2 > new * _LARGEST_TURN**2:
            raise self._too_light(new, safe, kT / per_mass)
        if new != mass:
            alarm *= mass / new
            if alarmed and age and new > mass:
                # The light piston has already strained the box too far.
                values = {_NOTE: alarm, "piston_stiffness": stiffness, self.mass_variable: new}
                raise StartOver(values, self._rescalings(math.sqrt(new / mass)))
            momenta = [momentum * math.sqrt(new / mass) for momentum in momenta]
        return alarm, stiffness, age + (not frozen), smallest, new, *momenta

    def _nominal(self, given: float, at: Tuning) -> float:
        """The mass that the settings ask for."""
        return given

    def _rescalings(self, factor: float) -> dict[str, float]:
        """What becomes of the variables when the mass grows by the square of this."""
        return dict.fromkeys(self.momenta, factor)

    def _per_mass(self, volume: float) -> float:
        """W over the mass that is stored."""
        return 1

    @property
    def _directions(self) -> list[Array]:
        """Each component, and all the stretches at once, which is the stiffest in a liquid."""
        strains = list(self.piston.strains.values())
        return strains + [np.diag(np.sum(strains, axis=0).diagonal())] * (len(strains) > 1)

    def _stiffness(self, cell: Cell, strain: Array, pressure: float, kinetic: float) -> float:
        """d^2H/d(eps)^2 at fixed scaled coordinates and momenta, for the mass W.

        A shell of neighbours that crosses a hard cutoff bends the energy one way and then the
        other, and can cancel the true curvature. So this takes the largest on either side.
        """
        piston, U = self.piston, []
        for n in range(-2, 3):
            with contextlib.suppress(BoxTooSmall):
                U.append(cell.energy_at(piston.stencil, n * _STRAIN_STEP * strain))
        curvature = np.abs(np.diff(U, 2)).max(initial=0) / _STRAIN_STEP**2
        outside = np.trace(strain) ** 2 * abs(pressure) * cell.volume
        total = curvature + 2 * piston.drag(strain) ** 2 * kinetic + outside
        return float(total) / piston.weight(strain)

    def _too_light(self, mass: float, safe: float, kT: float) -> SimulationError:
        time = math.sqrt(safe / (self.piston.inertia * kT))
        interval = int(self.interval * math.sqrt(mass / safe))
        shorter = f"barostat_interval={interval}, " if interval else ""
        return SimulationError(
            "The piston is too light for this material, and the box would blow up. Use "
            f"barostat_time={time:.2g} ps (barostat_mass={safe:.2g}), {shorter}"
            "or give neither time nor mass, so that the integrator chooses."
        )

    def __str__(self) -> str:
        return "choose_piston_mass" if self.automatic else "check_piston_mass"
