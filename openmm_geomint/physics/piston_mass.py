"""Chooses or checks the piston's mass against the stiffness of the material."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.host import Action, Cell
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.errors import SimulationError
from openmm_geomint.physics.piston import Piston

# The piston is a Verlet oscillator, which is unstable when one move turns it by 2 radians.
_CHOSEN_TURN = 0.6
_LARGEST_TURN = 1.8
# Wider than the virial's step, because a second difference magnifies noise more.
_STRAIN_STEP = 3e-3
_SHRINKAGE = 0.95

STATE = ("piston_mass", "p_eps", "piston_stiffness", "piston_age", "piston_volume", "box_volume")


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

    def _lower(self, builder: Builder, t: Time) -> None:
        inputs = (*STATE[:-1], self.nominal, self.kT, "pressure", f"{self.interval}*dt")
        builder.call(self, *inputs, outputs=STATE)

    def __call__(self, cell: Cell, *inputs: float) -> Sequence[float]:
        mass, momentum, stiffness, age, smallest, nominal, kT, pressure, stride = inputs
        due = int(age) & (int(age) - 1) == 0
        if due or cell.volume < _SHRINKAGE * smallest:
            stiffness, smallest = self._stiffness(cell, pressure), cell.volume
        safe = stiffness * (stride / _CHOSEN_TURN) ** 2
        if self.automatic:
            wanted = max(nominal, safe)
            close_enough = age > 0 and wanted / 1.3 < mass < 2 * wanted
            new = mass if close_enough else wanted
        elif stiffness * stride**2 > nominal * _LARGEST_TURN**2:
            raise self._too_light(nominal, safe, kT)
        else:
            new = nominal
        return new, momentum * math.sqrt(new / mass), stiffness, age + 1, smallest, cell.volume

    def _stiffness(self, cell: Cell, pressure: float) -> float:
        """d^2H/d(eps)^2 at fixed scaled coordinates and momenta."""
        piston = self.piston
        curvature = cell.curvature(piston.bodies, piston.strain(_STRAIN_STEP)) / _STRAIN_STEP**2
        kinetic = 2 * piston.alpha**2 * cell.kinetic(piston.bodies, piston.axes)
        return max(curvature, 0) + kinetic + piston.dimensions**2 * abs(pressure) * cell.volume

    def _too_light(self, mass: float, safe: float, kT: float) -> SimulationError:
        time = math.sqrt(safe / (self.piston.inertia * kT))
        interval = int(self.interval * math.sqrt(mass / safe))
        shorter = f"barostat_interval={interval}, " if interval else ""
        return SimulationError(
            "The piston is too light for this material, and the box would blow up. Use "
            f"barostat_time={time:.2g} ps (barostat_mass={safe:.2g} kJ/mol ps^2), {shorter}"
            "or give neither time nor mass, so that the integrator chooses."
        )

    def __str__(self) -> str:
        return "choose_piston_mass" if self.automatic else "check_piston_mass"
