"""Tuckerman's 5.9 and 5.17, in which the box moves with every drift.

The program cannot change the box. It scales the atoms and keeps the strain that it owes in
``box_lag``. Before a force looks at the box, it takes that scaling back, and Python scales atoms
and box together: on a GPU, scaling them apart would move every wrapped atom.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.combinators import Sequence, Trotter
from openmm_geomint.algebra.flows import Kick, force_name
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.inputs.system import SystemFacts
from openmm_geomint.physics.piston import Piston, ScaleBox, Virial
from openmm_geomint.physics.piston_mass import TunePiston
from openmm_geomint.physics.respa import Level, nest

VELOCITY = "(p_eps/piston_mass)"


def every_step(
    facts: SystemFacts,
    pressures: Mapping[Level, str],
    thermostat: Propagator,
    tune: TunePiston,
    bath: Propagator,
) -> Propagator:
    """`pressures` holds each level's part of the pressure, from the slowest to the fastest."""
    piston, levels = tune.piston, tuple(pressures)

    def kicks(level: Level) -> list[Propagator]:
        innermost = level == levels[-1]
        l_eps2 = _PistonKick(piston, level.group, pressures[level], innermost)
        l_2 = _DampedKick(piston, level.group) if innermost else Kick(level.group)
        return [l_eps2, l_2]

    # The innermost levels that ignore the box run without Python.
    split = max(
        (i + 1 for i, level in enumerate(levels) if _box_groups(facts, level.group)), default=0
    )
    outer, inner = levels[:split], levels[split:]
    core = nest(inner, kicks, _ScalingDrift(), outer[-1].substeps if outer else 1)
    dynamics = nest(outer, kicks, Sequence(core, _CatchUp(piston)))
    return Sequence(tune, Trotter(bath, thermostat, dynamics))


def _box_groups(facts: SystemFacts, group: int | None) -> frozenset[int]:
    return (facts.groups if group is None else facts.groups & {group}) - facts.box_free_groups


@dataclass
class _PistonKick(Propagator):
    """iL_eps,2 for one level."""

    piston: Piston
    group: int | None
    pressure: str
    innermost: bool

    def _lower(self, builder: Builder, t: Time) -> None:
        facts, d = builder.facts, self.piston.dimensions
        differenced = _box_groups(facts, self.group)
        if not differenced:
            virial = f"sum({builder.masked('x')}*{force_name(self.group)})"
        else:
            exact = facts.groups - differenced if self.group is None else frozenset()
            whole = self.group is None and not exact
            (virial,) = builder.measure(Virial(self.piston, None if whole else differenced, exact))
        force = f"{virial} - {d}*({self.pressure})*box_volume*exp({d}*box_lag)"
        if self.innermost:
            force = f"{self.piston.alpha!r}*sum(m*v*v) + {force}"
        builder.assign("p_eps", f"p_eps + {t}*({force})")


@dataclass
class _DampedKick(Propagator):
    """iL_2, solved in 5.13."""

    piston: Piston
    group: int | None

    def _lower(self, builder: Builder, t: Time) -> None:
        decay, time = _linear_flow(builder, f"-{self.piston.alpha!r}*{VELOCITY}", t)
        builder.assign("v", f"v*{decay} + {time}*{builder.masked(force_name(self.group))}/m")


class _ScalingDrift(Propagator):
    """iL_eps,1 and iL_1, solved in 5.11."""

    def _lower(self, builder: Builder, t: Time) -> None:
        growth, time = _linear_flow(builder, VELOCITY, t)
        builder.assign("box_lag", f"box_lag + {t}*{VELOCITY}")
        builder.assign("x", f"x*{_along_axes(builder, growth)} + {time}*v")


@dataclass
class _CatchUp(Propagator):
    piston: Piston

    def _lower(self, builder: Builder, t: Time) -> None:
        builder.assign("x", f"x*{_along_axes(builder, builder.let('exp(-box_lag)'))}")
        builder.call(ScaleBox(self.piston), "box_lag", outputs=("box_volume",))
        builder.assign("box_lag", "0")


def _linear_flow(builder: Builder, rate: str, t: Time) -> tuple[str, str]:
    """a and b such that dy/dt = rate*y + c takes y to a*y + b*c."""
    z = builder.let(f"{rate}*{t}/2")
    sinhc = f"(1 + {z}^2/6*(1 + {z}^2/20*(1 + {z}^2/42*(1 + {z}^2/72))))"
    return builder.let(f"exp(2*{z})"), builder.let(f"{t}*exp({z})*{sinhc}")


def _along_axes(builder: Builder, factor: str) -> str:
    return factor if builder.facts.dimensions == 3 else f"select(axes, {factor}, 1)"
