"""Longer runs: the conserved energy of a protein, and whether a run repeats."""

from collections.abc import Iterator

import numpy as np

from openmm_geomint.box.reading import read_positions
from openmm_geomint.inputs.quantities import BOLTZMANN, plain
from openmm_geomint.inputs.system import Array
from openmm_geomint.selftest import systems, tables
from openmm_geomint.selftest.contestants import PEER, integrator_for
from openmm_geomint.selftest.machine import Device
from openmm_geomint.selftest.plan import Plan

_SAMPLES = 20
# In kT per degree of freedom. Rounding heats a constrained run in single precision.
_MOST_RANGE = 2e-3
_MOST_RANGE_IN_SINGLE = 1e-2


def conservation(device: Device, plan: Plan) -> Iterator[bool]:
    start = systems.protein()
    atoms = len(start.positions)
    tables.heading(
        "A solvated protein",
        f"{plan.protein_steps} steps of MTK on {atoms} atoms, with molecules several boxes away. "
        "The figure is the range of the conserved energy, in kT per degree of freedom.",
        ["properties", "box on", "range", "limit", ""],
    )
    if device.seconds_for(atoms, plan.protein_steps) > plan.patience:
        tables.too_slow(device.properties())
        return
    settings = [device.properties()]
    if device.has("DisablePmeStream"):
        settings.append(device.properties() | {"DisablePmeStream": "true"})
    if "mixed" in device.precisions:
        # What a script gets that names no precision.
        settings.append({})
    for properties in settings:
        backend, spread = _range_of_energy(device, plan, start, properties)
        is_single = device.has("Precision") and properties.get("Precision") != "mixed"
        limit = _MOST_RANGE_IN_SINGLE if is_single else _MOST_RANGE
        cells = properties or "none", backend, f"{spread:.1e}", limit
        yield tables.judged(spread < limit, *cells)


def _range_of_energy(
    device: Device, plan: Plan, start: systems.Start, properties: dict[str, str]
) -> tuple[str, float]:
    integrator = integrator_for("MTK", start)
    simulation = device.simulation(start, integrator, properties)
    simulation.step(plan.protein_steps // 10)
    energies = []
    for _ in range(_SAMPLES):
        simulation.step(plan.protein_steps // _SAMPLES)
        energies.append(plain(integrator.conserved_energy()))
    scale = integrator.degrees_of_freedom * BOLTZMANN * start.temperature
    return integrator.box_backend.name, float(np.ptp(energies)) / scale


def repetition(device: Device, plan: Plan) -> Iterator[bool]:
    atoms = systems.atoms_in(plan.medium)
    properties = device.properties()
    if device.has("DeterministicForces"):
        properties |= {"DeterministicForces": "true"}
    tables.heading(
        "Two runs from one checkpoint",
        f"{atoms} atoms of water, with {properties}. GPUs need not repeat, so this is not judged.",
        ["method", "positions differ by step", f"nm apart at step {plan.repeat_steps}"],
    )
    if device.seconds_for(atoms, 2 * plan.repeat_steps) > plan.patience:
        tables.too_slow(PEER)
        return
    for name in (PEER, "MTK"):
        checkpoint, first = _course(device, plan, name, properties, None)
        _, second = _course(device, plan, name, properties, checkpoint)
        gaps = np.abs(first - second).max(axis=(1, 2))
        interval = plan.repeat_steps // _SAMPLES
        parting = interval * (1 + np.argmax(gaps > 0)) if gaps.any() else "never"
        tables.row(name, parting, f"{gaps[-1]:.1e}")
        yield True


def _course(
    device: Device, plan: Plan, name: str, properties: dict[str, str], checkpoint: bytes | None
) -> tuple[bytes, Array]:
    """The checkpoint, which is made if none is given, and the positions at intervals after it."""
    start = systems.water(plan.medium)
    simulation = device.simulation(start, integrator_for(name, start), properties)
    # Both runs take these steps, since a checkpoint lacks Monte Carlo's counters.
    simulation.step(plan.round_steps)
    checkpoint = checkpoint or simulation.context.createCheckpoint()
    simulation.context.loadCheckpoint(checkpoint)
    frames = []
    for _ in range(_SAMPLES):
        simulation.step(plan.repeat_steps // _SAMPLES)
        frames.append(read_positions(simulation.context))
    return checkpoint, np.array(frames)
