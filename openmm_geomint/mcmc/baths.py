"""Draws the baths' and the piston's variables from their equilibrium distribution."""

from functools import lru_cache
from statistics import NormalDist
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import openmm

from openmm_geomint.algebra.expressions import evaluate, names
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.box.reading import read_volume
from openmm_geomint.inputs.quantities import plain
from openmm_geomint.inputs.system import Array
from openmm_geomint.integrators import trials
from openmm_geomint.integrators.common import Common
from openmm_geomint.runtime.view import View

# A weight below exp(-_FAR) is taken for none.
_FAR = 20
_NEGLIGIBLE = 1e-4
_SIZES = 2.0 ** np.arange(-30, 30)
_TRIALS = np.concatenate([[0], _SIZES, -_SIZES])
_GRID = np.linspace(-1, 1, 4001)
# For baths that depend on each other, as the links of a Nose-Poincare chain do.
_SWEEPS = 5


def draw_baths(integrator: Common) -> None:
    """Make a Gibbs step for the baths. Starting each short run with them at rest would bias it."""
    view = View(integrator)
    program = view.program
    context = view.context()
    if "kT" not in view.targets():
        return
    inner = trials.inner_of(integrator)
    if inner and isinstance(inner.integrator, openmm.NoseHooverIntegrator):
        _draw_inner_chains(context, inner.integrator)
    values: dict[str, Any] = view.variables()
    values |= {v.name: v.initial for v in program.variables if v.per_dof}
    values |= {"volume": read_volume(context), "m": 1.0, "axes": 1.0, "dt": view.timestep()}
    for name, spread in program.spreads.items():
        trials.write_variables(integrator, {name: np.random.normal(0, evaluate(spread, values))})
    drawn = [v for v in program.variables if v.odd or v.log_metric != "0"]
    for _ in range(_SWEEPS if _are_coupled(drawn) else 1):
        for variable in drawn:
            if variable.per_dof:
                _draw_per_dof(integrator, variable, values)
            elif weight := _weight(variable, program.variables, values, 1):
                values[variable.name] = float(weight.draw(()))
                trials.write_variables(integrator, {variable.name: values[variable.name]})


def _draw_per_dof(integrator: Common, variable: Variable, values: dict[str, Any]) -> None:
    """A bath that all the axes of a particle store is drawn once, for the sum of their shares."""
    program = integrator.program
    copies = program.roles.copies_of_a_bath
    shape = len(program.facts.masses), 3 if copies == 1 else 1
    if weight := _weight(variable, program.variables, values, copies):
        integrator.set_variable(variable.name, weight.draw(shape) * program.facts.axes)


def _are_coupled(drawn: list[Variable]) -> bool:
    baths = {v.name for v in drawn}
    return any(len(names(v.energy) & baths) > 1 for v in drawn)


def _draw_inner_chains(context: openmm.Context, inner: openmm.NoseHooverIntegrator) -> None:
    """Only a State reaches OpenMM's chains. Each thermostat has one, and another for its pairs."""
    saved = openmm.XmlSerializer.serialize(context.getState(integratorParameters=True))
    root = ElementTree.fromstring(saved)
    node = root.findall("IntegratorParameters/IntegratorParameters")[0]
    del node[:]
    for chain in map(inner.getThermostat, range(inner.getNumThermostats())):
        for dof, frequency in (
            (chain.getNumDegreesOfFreedom(), chain.getCollisionFrequency()),
            (3 * len(chain.getThermostatedPairs()), chain.getRelativeCollisionFrequency()),
        ):
            # A link's mass is kT/frequency^2 for each degree of freedom that it acts on.
            speeds = np.random.normal(0, plain(frequency), chain.getChainLength())
            speeds[0] /= np.sqrt(max(dof, 1))
            links = ElementTree.SubElement(node, "Chain")
            for speed in speeds.tolist():
                ElementTree.SubElement(links, "Bead", position="0", velocity=repr(speed))
    context.setState(openmm.XmlSerializer.deserialize(ElementTree.tostring(root, "unicode")))


class _Weight(NamedTuple):
    """The distribution of one variable: its integral on a grid, and its width if it is normal."""

    grid: Array
    totals: Array
    width: float | None

    def draw(self, shape: tuple[int, ...]) -> Array:
        if self.width and not shape:
            return np.asarray(NormalDist(0, self.width).inv_cdf(np.random.uniform()))
        levels = np.random.uniform(0, self.totals[-1], shape)
        return np.asarray(np.interp(levels, self.totals, self.grid))


def _weight(
    variable: Variable, everyone: tuple[Variable, ...], values: dict[str, Any], copies: int
) -> _Weight | None:
    """With the others as they are. None if nothing confines it, as for a bath's position."""
    terms = [
        (v.energy, copies / values["kT"]) for v in everyone if variable.name in names(v.energy)
    ]
    terms += [(v.log_metric, -copies) for v in everyone if variable.name in names(v.log_metric)]
    others = {name for share, _ in terms for name in names(share)} - {variable.name}
    return _tabulated(variable.name, tuple(terms), frozenset((n, values[n]) for n in others))


@lru_cache(maxsize=512)
def _tabulated(
    name: str, terms: tuple[tuple[str, float], ...], others: frozenset[tuple[str, float]]
) -> _Weight | None:
    """The terms, each with its factor, add up to minus the logarithm of the weight."""

    def cost(grid: Array) -> Array:
        at = dict(others) | {name: grid}
        return sum((factor * evaluate(share, at) for share, factor in terms), np.zeros_like(grid))

    with np.errstate(all="ignore"):
        at_zero, above, below = np.split(cost(_TRIALS), [1, 1 + len(_SIZES)])
        rises = np.minimum(above, below) - at_zero
        if not (far := _SIZES[rises > _FAR]).size:
            return None
        is_parabola = np.array_equal(above, below) and _quadruples(rises)
        width = _SIZES[-1] / np.sqrt(2 * rises[-1]) if is_parabola else None
        grid = far[0] * _GRID
        costs = cost((grid[1:] + grid[:-1]) / 2)
    return _Weight(grid, np.cumsum(np.append(0, np.exp(costs.min() - costs))), width)


def _quadruples(rises: Array) -> bool:
    """Whether the cost is four times as high at each doubled size, wherever it has any weight."""
    telling = rises[rises > _NEGLIGIBLE]
    return bool(np.abs(telling[1:] / telling[:-1] - 4).max(initial=0) < 1e-6)
