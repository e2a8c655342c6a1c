"""Puts a thermostat, a barostat and RESPA levels together."""

from collections.abc import Sequence
from dataclasses import dataclass

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.propagator import Propagator, require_propagator
from openmm_geomint.inputs.quantities import choice
from openmm_geomint.physics.mtk import MTKBarostat
from openmm_geomint.physics.particles import POSITIONS, Particles
from openmm_geomint.physics.respa import SINGLE_LEVEL, read_levels


@dataclass
class Dynamics(Propagator):
    thermostat: Propagator | None
    barostat: MTKBarostat | None
    respa: Sequence[tuple[int, int]] | None
    thermostat_position: str

    def __post_init__(self) -> None:
        if self.thermostat is not None:
            require_propagator("thermostat", self.thermostat)
        if not isinstance(self.barostat, MTKBarostat | None):
            raise TypeError(f"barostat must be an MTKBarostat or None, but got {self.barostat!r}.")
        choice("thermostat_position", self.thermostat_position, POSITIONS)
        levels = SINGLE_LEVEL if self.respa is None else read_levels(self.respa)
        if self.respa is not None:
            self.respa = [(level.group or 0, level.substeps) for level in levels]
        self._particles = Particles(levels, self.thermostat, self.thermostat_position)

    @property
    def _steps(self) -> int | None:
        return self.barostat.interval if self.barostat else None

    @property
    def _last_kicks(self) -> tuple[tuple[int | None, int], ...]:
        return self._particles._last_kicks

    def _check_timestep(self, timestep: float) -> None:
        self._particles.bath._check_timestep(timestep)

    def _lower(self, builder: Builder, t: Time) -> None:
        if self.barostat is None:
            self._particles._lower(builder, t)
            return
        # The barostat needs the thermostat's variables, wherever in the step that comes.
        with builder.capture():
            self._particles.bath._lower(builder, t)
        self.barostat._couple(builder, self._particles)._lower(builder, t)
