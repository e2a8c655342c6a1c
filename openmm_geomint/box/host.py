"""The back end that downloads the atoms, and works on them with NumPy."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import openmm

from openmm_geomint.box.cell import ON_STEP, Cell, finite
from openmm_geomint.box.correction import Correction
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
from openmm_geomint.box.stencil import Kicks, Probe, VirialStencil, probe_at
from openmm_geomint.inputs.bodies import Bodies
from openmm_geomint.inputs.system import Array, SystemFacts


class HostCell(Cell):
    """A Cell whose atoms are moved in NumPy.

    `applied` is the mask of the force groups whose energy counts.
    `measured` is a cache of the virials at the present positions, which may outlive the cell.
    """

    def __init__(
        self,
        context: openmm.Context,
        facts: SystemFacts,
        bodies: Bodies,
        stage: float = ON_STEP,
        *,
        applied: int,
        correction: Correction | None,
        measured: dict[Hashable, Any] | None = None,
    ) -> None:
        super().__init__(context, facts, bodies, stage, correction)
        self._measured = {} if measured is None else measured
        self._applied = applied
        self._integrator = context.getIntegrator()
        self._placed = False
        """Whether the Context's box and atoms have been written to."""
        self._saved: Array | None = None

    @cached_property
    def _start(self) -> tuple[Array, Array]:
        """The positions as they were found, and the bodies' centres."""
        positions = read_positions(self._context)
        return positions, self._bodies.centres(positions)

    @cached_property
    def _images(self) -> Array | None:
        positions, _ = self._start
        return far_images(self._context, self._facts, positions, matrix(self._first_box))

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
            virials = [0.0] * len(stencil.strains)
            mean = np.zeros(())
            with self.extrapolating(stencil):
                for probe in stencil.probes(self.box):
                    self._place(probe.change)
                    energy, forces = self._evaluate(groups, with_forces)
                    if self._correction:
                        energy += self._correction.energy(self._context, groups)
                    virials[probe.component] -= probe.slope * finite(energy)
                    mean = mean + probe.weight * forces
            self._measured[key] = virials, mean
        result: tuple[list[float], Array] = self._measured[key]
        return result

    def unstrained(self) -> tuple[float, Array]:
        """The energy and the forces, with the atoms placed and rounded as they are for a probe."""
        self._place(probe_at(np.zeros((3, 3))).change)
        return self._evaluate(None, with_forces=True)

    def exact_virial(self, groups: Groups) -> float:
        """The sum of R.F over the bodies."""
        if groups not in self._measured:
            centres = self._bodies.centres(self._place(ZERO))
            _, on_atoms = self._evaluate(groups, with_forces=True)
            forces = self._bodies.forces(on_atoms)
            self._measured[groups] = np.sum(centres * forces * self._facts.axes)
        return float(self._measured[groups])

    def commit(self) -> None:
        if self._placed or self._change is not ZERO:
            self._place(ZERO)
        if self._saved is not None or self._scale != 1:
            self._context.setVelocities(self._scale * self._mixed())

    def _mixed(self) -> Array:
        """The velocities with their share of the probes' kick, before any scaling."""
        if self._saved is None or self._share == 1:
            return self._velocities
        if self._share == 0:
            # Undoing a move has to drop velocities that are not numbers.
            return self._saved
        kick: Array = self._velocities - self._saved
        return self._saved + self._share * kick

    def _save(self) -> None:
        self._saved = self._projected(self._mixed())
        self._velocities = self._saved
        self._share = 1.0

    def _probe(
        self, stencil: VirialStencil, probe: Probe, middle: float | None
    ) -> tuple[float, float]:
        self._place(probe.change)
        if stencil.kicks and probe.weight:
            energy = self._kick(stencil.kicks, probe.weight)
        else:
            energy, _ = self._evaluate(None, with_forces=False)
        if middle is None or self._saved is None:
            return energy, 0.0
        if stencil.kicks:
            self._velocities = self._projected(self._velocities)
        kick = self._velocities - self._saved
        at_middle = self._saved + middle * kick
        return energy, self._twice_kinetic(at_middle) + self._twice_kinetic(kick) / 4

    def _kick(self, kicks: Kicks, weight: float) -> float:
        """Give this share of the kicks, and return the potential energy."""
        energy = 0.0
        kicked = {group for group, _ in kicks}
        # Kicks by named groups leave out those that have only an energy.
        left_out = self._facts.energy_groups - kicked
        if left_out and None not in kicked:
            energy, _ = self._evaluate(left_out, with_forces=False)
        for group, substeps in kicks:
            part, forces = self._evaluate(only(group), with_forces=True)
            time = weight * read_timestep(self._integrator) / substeps / self._scale
            self._velocities = self._velocities + time * forces * self._facts.mobilities
            energy += part
        return energy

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
        moves = centres @ matrix(compose(self._change, change))
        positions = first + self._bodies.spread(moves)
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
        mask = group_mask(self._applied, groups)
        state = self._context.getState(energy=True, forces=with_forces, groups=mask)
        forces = vectors_of(state, openmm.State.Forces) if with_forces else np.zeros(())
        return energy_of(state), forces
