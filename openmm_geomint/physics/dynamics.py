"""Puts a thermostat, a barostat and RESPA levels together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.propagator import Propagator, Traits, require_propagator
from openmm_geomint.inputs.quantities import choice, count
from openmm_geomint.physics.mtk import MTKBarostat
from openmm_geomint.physics.particles import POSITIONS, Particles
from openmm_geomint.physics.respa import as_pairs, read_levels
from openmm_geomint.physics.thermostat import WovenThermostat


@dataclass
class Dynamics(Propagator):
    thermostat: Propagator | WovenThermostat | None
    barostat: MTKBarostat | None
    respa: Sequence[tuple[int, int]] | None
    thermostat_position: str
    bias_group: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.barostat, MTKBarostat | None):
            raise TypeError(f"barostat must be an MTKBarostat or None, but got {self.barostat!r}.")
        choice("thermostat_position", self.thermostat_position, POSITIONS)
        if isinstance(self.thermostat, WovenThermostat):
            self._check_woven(self.thermostat)
        elif self.thermostat is not None:
            require_propagator("thermostat", self.thermostat)
        if self.bias_group is not None:
            self.bias_group = count("bias_group", self.bias_group, least=0, most=31)
        levels = read_levels(self.respa)
        self.respa = as_pairs(levels)
        self._particles = Particles(levels, self.thermostat, self.thermostat_position)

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
        return self.barostat.interval if self.barostat else None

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
