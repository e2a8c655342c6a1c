"""A PythonForce for a potential that knows its own virial.

The barostats find the pressure from energies at small strains. While they do, a Context parameter
points this Force to a Query, which it answers from one call of the model.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import openmm
from openmm import unit

from openmm_geomint.inputs.quantities import plain
from openmm_geomint.inputs.system import Array

MODE = "virialForceMode"
"""The Context parameter: the number of a Query, or 0."""

# The modes of a Query.
CALL = 0
"""Call the model."""
RECALL = 1
"""Call it, unless its last call was for the same positions, box and parameters."""
LINEAR = 2
"""Answer the first evaluation as RECALL does, and extrapolate from that to first order."""
QUADRATIC = 3
"""Extrapolate to second order, for one more call in each direction."""
ABSENT = 4
"""Give no energy at all."""

_SAME_PLACE = 1e-10


@dataclass
class Result:
    """One call of a model."""

    positions: Array
    box: Array
    parameters: dict[str, float]
    energy: float
    forces: Array
    virial: Array
    recalled: bool = False
    """Whether a report has used it, and thereby made the integrator drop its forces."""


@dataclass
class Query:
    """How the models of one Context answer. Contexts share a model, and may run in threads."""

    mode: int
    results: dict["Model", Result] = field(default_factory=dict)
    """Each model's latest result, or the one that it extrapolates from."""
    bends: dict["Model", tuple[Array, float]] = field(default_factory=dict)
    """A strain from that result, and the second-order change of the energy there."""


_QUERIES: dict[int, Query] = {}
_NUMBERS = itertools.count(1)
_STEPPING: list[None] = []


def virial_force(
    function: Callable[[openmm.State], tuple[Any, Any, Any]],
    parameters: Mapping[str, float] | None = None,
) -> openmm.Force:
    """Make a periodic PythonForce from a potential that gives its virial, as learned ones do.

    A barostat then calls the model once in a step, in any cell, and never differences its energy.
    `verify` checks the virial against a finite difference. This needs OpenMM 8.5 or later.

    Parameters
    ----------
    function
        It takes a State with the positions and the box, and returns the energy (kJ/mol), the
        forces (kJ/mol/nm), and the 3x3 virial -dU/d(strain) of all the atoms (kJ/mol). That is -V
        times the stress of ASE's calculators.
    parameters
        Global parameters that the function reads from the State, with their default values.
    """
    if not hasattr(openmm, "PythonForce"):
        raise ImportError(f"virial_force needs OpenMM 8.5, and this is {openmm.__version__}.")
    if not callable(function):
        raise TypeError(f"virial_force takes a function of a State, but got {function!r:.80}.")
    force = openmm.PythonForce(Model(function), {**(parameters or {}), MODE: CALL})
    force.setUsesPeriodicBoundaryConditions(True)
    return force


@contextmanager
def answering(context: openmm.Context, mode: int) -> Iterator[Query]:
    """Put any such Force of the Context in this mode."""
    query = Query(mode)
    if MODE not in context.getParameters():
        yield query
        return
    before = context.getParameter(MODE)
    number = next(_NUMBERS)
    _QUERIES[number] = query
    try:
        context.setParameter(MODE, number)
        yield query
    finally:
        context.setParameter(MODE, before)
        del _QUERIES[number]


@contextmanager
def stepping() -> Iterator[None]:
    """Mark a call of `step`, which gets back the forces that a report made the integrator drop."""
    _STEPPING.append(None)
    try:
        yield
    finally:
        _STEPPING.pop()


class Model:
    """The function of a `virial_force`, as its PythonForce calls it.

    A System's XML holds a pickle of this, so its name and its `function` are a stored format.
    """

    _last: Result | None = None

    def __init__(self, function: Callable[[openmm.State], tuple[Any, Any, Any]]) -> None:
        self.function = function

    def __getstate__(self) -> dict[str, Any]:
        return {"function": self.function}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.function = state["function"]

    def __call__(self, state: openmm.State) -> tuple[float, Array]:
        parameters = dict(state.getParameters())
        query = _QUERIES.get(int(parameters.pop(MODE))) or Query(CALL)
        x = plain(state.getPositions(True))
        box = plain(state.getPeriodicBoxVectors(True))
        if query.mode == ABSENT:
            return 0.0, np.zeros_like(x)
        if query.mode in (LINEAR, QUADRATIC) and self in query.results:
            return self._extrapolate(query, state, x, box)

        result = self._last
        if result is None or not (_may_reuse(result, query) and _fits(result, x, box, parameters)):
            result = Result(x, box, parameters, *self._call(state, x))
            self._last = result
        if query.mode == RECALL:
            result.recalled = True
        query.results[self] = result
        return result.energy, result.forces

    def _extrapolate(
        self, query: Query, state: openmm.State, x: Array, box: Array
    ) -> tuple[float, Array]:
        centre = query.results[self]
        strain, slip = _displacement(centre, x, box)
        change = -np.sum(centre.virial * strain) - np.sum(centre.forces * slip)
        if query.mode == QUADRATIC and np.abs(strain).max() > 1e-9:
            known, bend = query.bends.get(self, (np.zeros((3, 3)), 0.0))
            share = np.sum(strain * known) / (np.sum(known**2) or 1)
            new_direction = np.abs(strain - share * known).max() > 0.02 * np.abs(strain).max()
            if new_direction:
                _, forces, virial = self._call(state, x)
                there = -np.sum(virial * strain) - np.sum(forces * slip)
                share = 1
                bend = (there - change) / 2
                query.bends[self] = strain, bend
            change += share**2 * bend
        return centre.energy + float(change), centre.forces

    def _call(self, state: openmm.State, x: Array) -> tuple[float, Array, Array]:
        result = self.function(state)
        if not (isinstance(result, tuple | list) and len(result) == 3):
            raise TypeError("virial_force's function must return the energy, forces and virial.")
        bare = (
            v.value_in_unit_system(unit.md_unit_system) if unit.is_quantity(v) else v
            for v in result
        )
        energy, forces, virial = (np.array(value, dtype=float) for value in bare)
        if virial.shape != (3, 3) or forces.shape != x.shape:
            raise ValueError(
                f"virial_force's function must return forces of the shape {x.shape} and a 3x3 "
                f"virial, but gave {forces.shape} and {virial.shape}. From six stresses in Voigt's "
                "order, make the full matrix, and multiply it by minus the volume."
            )
        return energy.item(), forces, virial


def _may_reuse(last: Result, query: Query) -> bool:
    """A script's own getState always calls the model, whose weights it may have changed."""
    if query.mode != CALL:
        return True
    return last.recalled and bool(_STEPPING)


def _fits(last: Result, x: Array, box: Array, parameters: dict[str, float]) -> bool:
    if parameters != last.parameters or x.shape != last.positions.shape:
        return False
    moved = max(np.abs(part).max() for part in _displacement(last, x, box))
    return bool(moved < _SAME_PLACE)


def _displacement(last: Result, x: Array, box: Array) -> tuple[Array, Array]:
    """The strain since the last result, and each atom's move besides, whatever the box's basis."""
    inverse = np.linalg.inv(last.box)
    box = np.linalg.solve(np.eye(3) + np.tril(np.round(box @ inverse), -1), box)
    slip = x @ np.linalg.inv(box) - last.positions @ inverse
    return inverse @ box - np.eye(3), (slip - np.round(slip)) @ box
