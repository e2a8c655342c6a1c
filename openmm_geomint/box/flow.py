"""One stair of a homogeneous flow, by the SLLOD equations (Evans and Morriss 1984).

For the velocity gradient A, the bodies' centres R and their peculiar velocities V,

    dh/dt = h A,   dR/dt = V + R A,   dV/dt = F/M - V A.

The terms in A take h and R to h G and R G, and V to V G^-1, for the stair's deformation G. The
motion within a body is left alone, and so its constraints are kept.
"""

import contextlib
from typing import NamedTuple

import openmm

from openmm_geomint.box.cell import ON_STEP, finite
from openmm_geomint.box.host import HostCell
from openmm_geomint.box.lattice import ZERO, Triangle, matrix, relative
from openmm_geomint.box.stencil import Kicks
from openmm_geomint.inputs.system import Array


class Stair(NamedTuple):
    """What a stair has changed. The velocities are those of a whole time step."""

    potential_rise: float
    velocities_before: Array
    velocities_after: Array


class FlowCell(HostCell):
    """A cell that stands between two time steps, and makes the kick between them with its forces.

    The half kick before the stair and the half after it then cost no evaluations of their own.
    """

    def flow(self, change: Triangle, kicks: Kicks, end: float, drags: bool) -> Stair:
        """Deform by 1 + change, and take the velocities to the stage `end`, or do neither.

        Unless it `drags`, the velocities do not feel the deformation.
        """
        try:
            energy_before = self._kick_to(ON_STEP, kicks)
        except BaseException:
            with contextlib.suppress(openmm.OpenMMException):
                self._kick_to(ON_STEP, kicks)
            self._leave_on_step(self._velocities)
            raise
        before = self._projected(self._velocities)
        after = before
        if drags:
            slowing = self._bodies.centres(before) @ matrix(relative(change, ZERO))
            after = before + self._bodies.spread(slowing) * (self._facts.mobilities > 0)
        try:
            self.change(change, 1)
            self._place(ZERO)
            self._velocities = after
            energy_after = self._kick_to(end, kicks)
        except BaseException:
            self.undo()
            self._leave_on_step(before)
            raise
        self._context.setVelocities(self._velocities)
        return Stair(energy_after - energy_before, before, after)

    def _kick_to(self, stage: float, kicks: Kicks) -> float:
        """Evaluate the potential energy, and kick with its forces if the stage has to change."""
        if stage == self.stage:
            energy, _ = self._evaluate(None, with_forces=False)
            return finite(energy) + self._corrections()
        unkicked = self._velocities
        try:
            energy = finite(self._kick(kicks, stage - self.stage)) + self._corrections()
        except BaseException:
            # One force group may have kicked before the next one failed.
            self._velocities = unkicked
            raise
        self.stage = stage
        return energy

    def _corrections(self) -> float:
        """The energy that takes the jumps at the cutoffs out of the work."""
        return self._correction.energy(self._context) if self._correction else 0.0

    def _leave_on_step(self, velocities: Array) -> None:
        self.stage = ON_STEP
        self._context.setVelocities(self._projected(velocities))
