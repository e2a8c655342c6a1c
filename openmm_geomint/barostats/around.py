"""A barostat between the time steps of an integrator that is not ours.

The kinetic term of the piston's force is replaced by its mean, so velocities are neither read nor
scaled (Gronbech-Jensen and Farago 2014). For an isotropic cell,

    dp/dt = d (N + 1) kT - dU/d(eps) - d P V,

which conserves U + PV + p^2/2W - d (N + 1) kT eps. A move therefore keeps the NPT distribution
whatever thermostat runs between the moves.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from openmm_geomint.algebra.builder import FREEZE_ADAPTATION, Builder, Time
from openmm_geomint.algebra.combinators import Composite, RandomStride, Stride
from openmm_geomint.algebra.expressions import substitute
from openmm_geomint.algebra.host import Action
from openmm_geomint.algebra.pacing import WARM_UP_HEAT
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.statements import Builtin, Statement, actions
from openmm_geomint.algebra.variables import BOX_EDGES, Variable
from openmm_geomint.barostats.base import Barostat
from openmm_geomint.barostats.piston.coupling import Steps
from openmm_geomint.box.cell import Cell
from openmm_geomint.box.stencil import VirialStencil
from openmm_geomint.inputs.quantities import BOLTZMANN, kelvins

MOVES = "_moves"
AUDITS = "_audits"
MEAN = "_error_mean"
SQUARE = "_error_square"
# An audit costs two more evaluations, so after the first few moves only one in fifty has one.
_FIRST_AUDITS = 4
_AUDIT_INTERVAL = 50
# The figures are those of about this many of the last audits.
_MEMORY = 100


@dataclass
class Around(Composite):
    """The scheme of `with_barostat`: the inner integrator's steps, and a barostat's moves.

    `guest` describes the inner integrator, so that only its own saved data is loaded.
    """

    barostat: Barostat
    temperature: float
    guest: str

    def __post_init__(self) -> None:
        self.temperature = kelvins(self.temperature)

    def advance(self, builder: Builder, t: Time) -> None:
        builder.inner = self.guest
        target = Variable("kT", BOLTZMANN * self.temperature)
        builder.declare(target)
        steps = _InnerSteps((Builtin.INNER_STEP,), target)
        builder.apply(self.barostat.scheme(builder, steps), t)


class _InnerSteps(Steps):
    def around(self, stride: type[Stride], move: Propagator, interval: int) -> Propagator:
        # The guest's steps are not symmetric in time, so nothing is gained by halving the move.
        return RandomStride(self, _Audited(move), interval)


@dataclass
class _Audited(Composite):
    """A move that now and then measures the change in the energy that it should conserve."""

    move: Propagator

    def advance(self, builder: Builder, t: Time) -> None:
        with builder.capture() as move:
            builder.apply(self.move, t)
        with builder.labelled("the error of the move"):
            self._audit(builder, move)

    def _audit(self, builder: Builder, move: list[Statement]) -> None:
        stencil = next(action.stencil for action in actions(move) if action.stencil)
        for name in (MOVES, AUDITS, MEAN, SQUARE, FREEZE_ADAPTATION):
            builder.note(name)
        builder.roles.when_settled[MOVES] = 2**20
        early = f"step({_FIRST_AUDITS - 1} - {MOVES})"
        regular = f"delta({MOVES} - {_AUDIT_INTERVAL}*floor({MOVES}/{_AUDIT_INTERVAL}))"
        due = builder.let(f"min(1, {FREEZE_ADAPTATION} + {early} + {regular})")
        before = self._energy(builder, stencil, due)
        builder.add(*move)
        after = self._energy(builder, stencil, due)
        error = builder.let(f"({after} - {before})/kT")
        # The first moves may be far from equilibrium, so the next audit starts the figures anew.
        counted = f"select({MOVES} - {_AUDIT_INTERVAL}, {AUDITS}, 0)"
        builder.assign(AUDITS, f"{counted} + {due}")
        builder.assign(MOVES, f"{MOVES} + 1")
        share = builder.let(f"{due}/min({_MEMORY}, max(1, {AUDITS}))")
        builder.assign(MEAN, f"{MEAN} + {share}*({error} - {MEAN})")
        builder.assign(SQUARE, f"{SQUARE} + {share}*({error}^2 - {SQUARE})")

    @staticmethod
    def _energy(builder: Builder, stencil: VirialStencil, due: str) -> str:
        """The energy that a move conserves. It is right only where `due` is not zero."""
        potential = builder.temporary()
        edges = [builder.temporary() for _ in BOX_EDGES]
        builder.call(_Potential(stencil), due, outputs=(potential, *edges))
        box = dict(zip(BOX_EDGES, edges, strict=True), volume="*".join(edges))
        shares = (substitute(variable.energy, box) for variable in builder.variables.values())
        total = " + ".join([potential, *(f"({share})" for share in shares)])
        return builder.let(f"{total} - {WARM_UP_HEAT}")


@dataclass(frozen=True)
class _Potential(Action):
    """The potential energy if the input is not zero, and the box's edges."""

    _stencil: VirialStencil
    reads = frozenset({"x", "box"})

    def __call__(self, cell: Cell, *inputs: float) -> Sequence[float]:
        (due,) = inputs
        energy = cell.energy_at(self._stencil, np.zeros((3, 3))) if due else 0.0
        return energy, *cell.edges

    def __str__(self) -> str:
        return "potential_and_edges_if"
