"""The integrators that replace one line of a script."""

from collections.abc import Mapping, Sequence

import openmm

from openmm_geomint.barostats.mtk import MTKBarostat
from openmm_geomint.box.stencil import DEFAULT_STRAIN_STEP
from openmm_geomint.inputs.quantities import Quantity
from openmm_geomint.integrators.general import GeometricIntegrator
from openmm_geomint.thermostats.nose_hoover_chain import NoseHooverChain


class VelocityVerletIntegrator(GeometricIntegrator):
    """Velocity Verlet, at constant energy. With constraints it is RATTLE.

    Parameters
    ----------
    system, timestep, respa, dimensions
        As for `MTKIntegrator`.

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
    """Constant temperature, by a Nose-Hoover chain.

    Parameters
    ----------
    system, temperature, timestep, thermostat_masses, thermostat_position, thermostat_interval
        As for `MTKIntegrator`.
    thermostat_time
        The time constant tau (ps), which sets Q1 = n kT tau^2 for n degrees of freedom and Qk = kT
        tau^2. The default is 0.1 ps.
    chain_length
        The number of links in the chain. The default is 3.
    coupling, chain_substeps, chain_stages, respa, dimensions
        As for `MTKIntegrator`.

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
    """Constant pressure and temperature, by the Martyna-Tobias-Klein equations.

    With ``barostat_interval=1`` and ``thermostat_position="ends"``, in an isotropic cell and
    without constraints, this is every-step MTK: equation 5.9 of Tuckerman et al. (2006), or 5.17
    with `respa`.

    Parameters
    ----------
    system
        The finished System. Its constraints and forces set the degrees of freedom.
    temperature
        The target temperature (K). With None there is no thermostat, and the enthalpy is constant.
    pressure
        The target pressure (bar). An anisotropic cell also takes one for each axis, and a
        flexible cell a symmetric 3x3 tensor, whose positive elements compress.
    timestep
        The time step (ps). With `respa`, it is the outermost one.
    thermostat_time
        The thermostat's time constant tau (ps). The default is 0.1 ps, or five steps if the
        default intervals are used with a step of 20 to 50 fs.
    thermostat_masses
        The masses Q1, Q2, ... of the chain's links (kJ/mol ps^2), instead of `thermostat_time`.
    thermostat_position
        "middle" puts the thermostat in the middle of the drift, which gives more accurate
        configurations. "ends" puts it at both ends of the step.
    thermostat_interval
        The thermostat acts once in this odd number of steps. The default is 25 or 15 beside a
        barostat and 5 without, or less if its time constant or the barostat's stride requires.
        With the default, a start from rest or from a minimum is also thermalised.
    coupling
        "global" for one chain, "particle" for one on each particle, or "dof" for one on each degree
        of freedom. The last two take neither constraints nor a CMMotionRemover.
    cell
        "isotropic", "semi-isotropic" (x and y together), "anisotropic" or "flexible" (triclinic).
        By default it is that of an idle Monte Carlo barostat in the System, or else isotropic.
    fixed_axes
        The axes that the cell holds, such as "xy" for x and y, or components: ["zz", "xy"].
    surface_tension
        The surface tension of a semi-isotropic cell, summed over the interfaces (bar nm).
    barostat_time
        The piston's time constant (ps), which sets its mass. By default the mass follows the
        stride and the material's measured stiffness.
    barostat_mass
        The piston's mass W (kJ/mol ps^2), instead of `barostat_time`.
    barostat_chain_masses
        The masses of the links of the piston's chain (kJ/mol ps^2).
    barostat_interval
        The number of time steps for each move of the box. By default it is 10 while the box
        travels and 50 or 90 once it has settled, or 20 if `barostat_time` or `barostat_mass` is
        given.
    scaling
        "molecules" scales their centres with the box, "clusters" those of the groups that
        constraints join, and "atoms" each atom. "auto" takes molecules, but the smallest bodies for
        coarse-grained chains and polymers under the default interval, and atoms if
        `barostat_interval` is 1 and nothing is constrained.
    pressure_split
        How every-step MTK shares the pressure between the force groups of `respa`. "A" gives it all
        to the fastest. "B", the default, shares it in proportion to the substeps. {group: pressure}
        gives measured values, and the fastest group takes up any later change.
    strain_step
        The step of the central difference that gives the virial.
    chain_length
        The number of links in the particles' chain and in the piston's. The default is 3.
    chain_substeps
        The number of substeps in each update of a chain. Far from equilibrium, a global chain takes
        more by itself.
    chain_stages
        The number of Suzuki-Yoshida stages in each substep: 1, 3, 5 or 7.
    respa
        [(force group, substeps), ...] for multiple time steps, as for OpenMM's MTSIntegrator. It
        must list every group in use.
    dimensions
        With 1 or 2, the particles and the box move along x, or along x and y, only. The pressure
        stays in bar, over the whole box.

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
        cell: str | None = None,
        fixed_axes: str | Sequence[str] = "",
        surface_tension: Quantity | None = None,
        barostat_time: Quantity | None = None,
        barostat_mass: Quantity | None = None,
        barostat_chain_masses: Sequence[Quantity] | None = None,
        barostat_interval: int | None = None,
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
