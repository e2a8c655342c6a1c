"""Compares the pressure of the same States between precisions, and between platforms."""

import csv
import io
from collections.abc import Iterator
from statistics import fmean

import numpy as np
import openmm
from openmm import app, unit

from openmm_geomint import compute_pressure, compute_pressure_tensor
from openmm_geomint.errors import GpuOccupiedError
from openmm_geomint.inputs.system import Array
from openmm_geomint.observables import columns
from openmm_geomint.reporters import LogReporter
from openmm_geomint.selftest import systems, tables
from openmm_geomint.selftest.machine import Device
from openmm_geomint.selftest.plan import Plan
from openmm_geomint.selftest.timing import warm_simulation

_STATES = 4
# In bar. A bias of this size is 0.1% of water's density.
_MOST_BIAS = 20
# A row's one-sided differences are off by some 20 bar either way, so several are averaged.
_ROWS = 16
# In one element of the tensor of the small box, where a bar is a twelfth as much energy.
_MOST_TENSOR_ERROR = 50


def precisions(device: Device, plan: Plan) -> Iterator[bool]:
    tables.heading(
        "The pressure in each precision",
        f"The difference in bar over {_STATES} States of water, from double precision, or from the "
        f"CPU platform if the device has none. The limit for the mean is {_MOST_BIAS}.",
        ["atoms", "precision", "mean", "largest", ""],
    )
    if not device.has("Precision"):
        tables.row("not run: this platform has one precision")
        return
    for tiles in (plan.medium, plan.huge):
        atoms = systems.atoms_in(tiles)
        if device.seconds_for(atoms, 10 * plan.round_steps) > plan.patience:
            tables.too_slow(atoms)
            continue
        start = systems.water(tiles)
        states, usual = _states_and_pressures(device, plan, start)
        if "double" in device.precisions:
            exact = _pressures(device, start, states, "double")
        else:
            exact = _pressures(_cpu(), start, states, "")
        for precision in (each for each in device.precisions if each != "double"):
            is_usual = precision == device.precisions[0]
            errors = (usual if is_usual else _pressures(device, start, states, precision)) - exact
            cells = atoms, precision, f"{errors.mean():.1f}", f"{abs(errors).max():.1f}"
            yield tables.judged(abs(errors.mean()) < _MOST_BIAS, *cells)


def tensor(device: Device, plan: Plan) -> Iterator[bool]:
    tables.heading(
        "The logged pressure tensor",
        f"The largest difference of an element from the CPU platform's, in the mean of {_ROWS} "
        f"rows for a rectangular box of water under MTK. The limit is {_MOST_TENSOR_ERROR} bar.",
        ["bar", ""],
    )
    try:
        logged, states = _logged_tensor(device, plan)
    except GpuOccupiedError as error:
        tables.row(f"not run: {error}")
        return
    context = _langevin_run(_cpu(), systems.water(plan.small), "").context
    tensors = []
    for state in states:
        context.setState(state)
        tensors.append(compute_pressure_tensor(context).value_in_unit(unit.bar))
    exact = np.mean(tensors, axis=0)
    worst = max(abs(value - _element(exact, name)) for name, value in logged.items())
    yield tables.judged(worst < _MOST_TENSOR_ERROR, f"{worst:.1f}")


def _logged_tensor(device: Device, plan: Plan) -> tuple[dict[str, float], list[openmm.State]]:
    """The mean of each element over the rows, and the State of each row."""
    simulation = warm_simulation(device, plan, systems.water(plan.small), "MTK")
    log = io.StringIO()
    simulation.reporters.append(LogReporter(log, 1, pressure="tensor"))
    states = []
    for _ in range(_ROWS):
        simulation.step(1)
        states.append(simulation.context.getState(positions=True, velocities=True))
    rows = list(csv.DictReader(log.getvalue().removeprefix("#").splitlines()))
    means = {axes: fmean(float(row[name]) for row in rows) for axes, name in columns.TENSOR.items()}
    return means, states


def _element(matrix: Array, axes: str) -> float:
    i, j = map("xyz".index, axes)
    return float(matrix[i, j] + matrix[j, i]) / 2


def _cpu() -> Device:
    return Device(openmm.Platform.getPlatformByName("CPU"))


def _langevin_run(device: Device, start: systems.Start, precision: str | None) -> app.Simulation:
    integrator = openmm.LangevinMiddleIntegrator(start.temperature, 1, start.timestep)
    return device.simulation(start, integrator, device.properties(precision))


def _states_and_pressures(
    device: Device, plan: Plan, start: systems.Start
) -> tuple[list[openmm.State], Array]:
    """From a short run in the device's usual precision."""
    simulation = _langevin_run(device, start, None)
    states = []
    for _ in range(_STATES):
        simulation.step(plan.round_steps)
        states.append(simulation.context.getState(positions=True, velocities=True))
    return states, _pressures_in(simulation.context, states)


def _pressures(
    device: Device, start: systems.Start, states: list[openmm.State], precision: str
) -> Array:
    return _pressures_in(_langevin_run(device, start, precision).context, states)


def _pressures_in(context: openmm.Context, states: list[openmm.State]) -> Array:
    found = []
    for state in states:
        context.setState(state)
        found.append(compute_pressure(context).value_in_unit(unit.bar))
    return np.array(found)
