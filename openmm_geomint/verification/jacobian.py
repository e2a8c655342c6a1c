"""The Jacobian determinant of a few steps, by central differences, against the scheme's metric."""

import math
import re

import numpy as np

from openmm_geomint.inputs.system import Array
from openmm_geomint.integrators.scheme import SchemeIntegrator
from openmm_geomint.verification.chart import Chart
from openmm_geomint.verification.phase import PhaseSpace
from openmm_geomint.verification.stand_in import stand_in
from openmm_geomint.verification.verdict import FAIL, INCONCLUSIVE, PASS, Check

MOST_PARTICLES = 8
_EXACT = 1e-6
_DIFFERENCE = 1e-5
_FEWEST_STEPS = 4
_LEAST_CHANGE = 100 * _EXACT
_MOST_WAITS = 50


def check_jacobian(space: PhaseSpace) -> Check:
    """It takes two runs for each variable, and a phase space without constraints."""
    facts, dof = space.run.facts, space.run.facts.degrees_of_freedom
    free = not (facts.constrained or facts.removes_momentum) and facts.masses.all()
    own = free and len(facts.masses) <= MOST_PARTICLES
    where = "" if own else " on a stand-in of 3 atoms without constraints"
    if not own:
        space = PhaseSpace(stand_in(space.run))
    space.settle()
    has_metric = any(v.log_metric != "0" for v in space.variables)
    if has_metric:
        _wait_for_friction(space)
    expected, found = _log_determinants(space, _DIFFERENCE)
    miss = abs(found - expected)
    figures = {"log determinant": found, "expected": expected}
    shown = [round(value, 7) + 0.0 for value in (found, expected)]
    summary = f"ln det = {shown[0]:.7f}{where}, and the metric gives {shown[1]:.7f}."

    def conclude(status: str, comment: str = "") -> Check:
        return Check(status, f"{summary} {comment}".strip(), figures)

    if miss < _EXACT:
        if has_metric and abs(expected) < _LEAST_CHANGE:
            return conclude(INCONCLUSIVE, "The baths move too little to test their metric.")
        return conclude(PASS)
    if abs(_log_determinants(space, _DIFFERENCE / 4)[1] - found) > miss / 10:
        return conclude(INCONCLUSIVE, "The differences are too noisy to tell them apart.")
    if not space.integrator.traits.measure_preserving:
        left = (finer := _miss_at(space, 2)) / miss
        if left >= 1 / 3:
            # The errors of the whole steps may have cancelled by chance.
            left = _miss_at(space, 4) / finer
        comment = f"The method is not exact in this; half the step leaves {left:.0%} of it."
        return conclude(PASS if left < 1 / 3 else FAIL, comment)
    if not own and _spells_out(space.integrator, dof):
        return conclude(INCONCLUSIVE, f"The scheme holds the number {dof}. Write dof instead.")
    return conclude(FAIL, "The scheme does not keep the measure that its log_metric declares.")


def _miss_at(space: PhaseSpace, refinement: int) -> float:
    space.refine(refinement)
    expected, found = _log_determinants(space, _DIFFERENCE)
    space.refine(1)
    return abs(found - expected)


def _few_steps(space: PhaseSpace) -> int:
    return space.run.period * math.ceil(_FEWEST_STEPS / space.run.period)


def _wait_for_friction(space: PhaseSpace) -> None:
    """Go on to where the next few steps change the metric. A bath may be passing through zero."""
    context, integrator = space.context, space.integrator
    for _ in range(_MOST_WAITS):
        saved, metric = context.createCheckpoint(), integrator.log_metric()
        integrator.step(_few_steps(space))
        if abs(integrator.log_metric() - metric) > _LEAST_CHANGE:
            context.loadCheckpoint(saved)
            return


def _spells_out(integrator: SchemeIntegrator, dof: int) -> bool:
    text = " ".join(
        [integrator.program.listing(), *(v.log_metric for v in integrator.program.variables)]
    )
    return bool(re.search(rf"(?<![\w.]){dof}(\.0)?(?![\w.])", text))


def _log_determinants(space: PhaseSpace, difference: float) -> tuple[float, float]:
    """What the metric says, and what is measured. The state is left as it was."""
    context, integrator, steps = space.context, space.integrator, _few_steps(space)
    saved, start, metric = context.createCheckpoint(), space.read(), integrator.log_metric()
    integrator.step(steps)
    expected, chart = metric - integrator.log_metric(), Chart(space, start, space.read())

    def advance(vector: Array) -> Array:
        context.loadCheckpoint(saved)
        space.write(chart.point(vector))
        integrator.step(steps)
        return chart.vector(space.read())

    centre = chart.vector(start)
    moves = difference * np.eye(len(centre))
    columns = [(advance(centre + e) - advance(centre - e)) / (2 * difference) for e in moves]
    context.loadCheckpoint(saved)
    return expected, float(np.linalg.slogdet(columns)[1])
