"""Tapias, Sanders and Bravetti (2016)."""

from collections.abc import Sequence

import openmm

from openmm_geomint.inputs.quantities import Quantity
from openmm_geomint.integrators.general import GeometricIntegrator
from openmm_geomint.thermostats.density_dynamics import DensityDynamics


class DensityDynamicsIntegrator(GeometricIntegrator):
    """Constant temperature, with a bath variable of any probability density.

    With ``thermostat_position="ends"`` this is scheme 27 of Tapias et al. (2016).

    Parameters
    ----------
    system, temperature, timestep, thermostat_time, thermostat_position, respa, dimensions
        As for `MTKIntegrator`.
    density
        "gaussian", "logistic", "quartic", or the density as an expression of ``z``. An expression
        needs SymPy, and need not be normalised.
    thermostat_scale
        The bath's scale sigma (kJ/mol ps), instead of `thermostat_time`.
    coupling
        "global" for one bath, or "dof" for one on each degree of freedom.

    Examples
    --------
    >>> from openmm_geomint import models
    >>> system = models.lennard_jones_fluid().system
    >>> integrator = DensityDynamicsIntegrator(system, 170, 0.004, density="logistic")
    """

    def __init__(
        self,
        system: openmm.System,
        temperature: Quantity,
        timestep: Quantity,
        *,
        density: str = "gaussian",
        thermostat_time: Quantity | None = None,
        thermostat_scale: Quantity | None = None,
        thermostat_position: str = "middle",
        coupling: str = "global",
        respa: Sequence[tuple[int, int]] | None = None,
        dimensions: int = 3,
    ) -> None:
        thermostat = DensityDynamics(
            temperature,
            density=density,
            time=thermostat_time,
            scale=thermostat_scale,
            coupling=coupling,
        )
        super().__init__(
            system,
            timestep,
            thermostat=thermostat,
            thermostat_position=thermostat_position,
            respa=respa,
            dimensions=dimensions,
        )
