"""The integrators that replace one line of a script."""

from collections.abc import Mapping, Sequence

import openmm

from openmm_geomint.inputs.quantities import Quantity
from openmm_geomint.integrators.general import GeometricIntegrator
from openmm_geomint.physics.barostat import DEFAULT_INTERVAL, DEFAULT_STRAIN_STEP
from openmm_geomint.physics.mtk import MTKBarostat
from openmm_geomint.physics.nose_hoover import NoseHooverChain


class VelocityVerletIntegrator(GeometricIntegrator):
    """Constant energy. With constraints it is RATTLE. Keywords are GeometricIntegrator's.

    Examples
    --------
    >>> from openmm_geomint import models
    >>> system = models.flexible_diatomics().system
    >>> integrator = VelocityVerletIntegrator(system, 0.002, respa=[(0, 1), (1, 4)])
    """

    def __init__(
        self,
        system: openmm.System,
        timestep: Quantity,
        *,
        respa: Sequence[tuple[int, int]] | None = None,
        dimensions: int = 3,
    ) -> None:
        super().__init__(system, timestep, respa=respa, dimensions=dimensions)


class NoseHooverChainIntegrator(GeometricIntegrator):
    """Constant temperature. Keywords are NoseHooverChain's and GeometricIntegrator's.

    Examples
    --------
    >>> from openmm.unit import femtoseconds, kelvin
    >>> from openmm_geomint import models
    >>> system = models.lennard_jones_fluid().system
    >>> NoseHooverChainIntegrator(system, 170 * kelvin, 4 * femtoseconds).degrees_of_freedom
    765
    """

    def __init__(
        self,
        system: openmm.System,
        temperature: Quantity,
        timestep: Quantity,
        *,
        thermostat_time: Quantity | None = None,
        thermostat_masses: Sequence[Quantity] | None = None,
        thermostat_position: str = "middle",
        thermostat_interval: int | None = None,
        coupling: str = "global",
        chain_length: int | None = None,
        chain_substeps: int = 1,
        chain_stages: int = 3,
        respa: Sequence[tuple[int, int]] | None = None,
        dimensions: int = 3,
    ) -> None:
        thermostat = NoseHooverChain(
            temperature,
            time=thermostat_time,
            masses=thermostat_masses,
            coupling=coupling,
            length=chain_length,
            substeps=chain_substeps,
            stages=chain_stages,
        )
        super().__init__(
            system,
            timestep,
            thermostat=thermostat,
            thermostat_position=thermostat_position,
            thermostat_interval=thermostat_interval,
            respa=respa,
            dimensions=dimensions,
        )


class MTKIntegrator(GeometricIntegrator):
    """Constant pressure and temperature; with ``temperature=None``, constant enthalpy (NPH).

    Keywords are NoseHooverChain's, MTKBarostat's and GeometricIntegrator's. The ``chain_`` ones
    set both chains. With ``barostat_interval=1`` and ``thermostat_position="ends"`` on a System
    without constraints, this is exactly 5.9 of Tuckerman et al. (2006), or 5.17 with `respa`.

    Examples
    --------
    >>> from openmm.unit import bar, femtoseconds, kelvin
    >>> from openmm_geomint import models
    >>> model = models.lennard_jones_fluid()
    >>> integrator = MTKIntegrator(model.system, 170 * kelvin, 500 * bar, 4 * femtoseconds)
    >>> context = model.create_context(integrator)
    >>> integrator.step(20)
    """

    def __init__(
        self,
        system: openmm.System,
        temperature: Quantity | None,
        pressure: Quantity,
        timestep: Quantity,
        *,
        thermostat_time: Quantity | None = None,
        thermostat_masses: Sequence[Quantity] | None = None,
        thermostat_position: str = "middle",
        thermostat_interval: int | None = None,
        coupling: str = "global",
        cell: str = "isotropic",
        fixed_axes: str = "",
        surface_tension: Quantity | None = None,
        barostat_time: Quantity | None = None,
        barostat_mass: Quantity | None = None,
        barostat_chain_masses: Sequence[Quantity] | None = None,
        barostat_interval: int = DEFAULT_INTERVAL,
        scaling: str = "auto",
        pressure_split: str | Mapping[int, Quantity] | None = None,
        strain_step: float = DEFAULT_STRAIN_STEP,
        chain_length: int | None = None,
        chain_substeps: int = 1,
        chain_stages: int = 3,
        respa: Sequence[tuple[int, int]] | None = None,
        dimensions: int = 3,
    ) -> None:
        thermostat = None
        if temperature is not None:
            thermostat = NoseHooverChain(
                temperature,
                time=thermostat_time,
                masses=thermostat_masses,
                coupling=coupling,
                length=chain_length,
                substeps=chain_substeps,
                stages=chain_stages,
            )
        elif thermostat_time is not None or thermostat_masses is not None or coupling != "global":
            raise ValueError(
                "With temperature=None there is no thermostat. Leave its keywords out."
            )
        barostat = MTKBarostat(
            pressure,
            cell=cell,
            fixed_axes=fixed_axes,
            surface_tension=surface_tension,
            time=barostat_time,
            mass=barostat_mass,
            chain_masses=barostat_chain_masses,
            interval=barostat_interval,
            scaling=scaling,
            pressure_split=pressure_split,
            strain_step=strain_step,
            chain_length=chain_length,
            chain_substeps=chain_substeps,
            chain_stages=chain_stages,
        )
        super().__init__(
            system,
            timestep,
            thermostat=thermostat,
            barostat=barostat,
            thermostat_position=thermostat_position,
            thermostat_interval=thermostat_interval,
            respa=respa,
            dimensions=dimensions,
        )
