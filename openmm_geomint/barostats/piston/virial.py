"""The particles' push on a piston, and the kick that comes with it.

The energies at small strains either way give the virial, and their mean force is as good as the
force between them. So a move stands where the kick between two time steps is, and makes that kick:

    drift | strain(h/2) | kick the particles for dt, and the piston for h | strain(h/2) | drift
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.host import Action
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.respa import Level
from openmm_geomint.barostats.piston.piston import Piston, Reading
from openmm_geomint.box.cell import Cell
from openmm_geomint.box.reading import Groups, only
from openmm_geomint.box.stencil import VirialStencil
from openmm_geomint.inputs.bodies import Bodies


@dataclass(frozen=True)
class MeasureVirial(Action):
    """Measures the volume, sum(m v^2) and the virials. A repeat is free until the next strain."""

    piston: Piston
    _stencil: VirialStencil
    reads = frozenset({"x", "v", "box"})
    writes = frozenset({"v"})

    @classmethod
    def of(cls, builder: Builder, piston: Piston, kicks: tuple[Level, ...]) -> "MeasureVirial":
        joined = bool(kicks) and builder.joins
        if builder.maxwellian or joined:
            stencil = replace(piston.stencil, kicks=kicks, joined=joined)
        else:
            stencil = replace(piston.stencil, kinetic=False)
        return cls(piston, stencil)

    @property
    def stencil(self) -> VirialStencil:
        return self._stencil

    @property
    def bodies(self) -> Bodies:
        return self.piston.bodies

    @property
    def take_kick(self) -> list[Propagator]:
        """What has to stand between a time step and the first strain."""
        return [_TakeKick()] if self.stencil.joined else []

    def read(self, builder: Builder) -> Reading:
        """Measure here, and return the particles' outward push on each component."""
        kinetic = builder.temporary()
        virials = [builder.temporary() for _ in self.stencil.strains]
        builder.call(self, outputs=("box_volume", kinetic, *virials))
        if not builder.maxwellian:
            kinetic = "(dof*kT)"
        pushes = {}
        for (name, drag), virial in zip(self.piston.drags.items(), virials, strict=True):
            pushes[name] = f"{drag!r}*{kinetic} + {virial}"
        return Reading(kinetic, pushes)

    @property
    def evaluations(self) -> Sequence[Groups]:
        groups = [only(group) for group, _ in self.stencil.kicks] or [None]
        return groups * 2 * len(self.stencil.strains)

    @property
    def transfers(self) -> int:
        return 2 * len(self.stencil.strains) * (1 + len(self.stencil.kicks))

    def __call__(self, cell: Cell, *inputs: float) -> Sequence[float]:
        return cell.measure(self._stencil, *inputs)

    def __str__(self) -> str:
        return f"virial_of_{self.piston.bodies}"


@dataclass(frozen=True)
class _TakeKick(Propagator, Action):
    """A marker at each end of a move: the move makes the half kick of the step beside it."""

    reads = writes = frozenset({"v"})
    takes_kick = True
    label = ""

    def advance(self, builder: Builder, t: Time) -> None:
        builder.call(self)

    def __call__(self, cell: Cell, *inputs: float) -> Sequence[float]:
        return ()

    def __str__(self) -> str:
        return "take_over_the_steps_half_kick"
