"""The two stochastic combinations that most people want."""

from collections.abc import Sequence
from typing import Any

import openmm

from openmm_geomint.inputs.quantities import Quantity
from openmm_geomint.integrators.general import GeometricIntegrator
from openmm_geomint.physics.barostat import DEFAULT_INTERVAL, DEFAULT_STRAIN_STEP
from openmm_geomint.physics.cell_rescaling import WATER_COMPRESSIBILITY, CellRescaling
from openmm_geomint.physics.langevin import DEFAULT_FRICTION, Langevin
from openmm_geomint.physics.langevin_piston import LangevinPiston
from openmm_geomint.physics.stochastic_rescaling import StochasticRescaling


class LangevinPistonIntegrator(GeometricIntegrator):
    """BAOAB Langevin dynamics, at constant pressure under a Langevin piston.

    `friction` is the particles' and `barostat_friction` the piston's (1/ps). The other keywords
    are MTKIntegrator's.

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
        pressure: Quantity,
        timestep: Quantity,
        *,
        friction: Quantity = DEFAULT_FRICTION,
        thermostat_interval: int | None = None,
        cell: str = "isotropic",
        fixed_axes: str = "",
        surface_tension: Quantity | None = None,
        barostat_friction: Quantity = DEFAULT_FRICTION,
        barostat_time: Quantity | None = None,
        barostat_mass: Quantity | None = None,
        barostat_interval: int = DEFAULT_INTERVAL,
        scaling: str = "auto",
        strain_step: float = DEFAULT_STRAIN_STEP,
        respa: Sequence[tuple[int, int]] | None = None,
        dimensions: int = 3,
    ) -> None:
        barostat = LangevinPiston(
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
    """Stochastic rescaling of the velocities and, with a `pressure`, of the cell.

    These are GROMACS's "V-rescale" and "C-rescale". `compressibility` (1/bar) is CellRescaling's,
    and the other keywords are MTKIntegrator's.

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
        cell: str = "isotropic",
        fixed_axes: str = "",
        surface_tension: Quantity | None = None,
        compressibility: Quantity = WATER_COMPRESSIBILITY,
        barostat_time: Quantity | None = None,
        barostat_interval: int = DEFAULT_INTERVAL,
        scaling: str = "auto",
        strain_step: float = DEFAULT_STRAIN_STEP,
        respa: Sequence[tuple[int, int]] | None = None,
        dimensions: int = 3,
    ) -> None:
        options: dict[str, Any] = {
            "cell": cell,
            "fixed_axes": fixed_axes,
            "surface_tension": surface_tension,
            "compressibility": compressibility,
            "time": barostat_time,
            "interval": barostat_interval,
            "scaling": scaling,
            "strain_step": strain_step,
        }
        if pressure is None and CellRescaling(1, **options) != CellRescaling(1):
            raise ValueError(
                "Without a pressure there is no barostat. Give one, or leave its keywords out."
            )
        super().__init__(
            system,
            timestep,
            thermostat=StochasticRescaling(temperature, time=thermostat_time),
            barostat=None if pressure is None else CellRescaling(pressure, **options),
            thermostat_interval=thermostat_interval,
            respa=respa,
            dimensions=dimensions,
        )
