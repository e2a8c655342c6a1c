"""A piston: its components, its counts, and what it asks of the box."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from openmm_geomint.algebra.host import Action, Cell, Groups, only
from openmm_geomint.inputs.bodies import bodies_of
from openmm_geomint.inputs.system import Array, SystemFacts
from openmm_geomint.physics import cell_shapes
from openmm_geomint.physics.respa import Level


class Piston:
    """Each component k strains the box and the centres at the rate E_k p_k/W_k.

    An isotropic piston has the one component eps = ln(V)/d. Without `mtk`, momenta scale exactly
    inversely to positions, as under Andersen's piston.
    """

    def __init__(
        self,
        facts: SystemFacts,
        scaling: str,
        strain_step: float,
        cell: str = "isotropic",
        fixed_axes: str = "",
        mtk: bool = True,
    ) -> None:
        if not facts.periodic:
            raise ValueError(
                "A barostat needs a periodic System, and no force of this one is periodic. Use "
                "nonbondedMethod=PME or CutoffPeriodic, or an integrator at constant volume."
            )
        self.bodies = bodies_of(facts, scaling)
        self.axes = facts.axes
        self.dimensions = d = facts.dimensions
        self.strain_step = strain_step
        self.strains = cell_shapes.strains(cell, fixed_axes, d)
        free = self.bodies.count - facts.removes_momentum
        if free < 1:
            raise ValueError(
                "The barostat has no freely moving molecule to push on. Add solvent, or remove "
                "the CMMotionRemover, or use scaling='atoms' on a System without constraints."
            )
        self.inertia = d * (self.bodies.count + 1)
        # This alpha gives the weight V^N dV, whether or not the momentum is held at zero.
        self.alpha = (self.bodies.count + 1) / free if mtk else 1
        self._drag = (self.alpha - 1 + cell_shapes.shape_weights(cell, d) / free) / d
        self._strains = np.reshape(list(self.strains.values()), (-1, 9))
        self.frictions = np.reshape(list(map(self.friction, self.strains.values())), (-1, 9))

    def strain(self, amounts: Sequence[float]) -> Array:
        return np.asarray(np.dot(amounts, self._strains).reshape(3, 3))

    def friction(self, strain: Array) -> Array:
        """Momenta feel minus this strain."""
        return np.asarray(strain.T + self._drag @ strain.diagonal() * np.diag(self.axes))

    def weight(self, strain: Array) -> float:
        """W_k/W, such that straining all axes alike has the mass W in every kind of cell."""
        return float(np.sum(strain**2)) / self.dimensions

    def velocity(self, name: str) -> str:
        weight = self.weight(self.strains[name])
        return f"(p_{name}/{'piston_mass' if weight == 1 else f'({weight!r}*piston_mass)'})"

    def virial(
        self, cell: Cell, strain: Array, groups: Groups = None, forces_of: tuple[Groups, ...] = ()
    ) -> tuple[float, list[Array]]:
        """-dU/d(eps) along a strain, and the forces on the atoms from each of `forces_of`."""
        difference, forces = cell.virial(self.bodies, self.strain_step * strain, groups, forces_of)
        return difference / self.strain_step, forces


@dataclass(frozen=True)
class PistonAction(Action):
    piston: Piston


class ScaleBox(PistonAction):
    """Strains the box and the centres by an amount for each component. Returns the volume."""

    reads = writes = frozenset({"x", "box"})

    def __call__(self, cell: Cell, *inputs: float) -> Sequence[float]:
        cell.deform(self.piston.bodies, self.piston.strain(inputs))
        return (cell.volume,)

    def __str__(self) -> str:
        return f"scale_box_and_{self.piston.bodies}"


class ScaleMomenta(PistonAction):
    """What the same amounts do to the momenta."""

    reads = writes = frozenset({"v"})

    def __call__(self, cell: Cell, *inputs: float) -> Sequence[float]:
        cell.scale_momenta(self.piston.bodies, -np.dot(inputs, self.piston.frictions).reshape(3, 3))
        return ()

    def __str__(self) -> str:
        return f"scale_momenta_of_{self.piston.bodies}"


class Area(Action):
    reads = frozenset({"box"})
    measurement = True

    def __call__(self, cell: Cell, *inputs: float) -> Sequence[float]:
        return (cell.box[0, 0] * cell.box[1, 1],)

    def __str__(self) -> str:
        return "area"


@dataclass(frozen=True)
class Virial(PistonAction):
    """-dU/d(eps): a central difference for the groups in `differenced`, and r.F for `exact`."""

    differenced: Groups
    exact: frozenset[int]
    reads = frozenset({"x", "box"})
    measurement = True

    @property
    def evaluations(self) -> Sequence[Groups]:
        return [self.differenced] * 2 + ([self.exact] if self.exact else [])

    @property
    def transfers(self) -> int:
        return 2 + 2 * bool(self.exact)

    def __call__(self, cell: Cell, *inputs: float) -> Sequence[float]:
        virial = self.piston.virial(cell, self.piston.strains["eps"], self.differenced)[0]
        if self.exact:
            virial += cell.exact_virial(self.piston.bodies, self.piston.axes, self.exact)
        return (virial,)

    def __str__(self) -> str:
        return "virial" + "".join(f"_{group}" for group in sorted(self.differenced or ()))


@dataclass(frozen=True)
class Push(PistonAction):
    """The particles' force on each component, kinetic and virial, given the time step."""

    last_kicks: tuple[Level, ...]
    reads = frozenset({"x", "v", "box"})

    @property
    def evaluations(self) -> Sequence[Groups]:
        return [*(self._groups or [None]), *[None] * (len(self.piston.strains) - 1)] * 2

    @property
    def transfers(self) -> int:
        return 2 * (len(self.piston.strains) + len(self._groups))

    @property
    def _groups(self) -> tuple[Groups, ...]:
        return tuple(only(level.group) for level in self.last_kicks)

    def __call__(self, cell: Cell, *inputs: float) -> Sequence[float]:
        piston, bodies = self.piston, self.piston.bodies
        first, *others = piston.strains.values()
        virial, forces = piston.virial(cell, first, None, self._groups)
        virials = [virial, *(piston.virial(cell, E)[0] for E in others)]
        kinetic = cell.kinetic(bodies)
        if self.last_kicks:
            # A thermostat in the middle makes the half-step momenta thermal. Their squares,
            # averaged over the half steps on either side, exceed the on-step ones by this much.
            levels = zip(self.last_kicks, forces, strict=True)
            kicks = (bodies.forces(f) * (inputs[0] / (2 * level.substeps)) for level, f in levels)
            kick = reduce(np.add, kicks)
            kinetic = kinetic + (kick.T * bodies.mobilities) @ kick
        return list(piston.frictions @ kinetic.ravel() + virials)

    def __str__(self) -> str:
        return f"kinetic_and_virial_of_{self.piston.bodies}"
