"""Work that a CustomIntegrator cannot do, because it involves the box."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from openmm_geomint.box.cell import Cell
from openmm_geomint.box.reading import Groups
from openmm_geomint.box.stencil import VirialStencil


class StartOver(Exception):
    """Raised by an action to have the move undone, these variables changed, and the move remade."""

    def __init__(self, values: dict[str, float], factors: dict[str, float]) -> None:
        self.values, self.factors = values, factors


class Action(ABC):
    """A function that runs in Python. It maps numbers to numbers, and may change the cell."""

    reads: ClassVar[frozenset[str]] = frozenset()
    """Which of "x", "v" and "box" it depends on."""
    writes: ClassVar[frozenset[str]] = frozenset()
    measurement: ClassVar[bool] = False
    """Whether it only reads the cell, so that its result holds until the cell changes."""
    takes_kick: ClassVar[bool] = False
    """Whether it takes over the half kick of the time step beside it."""

    @property
    def stencil(self) -> VirialStencil | None:
        """The stencil with which it measures the particles' push, if it does."""
        return None

    @property
    def strain_step(self) -> float:
        """That of its differences of the energy, if it takes any."""
        return self.stencil.step if self.stencil else math.inf

    @property
    def evaluations(self) -> Sequence[Groups]:
        """The force evaluations that one call makes."""
        return ()

    @property
    def transfers(self) -> int:
        """The per-particle arrays that those evaluations move on the host back end."""
        return len(self.evaluations)

    @abstractmethod
    def __call__(self, cell: Cell, *inputs: float) -> Sequence[float]: ...
