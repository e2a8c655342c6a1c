"""The general integrator: any thermostat with any barostat."""

from collections.abc import Sequence
from dataclasses import replace

import openmm
from openmm import unit

from openmm_geomint.algebra.parts import rebuilt
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.barostats.base import Barostat
from openmm_geomint.inputs.quantities import Quantity, positive
from openmm_geomint.integrators.dynamics import Dynamics
from openmm_geomint.integrators.scheme import SchemeIntegrator
from openmm_geomint.thermostats.base import Thermostat, WholeStepThermostat
from openmm_geomint.thermostats.groups import Groups


class GeometricIntegrator(SchemeIntegrator):
    """Velocity Verlet or r-RESPA, with a thermostat, a barostat, both or neither.

    Parameters
    ----------
    system
        The finished System.
    timestep
        The outermost time step (ps).
    thermostat
        A NoseHooverChain, Langevin, StochasticRescaling, DensityDynamics, Isokinetic,
        NosePoincare, NoseHooverPower or LeapfrogNoseHoover, or a propagator of your own that acts
        on ``v``. For temperature groups it is a list of thermostats, each with its ``atoms``.
    barostat
        An MTKBarostat, a LangevinPiston or a CellRescaling. Without a thermostat the first gives
        NPH.
    thermostat_position
        "middle" puts the thermostat in the middle of the drift, as OpenMM's own integrators do.
        "ends" puts it at the ends of the step, as the papers do. The last four thermostats
        above have their own place in the step.
    thermostat_interval
        The thermostat acts once in this odd number of steps, for the time of all of them. By
        default it is 5 for a global chain, Langevin or stochastic rescaling in the middle whose
        time is ten steps or more, if that divides the barostat's interval and RESPA has at most
        three levels, and otherwise 1. Beside a barostat it is 25, 15 or 5 if the time is that
        long. The default also follows the stride and `setFriction`, and lets a thermostat that only
        scales the velocities redraw them after a start from rest or from a minimum.
    respa
        [(force group, substeps), ...], as for OpenMM's MTSIntegrator.
    bias_group
        The force group of a bias, which ``log_weight()`` undoes.
    dimensions
        With 1 or 2, particles move along x, or along x and y, only.

    Examples
    --------
    >>> from openmm_geomint import MTKBarostat, NoseHooverChain, models
    >>> system = models.lennard_jones_fluid().system
    >>> integrator = GeometricIntegrator(
    ...     system, 0.004, thermostat=NoseHooverChain(170), barostat=MTKBarostat(500)
    ... )
    """

    def __init__(
        self,
        system: openmm.System,
        timestep: Quantity,
        *,
        thermostat: Propagator | WholeStepThermostat | Sequence[Thermostat] | None = None,
        barostat: Barostat | None = None,
        thermostat_position: str = "middle",
        thermostat_interval: int | None = None,
        respa: Sequence[tuple[int, int]] | None = None,
        bias_group: int | None = None,
        dimensions: int = 3,
    ) -> None:
        if isinstance(thermostat, Thermostat) and thermostat.atoms is not None:
            thermostat = [thermostat]
        if isinstance(thermostat, Sequence):
            thermostat = Groups(thermostat)
        if isinstance(barostat, Barostat) and isinstance(system, openmm.System):
            barostat = barostat.following(system)
        scheme = rebuilt(Dynamics(thermostat, barostat, respa, thermostat_position, bias_group))
        if thermostat_interval is None:
            scheme = scheme.with_defaults(positive("timestep", timestep, unit.picosecond))
        else:
            scheme = replace(scheme, thermostat_interval=thermostat_interval)
        super().__init__(system, scheme, timestep, dimensions=dimensions)
