"""The particles and the box of a Context between two of OpenMM's steps."""

import math
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import openmm

from openmm_geomint.algebra.host import Groups
from openmm_geomint.box.carried import Carried
from openmm_geomint.box.lattice import BLOWN_UP, expm1, reduced
from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.bodies import Bodies
from openmm_geomint.inputs.quantities import plain
from openmm_geomint.inputs.system import Array, SystemFacts

_T = TypeVar("_T")
_NONE = np.zeros((3, 3))
# Multiples of a strain step, with the weights that give the slope and the value at zero.
_STENCILS = [
    ((-1, 1), (-0.5, 0.5), (0.5, 0.5)),
    ((0, 1, 2), (-1.5, 2, -0.5), (1, 0, 0)),
    ((0, -1, -2), (1.5, -2, 0.5), (1, 0, 0)),
    ((1, 2, 3), (-2.5, 4, -1.5), (3, -3, 1)),
    ((-1, -2, -3), (2.5, -4, 1.5), (3, -3, 1)),
]
_COLLAPSED = (
    "The cell has changed shape, and a liquid does not resist that, so a free cell flattens "
    "without limit. For a liquid use cell='isotropic', or hold axes with fixed_axes."
)


class RectangularOnly(SimulationError):
    """A GPU Context that was made with a rectangular box cannot tilt it."""


