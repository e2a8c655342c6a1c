"""A System with a state to start from."""

from dataclasses import dataclass
from typing import Any

import openmm
from openmm import unit

from openmm_geomint.inputs.quantities import Quantity
from openmm_geomint.models.units import ReducedUnits


@dataclass(frozen=True, eq=False)
class Model:
    """A model System, with all that is needed to start it.

    Parameters
    ----------
    system
        The System.
    positions
        The starting positions.
    temperature
        The temperature at which the model is usually run.
    units
        Its `ReducedUnits`.
    dimensions
        The number of dimensions, to pass to the integrator.
    """

    system: openmm.System
    positions: Quantity
    temperature: Quantity
    units: ReducedUnits
    dimensions: int = 3

    @property
    def topology(self) -> Any:
        """A Topology of unbonded argon atoms, enough for a Simulation and its reporters."""
        # openmm.app loads optional packages, such as SciPy, where it finds them.
        from openmm import app

        topology = app.Topology()
        chain = topology.addChain()
        for _ in range(self.system.getNumParticles()):
            topology.addAtom("Ar", app.element.argon, topology.addResidue("AR", chain))
        if self.system.usesPeriodicBoundaryConditions():
            box = self.system.getDefaultPeriodicBoxVectors()
            vectors = [vector.value_in_unit(unit.nanometer) for vector in box]
            topology.setPeriodicBoxVectors(vectors * unit.nanometer)
        return topology

    def create_context(
        self, integrator: openmm.Integrator, platform: str = "Reference", seed: int = 1
    ) -> openmm.Context:
        """A Context at the starting positions, with thermal velocities."""
        chosen = openmm.Platform.getPlatformByName(platform)
        context = openmm.Context(self.system, integrator, chosen)
        context.setPositions(self.positions)
        context.setVelocitiesToTemperature(self.temperature, seed)
        return context
