"""Tuckerman's 5.9 and 5.17, in which the box moves with every drift.

The program cannot change the box. It scales the atoms and keeps the strain that it owes in
``box_lag``. Before a force looks at the box, it takes that scaling back, and Python scales atoms
and box together: on a GPU, scaling them apart would move every wrapped atom.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

from openmm_geomint.algebra.builder import BAROSTAT_OFF, Builder, Time
from openmm_geomint.algebra.combinators import Named, Repeat, Together, Trotter
from openmm_geomint.algebra.flows import Kick, force_name
from openmm_geomint.algebra.host import Action
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.respa import Level
from openmm_geomint.barostats.piston.mass import TunePiston
from openmm_geomint.barostats.piston.piston import Piston, PistonAction, Reading, ScaleBox
from openmm_geomint.box.cell import Cell
from openmm_geomint.box.host import HostCell
from openmm_geomint.box.reading import Groups
from openmm_geomint.inputs.system import SystemFacts

# While the box is held, the piston neither moves it nor feels it.
_FREE = f"(1 - {BAROSTAT_OFF})"
VELOCITY = f"({_FREE}*p_eps/piston_mass)"


def every_step(
    facts: SystemFacts,
    pressures: Mapping[Level, str],
    thermostat: Propagator,
    tune: TunePiston,
    bath: Propagator,
) -> Propagator:
    """One time step. `pressures` has each level's part of the pressure, the slowest first."""
    piston = tune.piston
    levels = list(pressures)
    fastest = levels[-1]
    T_baro = Named("iL_T-baro", bath)
    T_part = Named("iL_T-part", thermostat)
    L_eps_2 = {n: _PistonKick(piston, n.group, pressures[n], n == fastest) for n in levels}
    L_2 = _DampedKick(piston, fastest.group)
    L_1 = _ScalingDrift()

    # The innermost levels that ignore the box run without Python.
    last = next((n for n in reversed(levels) if _box_groups(facts, n.group)), None)

    def within(level: Level | None, inner: Propagator) -> Propagator:
        return Together(inner, _CatchUp(piston)) if level == last else inner

    # 5.9 is T_baro T_part L_eps_2 L_2 L_1, and back. 5.17 puts the slower levels' kicks around it.
    step = Trotter(L_eps_2[fastest], L_2, within(fastest, L_1))
    for fast, slow in pairwise(reversed(levels)):
        substeps = Repeat(step, fast.substeps // slow.substeps)
        step = Trotter(L_eps_2[slow], Kick(slow.group), within(slow, substeps))
    whole = Trotter(T_baro, T_part, within(None, Repeat(step, levels[0].substeps)))
    return _OnStep(_Tune(tune), whole)


class _OnStep(Together):
    """A step whose baths hold the kinetic energy at its ends, and not that before its kicks."""

    def advance(self, builder: Builder, t: Time) -> None:
        super().advance(builder, t)
        builder.last_kicks = []


def _box_groups(facts: SystemFacts, group: int | None) -> frozenset[int]:
    """The force groups of a level whose energy depends on the box."""
    groups = facts.groups if group is None else facts.groups & {group}
    return groups - facts.box_free_groups


@dataclass(frozen=True)
class _Virial(PistonAction):
    """-dU/d(eps): a central difference for the groups in `differenced`, and r.F for `exact`."""

    differenced: Groups
    exact: frozenset[int]
    reads = frozenset({"x", "box"})
    measurement = True

    @property
    def evaluations(self) -> list[Groups]:
        difference = [self.differenced, self.differenced]
        return [*difference, self.exact] if self.exact else difference

    @property
    def transfers(self) -> int:
        return 4 if self.exact else 2

    def __call__(self, cell: Cell, *inputs: float) -> tuple[float]:
        assert isinstance(cell, HostCell)
        (virial,), _ = cell.virials(self.piston.stencil, self.differenced)
        if self.exact:
            virial += cell.exact_virial(self.exact)
        return (virial,)

    def __str__(self) -> str:
        return "virial" + "".join(f"_{group}" for group in sorted(self.differenced or ()))


@dataclass(frozen=True)
class _Tune(Propagator, Action):
    """Sets or checks the piston's mass, with the mean force of the last step for its reading."""

    tune: TunePiston
    reads = frozenset({"v", "box"})
    label = "the piston's mass"

    def advance(self, builder: Builder, t: Time) -> None:
        kinetic = builder.temporary()
        last = builder.note("_last_p_eps")
        builder.call(self, outputs=("box_volume", kinetic))
        self.tune.check(builder, Reading(kinetic, {"eps": f"(p_eps - {last})/dt"}))
        builder.assign(last, "p_eps")

    def __call__(self, cell: Cell, *inputs: float) -> tuple[float, float]:
        assert isinstance(cell, HostCell)
        return cell.volume, cell.kinetic()

    def __str__(self) -> str:
        return "volume_and_twice_kinetic_energy"


@dataclass
class _PistonKick(Propagator):
    """iL_eps,2 for one level."""

    piston: Piston
    group: int | None
    pressure: str
    innermost: bool
    label = "iL_eps,2"

    def advance(self, builder: Builder, t: Time) -> None:
        d = self.piston.dimensions
        volume = f"box_volume*exp({d}*box_lag)"
        force = f"{self._virial(builder)} - {d}*({self.pressure})*{volume}"
        if self.innermost:
            force = f"{self.piston.drags['eps']!r}*sum(m*v*v) + {force}"
        builder.assign("p_eps", f"p_eps + {t}*{_FREE}*({force})")

    def _virial(self, builder: Builder) -> str:
        facts = builder.facts
        differenced = _box_groups(facts, self.group)
        if not differenced:
            return f"sum({builder.masked('x')}*{force_name(self.group)})"
        exact = facts.groups - differenced if self.group is None else frozenset()
        # The groups that have only an energy go with the first group that is differenced.
        if min(_box_groups(facts, None)) in differenced:
            differenced |= facts.energy_groups
        everything = self.group is None and not exact
        (virial,) = builder.measure(
            _Virial(self.piston, None if everything else differenced, exact)
        )
        return virial


@dataclass
class _DampedKick(Propagator):
    """iL_2, solved in 5.13."""

    piston: Piston
    group: int | None
    label = "iL_2"

    def advance(self, builder: Builder, t: Time) -> None:
        decay, time = _linear_flow(builder, f"-{self.piston.drags['eps']!r}*{VELOCITY}", t)
        builder.assign("v", f"v*{decay} + {time}*{builder.masked(force_name(self.group))}/m")


class _ScalingDrift(Propagator):
    """iL_eps,1 and iL_1, solved in 5.11."""

    label = "iL_eps,1 and iL_1"

    def advance(self, builder: Builder, t: Time) -> None:
        growth, time = _linear_flow(builder, VELOCITY, t)
        builder.assign("box_lag", f"box_lag + {t}*{VELOCITY}")
        builder.assign("x", f"x*{_along_axes(builder, growth)} + {time}*v")


@dataclass
class _CatchUp(Propagator):
    """Gives the box the strain that the atoms have had already."""

    piston: Piston
    label = "the box follows"

    def advance(self, builder: Builder, t: Time) -> None:
        back = builder.let("exp(-box_lag)")
        builder.assign("x", f"x*{_along_axes(builder, back)}")
        builder.call(ScaleBox(self.piston), "box_lag", outputs=("box_volume",))
        builder.assign("box_lag", "0")


def _linear_flow(builder: Builder, rate: str, t: Time) -> tuple[str, str]:
    """a and b such that dy/dt = rate*y + c takes y to a*y + b*c."""
    z = builder.let(f"{rate}*{t}/2")
    sinhc = f"(1 + {z}^2/6*(1 + {z}^2/20*(1 + {z}^2/42*(1 + {z}^2/72))))"
    a = builder.let(f"exp(2*{z})")
    b = builder.let(f"{t}*exp({z})*{sinhc}")
    return a, b


def _along_axes(builder: Builder, factor: str) -> str:
    return factor if builder.facts.dimensions == 3 else f"select(axes, {factor}, 1)"
