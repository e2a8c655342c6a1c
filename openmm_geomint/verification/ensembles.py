"""The kinetic energy's distribution, and the ratio of the distributions at two states."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from openmm_geomint.algebra.expressions import evaluate, names
from openmm_geomint.analysis import series
from openmm_geomint.analysis.results import Estimate, with_error
from openmm_geomint.compiler.program import Program
from openmm_geomint.extras import require
from openmm_geomint.inputs.quantities import BOLTZMANN
from openmm_geomint.inputs.system import Array, SystemFacts
from openmm_geomint.observables import columns
from openmm_geomint.verification.sampling import CENTRE_OF_MASS, Samples
from openmm_geomint.verification.verdict import FAIL, INCONCLUSIVE, PASS, Check, Panel, Trace

FALSE_ALARMS = 1e-4
SEPARATION = 1.5
"""Of two states, in widths of their distributions. About here the test has the most power."""
_NO_OVERLAP = 5


@dataclass(frozen=True)
class Ratio:
    """A measured value over the true one.

    It fails if it is further from 1 than chance and `allowed`, the time step's due, explain. It
    passes only if it rules out a fault of the size `resolved`, with a confidence of 97.5%.
    """

    found: Estimate
    allowed: float
    resolved: float

    @property
    def status(self) -> str:
        samples, off = self.found.effective_samples or 0, abs(self.found.value - 1)
        student = require("scipy.stats").t(series.block_count(samples) - 1)
        chance = student.isf(FALSE_ALARMS / 2) * self.found.error
        if samples >= series.FEWEST_BLOCKS and off > self.allowed + chance:
            return FAIL
        reach = off + student.isf(0.025) * self.found.error
        return PASS if samples >= series.FEWEST_SAMPLES and reach < self.resolved else INCONCLUSIVE

    @property
    def excess(self) -> float:
        """How far it is from 1, beyond what is allowed."""
        return float(abs(self.found.value - 1) - self.allowed)

    @property
    def shortfall(self) -> float:
        """How many times longer a run would likely settle it, as a pass or as a failure."""
        by_count = 2 * series.FEWEST_SAMPLES / (self.found.effective_samples or 1)
        wanted = max(self.resolved / 4, (self.excess - self.found.error) / 6)
        return float(max(2, by_count, (self.found.error / wanted) ** 2))


def equilibrated(samples: Samples) -> Samples:
    """Without the first tenth, or up to half if the potential energy or the volume asks for it."""
    size = len(samples[columns.STEP])
    slow = (samples[name] for name in (columns.POTENTIAL, columns.VOLUME) if name in samples)
    start = max(series.equilibration_end(x) if np.std(x) > 1e-9 else 0 for x in slow)
    return {name: x[np.clip(start, size // 10, size // 2) :] for name, x in samples.items()}


def check_kinetic_energy(
    facts: SystemFacts, samples: Samples, temperature: float, steps: int, variance: float | None
) -> Check:
    """K is gamma distributed, with the mean n kT/2 and the variance n (kT)^2/2.

    Unless the velocities are Maxwellian, `variance` stands for that last 1/2.
    """
    kT, dof = BOLTZMANN * temperature, facts.degrees_of_freedom
    kinetic = samples[columns.TEMPERATURE] * dof * BOLTZMANN / 2
    apart = not variance and _centre_is_apart(facts, samples[CENTRE_OF_MASS].mean() / kT)
    if apart:
        kinetic, dof = kinetic - samples[CENTRE_OF_MASS], dof - facts.dimensions
    mean = _scaled(np.mean, [kinetic], dof * kT / 2)
    width = _scaled(np.std, series.with_squares([kinetic]), math.sqrt(dof * (variance or 0.5)) * kT)
    # The mean should show a miscount of one degree of freedom, unless that is under 1%.
    ratios = Ratio(mean, 0.002, float(np.clip(1 / dof, 0.01, 0.05))), Ratio(width, 0.02, 0.15)
    spacing = math.ceil(len(kinetic) / (width.effective_samples or 1))
    # The mean has a test of its own, which allows for the time step.
    independent = kinetic[::spacing] / max(mean.value, 1e-300)
    p = 1.0 if variance else _kolmogorov_smirnov(independent, temperature, dof)

    measured = with_error(temperature * mean.value, temperature * mean.error)
    summary = (
        f"Mean {measured} K against {temperature:g} K, for {dof} degree{'s' * (dof > 1)} of "
        f"freedom{' besides the centre of mass' * apart}. Width {width} of the canonical."
    ) + f" Shape: p = {p:.2g}." * (not variance)
    statuses = [ratio.status for ratio in ratios]
    if statuses[0] == FAIL:
        summary += (
            f" The mean is that of {dof * mean.value:.1f} degrees of freedom: the thermostat "
            "counts them wrongly, or the step is too long."
        ) + " Add a CMMotionRemover." * apart
    if statuses[1] == FAIL or p < FALSE_ALARMS:
        statuses.append(FAIL)
        summary += " The fluctuations are not canonical, or the dynamics is not ergodic."
    status = next(s for s in (FAIL, INCONCLUSIVE, PASS) if s in statuses)
    if status == INCONCLUSIVE:
        summary += _more_steps([r for r in ratios if r.status == INCONCLUSIVE], steps)
    figures = {"mean": mean.value, "mean error": mean.error, "width": width.value}
    figures |= {"width error": width.error, "degrees of freedom": dof}
    if variance:
        return Check(status, summary, figures)
    return Check(status, summary, figures | {"p": p}, _kinetic_panel(kinetic / kT, dof))


def kinetic_variance(program: Program) -> float | None:
    """Of one degree of freedom's reported kinetic energy, in (kT)^2, if it is not Maxwellian."""
    if not program.kinetic_energy:
        return None
    values: dict[str, Any] = {v.name: v.initial for v in program.variables}
    values |= {"m": 1.0, "kT": 1.0, "v": np.linspace(0, 200, 20_001) + 0.005}
    reported = evaluate(program.kinetic_energy, values)
    rest = sum(evaluate(v.energy, values) for v in program.variables if "v" in names(v.energy))
    return float(np.cov(reported, aweights=np.exp(-reported - rest), ddof=0))


