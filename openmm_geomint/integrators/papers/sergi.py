"""Sergi and Ferrario, Phys. Rev. E 64, 056125 (2001)."""

from collections.abc import Sequence

import openmm
from openmm import unit

from openmm_geomint.barostats.nose_andersen import AndersenPiston, NoseAndersen
from openmm_geomint.box.stencil import DEFAULT_STRAIN_STEP
from openmm_geomint.inputs.quantities import Quantity, count, number
from openmm_geomint.integrators.general import GeometricIntegrator
from openmm_geomint.integrators.scheme import SchemeIntegrator
from openmm_geomint.thermostats.chain import read_links
from openmm_geomint.thermostats.nose_hoover_chain import NoseHooverChain
from openmm_geomint.thermostats.nose_hoover_power import DEFAULT_POWER_TIME, NoseHooverPower


class NoseHooverPowerIntegrator(GeometricIntegrator):
    """Constant temperature, with a bath that also feels the power of the forces.

    Particles do not move at their velocities, so use it for static averages only.

    Parameters
    ----------
    system, temperature, timestep, thermostat_time, respa, dimensions
        As for `MTKIntegrator`.
    thermostat_mass
        The bath's mass Q (kJ/mol ps^2), instead of `thermostat_time`.
    power_time
        How strongly the bath feels the power (ps). It is best near 1/omega of the motion to be
        stirred, and 0 gives plain Nose-Hoover.
    order
        The order of the step: 2, or 4 for three times the force evaluations.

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
    """Nose-Hoover under a bias, which ``log_weight()`` undoes.

    It samples exp(-(H + bias)/kT). These are equations 41 to 44 of Sergi and Ferrario (2001), whose
    eta is ``eta1`` + bias/(n kT) for n degrees of freedom.

    Parameters
    ----------
    system, temperature, timestep, thermostat_time, thermostat_masses, thermostat_position, respa
        As for `MTKIntegrator`.
    bias_group
        The force group whose forces are the bias.
    chain_length
        The number of links in the chain. The default is 1.
    dimensions
        As for `MTKIntegrator`.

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

    The volume has the weight V^N dV, with or without a CMMotionRemover.

    Parameters
    ----------
    system, temperature, timestep, thermostat_time, thermostat_position, barostat_time, respa
        As for `MTKIntegrator`.
    pressure
        The target pressure (bar).
    thermostat_mass
        The bath's mass Q (kJ/mol ps^2), instead of `thermostat_time`.
    barostat_mass
        The piston's mass M_V (kJ/mol ps^2/nm^6), instead of `barostat_time`.
    dimensions, barostat_interval, scaling, strain_step
        As for `MTKIntegrator`.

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
        barostat_interval: int | None = None,
        scaling: str = "auto",
        strain_step: float = DEFAULT_STRAIN_STEP,
        respa: Sequence[tuple[int, int]] | None = None,
        dimensions: int = 3,
    ) -> None:
        barostat = AndersenPiston(
            number("pressure", pressure, unit.bar),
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
