"""Long runs of a copy, and the check that needs no statistics library: the drift."""

import math
from collections.abc import Callable

import numpy as np
import openmm

from openmm_geomint.analysis.results import with_error
from openmm_geomint.barostats.around import AUDITS
from openmm_geomint.box.lattice import BLOWN_UP
from openmm_geomint.box.reading import read_positions, read_velocities
from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.quantities import BOLTZMANN
from openmm_geomint.inputs.system import Array
from openmm_geomint.integrators.trials import freeze_adaptation, write_variables
from openmm_geomint.observables import columns
from openmm_geomint.observables.observer import Observer
from openmm_geomint.runtime.view import View
from openmm_geomint.verification.equipartition import Motions
from openmm_geomint.verification.verdict import FAIL, INCONCLUSIVE, PASS, Check, Panel, Trace

Samples = dict[str, Array]
CENTRE_OF_MASS = "Kinetic Energy of the Centre of Mass (kJ/mole)"
FEWEST_SAMPLES = 50
_MOST_SAMPLES = 20_000
SHORTEST_INTERVAL = 20
_BLOCKS = 20
_NOISIEST = 0.5
_LARGEST_MOVE_ERROR = 2


def sampling_interval(run: Observer, steps: int) -> int:
    """Whole strides, unless the run is too short for that."""
    strides = math.ceil(max(SHORTEST_INTERVAL, steps / _MOST_SAMPLES) / run.period)
    return min(strides * run.period, steps // FEWEST_SAMPLES)


def sample(
    run: Observer, steps: int, progress: Callable[[float], None], motions: Motions | None = None
) -> Samples:
    """Rows of the log, at even intervals. Any `motions` get their samples too."""
    interval, facts, rows = sampling_interval(run, steps), run.facts, []
    total = steps // interval
    for i in range(total):
        run.integrator.step(interval)
        momentum = facts.masses @ read_velocities(run.context) * facts.axes
        row = run.state() | {CENTRE_OF_MASS: momentum @ momentum / (2 * facts.masses.sum())}
        if facts.removes_momentum and not run.steps_itself:
            # OpenMM removes it before a step's noise, so the State has it, but the count does not.
            held = BOLTZMANN * facts.degrees_of_freedom / 2
            row[columns.TEMPERATURE] -= row[CENTRE_OF_MASS] / held
        if not all(map(math.isfinite, row.values())):
            raise SimulationError(f"The energy is {row[columns.TOTAL]}. {BLOWN_UP}")
        rows.append(row)
        if motions and motions.wants(i):
            motions.add(i, read_positions(run.context), _thermal_velocities(run))
        progress((i + 1) / total)
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _thermal_velocities(run: Observer) -> Array:
    """Those at the ends of a step are too slow in fast vibrations. OpenMM's own are of mid-step."""
    if run.steps_itself:
        return View(run.integrator).thermal_velocities()
    return read_velocities(run.context)


def set_temperature(run: Observer, temperature: float) -> None:
    if hasattr(run.integrator, "setTemperature"):
        run.integrator.setTemperature(temperature)
    if run.facts.thermostats:
        run.context.setParameter(openmm.AndersenThermostat.Temperature(), temperature)
    if run.monte_carlo:
        run.context.setParameter(run.monte_carlo.Temperature(), temperature)


def set_pressure(run: Observer, pressure: float) -> None:
    if hasattr(run.integrator, "setPressure"):
        run.integrator.setPressure(pressure)
    for name in run.pressure_parameters():
        run.context.setParameter(name, pressure)


def check_drift(run: Observer, samples: Samples, limit: float) -> Check:
    """`limit` is in kT for each degree of freedom and time step."""
    kept = {name: values[len(values) // 10 :] for name, values in samples.items()}
    energy, kinetic, steps = kept[columns.CONSERVED], kept[columns.KINETIC], kept[columns.STEP]
    kT = BOLTZMANN * (run.target_temperature() or kept[columns.TEMPERATURE].mean())
    if not kT > 0:
        return Check(INCONCLUSIVE, "Nothing moves. Give the particles velocities.")
    scale = kT * run.facts.degrees_of_freedom
    # The energy's error is a random walk, so it is the blocks' increments that are independent.
    means, times = ([part.mean() for part in np.array_split(x, _BLOCKS)] for x in (energy, steps))
    rates = np.diff(means) / np.diff(times) / scale
    drift, error = float(rates.mean()), float(rates.std(ddof=1) / math.sqrt(len(rates)))
    per_ns = 1000 * (steps[-1] - steps[0]) / np.ptp(kept[columns.TIME])
    noise = float(np.diff(energy).std()) / max(float(np.diff(kinetic).std()), 1e-9 * kT)

    summary = (
        f"{with_error(drift, error)} kT a step for each degree of freedom ({drift * per_ns:.2g} a "
        f"ns), against a limit of {limit:g}. Between samples the conserved energy moves "
        f"{noise:.1%} as much as the kinetic."
    )
    if abs(drift) - 4 * error > limit or noise > _NOISIEST:
        status = FAIL
        summary += (
            " The step or the stride is too long, a force jumps at its cutoff, or the variables' "
            "shares of the energy are wrong or missing."
        )
    elif abs(drift) + 2 * error < limit:
        status = PASS
    else:
        status, summary = INCONCLUSIVE, f"{summary} Too noisy to tell: use more steps."
    time = samples[columns.TIME] - samples[columns.TIME][0]
    line = drift * scale * (samples[columns.STEP] - times[0])
    traces = [
        Trace("measured", time, (samples[columns.CONSERVED] - means[0]) / kT),
        Trace("drift", time, line / kT, "k--"),
    ]
    figures = {"drift": drift, "drift error": error, "noise": noise}
    return Check(status, summary, figures, Panel("time (ps)", "conserved energy (kT)", traces))


def check_moves(run: Observer, moves: int, limit: float) -> Check:
    """The drift of the box's moves alone, since `with_barostat`'s integrator conserves nothing."""
    integrator = run.integrator
    integrator.step(10 * run.period)
    stride = integrator.barostat_interval
    moves = max(moves, 2 * _BLOCKS)
    freeze_adaptation(integrator)
    errors = np.zeros(moves)
    for i in range(moves):
        write_variables(integrator, {AUDITS: 0})
        integrator.step(stride)
        errors[i] = integrator.move_error().mean
    means = [block.mean() for block in np.array_split(errors, _BLOCKS)]
    scale = stride * run.facts.degrees_of_freedom
    drift, error = errors.mean() / scale, np.std(means, ddof=1) / math.sqrt(_BLOCKS) / scale
    rms = float(np.sqrt(np.mean(errors**2)))
    summary = (
        f"A move of the box changes its energy by {rms:.2g} kT rms. That adds up to "
        f"{with_error(drift, error)} kT a step for each degree of freedom, against a limit of "
        f"{limit:g}."
    )
    status = PASS if abs(drift) + 2 * error < limit else INCONCLUSIVE
    if abs(drift) - 4 * error > limit or rms > _LARGEST_MOVE_ERROR:
        status = FAIL
        summary += " Give the barostat a shorter interval or a longer time, or switch the cutoff."
    summary += " Too noisy to tell: use more steps." * (status == INCONCLUSIVE)
    figures = {"drift": float(drift), "drift error": float(error), "rms": rms}
    traces = [Trace("measured", np.arange(moves), errors, ".")]
    return Check(status, summary, figures, Panel("move", "its error (kT)", traces))
