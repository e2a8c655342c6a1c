"""Times the barostats beside OpenMM's own, on boxes of water."""

import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import openmm
from openmm import app

import openmm_geomint as g
from openmm_geomint.inputs.quantities import Quantity
from openmm_geomint.integrators.common import Common
from openmm_geomint.integrators.trials import take_as_settled

EDGES = (3.0, 6.24, 13.62)
"""Of the boxes, in nm. They hold about 2,700, 23,600 and 250,000 atoms."""
TIMESTEPS = (0.002, 0.004)
ROUND = 90
"""The fewest steps in a turn. Each makes whole strides of its barostat."""
SECONDS = 10.0
"""A box gets no further round after this time, and none is begun whose round would take longer."""
PEER = "Monte Carlo"


def _langevin(timestep: float) -> openmm.Integrator:
    return openmm.LangevinMiddleIntegrator(300, 1, timestep)


def _monte_carlo(system: openmm.System, pressure: float, timestep: float) -> openmm.Integrator:
    system.addForce(openmm.MonteCarloBarostat(pressure, 300))
    return _langevin(timestep)


CONTESTANTS: dict[str, Callable[[openmm.System, float, float], openmm.Integrator]] = {
    PEER: _monte_carlo,
    "MTK": lambda s, P, dt: g.MTKIntegrator(s, 300, P, dt),
    "Langevin piston": lambda s, P, dt: g.LangevinPistonIntegrator(s, 300, P, dt),
    "stochastic rescaling": lambda s, P, dt: g.StochasticRescalingIntegrator(s, 300, dt, P),
    "with_barostat": lambda s, P, dt: g.with_barostat(s, _langevin(dt), P),
    "MTK, semi-isotropic": lambda s, P, dt: g.MTKIntegrator(s, 300, P, dt, cell="semi-isotropic"),
    "MTK, flexible": lambda s, P, dt: g.MTKIntegrator(s, 300, P, dt, cell="flexible"),
}


def measure(
    platform: openmm.Platform, properties: Mapping[str, str]
) -> Iterator[tuple[int, float, dict[str, float]]]:
    """For ever larger boxes: the atoms, the time step, and each contestant's seconds for a step."""
    forcefield = app.ForceField("tip3p.xml")
    for edge, following in zip(EDGES, (*EDGES[1:], np.inf), strict=True):
        water = app.Modeller(app.Topology(), [])
        water.addSolvent(forcefield, boxSize=openmm.Vec3(edge, edge, edge))
        system = forcefield.createSystem(water.topology, app.PME, 0.9)
        positions = _minimised(system, water.positions)
        simulations: dict[str, app.Simulation] = {}
        for name, build in CONTESTANTS.items():
            own = openmm.XmlSerializer.clone(system)
            integrator = build(own, 1, TIMESTEPS[0])
            simulation = app.Simulation(water.topology, own, integrator, platform, dict(properties))
            simulation.context.setPositions(positions)
            simulation.context.setVelocitiesToTemperature(300, 1)
            with warnings.catch_warnings():
                # Only the time counts here, and not the tension that the jump makes.
                warnings.filterwarnings("ignore", ".*jumps at its cutoff")
                _seconds_for_a_step(simulation)
            settle_piston(integrator)
            simulations[name] = simulation
        for timestep in TIMESTEPS:
            seconds = _race(simulations, timestep)
            yield system.getNumParticles(), timestep, seconds
        if ROUND * sum(seconds.values()) * (following / edge) ** 3 > SECONDS:
            return


def _minimised(system: openmm.System, positions: Quantity) -> Quantity:
    """On the CPU platform, since OpenMM's minimiser can crash on PoCL's OpenCL."""
    platform = openmm.Platform.getPlatformByName("CPU")
    context = openmm.Context(system, openmm.VerletIntegrator(1), platform)
    context.setPositions(positions)
    openmm.LocalEnergyMinimizer.minimize(context, maxIterations=10)
    return context.getState(positions=True).getPositions(True)


def settle_piston(integrator: openmm.Integrator) -> None:
    """As in a long run, in which the stiffness and a move's error are seldom measured again."""
    if isinstance(integrator, Common):
        take_as_settled(integrator)


def _race(simulations: Mapping[str, app.Simulation], timestep: float) -> dict[str, float]:
    """They take turns, so that a slow spell of the machine hits all alike."""
    for simulation in simulations.values():
        simulation.integrator.setStepSize(timestep)
    rounds: list[list[float]] = []
    end = time.perf_counter() + SECONDS
    while not rounds or time.perf_counter() < end:
        rounds.append(list(map(_seconds_for_a_step, simulations.values())))
    return dict(zip(simulations, np.median(rounds, axis=0).tolist(), strict=True))


def _seconds_for_a_step(simulation: app.Simulation) -> float:
    stride = (
        simulation.integrator.program.period if hasattr(simulation.integrator, "program") else 25
    )
    steps, start = stride * math.ceil(ROUND / stride), time.perf_counter()
    simulation.step(steps)
    # This waits for the device to finish.
    simulation.context.getState(velocities=True)
    return float((time.perf_counter() - start) / steps)
