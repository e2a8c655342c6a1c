"""An isotropic piston: its counts, and what it asks of the box."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from openmm_geomint.algebra.host import Action, Cell, Groups, only
from openmm_geomint.inputs.bodies import Bodies
from openmm_geomint.inputs.system import Array, SystemFacts
from openmm_geomint.physics.respa import Level

VELOCITY = "(p_eps/piston_mass)"


class Piston:
    """Strains the box equally along the axes in use: eps = ln(V)/d."""

    def __init__(self, facts: SystemFacts, scaling: str, strain_step: float) -> None:
        self.bodies = Bodies(facts, scaling)
        self.axes = facts.axes
        self.dimensions = facts.dimensions
        self.strain_step = strain_step
        free = self.bodies.count - facts.removes_momentum
        if free < 1:
            raise ValueError(
                "The barostat has no freely moving molecule to push on. Add solvent, or remove "
                "the CMMotionRemover, or use scaling='atoms' on a System without constraints."
            )
        self.inertia = self.dimensions * (self.bodies.count + 1)
        # This alpha gives the weight V^N dV, whether or not the momentum is held at zero.
        self.alpha = (self.bodies.count + 1) / free

    def strain(self, eps: float) -> Array:
        return np.diag(eps * self.axes)

    def virial(self, cell: Cell, groups: Groups) -> tuple[float, Array]:
        """-dU/d(eps), and the forces on the bodies."""
        difference, forces = cell.virial(self.bodies, self.strain(self.strain_step), groups)
        return difference / self.strain_step, forces


@dataclass(frozen=True)
class _PistonAction(Action):
    piston: Piston


class ScaleBox(_PistonAction):
    """Scales the box and the centres by exp(eps), and returns the new volume."""

    reads = writes = frozenset({"x", "box"})

    def __call__(self, cell: Cell, *inputs: float) -> Sequence[float]:
        cell.deform(self.piston.bodies, self.piston.strain(inputs[0]))
        return (cell.volume,)

    def __str__(self) -> str:
        return f"scale_box_and_{self.piston.bodies}"


class ScaleMomenta(_PistonAction):
    reads = writes = frozenset({"v"})

    def __call__(self, cell: Cell, *inputs: float) -> Sequence[float]:
        cell.scale_momenta(self.piston.bodies, self.piston.strain(inputs[0]))
        return ()

    def __str__(self) -> str:
        return f"scale_momenta_of_{self.piston.bodies}"


class Kinetic(_PistonAction):
    reads = frozenset({"v"})
    measurement = True

    def __call__(self, cell: Cell, *inputs: float) -> Sequence[float]:
        return (cell.kinetic(self.piston.bodies, self.piston.axes),)

    def __str__(self) -> str:
        return f"twice_kinetic_energy_of_{self.piston.bodies}"


@dataclass(frozen=True)
class Virial(_PistonAction):
    """-dU/d(eps): a central difference for the groups in `differenced`, and r.F for `exact`."""

    differenced: Groups
    exact: frozenset[int]
    reads = frozenset({"x", "box"})
    measurement = True

    @property
    def evaluations(self) -> Sequence[Groups]:
        return [self.differenced] * 2 + ([self.exact] if self.exact else [])

    def __call__(self, cell: Cell, *inputs: float) -> Sequence[float]:
        virial = self.piston.virial(cell, self.differenced)[0]
        if self.exact:
            virial += cell.exact_virial(self.piston.bodies, self.piston.axes, self.exact)
        return (virial,)

    def __str__(self) -> str:
        return "virial" + "".join(f"_{group}" for group in sorted(self.differenced or ()))


@dataclass(frozen=True)
class VirialAndKicks(_PistonAction):
    """-dU/d(eps), and the sum of (F/2)^2/M over the bodies for the kicks that end a step."""

    levels: tuple[Level, ...]
    reads = frozenset({"x", "box"})
    measurement = True

    @property
    def evaluations(self) -> Sequence[Groups]:
        return [only(level.group) for level in self.levels] * 2

    def __call__(self, cell: Cell, *inputs: float) -> Sequence[float]:
        masses = self.piston.bodies.masses
        total, kick = 0.0, np.zeros((len(masses), 3))
        for level in self.levels:
            virial, forces = self.piston.virial(cell, only(level.group))
            total += virial
            kick += forces * self.piston.axes / (2 * level.substeps)
        return total, float(np.sum(kick**2 / np.where(masses > 0, masses, np.inf)))

    def __str__(self) -> str:
        return "virial_and_squared_half_kicks"
