"""The back end that downloads the atoms, and works on them with NumPy."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import openmm

from openmm_geomint.box.cell import ON_STEP, Cell
from openmm_geomint.box.lattice import ZERO, Triangle, compose, matrix
from openmm_geomint.box.reading import (
    Groups,
    energy_of,
    group_mask,
    read_groups,
    read_timestep,
    read_velocities,
    vectors_of,
)
from openmm_geomint.box.stencil import Probe, VirialStencil
from openmm_geomint.inputs.bodies import Bodies
from openmm_geomint.inputs.system import Array, SystemFacts

_SAVED = "saved velocities"


class HostCell(Cell):
    """Strains pile up in one 3x3 matrix, so the atoms are gone over only when they are placed."""

    def __init__(
        self,
        context: openmm.Context,
        facts: SystemFacts,
        measured: dict[Hashable, Any],
        stage: int = ON_STEP,
    ) -> None:
        super().__init__(context, facts, measured, stage)
        self._integrator = context.getIntegrator()
        self._groups = read_groups(self._integrator)
        state = context.getState(positions=True, velocities=True)
        self._positions = vectors_of(state, openmm.State.Positions)
        self._velocities = self._first_velocities = vectors_of(state, openmm.State.Velocities)
        self._bodies: Bodies | None = None
        self._change = ZERO
        self._misplaced = self._placed = self._sped = False

    def kinetic(self) -> float:
        """sum(m v^2)."""
        return self._twice_kinetic(self._velocities)

    def virials(
        self, stencil: VirialStencil, groups: Groups = None, with_forces: bool = False
    ) -> tuple[list[float], Array]:
        """-dU/d(eps) for each component, and the probes' mean forces."""
        key = "virials", stencil, groups, with_forces
        if key not in self._measured:
            virials, mean = [0.0] * len(stencil.strains), np.zeros(())
            for probe in stencil.probes(self.box):
                self._place(stencil.bodies, probe.change)
                energy, forces = self._evaluate(group_mask(self._context, groups), with_forces)
                virials[probe.component] -= probe.slope * self._finite(energy)
                mean = mean + probe.weight * forces
            self._measured[key] = virials, mean
        result: tuple[list[float], Array] = self._measured[key]
        return result

    def exact_virial(self, bodies: Bodies, groups: Groups) -> float:
        """The sum of R.F over the bodies."""
        key = "exact virial", bodies, groups
        if key not in self._measured:
            centres = bodies.centres(self._place(bodies, ZERO))
            forces = bodies.forces(
                self._evaluate(group_mask(self._context, groups), with_forces=True)[1]
            )
            self._measured[key] = np.sum(centres * forces * self._facts.axes)
        return float(self._measured[key])

    def commit(self) -> None:
        if self._misplaced and self._bodies:
            self._place(self._bodies, ZERO)
        if self._velocities is not self._first_velocities:
            self._context.setVelocities(self._velocities)

    def undo(self) -> None:
        self._measured.clear()
        if self._placed:
            self._upload(self._first_box, self._positions)
        if self._sped or self._velocities is not self._first_velocities:
            self._context.setVelocities(self._first_velocities)

    def _carry(self, bodies: Bodies, change: Triangle) -> None:
        if self._bodies is None:
            self._follow(bodies)
        self._change, self._misplaced = compose(self._change, change), True

    def _mix(self, present: float, saved: float) -> None:
        self._velocities = present * self._velocities
        if saved:
            self._velocities += saved * self._measured[_SAVED]

    def _save(self) -> None:
        self._velocities = self._measured[_SAVED] = self._projected(self._velocities)

    def _kick(self, stencil: VirialStencil, weight: float) -> None:
        if self._misplaced:
            self._place(stencil.bodies, ZERO)
        for group, substeps in stencil.kicks:
            # Asking for the energy too would cost a pass, and draw random numbers.
            mask = self._groups if group is None else 1 << group
            state = self._context.getState(forces=True, groups=mask)
            self._accelerate(weight / substeps, vectors_of(state, openmm.State.Forces))
        self._velocities = self._projected(self._velocities)

    def _probe(
        self, stencil: VirialStencil, probe: Probe, middle: float | None
    ) -> tuple[float, float]:
        self._place(stencil.bodies, probe.change)
        kicks = stencil.kicks if probe.weight else ()
        energy = 0.0 if kicks else self._evaluate(self._groups, with_forces=False)[0]
        for group, substeps in kicks:
            mask = self._groups if group is None else 1 << group
            part, forces = self._evaluate(mask, with_forces=True)
            self._accelerate(probe.weight / substeps, forces)
            energy += part
        if middle is None:
            return energy, 0.0
        saved = self._measured[_SAVED]
        if not stencil.kicks:
            return energy, self._twice_kinetic(saved)
        self._velocities = self._projected(self._velocities)
        kick = self._velocities - saved
        return energy, self._twice_kinetic(saved + middle * kick) + self._twice_kinetic(kick) / 4

    def _accelerate(self, steps: float, forces: Array) -> None:
        time = steps * read_timestep(self._integrator)
        self._velocities = self._velocities + time * forces * self._facts.mobilities

    def _projected(self, velocities: Array) -> Array:
        if not self._facts.constrained:
            return velocities
        # A strain turns no constraint, so it does not matter where the Context's atoms are.
        context = self._context
        self._sped = True
        context.setVelocities(velocities)
        context.applyVelocityConstraints(self._integrator.getConstraintTolerance())
        return read_velocities(context)

    def _twice_kinetic(self, velocities: Array) -> float:
        return float(self._facts.masses @ velocities**2 @ self._facts.axes)

    def _follow(self, bodies: Bodies) -> None:
        """One cell serves one barostat, and so one set of bodies."""
        self._bodies, self._centres = bodies, bodies.centres(self._positions)

    def _place(self, bodies: Bodies, change: Triangle) -> Array:
        """Put the Context at this further change, and return its positions."""
        if self._bodies is None:
            self._follow(bodies)
        box, total = self.box, self._change
        if change is not ZERO:
            box, total = self._strained_box(change), compose(total, change)
        positions = bodies.spread(self._centres @ matrix(total))
        positions += self._positions
        self._placed, self._misplaced = True, change is not ZERO
        self._upload(box, positions)
        return positions

    def _upload(self, box: Triangle, positions: Array) -> None:
        self._set_box(box)
        # This also drops the integrator's cached forces, which setting the box does not.
        self._context.setPositions(positions)
        if self._facts.has_sites:
            self._context.computeVirtualSites()

    def _evaluate(self, mask: int, with_forces: bool) -> tuple[float, Array]:
        state = self._context.getState(energy=True, forces=with_forces, groups=mask)
        forces = vectors_of(state, openmm.State.Forces) if with_forces else np.zeros(())
        return energy_of(state), forces
