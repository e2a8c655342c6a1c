"""Checks on short trajectories in double precision: reversibility, and the order."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from openmm_geomint.box.transaction import rewound
from openmm_geomint.inputs.system import Array
from openmm_geomint.verification.phase import (
    POSITIONS,
    VELOCITIES,
    PhaseSpace,
    Point,
    excursions,
    relative,
)
from openmm_geomint.verification.verdict import FAIL, INCONCLUSIVE, PASS, Check, Panel, Trace

_EXACT = 1e-6
_NUDGE = 1e-12
_TRIES = 5
_WORSE = (PASS, INCONCLUSIVE, FAIL)
_REFINEMENTS, _COARSENINGS = (1, 2, 4, 8), (1, 4, 16)
_ROUNDING = 1e-10
_ORDER_SLACK = 0.3
_AT_REST = Check(INCONCLUSIVE, "Nothing moves. Give the particles velocities.")


def check_reversibility(space: PhaseSpace) -> Check:
    """Several stretches of the run, since a fault may show in only some states."""
    tries = []
    with rewound(space.context):
        for _ in range(_TRIES):
            space.settle()
            tries.append(_reverse(space))
    worst = max(tries, key=lambda c: (_WORSE.index(c.status), c.figures.get("error", 0)))
    misses = sum(check.status != PASS for check in tries)
    if worst is _AT_REST or not misses:
        return worst
    summary = f"{worst.summary} {misses} of {_TRIES} tries missed, and this was the worst."
    return replace(worst, summary=summary)


def _reverse(space: PhaseSpace) -> Check:
    saved, steps = space.context.createCheckpoint(), 2 * space.span
    out = _path(space, steps)
    scales = excursions(out)
    if POSITIONS not in scales:
        return _AT_REST
    space.write(space.flipped(out[-1]))
    back = [space.flipped(point) for point in _path(space, steps)]
    misses = relative(back[-1], out[0], scales)
    part = max(misses, key=misses.__getitem__)
    miss = misses[part]

    space.context.loadCheckpoint(saved)
    flips = "momenta" if space.integrator.traits.momentum_reversible else "momenta and odd settings"
    summary = (
        f"After {steps} steps forwards, and {steps} more with the {flips} reversed, the run misses "
        f"its start by {miss:.1e} times the distance that it travelled"
    )
    if miss < _EXACT:
        status, summary = PASS, f"{summary}."
    elif _sensitivity(space, out, scales) > miss / 100:
        status, summary = INCONCLUSIVE, f"{summary}, but rounding errors grow as much."
    else:
        status = FAIL
        summary += (
            f", in {part}. The splitting is not symmetric, a flow is not exact or not reversible, "
            "or a momentum lacks odd=True."
        )
    gaps = [max(relative(a, b, scales).values()) for a, b in zip(back, out[::-1], strict=True)]
    count = np.linspace(0, steps, len(gaps))
    traces = [
        Trace("way back against way out", count[1:], np.maximum(gaps[1:], 1e-17), "o-"),
        Trace("limit", [0, steps], [_EXACT] * 2, "k--"),
    ]
    return Check(status, summary, {"error": miss}, Panel("steps back", "relative gap", traces, "y"))


def _sensitivity(space: PhaseSpace, out: list[Point], scales: dict[str, float]) -> float:
    """How far apart a twin run is after both ways, if it starts within rounding."""
    start, saved = out[0], space.context.createCheckpoint()
    noise = np.random.default_rng(1).normal(size=start[VELOCITIES].shape)
    ends = []
    for size in (_NUDGE, 0):
        space.context.loadCheckpoint(saved)
        space.write(start | {VELOCITIES: start[VELOCITIES] * (1 + size * noise)})
        space.integrator.step(4 * space.span)
        ends.append(space.read())
    return max(relative(ends[0], ends[1], scales).values())


def _path(space: PhaseSpace, steps: int) -> list[Point]:
    stride = 5 if space.run.period == 1 else space.run.period
    path = [space.read()]
    for _ in range(steps // stride):
        space.integrator.step(stride)
        path.append(space.read())
    return path


def check_order(space: PhaseSpace, reversible: bool) -> Check:
    """The same stretch of time with ever shorter steps: each halving shrinks the change by 2^p."""
    space.settle()
    # A method of high order needs longer steps before its error rises above rounding.
    for coarsening in _COARSENINGS:
        try:
            changes = _changes(space, coarsening)
        except ValueError:
            break
        if changes is None:
            return _AT_REST
        if orders := [float(np.log2(a / b)) for a, b in pairwise(changes) if min(a, b) > _ROUNDING]:
            return _report_order(space, changes, orders, coarsening, reversible)
    return Check(INCONCLUSIVE, "The error is down at rounding, even at a far longer time step.")


def _changes(space: PhaseSpace, coarsening: int) -> Array | None:
    """How much the end of a run changes each time that the step is halved."""
    ends = []
    with rewound(space.context):
        scales = excursions(_path(space, space.span))
    try:
        for factor in _REFINEMENTS:
            with rewound(space.context):
                space.refine(factor / coarsening)
                space.integrator.step(space.span * factor)
                ends.append(space.read())
    finally:
        space.refine(1)
    if POSITIONS not in scales:
        return None
    # The baths act on the particles, so a fault of theirs shows here too.
    scales = {name: scales[name] for name in (POSITIONS, VELOCITIES) if name in scales}
    return np.array([max(relative(a, b, scales).values()) for a, b in pairwise(ends)])


def _report_order(
    space: PhaseSpace, changes: Array, orders: list[float], coarsening: int, reversible: bool
) -> Check:
    expected = max(2, space.integrator.traits.order or 2)
    status, comment = _judge_order(orders, expected, reversible)
    summary = (
        f"As the step is halved, the order is {' and then '.join(f'{x:.2f}' for x in orders)}. It "
        f"should be at least {expected}.{comment}"
    )
    steps = 1000 * coarsening * space.timestep / np.array(_REFINEMENTS[:-1])
    traces = [
        Trace("measured", steps, np.maximum(changes, 1e-17), "o"),
        Trace(f"order {expected}", steps, changes[0] * (steps / steps[0]) ** expected, "k--"),
    ]
    panel = Panel("time step (fs)", "change when it is halved", traces, "xy")
    return Check(status, summary, {"order": orders[-1]}, panel)


def _judge_order(orders: list[float], expected: int, reversible: bool) -> tuple[str, str]:
    if orders[-1] > expected - _ORDER_SLACK:
        return PASS, ""
    if not reversible:
        return FAIL, " A splitting that is not symmetric is of first order."
    # A reversible method has an even order, unless the forces are not smooth.
    if expected > 2 and all(abs(order - 2) < _ORDER_SLACK / 3 for order in orders):
        return FAIL, " The method is of second order only."
    rough = "a force that is not smooth, as at a cutoff without a switch"
    if orders[0] > expected - _ORDER_SLACK:
        return PASS, f" The shortest steps are limited by {rough}."
    return INCONCLUSIVE, f" The step is too long to tell, or the order is hidden by {rough}."
