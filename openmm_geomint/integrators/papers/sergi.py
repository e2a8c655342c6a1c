"""Sergi and Ferrario, Phys. Rev. E 64, 056125 (2001)."""

from collections.abc import Sequence

import openmm

from openmm_geomint.inputs.quantities import Quantity, count
from openmm_geomint.integrators.general import GeometricIntegrator
from openmm_geomint.integrators.scheme import SchemeIntegrator
from openmm_geomint.physics.barostat import DEFAULT_INTERVAL, DEFAULT_STRAIN_STEP
from openmm_geomint.physics.chain import read_links
from openmm_geomint.physics.nose_andersen import AndersenPiston, NoseAndersen
from openmm_geomint.physics.nose_hoover import NoseHooverChain
from openmm_geomint.physics.nose_hoover_power import DEFAULT_POWER_TIME, NoseHooverPower


class NoseHooverPowerIntegrator(GeometricIntegrator):
    """Constant temperature, for static averages only. Keywords are NoseHooverPower's.

    Examples
    --------
    >>> from openmm_geomint import models
    >>> system = models.lennard_jones_fluid().system
    >>> NoseHooverPowerIntegrator(system, 170, 0.004, order=4).traits.order
    4
    """

    def __init__(
        self,
        system: openmm.System,
        temperature: Quantity,
        timestep: Quantity,
        *,
        thermostat_time: Quantity | None = None,
        thermostat_mass: Quantity | None = None,
        power_time: Quantity = DEFAULT_POWER_TIME,
        order: int = 2,
        respa: Sequence[tuple[int, int]] | None = None,
        dimensions: int = 3,
    ) -> None:
        thermostat = NoseHooverPower(
            temperature,
            time=thermostat_time,
            mass=thermostat_mass,
            power_time=power_time,
            order=order,
        )
        super().__init__(
            system, timestep, thermostat=thermostat, respa=respa, dimensions=dimensions
        )


class BiasedNoseHooverIntegrator(GeometricIntegrator):
    """Samples exp(-(H + bias)/kT), for the forces in `bias_group`. ``log_weight()`` undoes it.

    The paper's 41 to 44 are Nose-Hoover on the biased potential, and its eta is
    ``eta1`` + bias/(n kT). The other keywords are NoseHooverChainIntegrator's, but the
    chain has one link by default.

    Examples
    --------
    >>> from openmm_geomint import models
    >>> model = models.harmonic_oscillator()
    >>> bias = openmm.CustomExternalForce("-x/2")
    >>> bias.setForceGroup(31)
    >>> _ = bias.addParticle(0), model.system.addForce(bias)
    >>> integrator = BiasedNoseHooverIntegrator(model.system, model.temperature, 0.01, dimensions=1)
    >>> context = model.create_context(integrator)
    >>> round(integrator.log_weight(), 6)
    -0.5
    """

    def __init__(
        self,
        system: openmm.System,
        temperature: Quantity,
        timestep: Quantity,
        *,
        bias_group: int = 31,
        thermostat_time: Quantity | None = None,
        thermostat_masses: Sequence[Quantity] | None = None,
        thermostat_position: str = "middle",
        chain_length: int | None = None,
        respa: Sequence[tuple[int, int]] | None = None,
        dimensions: int = 3,
    ) -> None:
        length, masses = read_links(chain_length, thermostat_masses, default=1)
        thermostat = NoseHooverChain(
            temperature, time=thermostat_time, masses=masses, length=length
        )
        super().__init__(
            system,
            timestep,
            thermostat=thermostat,
            thermostat_position=thermostat_position,
            respa=respa,
            bias_group=count("bias_group", bias_group, least=0, most=31),
            dimensions=dimensions,
        )


class NoseAndersenIntegrator(SchemeIntegrator):
    """Constant pressure, with the volume itself as the piston and one bath for everything.

    The volume has the weight V^N dV, or V^(N-1) dV with a CMMotionRemover. `barostat_mass` is M_V
    (kJ/mol ps^2/nm^6). The other keywords are MTKIntegrator's.

    Examples
    --------
    >>> from openmm_geomint import models
    >>> system = models.lennard_jones_fluid().system
    >>> integrator = NoseAndersenIntegrator(system, 170, 500, 0.004)
    """

    def __init__(
        self,
        system: openmm.System,
        temperature: Quantity,
        pressure: Quantity,
        timestep: Quantity,
        *,
        thermostat_time: Quantity | None = None,
        thermostat_mass: Quantity | None = None,
        thermostat_position: str = "middle",
        barostat_time: Quantity | None = None,
        barostat_mass: Quantity | None = None,
        barostat_interval: int = DEFAULT_INTERVAL,
        scaling: str = "auto",
        strain_step: float = DEFAULT_STRAIN_STEP,
        respa: Sequence[tuple[int, int]] | None = None,
        dimensions: int = 3,
    ) -> None:
        barostat = AndersenPiston(
            pressure,
            time=barostat_time,
            mass=barostat_mass,
            interval=barostat_interval,
            scaling=scaling,
            strain_step=strain_step,
        )
        scheme = NoseAndersen(
            temperature,
            time=thermostat_time,
            mass=thermostat_mass,
            barostat=barostat,
            position=thermostat_position,
            respa=respa,
        )
        super().__init__(system, scheme, timestep, dimensions=dimensions)