def _centre_is_apart(facts: SystemFacts, its_energy: float) -> bool:
    """A conserved momentum takes no part in equipartition, whatever the thermostat counts."""
    if facts.removes_momentum or facts.frozen.any() or facts.degrees_of_freedom <= facts.dimensions:
        return False
    return bool(its_energy < 0.01) or all(force.conserves_momentum for force in facts.forces)


def _scaled(statistic: Callable[[Array], Any], views: list[Array], truth: float) -> Estimate:
    spacing = series.inefficiency(views)
    blocks = series.block_count(len(views[0]) / spacing)
    found = series.jackknife(statistic, views[:1], spacing, blocks)
    return series.in_units(found, None, 1 / truth)


def _kolmogorov_smirnov(kinetic: Array, temperature: float, dof: int) -> float:
    validation = require("physical_validation")
    data = validation.data
    run = data.SimulationData(
        units=data.UnitData.units("GROMACS"),
        ensemble=data.EnsembleData("NVT", natoms=dof, volume=1.0, temperature=temperature),
        # It counts three for each atom, less the constraints.
        system=data.SystemData(dof, 2 * dof, ndof_reduction_tra=0, ndof_reduction_rot=0),
        observables=data.ObservableData(kinetic_energy=kinetic),
    )
    options = {"strict": True, "verbosity": 0, "data_is_uncorrelated": True}
    return float(validation.kinetic_energy.distribution(run, **options))


def _kinetic_panel(kinetic: Array, dof: int) -> Panel:
    gamma = require("scipy.stats").gamma(dof / 2)
    low, high = min(gamma.ppf(1e-3), kinetic.min()), max(gamma.isf(1e-3), kinetic.max())
    edges = np.linspace(low, high, 41)
    centres, found = (edges[1:] + edges[:-1]) / 2, np.histogram(kinetic, edges, density=True)[0]
    exact = np.diff(gamma.cdf(edges)) / np.diff(edges)
    traces = [Trace("measured", centres, found, "o"), Trace("canonical", centres, exact, "k--")]
    return Panel("kinetic energy (kT)", "probability density", traces)


