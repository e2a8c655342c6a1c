"""The two stochastic combinations that most people want."""

from collections.abc import Sequence
from typing import Any

import openmm

from openmm_geomint.barostats.base import Barostat
from openmm_geomint.barostats.cell_rescaling import CellRescaling
from openmm_geomint.barostats.langevin_piston import LangevinPiston
from openmm_geomint.box.stencil import DEFAULT_STRAIN_STEP
from openmm_geomint.inputs.quantities import Quantity
from openmm_geomint.integrators.general import GeometricIntegrator
from openmm_geomint.thermostats.langevin import DEFAULT_FRICTION, Langevin
from openmm_geomint.thermostats.stochastic_rescaling import StochasticRescaling


class LangevinPistonIntegrator(GeometricIntegrator):
    """Langevin dynamics (BAOAB), at constant pressure under a Langevin piston.

    Parameters
    ----------
    system, temperature, timestep, thermostat_interval, barostat_time, barostat_mass, respa
        As for `MTKIntegrator`.
    pressure
        The target pressure (bar), or None for constant volume.
    friction
        The particles' friction coefficient (1/ps).
    barostat_friction
        The piston's friction coefficient (1/ps). The default is that of `LangevinPiston`.
    dimensions, cell, fixed_axes, surface_tension, barostat_interval, scaling, strain_step
        As for `MTKIntegrator`.

    Examples
    --------
    >>> from openmm_geomint import models
    >>> system = models.lennard_jones_fluid().system
    >>> integrator = LangevinPistonIntegrator(system, 170, 500, 0.004, friction=2)
    >>> integrator.setRandomNumberSeed(7)
    """

    def __init__(
        self,
        system: openmm.System,
        temperature: Quantity,
        pressure: Quantity | None,
        timestep: Quantity,
        *,
        friction: Quantity = DEFAULT_FRICTION,
        thermostat_interval: int | None = None,
        cell: str | None = None,
        fixed_axes: str | Sequence[str] = "",
        surface_tension: Quantity | None = None,
        barostat_friction: Quantity | None = None,
        barostat_time: Quantity | None = None,
        barostat_mass: Quantity | None = None,
        barostat_interval: int | None = None,
        scaling: str = "auto",
        strain_step: float = DEFAULT_STRAIN_STEP,
        respa: Sequence[tuple[int, int]] | None = None,
        dimensions: int = 3,
    ) -> None:
        barostat = _unless_none(
            LangevinPiston,
            pressure,
            cell=cell,
            fixed_axes=fixed_axes,
            surface_tension=surface_tension,
            friction=barostat_friction,
            time=barostat_time,
            mass=barostat_mass,
            interval=barostat_interval,
            scaling=scaling,
            strain_step=strain_step,
        )
        super().__init__(
            system,
            timestep,
            thermostat=Langevin(temperature, friction=friction),
            barostat=barostat,
            thermostat_interval=thermostat_interval,
            respa=respa,
            dimensions=dimensions,
        )


class StochasticRescalingIntegrator(GeometricIntegrator):
    """Stochastic rescaling of the velocities and, at constant pressure, of the cell.

    These are GROMACS's "V-rescale" and "C-rescale".

    Parameters
    ----------
    system, temperature, timestep, thermostat_interval, respa, dimensions, cell, fixed_axes
        As for `MTKIntegrator`.
    pressure
        The target pressure (bar), or None for constant volume.
    thermostat_time
        The time in which the kinetic energy relaxes (ps). The default is `MTKIntegrator`'s.
    compressibility
        It sets the volume's rate of relaxation, and not the ensemble (1/bar). By default it is
        water's, or more if the material is measured to be softer.
    barostat_time
        The time in which the volume relaxes, if `compressibility` is right (ps). By default it is 1
        ps, or longer if the material's measured stiffness requires.
    surface_tension, barostat_interval, scaling, strain_step
        As for `MTKIntegrator`.

    Examples
    --------
    >>> from openmm_geomint import models
    >>> system = models.lennard_jones_fluid().system
    >>> integrator = StochasticRescalingIntegrator(system, 170, 0.004, pressure=500)
    """

    def __init__(
        self,
        system: openmm.System,
        temperature: Quantity,
        timestep: Quantity,
        pressure: Quantity | None = None,
        *,
        thermostat_time: Quantity | None = None,
        thermostat_interval: int | None = None,
        cell: str | None = None,
        fixed_axes: str | Sequence[str] = "",
        surface_tension: Quantity | None = None,
        compressibility: Quantity | None = None,
        barostat_time: Quantity | None = None,
        barostat_interval: int | None = None,
        scaling: str = "auto",
        strain_step: float = DEFAULT_STRAIN_STEP,
        respa: Sequence[tuple[int, int]] | None = None,
        dimensions: int = 3,
    ) -> None:
        barostat = _unless_none(
            CellRescaling,
            pressure,
            cell=cell,
            fixed_axes=fixed_axes,
            surface_tension=surface_tension,
            compressibility=compressibility,
            time=barostat_time,
            interval=barostat_interval,
            scaling=scaling,
            strain_step=strain_step,
        )
        super().__init__(
            system,
            timestep,
            thermostat=StochasticRescaling(temperature, time=thermostat_time),
            barostat=barostat,
            thermostat_interval=thermostat_interval,
            respa=respa,
            dimensions=dimensions,
        )


def _unless_none(
    kind: type[Barostat], pressure: Quantity | None, **options: Any
) -> Barostat | None:
    """The barostat, or None if there is no pressure."""
    if pressure is not None:
        return kind(pressure, **options)
    if kind(1, **options) != kind(1):
        raise ValueError(
            "Without a pressure there is no barostat. Give one, or leave its keywords out."
        )
    return None
