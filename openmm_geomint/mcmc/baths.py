"""Draws the baths' and the piston's variables from their equilibrium distribution."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any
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
            elif (sample := _draw(_cost(variable, program.variables, values, 1), ())) is not None:
                values[variable.name] = float(sample)
                trials.write_variables(integrator, {variable.name: float(sample)})


def _draw_per_dof(integrator: Common, variable: Variable, values: dict[str, Any]) -> None:
    """A bath that all the axes of a particle store is drawn once, for the sum of their shares."""
    program = integrator.program
    copies = program.roles.copies_of_a_bath
    shape = len(program.facts.masses), 3 if copies == 1 else 1
    sample = _draw(_cost(variable, program.variables, values, copies), shape)
    if sample is not None:
        integrator.set_variable(variable.name, sample * program.facts.axes)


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


def _cost(
    variable: Variable, everyone: tuple[Variable, ...], values: dict[str, Any], copies: int
) -> Callable[[Array], Array]:
    """Minus the logarithm of its weight, with the others as they are."""

    def cost(grid: Array) -> Array:
        at = values | {variable.name: grid}
        total = np.zeros_like(grid)
        for v in everyone:
            for share, factor in ((v.energy, 1 / values["kT"]), (v.log_metric, -1)):
                if variable.name in names(share):
                    total = total + copies * factor * evaluate(share, at)
        return total

    return cost


def _draw(cost: Callable[[Array], Array], shape: tuple[int, ...]) -> Array | None:
    """None for a variable that nothing confines, such as a bath's position."""
    with np.errstate(all="ignore"):
        at_zero, above, below = np.split(cost(_TRIALS), [1, 1 + len(_SIZES)])
        rises = np.minimum(above, below) - at_zero
        if not (far := _SIZES[rises > _FAR]).size:
            return None
        is_parabola = np.array_equal(above, below) and _quadruples(rises)
        if is_parabola and not shape:
            width = _SIZES[-1] / np.sqrt(2 * rises[-1])
            return np.asarray(NormalDist(0, width).inv_cdf(np.random.uniform()))
        grid = far[0] * _GRID
        costs = cost((grid[1:] + grid[:-1]) / 2)
    totals = np.cumsum(np.append(0, np.exp(costs.min() - costs)))
    return np.asarray(np.interp(np.random.uniform(0, totals[-1], shape), totals, grid))


def _quadruples(rises: Array) -> bool:
    """Whether the cost is four times as high at each doubled size, wherever it has any weight."""
    telling = rises[rises > _NEGLIGIBLE]
    return bool(np.abs(telling[1:] / telling[:-1] - 4).max(initial=0) < 1e-6)