def check_two_states(
    first: Array, second: Array, slope: float, states: str, label: str, steps: int
) -> Check:
    """ln(P2(x)/P1(x)) is a straight line of a known slope, whatever the density of states."""
    centre, width = (first.mean() + second.mean()) / 2, math.sqrt((first.var() + second.var()) / 2)
    a, b, true = (first - centre) / width, (second - centre) / width, slope * width
    spacings = [series.inefficiency(series.with_squares([x])) for x in (a, b)]
    samples = min(len(x) / g for x, g in zip((a, b), spacings, strict=True))
    gap = b.mean() - a.mean()
    if abs(gap) > _NO_OVERLAP or max(a.min(), b.min()) >= min(a.max(), b.max()):
        summary = f"{states} lie {abs(gap):.1f} widths apart, against {abs(true):.1f}."
        if samples < series.FEWEST_SAMPLES:
            return Check(INCONCLUSIVE, f"{summary} They have not settled: use more steps.")
        cause = "The fluctuations are far too small, or a phase transition lies between."
        return Check(FAIL, f"{summary} {cause}", {"slope": gap / true})

    offset, found, error = _fit_slope(a, b, spacings)
    ratio = Ratio(Estimate(found / true, error / abs(true), samples), 0.03, 0.25)
    summary = (
        f"Between {states}, the distribution shifts {ratio.found} times as much as theory says "
        "for its width."
    )
    if ratio.status == FAIL:
        summary += " The run does not sample this ensemble."
    elif ratio.status == INCONCLUSIVE:
        summary += _more_steps([ratio], steps)

    edges = np.linspace(max(a.min(), b.min()), min(a.max(), b.max()), 16)
    counts = np.array([np.histogram(x, edges)[0] for x in (a, b)])
    filled = counts.min(axis=0) >= 3
    x, (below, above) = ((edges[1:] + edges[:-1]) / 2)[filled], counts[:, filled]
    spread = np.sqrt(spacings[0] / below + spacings[1] / above)
    shift = math.log(len(b) / len(a))
    traces = [
        Trace("measured", centre + width * x, np.log(above / below) - shift, "o", spread),
        Trace("true slope", centre + width * x, offset - shift + true * x, "k--"),
    ]
    figures = {"slope": ratio.found.value, "slope error": ratio.found.error}
    return Check(ratio.status, summary, figures, Panel(label, "ln(P2/P1)", traces))


def _fit_slope(a: Array, b: Array, spacings: list[float]) -> tuple[float, float, float]:
    """The most likely offset and slope of ln(P_b/P_a), and the slope's error."""
    # The fit is slow, and samples much closer than their spacing add nothing to it.
    thin = max(1, int(min(spacings) / 4))
    a, b = a[::thin], b[::thin]
    fit = require("physical_validation.util.ensemble").do_max_likelihood_fit
    guess = np.array([math.log(len(b) / len(a)) + 0.01, b.mean() - a.mean()])
    line = fit(a, b, 1.0, 1.0, guess, False)[0]
    # Its own error is for independent samples. This one is from each sample's pull on the slope.
    rows = [np.stack([np.ones(len(x)), x], axis=1) for x in (a, b)]
    odds = [require("scipy.special").expit(x @ line) for x in rows]
    curvature = sum((x.T * p * (1 - p)) @ x for x, p in zip(rows, odds, strict=True))
    variance = 0.0
    for label, (x, p, spacing) in enumerate(zip(rows, odds, spacings, strict=True)):
        pulls = (label - p) * (x @ np.linalg.inv(curvature)[1])
        blocks = series.block_count(len(x) * thin / spacing)
        variance += (len(x) * series.jackknife(np.mean, [pulls], spacing, blocks).error) ** 2
    return line[0], line[1], math.sqrt(variance)


def _more_steps(ratios: list[Ratio], steps: int) -> str:
    needed = steps * max(ratio.shortfall for ratio in ratios)
    rounded = int(float(f"{needed:.1e}"))
    if any(ratio.excess > 3 * ratio.found.error for ratio in ratios):
        return f" That looks wrong, but the run is too short to be sure. Try steps={rounded:_}."
    return f" That cannot rule out a fault of {ratios[0].resolved:.0%}. Try steps={rounded:_}."
