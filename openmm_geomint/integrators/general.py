"""The general integrator: any thermostat with any barostat."""

from collections.abc import Sequence

import openmm

from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.inputs.quantities import Quantity
from openmm_geomint.integrators.scheme import SchemeIntegrator
from openmm_geomint.physics.dynamics import Dynamics
from openmm_geomint.physics.mtk import MTKBarostat
from openmm_geomint.physics.thermostat import WovenThermostat


class GeometricIntegrator(SchemeIntegrator):
    """Velocity Verlet or r-RESPA, with a thermostat, a barostat, both or neither.

    Parameters
    ----------
    system
        The finished System.
    timestep
        The outermost time step (ps).
    thermostat
        A NoseHooverChain, DensityDynamics, NosePoincare, NoseHooverPower or LeapfrogNoseHoover,
        or a propagator of your own that acts on ``v``.
    barostat
        An MTKBarostat. Without a thermostat it gives NPH.
    thermostat_position
        "middle" puts the thermostat in the middle of the drift, as OpenMM's own integrators do.
        "ends" puts it at the ends of the step, as the papers do. The last three thermostats
        above have their own place in the step.
    respa
        [(force group, substeps), ...], as for OpenMM's MTSIntegrator.
    bias_group
        The force group of a bias, which ``log_weight()`` undoes.
    dimensions
        With 1 or 2, particles move along x, or along x and y, only.

    Examples
    --------
    >>> from openmm_geomint import NoseHooverChain, models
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
        thermostat: Propagator | WovenThermostat | None = None,
        barostat: MTKBarostat | None = None,
        thermostat_position: str = "middle",
        respa: Sequence[tuple[int, int]] | None = None,
        bias_group: int | None = None,
        dimensions: int = 3,
    ) -> None:
        scheme = Dynamics(thermostat, barostat, respa, thermostat_position, bias_group)
        super().__init__(system, scheme, timestep, dimensions=dimensions)
