"""Cell, the box and its particles during one move. The two back ends derive from it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import openmm
from openmm import _openmm as raw

from openmm_geomint.box.correction import Correction
from openmm_geomint.box.lattice import BLOWN_UP, ZERO, Triangle, compose, expm1, strained
from openmm_geomint.box.reading import read_triangle
from openmm_geomint.box.stencil import Probe, VirialStencil, probe_at
from openmm_geomint.errors import SimulationError
from openmm_geomint.forces.virial import LINEAR, MODE, answering
from openmm_geomint.inputs.bodies import Bodies
from openmm_geomint.inputs.system import Array, SystemFacts

# The stages of the velocities in the kick between two time steps, in kicks from its middle.
BEFORE = -0.5
ON_STEP = 0.0
AFTER = 0.5


class RectangularOnly(SimulationError):
    """A GPU Context that was made with a rectangular box cannot tilt it."""


class Cell(ABC):
    """The box and its particles, which a barostat strains and measures.

    Strains and scalings are only noted, until a probe or `commit` needs them in the Context.
    The energies at the probes include the `correction` for jumps at the cutoffs.
    The particles' velocities are `_scale` (u + `_share` (v - u)), where u are the saved ones, and
    v are those with the probes' kick.
    """

    def __init__(
        self,
        context: openmm.Context,
        facts: SystemFacts,
        bodies: Bodies,
        stage: float,
        correction: Correction | None,
    ) -> None:
        self._context = context
        self._facts = facts
        self._bodies = bodies
        self._correction = correction if correction and correction.shifts else None
        self.stage = stage
        self._saved_stage = stage
        self.box = read_triangle(context)
        self._first_box = self.box
        self.volume = self.box[0] * self.box[2] * self.box[5]
        self._change = ZERO
        """The box is the first box times 1 + this."""
        self._scale = 1.0
        self._share = 1.0

    @property
    def edges(self) -> tuple[float, float, float]:
        return self.box[0], self.box[2], self.box[5]

    def deform(self, strain: Triangle, speed_up: float = 1) -> None:
        """Multiply the box and the bodies' centres by exp(strain), and velocities by `speed_up`."""
        self.change(expm1(strain), speed_up)

    def change(self, change: Triangle, speed_up: float) -> None:
        """Multiply the box and the bodies' centres by 1 + change, and velocities by `speed_up`."""
        self.box = strained(self.box, change, self._facts)
        self.volume = self.box[0] * self.box[2] * self.box[5]
        self._change = compose(self._change, change)
        self._scale *= speed_up

    def measure(self, stencil: VirialStencil, stage: float) -> tuple[float, ...]:
        """The volume, sum(m v^2), and -dU/d(eps) for each component of the stencil.

        The probes' mean force also kicks the velocities on to `stage`.
        """
        probes = stencil.probes(self.box)
        virials = [0.0] * len(stencil.strains)
        if stencil.kinetic:
            self._save()
            self._saved_stage = self.stage
        with self.extrapolating(stencil):
            for probe in probes:
                # The kick is complete only after the last probe.
                reads_kinetic = stencil.kinetic and probe is probes[-1]
                middle = -self.stage if reads_kinetic else None
                energy, kinetic = self._probe(stencil, probe, middle)
                if self._correction:
                    energy += self._correction.energy(self._context)
                virials[probe.component] -= probe.slope * finite(energy)
        if stencil.kinetic:
            self._share = stage - self.stage
            self.stage = stage
        return self.volume, self._scale**2 * kinetic, *virials

    def energy_at(self, stencil: VirialStencil, strain: Array) -> float:
        """The potential energy at this further strain."""
        energy, _ = self._probe(stencil, probe_at(strain), None)
        if self._correction:
            energy += self._correction.energy(self._context)
        return finite(energy)

    def extrapolating(
        self, stencil: VirialStencil, mode: int = LINEAR
    ) -> AbstractContextManager[None]:
        """Have any `virial_force` call its model here, and answer further strains from that."""
        if MODE not in self._facts.parameters:
            return nullcontext()
        return self._extrapolating(stencil, mode)

    @contextmanager
    def _extrapolating(self, stencil: VirialStencil, mode: int) -> Iterator[None]:
        with answering(self._context, mode):
            self._probe(stencil, Probe(ZERO), None)
            yield

    @abstractmethod
    def commit(self) -> None:
        """Put the strained box, the atoms and their velocities into the Context."""

    def undo(self) -> None:
        """Put back the first box and positions, and the velocities that were saved last."""
        self.box = self._first_box
        self.stage = self._saved_stage
        self._change = ZERO
        self._scale = 1.0
        self._share = 0.0
        self.commit()

    @abstractmethod
    def _save(self) -> None:
        """Project the velocities onto the constraints, and save them."""

    @abstractmethod
    def _probe(
        self, stencil: VirialStencil, probe: Probe, middle: float | None
    ) -> tuple[float, float]:
        """Evaluate the energy at a probe, and kick the velocities with its share of the forces.

        Returns the energy and the mean of sum(m v^2) before and after the kick. The second is
        measured only if `middle` is given: the middle of the kick is u + middle (v - u).
        """

    def _set_box(self, box: Triangle) -> None:
        """Set the Context's box. Call it before moving atoms, which a GPU unwraps with the box."""
        ax, bx, by, cx, cy, cz = box
        try:
            raw.Context_setPeriodicBoxVectors(self._context, (ax, 0, 0), (bx, by, 0), (cx, cy, cz))
        except openmm.OpenMMException as error:
            if "rectangular to triclinic" not in str(error):
                raise
            raise RectangularOnly(
                "This Context was made with a rectangular box, and cannot tilt it. Give the System "
                "a tilted default box, and make a new Context."
            ) from None


def finite(energy: float) -> float:
    """The energy, unless the simulation has blown up."""
    if not math.isfinite(energy):
        raise SimulationError(f"The potential energy is {energy}. {BLOWN_UP}")
    return energy
