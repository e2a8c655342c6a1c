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
from openmm_geomint.algebra.pacing import PRESENT_STRIDE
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
_USUAL_GIVEN_TURN = 1.2
# A chosen mass stays as it is while it lies between these multiples of the wanted one.
_LIGHTEST = 1 / 1.3
_HEAVIEST = 2
# Wider than the virial's step, because a second difference magnifies noise more.
_STRAIN_STEP = 4e-3
# The stiffness is measured again when the volume has fallen to this share.
_SHRINKAGE = 0.95
# And when the square of a kick is this multiple of its mean, which is 4.7 standard deviations.
_JOLT = 22
# A force that has led to a measurement leads to no other until it has doubled, or has faded so.
_FADING = 0.9
# What one kick may add to the strain of a move. It would otherwise carry a stretched, and therefore
# soft, material far past its rest.
_MOST_STRAIN = 0.02
_LONGEST_UNLIMITED = 25

CHECKS = ("piston_stiffness", "piston_age", "piston_volume")
_KNOWN_FORCE = "_piston_alarm"


class Tuning(NamedTuple):
    """What a barostat may choose its nominal mass from."""

    present: float | None
    """The stored mass, or None at the first move."""
    per_mass: float
    """W over the mass that is stored."""
    stiffness: float
    steps: int
    """The stride."""
    duration: float
    """That of the stride."""
    kT: float


