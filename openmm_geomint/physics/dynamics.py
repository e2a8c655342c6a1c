"""Puts a thermostat, a barostat and RESPA levels together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.combinators import MOST_INTERVAL
from openmm_geomint.algebra.propagator import Propagator, Traits, require_propagator
from openmm_geomint.inputs.quantities import choice, count
from openmm_geomint.physics.barostat import CellBarostat
from openmm_geomint.physics.particles import POSITIONS, Particles
from openmm_geomint.physics.respa import as_pairs, read_levels
from openmm_geomint.physics.thermostat import WovenThermostat

# A thermostat's stride doubles the program, which more levels than these make large already.
_MOST_STRIDED_LEVELS = 3


@dataclass
class Dynamics(Propagator):
    thermostat: Propagator | WovenThermostat | None
    barostat: CellBarostat | None
    respa: Sequence[tuple[int, int]] | None
    thermostat_position: str
    bias_group: int | None = None
    thermostat_interval: int = 1

    def __post_init__(self) -> None:
        if not isinstance(self.barostat, CellBarostat | None):
            raise TypeError(
                "barostat must be an MTKBarostat, a LangevinPiston, a CellRescaling or None, "
                f"but got {self.barostat!r}."
            )
        choice("thermostat_position", self.thermostat_position, POSITIONS)
        if isinstance(self.thermostat, WovenThermostat):
            self._check_woven(self.thermostat)
        elif self.thermostat is not None:
            require_propagator("thermostat", self.thermostat)
        if self.bias_group is not None:
            self.bias_group = count("bias_group", self.bias_group, least=0, most=31)
        levels = read_levels(self.respa)
        self.respa = as_pairs(levels)
        self.thermostat_interval = n = self._checked_interval()
        self._particles = Particles(levels, self.thermostat, self.thermostat_position, n)

    def default_interval(self, timestep: float) -> int:
        if not isinstance(self.thermostat, Propagator) or self.thermostat_position != "middle":
            return 1
        if len(self.respa or ()) > _MOST_STRIDED_LEVELS:
            return 1
        interval = self.thermostat._default_interval(timestep)
        return 1 if self.barostat and self.barostat.interval % interval else interval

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
        if self.barostat and self.barostat.interval % n:
            raise ValueError(
                f"barostat_interval, {self.barostat.interval}, must be a multiple of "
                f"thermostat_interval, {n}."
            )
        return n

    def _check_woven(self, thermostat: WovenThermostat) -> None:
        if self.thermostat_position != "middle":
            raise ValueError(
                f"{type(thermostat).__name__} has its own place in the step, among the kicks and "
                "the drift. Leave thermostat_position out."
            )
        if self.barostat:
            thermostat._check_barostat()

    @property
    def _steps(self) -> int | None:
        return self.barostat.interval if self.barostat else self._particles._steps

    @property
    def _saved_steps(self) -> int:
        # The thermostat's stride holds no state, so data loads whatever its length.
        return self.barostat.interval if self.barostat else 1

    @property
    def _last_kicks(self) -> tuple[tuple[int | None, int], ...]:
        return self._particles._last_kicks

    @property
    def _traits(self) -> Traits:
        traits = self.thermostat._traits if self.thermostat else Traits()
        return replace(traits, order=2 if self.barostat else traits.order or 2)

    @property
    def _shears(self) -> bool:
        return self.barostat is not None and self.barostat.cell == "flexible"

    @property
    def _bias_group(self) -> int | None:
        return self.bias_group

    def _check_timestep(self, timestep: float) -> None:
        if self.thermostat:
            self.thermostat._check_timestep(timestep)

    def _lower(self, builder: Builder, t: Time) -> None:
        if self.barostat is None:
            self._particles._lower(builder, t)
        else:
            # The barostat needs the thermostat's variables, wherever in the step that comes.
            with builder.capture():
                self._particles._lower(builder, t)
            self.barostat._couple(builder, self._particles)._lower(builder, t)
        if self.bias_group is not None:
            self._check_bias(builder)

    def _check_bias(self, builder: Builder) -> None:
        if "kT" not in builder.variables:
            raise ValueError("A bias can be undone only at a temperature. Add a thermostat.")
        if self.bias_group not in builder.facts.groups:
            raise ValueError(
                f"The System has no force in the bias's group, {self.bias_group}. Call "
                f"bias.setForceGroup({self.bias_group}) and add the bias to the System first, or "
                "name its group with bias_group."
            )