class Frame:
    """Reads lazily, works on copies, and leaves the Context consistent only on `commit`.

    `measured` holds results for the present positions. It may outlive the frame, until an atom
    moves.
    """

    def __init__(
        self, context: openmm.Context, facts: SystemFacts, measured: dict[Hashable, Any]
    ) -> None:
        self._context = context
        self._facts = facts
        self._measured = measured
        self._positions_differ = self._velocities_differ = False
        self._placed = self._sped = False

    @cached_property
    def box(self) -> Array:
        return self._first_box

    @property
    def positions(self) -> Array:
        return self._x.vectors

    @property
    def velocities(self) -> Array:
        return self._v.vectors

    @property
    def volume(self) -> float:
        return float(self.box[0, 0] * self.box[1, 1] * self.box[2, 2])

    def kinetic(self, bodies: Bodies) -> Array:
        velocities = self._v.centres(bodies)
        return np.asarray((velocities.T * bodies.masses.T) @ velocities)

    def deform(self, bodies: Bodies, strain: Array) -> None:
        change = expm1(strain)
        self.box = self._strained_box(change)
        self._x.change(bodies, change)
        self._positions_differ = True
        self._measured.clear()

    def scale_momenta(self, bodies: Bodies, strain: Array) -> None:
        self._v.change(bodies, expm1(strain))
        self._velocities_differ = True

    def virial(
        self, bodies: Bodies, step: Array, groups: Groups, forces_of: tuple[Groups, ...] = ()
    ) -> tuple[float, list[Array]]:
        def measure() -> tuple[float, list[Array]]:
            virial, means = 0.0, [np.zeros(())] * len(forces_of)
            for n, slope, weight in zip(*self._stencil(step), strict=True):
                self._strain_context(bodies, n * step)
                for at, part in enumerate(forces_of or (groups,)):
                    energy, forces = self._evaluate(part, with_forces=bool(forces_of))
                    virial -= slope * energy
                    if forces_of:
                        means[at] = means[at] + weight * forces
            return virial, means

        return self._once(("virial", bodies, step.tobytes(), groups, forces_of), measure)

    def exact_virial(self, bodies: Bodies, axes: Array, groups: Groups) -> float:
        def measure() -> float:
            self._strain_context(bodies, _NONE)
            forces = self._evaluate(groups, with_forces=True)[1]
            return float(np.sum(self._x.centres(bodies) * bodies.forces(forces) * axes))

        return self._once(("exact virial", bodies, groups), measure)

    def curvature(self, bodies: Bodies, step: Array) -> float:
        def energy(multiple: int) -> float:
            self._strain_context(bodies, multiple * step)
            return self._evaluate(None, with_forces=False)[0]

        def measure() -> float:
            # One-sided, so that the probe never takes the box below twice the cutoff.
            return energy(2) - 2 * energy(1) + energy(0)

        return self._once(("curvature", bodies, step.tobytes()), measure)

    def commit(self) -> None:
        if self._positions_differ:
            self._place(self.box, self.positions)
        if self._velocities_differ:
            self._sped = True
            self._context.setVelocities(self.velocities)
        self._positions_differ = self._velocities_differ = False

    def undo(self) -> None:
        """Put the Context back as it was found, even after `commit`."""
        self._measured.clear()
        if self._placed:
            self._place(self._first_box, self._x.original)
        if self._sped:
            self._context.setVelocities(self._v.original)

    @cached_property
    def _first_box(self) -> Array:
        return read_box(self._context)

    @cached_property
    def _x(self) -> Carried:
        state = self._context.getState(positions=True)
        return Carried(plain(state.getPositions(asNumpy=True)), anchored_too=True)

    @cached_property
    def _v(self) -> Carried:
        state = self._context.getState(velocities=True)
        return Carried(plain(state.getVelocities(asNumpy=True)), anchored_too=False)

    def _stencil(self, step: Array) -> tuple[tuple[float, ...], ...]:
        """One that does not straddle a change of basis, where PME's grid changes."""

        def smooth(multiples: tuple[float, ...]) -> bool:
            shifts = [reduced(self.box + n * self.box @ step)[1] for n in multiples]
            return all(shift == shifts[0] for shift in shifts)

        if step[0, 0] or step[1, 1] or step[2, 2]:
            return _STENCILS[0]
        return next((stencil for stencil in _STENCILS if smooth(stencil[0])), _STENCILS[0])

    def _once(self, key: Hashable, measure: Callable[[], _T]) -> _T:
        if key not in self._measured:
            self._measured[key] = measure()
        result: _T = self._measured[key]
        return result

    def _strain_context(self, bodies: Bodies, strain: Array) -> None:
        change = expm1(strain)
        box, positions = self._strained_box(change), self._x.changed(bodies, change)
        self._positions_differ = True
        self._place(box, positions)

    def _evaluate(self, groups: Groups, with_forces: bool) -> tuple[float, Array]:
        mask = group_mask(self._context, groups)
        state = self._context.getState(energy=True, forces=with_forces, groups=mask)
        energy = float(plain(state.getPotentialEnergy()))
        if not math.isfinite(energy):
            raise SimulationError(f"The potential energy is {energy}. {BLOWN_UP}")
        return energy, plain(state.getForces(asNumpy=True)) if with_forces else np.zeros(())

    def _strained_box(self, change: Array) -> Array:
        box = reduced(self.box + self.box @ change)[0]
        edges, cutoff = box.diagonal(), self._facts.cutoff
        if edges.min() < 2 * cutoff:
            stretches = change.diagonal()[: self._facts.dimensions]
            flattened = np.ptp(stretches) and edges.max() > 1.1 * edges.min()
            width = math.floor(1e4 * edges.min()) / 1e4
            raise SimulationError(
                f"The box would shrink to a width of {width:.4f} nm, less than twice the "
                f"cutoff of {cutoff:g} nm. {_COLLAPSED + ' Otherwise use' if flattened else 'Use'} "
                "a larger system or a shorter cutoff."
            )
        return box

    def _place(self, box: Array, positions: Array) -> None:
        # The box goes first: a GPU unwraps atoms with whichever box is current. Setting the
        # positions also drops the integrator's cached forces, which setting the box does not.
        self._placed = True
        try:
            self._context.setPeriodicBoxVectors(*(openmm.Vec3(*row) for row in box.tolist()))
        except openmm.OpenMMException as error:
            if "rectangular to triclinic" not in str(error):
                raise
            raise RectangularOnly(
                "This Context was made from a System with a rectangular default box, and cannot "
                "tilt it. Set the default box before making the integrator, and make the Context "
                "from that same System."
            ) from None
        self._context.setPositions(positions)
        if self._facts.has_sites:
            self._context.computeVirtualSites()


def read_box(context: openmm.Context) -> Array:
    return plain(context.getState().getPeriodicBoxVectors(asNumpy=True))


def read_volume(context: openmm.Context) -> float:
    return float(read_box(context).diagonal().prod())


def group_mask(context: openmm.Context, groups: Groups = None) -> int:
    """Those of `groups` that act on the dynamics, as getState takes them."""
    wanted = 0xFFFFFFFF if groups is None else sum(1 << group for group in groups)
    return int(wanted & context.getIntegrator().getIntegrationForceGroups())
