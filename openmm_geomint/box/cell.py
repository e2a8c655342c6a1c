"""The particles and their box during one move: all that the two back ends have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any

import openmm
from openmm import _openmm as raw

from openmm_geomint.box.lattice import BLOWN_UP, Triangle, expm1, plus_product, reduced
from openmm_geomint.box.reading import read_triangle
from openmm_geomint.box.stencil import Probe, VirialStencil, probe_at
from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.bodies import Bodies
from openmm_geomint.inputs.system import Array, SystemFacts

# Where the velocities stand in the kick between two time steps, in half kicks from its middle.
BEFORE, ON_STEP, AFTER = -1, 0, 1

_COLLAPSED = (
    "The cell has changed shape, and a liquid does not resist that, so a free cell flattens "
    "without limit. For a liquid use cell='isotropic', or hold axes with fixed_axes."
)


class RectangularOnly(SimulationError):
    """A GPU Context that was made with a rectangular box cannot tilt it."""


class BoxTooSmall(SimulationError):
    """A strain would take the box below twice the cutoff."""


class Cell(ABC):
    """Works lazily, and leaves the Context consistent only on `commit`.

    `measured` holds results for the present positions. It may outlive the cell, until an atom
    moves.
    """

    def __init__(
        self,
        context: openmm.Context,
        facts: SystemFacts,
        measured: dict[Hashable, Any],
        stage: int = ON_STEP,
    ) -> None:
        self._context = context
        self._facts = facts
        self._measured = measured
        self.stage = stage
        self.box = self._first_box = box = read_triangle(context)
        self.volume = box[0] * box[2] * box[5]

    @property
    def edges(self) -> tuple[float, float, float]:
        return self.box[0], self.box[2], self.box[5]

    def deform(self, bodies: Bodies, strain: Triangle, speed_up: float = 1) -> None:
        """Multiply the box and the bodies' centres by exp(strain), and velocities by `speed_up`."""
        change = expm1(strain)
        self.box = box = self._strained_box(change)
        self.volume = box[0] * box[2] * box[5]
        self._carry(bodies, change)
        if speed_up != 1:
            self._mix(speed_up, 0)
        self._measured.clear()

    def go_to(self, stage: int, stencil: VirialStencil) -> None:
        """Make a half kick, or take one back, with the forces of the unstrained state."""
        if stage != self.stage:
            self._kick(stencil, (stage - self.stage) / 2)
            self.stage = stage

    def push(self, stencil: VirialStencil) -> tuple[float, list[float]]:
        """sum(m v^2), and -dU/d(eps) for each component. A joined stencil makes a half kick too.

        The probes make the whole kick, from the saved velocities. So the second of two calls
        needs no evaluation.
        """
        if stencil in self._measured:
            if stencil.joined:
                self._mix(2, -1)
        else:
            self._measured[stencil] = self._measure(stencil)
            if stencil.kinetic:
                self._mix(0.5 * stencil.joined, 1 - 0.5 * stencil.joined)
        self.stage += stencil.joined
        result: tuple[float, list[float]] = self._measured[stencil]
        return result

    def energy_at(self, stencil: VirialStencil, strain: Array) -> float:
        key = "energy", strain.tobytes()
        if key not in self._measured:
            self._measured[key] = self._finite(self._probe(stencil, probe_at(strain), None)[0])
        return float(self._measured[key])

    @abstractmethod
    def commit(self) -> None: ...

    @abstractmethod
    def undo(self) -> None:
        """Put the Context back as it was found, even after `commit`."""

    @abstractmethod
    def _carry(self, bodies: Bodies, change: Triangle) -> None:
        """Multiply the bodies' centres by 1 + change."""

    @abstractmethod
    def _mix(self, present: float, saved: float) -> None:
        """Set the velocities to this combination of the present and the saved ones."""

    @abstractmethod
    def _save(self) -> None:
        """Project the velocities onto the constraints, and save them."""

    @abstractmethod
    def _kick(self, stencil: VirialStencil, weight: float) -> None:
        """Add this part of the kick between two time steps, and project the velocities."""

    @abstractmethod
    def _probe(
        self, stencil: VirialStencil, probe: Probe, middle: float | None
    ) -> tuple[float, float]:
        """The energy at a probe, whose forces make their part of the kick.

        With `middle`, also the mean of sum(m v^2) on either side of the kick, whose middle lies
        that far from the saved velocities towards the present ones.
        """

    def _measure(self, stencil: VirialStencil) -> tuple[float, list[float]]:
        probes, virials = stencil.probes(self.box), [0.0] * len(stencil.strains)
        if stencil.kinetic:
            self._save()
        for probe in probes:
            middle = (self.stage == BEFORE) / 2 if stencil.kinetic and probe is probes[-1] else None
            energy, kinetic = self._probe(stencil, probe, middle)
            virials[probe.component] -= probe.slope * self._finite(energy)
        return kinetic, virials

    @staticmethod
    def _finite(energy: float) -> float:
        if not math.isfinite(energy):
            raise SimulationError(f"The potential energy is {energy}. {BLOWN_UP}")
        return energy

    def _strained_box(self, change: Triangle) -> Triangle:
        box = ax, bx, by, cx, cy, cz = plus_product(self.box, self.box, change)
        if bx or cx or cy:
            box = reduced(box)[0]
        cutoff = self._facts.cutoff
        if ax < 2 * cutoff or by < 2 * cutoff or cz < 2 * cutoff:
            narrowest = min(ax, by, cz)
            stretches = {*(change[0], change[2], change[5])[: self._facts.dimensions]}
            flattened = len(stretches) > 1 and max(ax, by, cz) > 1.1 * narrowest
            width = math.floor(1e4 * narrowest) / 1e4
            raise BoxTooSmall(
                f"The box would shrink to a width of {width:.4f} nm, less than twice the "
                f"cutoff of {cutoff:g} nm. {_COLLAPSED + ' Otherwise use' if flattened else 'Use'} "
                "a larger system or a shorter cutoff."
            )
        return box

    def _set_box(self, box: Triangle) -> None:
        """This goes before any move of the atoms: a GPU unwraps them with the current box."""
        ax, bx, by, cx, cy, cz = box
        try:
            raw.Context_setPeriodicBoxVectors(self._context, (ax, 0, 0), (bx, by, 0), (cx, cy, cz))
        except openmm.OpenMMException as error:
            if "rectangular to triclinic" not in str(error):
                raise
            raise RectangularOnly(
                "This Context was made from a System with a rectangular default box, and cannot "
                "tilt it. Set the default box before making the integrator, and make the Context "
                "from that same System."
            ) from None
