"""Chooses or checks the piston's mass against the stiffness of the material."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.host import Action, Cell
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.system import Array
from openmm_geomint.physics.piston import Piston

# The piston is a Verlet oscillator, which is unstable when one move turns it by 2 radians.
_CHOSEN_TURN = 0.6
_LARGEST_TURN = 1.8
# Wider than the virial's step, because a second difference magnifies noise more.
_STRAIN_STEP = 3e-3
_SHRINKAGE = 0.95

CHECKS = ("piston_stiffness", "piston_age", "piston_volume", "box_volume")


@dataclass(frozen=True)
class TunePiston(Propagator, Action):
    """Sets the piston's mass to `nominal`, or, if `automatic`, as far above it as is needed.

    The stiffness is measured at ages 0, 1, 2, 4, ... and whenever the box has shrunk to a new
    low, so the mass soon stops changing. A change keeps the piston's kinetic energy.
    """

    piston: Piston
    nominal: str
    automatic: bool
    interval: int
    kT: str
    reads = frozenset({"x", "v", "box"})
    mass_variable: ClassVar[str] = "piston_mass"

    @property
    def momenta(self) -> list[str]:
        return [f"p_{name}" for name in self.piston.strains]

    def _lower(self, builder: Builder, t: Time) -> None:
        settings = (self.nominal, self.kT, "pressure", f"{self.interval}*dt")
        inputs = (*settings, *CHECKS[:-1], self.mass_variable, *self.momenta)
        builder.call(self, *inputs, outputs=(*CHECKS, self.mass_variable, *self.momenta))

    def __call__(self, cell: Cell, *inputs: float) -> Sequence[float]:
        nominal, kT, pressure, stride, stiffness, age, smallest, mass, *momenta = inputs
        due = int(age) & (int(age) - 1) == 0
        if due or cell.volume < _SHRINKAGE * smallest:
            stiffness = max(self._stiffness(cell, E, pressure) for E in self._directions)
            smallest = cell.volume
        nominal = self._nominal(nominal, mass, age, smallest)
        safe = stiffness * (stride / _CHOSEN_TURN) ** 2 / self._per_mass(smallest)
        if self.automatic:
            wanted = max(nominal, safe)
            close_enough = age > 0 and wanted / 1.3 < mass < 2 * wanted
            new = mass if close_enough else wanted
        elif safe * _CHOSEN_TURN**2 > nominal * _LARGEST_TURN**2:
            raise self._too_light(nominal, safe, kT / self._per_mass(smallest))
        else:
            new = nominal
        rescaled = (momentum * math.sqrt(new / mass) for momentum in momenta)
        return stiffness, age + 1, smallest, cell.volume, new, *rescaled

    def _nominal(self, given: float, mass: float, age: float, volume: float) -> float:
        return given

    def _per_mass(self, volume: float) -> float:
        """W over the mass that is stored."""
        return 1

    @property
    def _directions(self) -> list[Array]:
        """Each component, and all the stretches at once, which is the stiffest in a liquid."""
        strains = list(self.piston.strains.values())
        return strains + [np.diag(np.sum(strains, axis=0).diagonal())] * (len(strains) > 1)

    def _stiffness(self, cell: Cell, strain: Array, pressure: float) -> float:
        """d^2H/d(eps)^2 at fixed scaled coordinates and momenta, for the mass W."""
        piston, friction = self.piston, self.piston.friction(strain)
        curvature = cell.curvature(piston.bodies, _STRAIN_STEP * strain) / _STRAIN_STEP**2
        kinetic = 2 * np.trace(friction.T @ cell.kinetic(piston.bodies) @ friction)
        outside = np.trace(strain) ** 2 * abs(pressure) * cell.volume
        return float(max(curvature, 0) + kinetic + outside) / piston.weight(strain)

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
