"""Work that a CustomIntegrator cannot do, because it involves the box."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Protocol

from openmm_geomint.inputs.bodies import Bodies
from openmm_geomint.inputs.system import Array

Groups = frozenset[int] | None
"""A set of force groups; None stands for all that the integrator sees."""


def only(group: int | None) -> Groups:
    """One force group as a set; None still stands for all."""
    return None if group is None else frozenset({group})


class Cell(Protocol):
    """The particles and their box between two steps. A strain is a 3x3 matrix."""

    @property
    def volume(self) -> float: ...

    @property
    def box(self) -> Array: ...

    def kinetic(self, bodies: Bodies) -> Array:
        """The sum of the outer products P P/M over the bodies."""

    def deform(self, bodies: Bodies, strain: Array) -> None:
        """Multiply the box and the bodies' centres by exp(strain)."""

    def scale_momenta(self, bodies: Bodies, strain: Array) -> None:
        """Multiply the bodies' momenta by exp(strain)."""

    def virial(
        self, bodies: Bodies, step: Array, groups: Groups, forces_of: tuple[Groups, ...] = ()
    ) -> tuple[float, list[Array]]:
        """[U(-step) - U(step)]/2. If `groups` is split into `forces_of`, each part's forces too."""

    def exact_virial(self, bodies: Bodies, axes: Array, groups: Groups) -> float:
        """The sum of R.F over the bodies."""

    def curvature(self, bodies: Bodies, step: Array) -> float:
        """U(2 step) - 2 U(step) + U(0)."""


class Action(ABC):
    """A function that runs in Python. It maps numbers to numbers, and may change the cell."""

    reads: ClassVar[frozenset[str]] = frozenset()
    """Which of "x", "v" and "box" it depends on."""
    writes: ClassVar[frozenset[str]] = frozenset()
    measurement: ClassVar[bool] = False
    """Whether it only reads the cell, so that its result holds until the cell changes."""

    @property
    def evaluations(self) -> Sequence[Groups]:
        """The force evaluations that one call makes."""
        return ()

    @property
    def transfers(self) -> int:
        """The per-particle arrays that those evaluations send to the Context or fetch from it."""
        return len(self.evaluations)

    @abstractmethod
    def __call__(self, cell: Cell, *inputs: float) -> Sequence[float]: ...
