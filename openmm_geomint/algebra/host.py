"""Work that a CustomIntegrator cannot do, because it involves the box."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

from openmm_geomint.box.cell import Cell
from openmm_geomint.box.reading import Groups
from openmm_geomint.box.stencil import VirialStencil
from openmm_geomint.inputs.bodies import Bodies


class StartOver(Exception):
    """Raised by an action to have the move undone, these variables changed, and the move remade."""

    def __init__(self, values: dict[str, float], factors: dict[str, float]) -> None:
        self.values, self.factors = values, factors

    def applied_to(self, present: Any) -> dict[str, float]:
        return self.values | {name: f * present[name] for name, f in self.factors.items()}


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
    def bodies(self) -> Bodies | None:
        """Those whose centres it strains, if it does."""
        return None

    @property
    def stencil(self) -> VirialStencil | None:
        """That with which it measures the virial, if it does. Its input is then a kick's stage."""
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
