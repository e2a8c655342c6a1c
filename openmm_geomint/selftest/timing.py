"""Times the barostats and replica exchange beside OpenMM's own, on boxes of water."""

import math
import time
from collections.abc import Callable, Iterator

import numpy as np
from openmm import app, unit

from openmm_geomint.integrators.common import Common
from openmm_geomint.selftest import systems, tables
from openmm_geomint.selftest.contestants import (
    CONTESTANTS,
    PEER,
    SHIFTED_MTK,
    SHIFTED_PEER,
    integrator_for,
    settle_piston,
)
from openmm_geomint.selftest.machine import Device
from openmm_geomint.selftest.plan import Plan, Tiles

_MONTE_CARLO_STRIDE = 25
# A Context for the large box takes seconds to build.
_FOR_THE_LARGE_BOX = ("MTK", "with_barostat", SHIFTED_MTK)


def price(device: Device, plan: Plan) -> Iterator[bool]:
    tables.heading(
        "The price of a step",
        "Rigid water with PME. Monte Carlo is LangevinMiddleIntegrator with MonteCarloBarostat. "
        "It is timed first and last, which shows how steady the machine is.",
        ["atoms", "method", *(f"{1e3 * dt:g} fs" for dt in plan.timesteps)],
    )
    ours = [name for name in CONTESTANTS if name not in (PEER, SHIFTED_PEER)]
    for tiles, names in ((plan.small, ours), (plan.medium, ours), (plan.large, _FOR_THE_LARGE_BOX)):
        atoms = systems.atoms_in(tiles)
        # The first box tells the device's speed.
        if device.seconds_for(atoms, 10 * plan.round_steps) > plan.patience:
            tables.too_slow(atoms)
            continue
        peer = _seconds_for_a_step(device, plan, tiles, PEER)
        device.note_speed(atoms, peer[0])
        tables.row(atoms, PEER, *(f"{1e3 * seconds:.3g} ms" for seconds in peer))
        for name in (*names, PEER):
            ratios = np.divide(_seconds_for_a_step(device, plan, tiles, name), peer)
            tables.row(atoms, name, *(f"{ratio:.2f} times" for ratio in ratios))
        yield True


def replica_exchange(device: Device, plan: Plan) -> Iterator[bool]:
    atoms = systems.atoms_in(plan.medium)
    tables.heading(
        "Replica exchange",
        f"A replica's turn at {atoms} atoms: OpenMM's sampler with Monte Carlo, and ours with MTK.",
        ["steps in a turn", "OpenMM", "ours"],
    )
    if not hasattr(app, "ReplicaExchangeSampler"):
        tables.row("not run: needs OpenMM 8.6")
        return
    from openmm_geomint import samplers

    for steps in plan.replica_steps:
        if device.seconds_for(atoms, 2 * (plan.replica_warm_up + steps)) > plan.patience:
            tables.too_slow(steps)
            continue
        stock = _seconds_for_a_turn(device, plan, app.ReplicaExchangeSampler, PEER, steps)
        ours = _seconds_for_a_turn(device, plan, samplers.ReplicaExchangeSampler, "MTK", steps)
        tables.row(steps, f"{1e3 * stock:.3g} ms", f"{ours / stock:.2f} times")
        yield True


def warm_simulation(device: Device, plan: Plan, start: systems.Start, name: str) -> app.Simulation:
    """One that has compiled its kernels, and goes on as in a long run."""
    simulation = device.simulation(start, integrator_for(name, start))
    # The barostat must have measured the water before it is taken as settled.
    simulation.step(_steps_in_a_round(simulation, plan))
    settle_piston(simulation.integrator)
    return simulation


def _steps_in_a_round(simulation: app.Simulation, plan: Plan) -> int:
    """Whole strides of the barostat."""
    integrator = simulation.integrator
    stride = integrator.program.period if isinstance(integrator, Common) else _MONTE_CARLO_STRIDE
    return stride * math.ceil(plan.round_steps / stride)


def _seconds_for_a_step(device: Device, plan: Plan, tiles: Tiles, name: str) -> list[float]:
    """At each time step."""
    simulation = warm_simulation(device, plan, systems.water(tiles), name)
    steps = _steps_in_a_round(simulation, plan)

    def make_round() -> None:
        simulation.step(steps)

    def wait() -> None:
        simulation.context.getState(energy=True, groups=0)

    found = []
    for timestep in plan.timesteps:
        simulation.integrator.setStepSize(timestep)
        found.append(_mean_seconds(make_round, wait, plan.timing_seconds) / steps)
    return found


def _seconds_for_a_turn(device: Device, plan: Plan, kind: type, name: str, steps: int) -> float:
    simulation = warm_simulation(device, plan, systems.water(plan.medium), name)
    ladder = [{"temperature": T * unit.kelvin} for T in (300, 301)]
    sampler = kind(ladder, simulation, steps)
    # A new temperature shortens the stride for a while, which a long run does not notice.
    sampler.simulate(math.ceil(plan.replica_warm_up / steps))
    iteration = _mean_seconds(lambda: sampler.simulate(1), lambda: None, 3 * plan.timing_seconds)
    return iteration / len(ladder)


def _mean_seconds(work: Callable[[], None], wait: Callable[[], None], seconds: float) -> float:
    """The mean, since a median would leave out OpenMM's occasional sorting of the atoms."""
    wait()
    start = time.perf_counter()
    rounds = 0
    while not rounds or time.perf_counter() < start + seconds:
        work()
        rounds += 1
    wait()
    return (time.perf_counter() - start) / rounds
