"""A frame, and the Contexts in which the parts of a System are evaluated on it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import openmm

from openmm_geomint.box.lattice import tiltable
from openmm_geomint.errors import second_context
from openmm_geomint.forces.alone import system_of, take_parameters
from openmm_geomint.inputs.quantities import plain
from openmm_geomint.inputs.system import Array

LATERAL = np.array([1.0, 1.0, 0.0])


class Frame(NamedTuple):
    positions: Array
    anchors: Array
    """A strain eps moves each atom by eps times its anchor, such as the centre of its group."""
    box: Array


@dataclass(frozen=True)
class Bench:
    """What all the Contexts of one analysis have in common."""

    box: Array
    """The System's default box."""
    parameters: Mapping[str, float]
    platform: openmm.Platform | None

    def context(
        self, size: int, forces: Iterable[openmm.Force], platform: str | None = None
    ) -> openmm.Context:
        """A Context of this many particles, which takes over the Forces."""
        return self.context_of(system_of(forces, [1.0] * size, self.box), platform)

    def context_of(self, system: openmm.System, platform: str | None = None) -> openmm.Context:
        chosen = openmm.Platform.getPlatformByName(platform) if platform else self.platform
        where = () if chosen is None else (chosen,)
        with second_context("A pressure profile", 'Pass platform="CPU".'), tiltable(system):
            context = openmm.Context(system, openmm.VerletIntegrator(1), *where)
        take_parameters(context, self.parameters)
        return context


def place(context: openmm.Context, positions: Array, box: Array) -> None:
    context.setPeriodicBoxVectors(*box)
    context.setPositions(positions)


def forces_in(context: openmm.Context) -> Array:
    return plain(context.getState(forces=True).getForces(asNumpy=True))
