"""Compares the density, the compressibility and the settling of a box with Monte Carlo's."""

import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from openmm_geomint.box.reading import read_volume
from openmm_geomint.inputs.quantities import BAR, BOLTZMANN, GRAMS_PER_ML, plain
from openmm_geomint.inputs.system import Array
from openmm_geomint.selftest import systems, tables
from openmm_geomint.selftest.contestants import PEER, SHIFTED_PEER, integrator_for
from openmm_geomint.selftest.machine import Device
from openmm_geomint.selftest.plan import Plan

_STEPS_IN_A_SAMPLE = 50
_BLOCKS = 10
# In ps. Water's volume takes up to 4 to forget, and a block must be several times that.
_DISCARD = 20
_SHORTEST_BLOCK = 15
# Student's t at 9 degrees of freedom lies beyond this once in 700 times.
_MOST_ERRORS = 4.5
# What two right methods may differ by, through their time steps and the jump at water's cutoff.
_DENSITY_ALLOWANCE = 0.002
_COMPRESSIBILITY_ALLOWANCE = 0.05
_GROWTH = 0.15
_NEAR = 0.02


class Value(NamedTuple):
    mean: float
    error: float

    def agrees_with(self, other: "Value", allowance: float) -> bool:
        limit = _MOST_ERRORS * math.hypot(self.error, other.error) + allowance * other.mean
        return abs(self.mean - other.mean) < limit


class Run(NamedTuple):
    volumes: Array
    """Without the start."""
    picoseconds: float
    seconds_for_a_step: float


def ensembles(device: Device, plan: Plan) -> Iterator[bool]:
    tables.heading(
        "Density and compressibility",
        "Each method runs for the same time, so a smaller error means faster sampling. Each is "
        "judged by the first row of its system. Argon has a plain cutoff, whose jump Monte Carlo "
        "feels unless shift_cutoffs removes it.",
        ["system", "method", "ps", "ms a step", "g/mL", "compressibility (1e-6/bar)", ""],
    )
    ours = ("MTK", "with_barostat")
    yield from _compare(
        device, "water", lambda: systems.water(plan.small), (PEER, *ours), plan.sampling_seconds
    )
    yield from _compare(
        device,
        "argon",
        lambda: systems.plain_argon(plan.argon_atoms),
        (SHIFTED_PEER, *ours, PEER),
        plan.sampling_seconds / 4,
    )


def _compare(
    device: Device,
    title: str,
    build: Callable[[], systems.Start],
    names: tuple[str, ...],
    seconds: float,
) -> Iterator[bool]:
    expected = None
    for name in names:
        start = build()
        run = _sample(device, start, name, seconds)
        cells = title, name, f"{run.picoseconds:.0f}", f"{1e3 * run.seconds_for_a_step:.3g}"
        if run.picoseconds < _DISCARD + _BLOCKS * _SHORTEST_BLOCK:
            tables.row(*cells, "", "", "too short to judge")
            continue
        density, compressibility = properties_of(run.volumes, start)
        figures = (
            f"{density.mean:.4f} +- {density.error:.4f}",
            f"{1e6 * compressibility.mean:.0f} +- {1e6 * compressibility.error:.0f}",
        )
        if name == names[0]:
            expected = density, compressibility
        if expected is None or name in (PEER, SHIFTED_PEER):
            tables.row(*cells, *figures, "")
            continue
        same_density = density.agrees_with(expected[0], _DENSITY_ALLOWANCE)
        same_response = compressibility.agrees_with(expected[1], _COMPRESSIBILITY_ALLOWANCE)
        yield tables.judged(same_density and same_response, *cells, *figures)


def _sample(device: Device, start: systems.Start, name: str, seconds: float) -> Run:
    simulation = device.simulation(start, integrator_for(name, start))
    # The first steps compile the kernels.
    simulation.step(_STEPS_IN_A_SAMPLE)
    volumes: list[float] = []
    began = time.perf_counter()
    while not volumes or time.perf_counter() < began + seconds:
        simulation.step(_STEPS_IN_A_SAMPLE)
        volumes.append(read_volume(simulation.context))
    elapsed = time.perf_counter() - began
    steps = _STEPS_IN_A_SAMPLE * len(volumes)
    first = round(_DISCARD / (_STEPS_IN_A_SAMPLE * start.timestep))
    return Run(np.array(volumes[first:]), steps * start.timestep, elapsed / steps)


def properties_of(volumes: Array, start: systems.Start) -> tuple[Value, Value]:
    """The density in g/mL, and the compressibility in 1/bar."""
    system = start.system
    mass = sum(float(plain(system.getParticleMass(i))) for i in range(system.getNumParticles()))
    kT = BOLTZMANN * start.temperature
    density = _jackknife(lambda V: GRAMS_PER_ML * mass / V.mean(), volumes)
    compressibility = _jackknife(lambda V: BAR * V.var() / (kT * V.mean()), volumes)
    return density, compressibility


def _jackknife(statistic: Callable[[Array], float], series: Array) -> Value:
    """The package's analysis would need SciPy, and the report must run without it."""
    blocks = np.array_split(np.arange(len(series)), _BLOCKS)
    replicas = [statistic(np.delete(series, block)) for block in blocks]
    return Value(float(statistic(series)), math.sqrt((_BLOCKS - 1) * np.var(replicas)))


def settling(device: Device, plan: Plan) -> Iterator[bool]:
    atoms = systems.atoms_in(plan.medium)
    tables.heading(
        "Settling",
        f"{atoms} atoms of water start {_GROWTH:.0%} too large in volume, and run until they are "
        f"within {_NEAR:.0%} of the liquid's.",
        ["method", "steps", "seconds", ""],
    )
    if device.seconds_for(atoms, plan.settling_steps) > plan.patience:
        tables.too_slow(PEER)
        return
    for name in (PEER, "MTK", "with_barostat"):
        steps, seconds = _settle(device, plan, name)
        cells = name, steps or f"over {plan.settling_steps}", f"{seconds:.2f}"
        if name == PEER:
            tables.row(*cells, "")
        else:
            yield tables.judged(steps is not None, *cells)


def _settle(device: Device, plan: Plan, name: str) -> tuple[int | None, float]:
    """The steps, or None if the box did not get there, and the seconds."""
    start = systems.water(plan.medium, _GROWTH)
    liquid = np.linalg.det(start.box) / (1 + _GROWTH)
    simulation = device.simulation(start, integrator_for(name, start))
    simulation.step(1)
    began = time.perf_counter()
    while simulation.currentStep < plan.settling_steps:
        simulation.step(_STEPS_IN_A_SAMPLE)
        if abs(read_volume(simulation.context) / liquid - 1) < _NEAR:
            return simulation.currentStep, time.perf_counter() - began
    return None, time.perf_counter() - began
