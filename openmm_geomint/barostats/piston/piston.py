"""A piston: its components, its counts, and what it asks of the box."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from operator import mul
from typing import NamedTuple

import numpy as np

from openmm_geomint.algebra.host import Action
from openmm_geomint.box import shapes
from openmm_geomint.box.cell import Cell
from openmm_geomint.box.lattice import ZERO, Triangle, triangle
from openmm_geomint.box.stencil import VirialStencil
from openmm_geomint.inputs.bodies import Bodies, bodies_of
from openmm_geomint.inputs.system import Array, SystemFacts


class Reading(NamedTuple):
    """Expressions for sum(m v^2), and for a force on each component of the piston."""

    kinetic: str
    forces: dict[str, str]


class Piston:
    """The constants of a piston: its bodies, and each component's strain, drag and weight.

    Each component k strains the box and the centres at the rate E_k p_k/W_k. An isotropic piston
    has the one component eps = ln(V)/d. All velocities feel the friction sum(a_k p_k/W_k). With
    `mtk` the a_k give the weight V^N dV, whether or not the total momentum is held at zero. Without
    it they only keep the measure, and `counts_centre` gives that weight to Andersen's piston.
    """

    def __init__(
        self,
        facts: SystemFacts,
        scaling: str,
        strain_step: float,
        cell: str = "isotropic",
        fixed_axes: shapes.Fixed = "",
        mtk: bool = True,
        counts_centre: bool = False,
    ) -> None:
        if not facts.periodic:
            raise ValueError(
                "A barostat needs a periodic System, and no force of this one is periodic. Use "
                "nonbondedMethod=PME or CutoffPeriodic, or an integrator at constant volume."
            )
        d = facts.dimensions
        self.dimensions = d
        self.bodies = bodies_of(facts, scaling).sampled
        self.strains = shapes.components(cell, fixed_axes, d)
        self.stencil = VirialStencil(self.bodies, tuple(self.strains.values()), strain_step)
        free = self.bodies.count - 1 if facts.removes_momentum else self.bodies.count
        if free < 1:
            raise ValueError(
                "The barostat has no freely moving molecule to push on. Add solvent, or remove "
                "the CMMotionRemover, or use scaling='atoms' on a System without constraints."
            )
        self.inertia = d * (self.bodies.count + 1)
        pushing = self.bodies.count if counts_centre else free
        power_of_volume = self.bodies.count + 1 if mtk else pushing
        powers_of_edges = power_of_volume + shapes.shape_weights(cell, d)
        self._drags = powers_of_edges / facts.degrees_of_freedom
        self.drags = {name: self.drag(strain) for name, strain in self.strains.items()}
        self.weights = {name: self.weight(strain) for name, strain in self.strains.items()}
        # For each component, the elements of a Triangle in which its strain is 1.
        self._elements = [np.flatnonzero(triangle(E)).tolist() for E in self.strains.values()]

    def strain(self, amounts: Sequence[float]) -> Triangle:
        """The total strain, for an amount of each component."""
        total = list(ZERO)
        for amount, elements in zip(amounts, self._elements, strict=True):
            for element in elements:
                total[element] = float(amount)
        return tuple(total)

    def speed_up(self, amounts: Sequence[float]) -> float:
        """The factor by which that strain multiplies the velocities."""
        return math.exp(-sum(map(mul, amounts, self.drags.values())))

    def drag(self, strain: Array) -> float:
        """a, such that this strain multiplies the velocities by exp(-a)."""
        return float(self._drags @ strain.diagonal())

    def weight(self, strain: Array) -> float:
        """W_k/W, such that straining all axes alike has the mass W in every kind of cell."""
        return float(np.sum(strain**2)) / self.dimensions

    def velocity(self, name: str) -> str:
        """An expression for p_k/W_k."""
        weight = self.weights[name]
        mass = "piston_mass" if weight == 1 else f"({weight!r}*piston_mass)"
        return f"(p_{name}/{mass})"


@dataclass(frozen=True)
class PistonAction(Action):
    """Work in Python that strains a piston's bodies."""

    piston: Piston

    @property
    def bodies(self) -> Bodies:
        return self.piston.bodies

    @property
    def strain_step(self) -> float:
        return self.piston.stencil.step


class ScaleBox(PistonAction):
    """Strains the box and the centres by an amount for each component. Returns the volume."""

    reads = writes = frozenset({"x", "box"})

    def __call__(self, cell: Cell, *inputs: float) -> Sequence[float]:
        cell.deform(self.piston.strain(inputs))
        return (cell.volume,)

    def __str__(self) -> str:
        return f"scale_box_and_{self.piston.bodies}"


class Strain(PistonAction):
    """Strains the box and the centres, and scales the velocities. Returns the volume."""

    reads = writes = frozenset({"x", "v", "box"})

    def __call__(self, cell: Cell, *inputs: float) -> Sequence[float]:
        piston = self.piston
        cell.deform(piston.strain(inputs), piston.speed_up(inputs))
        return (cell.volume,)

    def __str__(self) -> str:
        return f"strain_box_and_{self.piston.bodies}_and_scale_velocities"


class Area(Action):
    """Measures the box's area in the xy plane."""

    reads = frozenset({"box"})
    measurement = True

    def __call__(self, cell: Cell, *inputs: float) -> Sequence[float]:
        return (math.prod(cell.edges[:2]),)

    def __str__(self) -> str:
        return "area"