@dataclass(frozen=True)
class TunePiston(Action):
    """Sets the piston's mass to `nominal`, or, if `automatic`, as far above it as is needed.

    The stiffness is measured at the ages of 0, 1, 2, 4, ... moves, whenever the box has shrunk to a
    new low, and after a jolt that the last measurement does not explain. So the mass soon stops
    changing. A change keeps the piston's kinetic energy.

    `nominal`, `stride` (in steps) and `kT` are expressions.
    """

    piston: Piston
    nominal: str
    automatic: bool
    stride: str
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
        """Set or check the mass here. `reading` has the net force on each component."""
        weights = self.piston.weights
        squares = (f"({force})^2/{weights[name]!r}" for name, force in reading.forces.items())
        largest = reduce(lambda a, b: f"max({a}, {b})", squares)
        frozen = builder.note(FREEZE_ADAPTATION)
        builder.note(BAROSTAT_OFF)
        builder.roles.learned |= {self.mass_variable, "piston_stiffness", "piston_volume"}
        builder.roles.when_settled["piston_age"] = 2**20 + 1
        builder.roles.response = Response("piston_volume", "piston_stiffness")
        settings = (self.nominal, self.kT, "pressure", self.stride, "dt")
        readings = (reading.kinetic, f"sqrt({largest})", thermal_energy(builder, reading))
        state = (builder.note(_KNOWN_FORCE), *CHECKS, self.mass_variable, *self.momenta)
        builder.call(
            self, "1" if only_first else frozen, *settings, *readings, *state, outputs=state
        )

    def __call__(self, cell: Cell, *inputs: float) -> Sequence[float]:
        frozen, nominal, kT, pressure, steps, timestep, kinetic, force, thermal, *state = inputs
        known_force, stiffness, age, volume, mass, *momenta = state
        if frozen and age:
            return state
        steps = int(steps)
        duration = steps * timestep

        # In equilibrium, the square of a move's kick has the mean W kT turn^2, or less.
        W = mass * self._per_mass(cell.volume)
        usual_turn = self.turn if self.automatic else _USUAL_GIVEN_TURN
        hard = (force * duration) ** 2 > _JOLT * W * thermal * usual_turn**2
        jolted = hard and force > 2 * known_force
        if jolted:
            known_force = force
        elif not hard:
            known_force *= _FADING

        due = _is_power_of_two(int(age)) or cell.volume < _SHRINKAGE * volume
        if due or jolted:
            found = self._measure(cell, pressure, kinetic)
            if self.automatic and not age:
                self._check_material(found, force, kT)
            if self.automatic and self._limits_kicks(steps):
                found = max(found, force * _CHOSEN_TURN**2 / _MOST_STRAIN)
            # One low reading must not make the piston light.
            stiffness = max(found, stiffness / 2 if due else stiffness)
            volume = cell.volume

        present = mass if age else None
        tuning = Tuning(present, self._per_mass(volume), stiffness, steps, duration, kT)
        new = self._mass(self._nominal(nominal, tuning), tuning)
        if jolted and age and new > mass:
            # The light piston has already strained the box too far.
            values = {_KNOWN_FORCE: known_force, "piston_stiffness": stiffness}
            factors = {self.mass_variable: new / mass} | self._rescalings(math.sqrt(new / mass))
            raise StartOver(values, factors)
        if new != mass:
            momenta = [momentum * math.sqrt(new / mass) for momentum in momenta]
        if not frozen:
            age += 1
        return known_force, stiffness, age, volume, new, *momenta

    def _check_material(self, stiffness: float, force: float, kT: float) -> None:
        """Refuse, at the first move, a material for which no mass would do."""

    def _limits_kicks(self, steps: int) -> bool:
        """A stride that is chosen by the run has the limit, and so has a long one that is given."""
        return self.stride == PRESENT_STRIDE or steps > _LONGEST_UNLIMITED

    def _mass(self, nominal: float, at: Tuning) -> float:
        """The mass for the next move. A given one that is too light is an error."""
        safe = at.stiffness * (at.duration / self.turn) ** 2 / at.per_mass
        if not self.automatic:
            if safe * self.turn**2 > nominal * _LARGEST_TURN**2:
                raise self._too_light(nominal, safe, at)
            return nominal
        wanted = max(nominal, safe)
        if at.present is not None and _LIGHTEST * wanted < at.present < _HEAVIEST * wanted:
            return at.present
        return wanted

    def _nominal(self, given: float, at: Tuning) -> float:
        """The mass that the settings ask for."""
        return given

    def _rescalings(self, factor: float) -> dict[str, float]:
        """What becomes of the variables when the mass grows by the square of this."""
        return dict.fromkeys(self.momenta, factor)

    def _per_mass(self, volume: float) -> float:
        """W over the mass that is stored."""
        return 1

    def _measure(self, cell: Cell, pressure: float, kinetic: float) -> float:
        """The greatest stiffness of any component, or of all the stretches at once."""
        directions = list(self.piston.strains.values())
        if len(directions) > 1:
            # That is the stiffest direction of a liquid.
            directions.append(np.diag(np.sum(directions, axis=0).diagonal()))
        with cell.extrapolating(self.piston.stencil, QUADRATIC):
            return max(self._stiffness(cell, strain, pressure, kinetic) for strain in directions)

    def _stiffness(self, cell: Cell, strain: Array, pressure: float, kinetic: float) -> float:
        """d^2H/d(eps)^2 at fixed scaled coordinates and momenta, for the mass W.

        A shell of neighbours that crosses a hard cutoff bends the energy one way and then the
        other, and can cancel the true curvature. So this takes the largest on either side.
        """
        piston = self.piston
        energies = []
        for n in range(-2, 3):
            with contextlib.suppress(BoxTooSmall):
                energies.append(cell.energy_at(piston.stencil, n * _STRAIN_STEP * strain))
        potential = np.abs(np.diff(energies, 2)).max(initial=0) / _STRAIN_STEP**2
        thermal = 2 * piston.drag(strain) ** 2 * kinetic
        outside = np.trace(strain) ** 2 * abs(pressure) * cell.volume
        return float(potential + thermal + outside) / piston.weight(strain)

    def _too_light(self, mass: float, safe: float, at: Tuning) -> SimulationError:
        time = math.sqrt(safe * at.per_mass / (self.piston.inertia * at.kT))
        interval = int(at.steps * math.sqrt(mass / safe))
        shorter = f"barostat_interval={interval}, " if interval else ""
        return SimulationError(
            "The piston is too light for this material, and the box would blow up. Use "
            f"barostat_time={time:.2g} ps (barostat_mass={safe:.2g}), {shorter}"
            "or give neither time nor mass, so that the integrator chooses."
        )

    def __str__(self) -> str:
        return "choose_piston_mass" if self.automatic else "check_piston_mass"


def thermal_energy(builder: Builder, reading: Reading) -> str:
    """An expression for kT: the thermostat's, or else that of the particles' motion."""
    return "kT" if "kT" in builder.variables else f"({reading.kinetic}/dof + 1e-12)"


def _is_power_of_two(n: int) -> bool:
    """Or zero."""
    return n.bit_count() <= 1
