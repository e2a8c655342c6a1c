"""Times the barostats beside OpenMM's own, on boxes of water."""

import time
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import openmm
from openmm import app

from openmm_geomint import LangevinPistonIntegrator, MTKIntegrator, with_barostat

EDGES = (3.0, 6.0, 10.0)
"""Of the boxes, in nm. They hold about 2,700, 21,000 and 98,000 atoms."""
# A round holds whole strides of every barostat.
ROUND = 100
FEWEST_ROUNDS = 3
SECONDS = 10.0
"""A box gets no further round after this time, and none is begun whose round would take longer."""
PEER = "Monte Carlo"

_TEMPERATURE, _PRESSURE, _TIMESTEP = 300, 1, 0.002


def _langevin() -> openmm.Integrator:
    return openmm.LangevinMiddleIntegrator(_TEMPERATURE, 1, _TIMESTEP)


def _monte_carlo(system: openmm.System) -> openmm.Integrator:
    system.addForce(openmm.MonteCarloBarostat(_PRESSURE, _TEMPERATURE))
    return _langevin()


CONTESTANTS: dict[str, Callable[[openmm.System], openmm.Integrator]] = {
    PEER: _monte_carlo,
    "MTK": lambda system: MTKIntegrator(system, _TEMPERATURE, _PRESSURE, _TIMESTEP),
    "Langevin piston": lambda system: LangevinPistonIntegrator(
        system, _TEMPERATURE, _PRESSURE, _TIMESTEP
    ),
    "with_barostat": lambda system: with_barostat(system, _langevin(), _PRESSURE),
}


def measure(
    platform: openmm.Platform, properties: Mapping[str, str]
) -> Iterator[tuple[int, dict[str, float]]]:
    """For ever larger boxes, the number of atoms and each contestant's seconds for a step."""
    forcefield = app.ForceField("tip3p.xml")
    for edge, following in zip(EDGES, (*EDGES[1:], np.inf), strict=True):
        water = app.Modeller(app.Topology(), [])
        water.addSolvent(forcefield, boxSize=openmm.Vec3(edge, edge, edge))
        system = forcefield.createSystem(water.topology, app.PME, 0.9)
        simulations, positions = {}, None
        for name, build in CONTESTANTS.items():
            own = openmm.XmlSerializer.clone(system)
            simulation = app.Simulation(water.topology, own, build(own), platform, dict(properties))
            if positions is None:
                simulation.context.setPositions(water.positions)
                simulation.minimizeEnergy(maxIterations=10)
                positions = simulation.context.getState(positions=True).getPositions(True)
            simulation.context.setPositions(positions)
            simulations[name] = _warmed_up(simulation)
        seconds = _race(simulations)
        yield system.getNumParticles(), seconds
        if ROUND * sum(seconds.values()) * (following / edge) ** 3 > SECONDS:
            return


def _warmed_up(simulation: app.Simulation) -> app.Simulation:
    simulation.context.setVelocitiesToTemperature(_TEMPERATURE, 1)
    simulation.step(ROUND)
    if hasattr(simulation.integrator, "getPressure"):
        # As in a long run, in which the stiffness is seldom measured again.
        simulation.integrator.set_variable("piston_age", 2**20 + 1)
    return simulation


def _race(simulations: Mapping[str, app.Simulation]) -> dict[str, float]:
    """They take turns, so that a slow spell of the machine hits all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in simulations}
    end = time.perf_counter() + SECONDS
    while len(seconds[PEER]) < FEWEST_ROUNDS or time.perf_counter() < end:
        for name, simulation in simulations.items():
            start = time.perf_counter()
            simulation.step(ROUND)
            # This waits for the device to finish.
            simulation.context.getState(positions=True)
            seconds[name].append((time.perf_counter() - start) / ROUND)
    return {name: float(np.median(times)) for name, times in seconds.items()}
