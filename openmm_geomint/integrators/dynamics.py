"""Puts a thermostat, a barostat and RESPA levels together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.combinators import MOST_INTERVAL, Composite, Stride, require_propagator
from openmm_geomint.algebra.pacing import (
    LEAST_THERMOSTAT_STEPS,
    REDRAWS_LEFT,
    THERMOSTAT_INTERVALS,
    UNEXAMINED,
)
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.respa import as_pairs, read_levels
from openmm_geomint.barostats.base import Barostat
from openmm_geomint.barostats.piston.coupling import Steps
from openmm_geomint.inputs.quantities import choice, count
from openmm_geomint.thermostats.base import Thermostat, WholeStepThermostat
from openmm_geomint.thermostats.groups import Groups
from openmm_geomint.thermostats.placement import POSITIONS, Particles
from openmm_geomint.thermostats.timed import Timed

# A thermostat's stride doubles the program, which more levels than these make large already.
_MOST_STRIDED_LEVELS = 3
# In ps. A longer step is likely a mistake of units, which the usual time constant refuses.
_LONGEST_COARSE_STEP = 0.05


def require_barostat(barostat: object) -> Barostat | None:
    if barostat is None or isinstance(barostat, Barostat):
        return barostat
    raise TypeError(
        "barostat must be an MTKBarostat, a LangevinPiston, another Barostat or None, "
        f"but got {barostat!r}."
    )


def _able_to_wait(thermostat: Any, time: float) -> Any:
    """This thermostat, with a default time constant that is shorter than `time` raised to it."""
    if isinstance(thermostat, Groups):
        members = [_able_to_wait(member, time) for member in thermostat.thermostats]
        return replace(thermostat, thermostats=members)
    if not (isinstance(thermostat, Timed) and isinstance(thermostat, Thermostat)):
        return thermostat
    if thermostat.time is None and 0 < 1.001 * thermostat.longest_wait < time:
        return replace(thermostat, time=time)
    return thermostat


@dataclass
class Dynamics(Composite):
    thermostat: Propagator | WholeStepThermostat | None
    barostat: Barostat | None
    respa: Sequence[tuple[int, int]] | None
    thermostat_position: str
    bias_group: int | None = None
    thermostat_interval: int = 1
    automatic: bool = False
    """Whether the thermostat's interval is the default one. The run then shortens it at need, and
    thermalises a start that the thermostat could not."""

    def __post_init__(self) -> None:
        require_barostat(self.barostat)
        choice("thermostat_position", self.thermostat_position, POSITIONS)
        if isinstance(self.thermostat, WholeStepThermostat):
            self._check_whole_step(self.thermostat)
        elif self.thermostat is not None:
            require_propagator("thermostat", self.thermostat)
        if self.bias_group is not None:
            self.bias_group = count("bias_group", self.bias_group, least=0, most=31)
        self.respa = as_pairs(read_levels(self.respa))
        self.thermostat_interval = self._checked_interval()

    def with_defaults(self, timestep: float) -> "Dynamics":
        """With the thermostat's default interval, and a default time that lets it wait so long."""
        scheme = self
        if (
            self.barostat
            and self.barostat.chooses_stride
            and timestep < 1.001 * _LONGEST_COARSE_STEP
        ):
            slower = _able_to_wait(self.thermostat, LEAST_THERMOSTAT_STEPS * timestep)
            candidate = replace(self, thermostat=slower)
            if candidate._default_interval(timestep) > 1:
                scheme = candidate
        interval = scheme._default_interval(timestep)
        return replace(scheme, thermostat_interval=interval, automatic=True)

    def _default_interval(self, timestep: float) -> int:
        """The longest that suits the thermostat. The barostat's stride may shorten it."""
        if not isinstance(self.thermostat, Thermostat | Groups):
            return 1
        if self.thermostat_position != "middle" or len(self.respa or ()) > _MOST_STRIDED_LEVELS:
            return 1
        interval = self.thermostat.default_interval(timestep)
        if not self.barostat:
            return interval
        # Each action of a thermostat makes a GPU wait, so beside a barostat it acts more seldom.
        most = 1.001 * self.thermostat.longest_wait / timestep
        return max([interval, *(n for n in THERMOSTAT_INTERVALS if n <= most)])

    def _checked_interval(self) -> int:
        n = count("thermostat_interval", self.thermostat_interval, most=MOST_INTERVAL)
        if n > 1 and not isinstance(self.thermostat, Propagator):
            cause = "There is no thermostat"
            if self.thermostat:
                cause = f"{type(self.thermostat).__name__} is part of every kick and drift"
            raise ValueError(f"{cause}. Leave thermostat_interval out.")
        if n % 2 == 0:
            raise ValueError(
                "thermostat_interval must be odd, so that the thermostat can act in the middle "
                f"step. Use {n - 1} or {n + 1}."
            )
        if self.barostat and not self.automatic and self.barostat.stride % n:
            raise ValueError(
                f"barostat_interval, {self.barostat.stride}, must be a multiple of "
                f"thermostat_interval, {n}."
            )
        return n

    def _check_whole_step(self, thermostat: WholeStepThermostat) -> None:
        if self.thermostat_position != "middle":
            raise ValueError(
                f"{type(thermostat).__name__} has its own place in the step, among the kicks and "
                "the drift. Leave thermostat_position out."
            )
        if self.barostat:
            thermostat.check_barostat()

    def advance(self, builder: Builder, t: Time) -> None:
        interval = self.thermostat_interval
        if self.automatic and self.barostat:
            stride = self.barostat.stride_for(builder.facts)
            shorter = [n for n in THERMOSTAT_INTERVALS if n < interval]
            interval = next(n for n in (interval, *shorter) if stride % n == 0)
        levels = read_levels(self.respa)
        position = self.thermostat_position
        particles = Particles(levels, self.thermostat, position, interval, self.automatic)
        scheme: Propagator = particles
        if self.barostat:
            scheme = self.barostat.scheme(builder, Steps.of(builder, particles))
        builder.apply(scheme, t)
        if not (self.barostat or isinstance(self.thermostat, WholeStepThermostat)):
            builder.outer_kicks = particles.outer_kicks(builder)
        if self._thermalises(builder):
            builder.note(REDRAWS_LEFT, UNEXAMINED)
            builder.roles.thermalises = True
            builder.roles.when_settled[REDRAWS_LEFT] = 0
        builder.bias_group = self.bias_group
        if self.bias_group is not None:
            self._check_bias(builder)

    def _thermalises(self, builder: Builder) -> bool:
        """Whether the run redraws the velocities after a start that is not thermal."""
        bath = self.thermostat
        if not (self.automatic and isinstance(bath, Thermostat | Groups)):
            return False
        # The papers' forms have their thermostat at the ends, one link, or explicit masses.
        usual = self.thermostat_position == "middle" and bath.response_time > 0
        grouped = sum(len(group.atoms) for group in builder.groups)
        holds_all = grouped in (0, np.count_nonzero(builder.facts.masses))
        return usual and bath.only_scales and holds_all and "kT" in builder.variables

    def _check_bias(self, builder: Builder) -> None:
        if "kT" not in builder.variables:
            raise ValueError(
                "A bias can be undone only at a temperature. Add a thermostat, or give all groups "
                "the same temperature."
            )
        if self.bias_group not in builder.facts.groups:
            raise ValueError(
                f"The System has no force in the bias's group, {self.bias_group}. Call "
                f"bias.setForceGroup({self.bias_group}) and add the bias to the System first, or "
                "name its group with bias_group."
            )


@dataclass
class UnderBarostat(Composite):
    """Any scheme for the particles, with the moves of a barostat between its time steps."""

    scheme: Propagator
    barostat: Barostat

    def __post_init__(self) -> None:
        period = self.scheme.interval if isinstance(self.scheme, Stride) else 1
        if self.barostat.stride % period:
            raise ValueError(
                f"The barostat's interval, {self.barostat.stride}, must be a multiple of the "
                f"scheme's Stride, {period}."
            )

    def advance(self, builder: Builder, t: Time) -> None:
        with builder.capture() as block:
            builder.apply(self.scheme, t)
        steps = Steps(tuple(block), builder.variables.get("kT"))
        builder.apply(self.barostat.scheme(builder, steps), t)
