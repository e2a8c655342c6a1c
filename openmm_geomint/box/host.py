"""The back end that downloads the atoms, and works on them with NumPy."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import openmm

from openmm_geomint.box.cell import Cell, finite
from openmm_geomint.box.images import far_images
from openmm_geomint.box.lattice import ZERO, Triangle, compose, matrix, strained
from openmm_geomint.box.reading import (
    Groups,
    energy_of,
    group_mask,
    only,
    read_positions,
    read_timestep,
    read_velocities,
    vectors_of,
)
from openmm_geomint.box.stencil import Probe, VirialStencil
from openmm_geomint.inputs.system import Array


class HostCell(Cell):
    """`measured` holds virials at the present positions, and may outlive the cell."""

    def __init__(self, *arguments: Any, measured: dict[Hashable, Any] | None = None) -> None:
        super().__init__(*arguments)
        self._measured = {} if measured is None else measured
        self._integrator = self._context.getIntegrator()
        self._placed = False
        self._saved: Array | None = None

    @cached_property
    def _start(self) -> tuple[Array, Array]:
        """The positions as they were found, and the bodies' centres."""
        positions = read_positions(self._context)
        return positions, self._bodies.centres(positions)

    @cached_property
    def _images(self) -> Array | None:
        return far_images(self._context, self._facts, self._start[0], matrix(self._first_box))

    @cached_property
    def _velocities(self) -> Array:
        return read_velocities(self._context)

    def kinetic(self) -> float:
        """sum(m v^2)."""
        return self._scale**2 * self._twice_kinetic(self._mixed())

    def deform(self, strain: Triangle, speed_up: float = 1) -> None:
        super().deform(strain, speed_up)
        self._measured.clear()

    def virials(
        self, stencil: VirialStencil, groups: Groups = None, with_forces: bool = False
    ) -> tuple[list[float], Array]:
        """-dU/d(eps) of these force groups for each component, and the probes' mean forces."""
        key = stencil, groups, with_forces
        if key not in self._measured:
            virials, mean = [0.0] * len(stencil.strains), np.zeros(())
            with self.extrapolating(stencil):
                for probe in stencil.probes(self.box):
                    self._place(probe.change)
                    energy, forces = self._evaluate(groups, with_forces)
                    virials[probe.component] -= probe.slope * finite(energy)
                    mean = mean + probe.weight * forces
            self._measured[key] = virials, mean
        result: tuple[list[float], Array] = self._measured[key]
        return result

    def exact_virial(self, groups: Groups) -> float:
        """The sum of R.F over the bodies."""
        if groups not in self._measured:
            centres = self._bodies.centres(self._place(ZERO))
            forces = self._bodies.forces(self._evaluate(groups, with_forces=True)[1])
            self._measured[groups] = np.sum(centres * forces * self._facts.axes)
        return float(self._measured[groups])

    def commit(self) -> None:
        if self._placed or self._change is not ZERO:
            self._place(ZERO)
        if self._saved is not None or self._scale != 1:
            self._context.setVelocities(self._scale * self._mixed())

    def _mixed(self) -> Array:
        if self._saved is None or self._share == 1:
            return self._velocities
        # Undoing a move has to drop velocities that are not numbers.
        return self._saved + (self._share and self._share * (self._velocities - self._saved))

    def _save(self) -> None:
        self._velocities = self._saved = self._projected(self._mixed())
        self._share = 1.0

    def _probe(
        self, stencil: VirialStencil, probe: Probe, middle: float | None
    ) -> tuple[float, float]:
        self._place(probe.change)
        kicks = stencil.kicks if probe.weight else ()
        # Kicks by named groups leave out those that have only an energy.
        rest = self._facts.energy_groups - dict(kicks).keys() if kicks else None
        energy = (
            0.0 if None in dict(kicks) or rest == frozenset() else self._evaluate(rest, False)[0]
        )
        for group, substeps in kicks:
            part, forces = self._evaluate(only(group), with_forces=True)
            time = probe.weight * read_timestep(self._integrator) / substeps / self._scale
            self._velocities = self._velocities + time * forces * self._facts.mobilities
            energy += part
        if middle is None or (saved := self._saved) is None:
            return energy, 0.0
        if stencil.kicks:
            self._velocities = self._projected(self._velocities)
        kick = self._velocities - saved
        return energy, self._twice_kinetic(saved + middle * kick) + self._twice_kinetic(kick) / 4

    def _projected(self, velocities: Array) -> Array:
        if not self._facts.constrained:
            return velocities
        # A strain turns no constraint, so it does not matter where the Context's atoms are.
        self._context.setVelocities(velocities)
        self._context.applyVelocityConstraints(self._integrator.getConstraintTolerance())
        return read_velocities(self._context)

    def _twice_kinetic(self, velocities: Array) -> float:
        return float(self._facts.masses @ velocities**2 @ self._facts.axes)

    def _place(self, change: Triangle) -> Array:
        """Put the Context at this further change, and return its positions."""
        box = self.box if change is ZERO else strained(self.box, change, self._facts)
        first, centres = self._start
        positions = first + self._bodies.spread(centres @ matrix(compose(self._change, change)))
        if change is not ZERO and self._images is not None:
            positions -= self._images @ matrix(box)
        self._set_box(box)
        self._placed = True
        # This also drops the integrator's cached forces, which setting the box does not.
        openmm.Context.setPositions(self._context, positions)
        if self._facts.has_sites:
            self._context.computeVirtualSites()
        return positions

    def _evaluate(self, groups: Groups, with_forces: bool) -> tuple[float, Array]:
        mask = group_mask(self._context, groups)
        state = self._context.getState(energy=True, forces=with_forces, groups=mask)
        forces = vectors_of(state, openmm.State.Forces) if with_forces else np.zeros(())
        return energy_of(state), forces
