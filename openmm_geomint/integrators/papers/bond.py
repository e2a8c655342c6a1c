"""Bond, Leimkuhler and Laird, J. Comput. Phys. 151, 114 (1999)."""

from collections.abc import Sequence

import openmm

from openmm_geomint.inputs.quantities import Quantity
from openmm_geomint.integrators.general import GeometricIntegrator
from openmm_geomint.thermostats.nose_hoover_leapfrog import LeapfrogNoseHoover
from openmm_geomint.thermostats.nose_poincare.step import DEFAULT_CONFINEMENT, NosePoincare


class NosePoincareIntegrator(GeometricIntegrator):
    """Constant temperature, by the symplectic Nose-Poincare method of Bond et al. (1999).

    Parameters
    ----------
    system, temperature, timestep, thermostat_time, thermostat_masses, respa, dimensions
        As for `MTKIntegrator`.
    chain_length
        The number of links in the chain. The default is 1.
    confinement
        Roughly the variance of s2, s3, ..., which a chain must confine to have an equilibrium.

    Examples
    --------
    >>> from openmm_geomint import models
    >>> system = models.lennard_jones_fluid().system
    >>> integrator = NosePoincareIntegrator(system, 170, 0.004, chain_length=2)
    """

    def __init__(
        self,
        system: openmm.System,
        temperature: Quantity,
        timestep: Quantity,
        *,
        thermostat_time: Quantity | None = None,
        thermostat_masses: Sequence[Quantity] | None = None,
        chain_length: int | None = None,
        confinement: float = DEFAULT_CONFINEMENT,
        respa: Sequence[tuple[int, int]] | None = None,
        dimensions: int = 3,
    ) -> None:
        thermostat = NosePoincare(
            temperature,
            time=thermostat_time,
            masses=thermostat_masses,
            length=chain_length,
            confinement=confinement,
        )
        super().__init__(
            system, timestep, thermostat=thermostat, respa=respa, dimensions=dimensions
        )


class _LeapfrogIntegrator(GeometricIntegrator):
    _IMPLICIT: bool

    def __init__(
        self,
        system: openmm.System,
        temperature: Quantity,
        timestep: Quantity,
        *,
        thermostat_time: Quantity | None = None,
        thermostat_mass: Quantity | None = None,
        respa: Sequence[tuple[int, int]] | None = None,
        dimensions: int = 3,
    ) -> None:
        thermostat = LeapfrogNoseHoover(
            temperature, time=thermostat_time, mass=thermostat_mass, implicit=self._IMPLICIT
        )
        super().__init__(
            system, timestep, thermostat=thermostat, respa=respa, dimensions=dimensions
        )


class ImplicitNoseHooverIntegrator(_LeapfrogIntegrator):
    """Plain Nose-Hoover, by the implicit scheme 12 of Bond et al. (1999).

    Parameters
    ----------
    system, temperature, timestep, thermostat_time, respa, dimensions
        As for `MTKIntegrator`.
    thermostat_mass
        The bath's mass Q (kJ/mol ps^2), instead of `thermostat_time`.

    Examples
    --------
    >>> from openmm_geomint import models
    >>> system = models.lennard_jones_fluid().system
    >>> ImplicitNoseHooverIntegrator(system, 170, 0.004).traits.measure_preserving
    False
    """

    _IMPLICIT = True


class ExplicitNoseHooverIntegrator(_LeapfrogIntegrator):
    """Plain Nose-Hoover, by the explicit scheme 13 of Bond et al. (1999).

    Parameters
    ----------
    system, temperature, timestep, thermostat_time, respa, dimensions
        As for `MTKIntegrator`.
    thermostat_mass
        The bath's mass Q (kJ/mol ps^2), instead of `thermostat_time`.

    Examples
    --------
    >>> from openmm_geomint import models
    >>> system = models.lennard_jones_fluid().system
    >>> ExplicitNoseHooverIntegrator(system, 170, 0.004).traits.measure_preserving
    False
    """

    _IMPLICIT = False
