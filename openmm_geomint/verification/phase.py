"""The extended phase space of a scheme: particles, box and baths."""

import numpy as np
import openmm

from openmm_geomint.box.reading import read_box, read_positions, read_velocities
from openmm_geomint.inputs.quantities import plain
from openmm_geomint.inputs.system import Array
from openmm_geomint.integrators.trials import freeze_adaptation
from openmm_geomint.observables.observer import Observer
from openmm_geomint.runtime.view import View

Point = dict[str, Array]
POSITIONS, VELOCITIES, BOX = "the positions", "the velocities", "the box"
_SHORTEST_SPAN = 20


class PhaseSpace:
    def __init__(self, run: Observer) -> None:
        self.run, self.context, self.integrator = run, run.context, run.integrator
        self.timestep = float(plain(self.integrator.getStepSize()))
        self.span = run.period * -(-_SHORTEST_SPAN // run.period)
        """A short run of whole strides."""
        targets = View(self.integrator).targets()
        self.variables = [
            v
            for v in self.integrator.program.variables
            if (v.odd or v.energy != "0" or v.log_metric != "0") and v.name not in targets
        ]

    def settle(self) -> None:
        """Set the baths moving, and then stop the scheme from adapting its settings."""
        self.integrator.step(self.span)
        freeze_adaptation(self.integrator)

    def refine(self, factor: float) -> None:
        self.integrator.setStepSize(self.timestep / factor)

    def read(self) -> Point:
        readers = {POSITIONS: read_positions, VELOCITIES: read_velocities, BOX: read_box}
        point = {name: read(self.context) for name, read in readers.items()}
        get = self.integrator.get_variable
        return point | {v.name: np.array(get(v.name)) for v in self.variables}

    def write(self, point: Point) -> None:
        self.context.setPeriodicBoxVectors(*(openmm.Vec3(*row) for row in point[BOX].tolist()))
        self.context.setPositions(point[POSITIONS])
        self.context.computeVirtualSites()
        self.context.setVelocities(point[VELOCITIES])
        for v in self.variables:
            self.integrator.set_variable(v.name, point[v.name])

    def flipped(self, point: Point) -> Point:
        odd = [VELOCITIES, *(v.name for v in self.variables if v.odd)]
        return point | {name: -point[name] for name in odd}


def distances(a: Point, b: Point) -> dict[str, float]:
    return {name: float(np.linalg.norm(a[name] - b[name])) for name in a}


def excursions(path: list[Point]) -> dict[str, float]:
    """How far each part gets from its start. Those that move only by rounding are left out."""
    reach = {name: max(np.linalg.norm(p[name] - x) for p in path) for name, x in path[0].items()}
    floor = {name: 1e-7 * np.linalg.norm(x) + 1e-12 for name, x in path[0].items()}
    return {name: float(size) for name, size in reach.items() if size > floor[name]}


def relative(a: Point, b: Point, scales: dict[str, float]) -> dict[str, float]:
    found = distances(a, b)
    return {name: found[name] / scale for name, scale in scales.items()}
