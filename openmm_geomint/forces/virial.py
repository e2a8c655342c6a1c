"""A PythonForce for a potential that knows its own virial.

The barostats find the pressure from energies at small strains. While they do, a parameter tells
this Force to answer from its last forces and virial, and so the model is not called again.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import openmm
from openmm import unit

from openmm_geomint.inputs.quantities import plain
from openmm_geomint.inputs.system import Array

MODE = "virialForceMode"
# Call the model; call it unless nothing has changed; extrapolate from that call, to first order;
# to second order, for one more call in each direction; give no energy at all.
CALL, CENTRE, LINEAR, QUADRATIC, ABSENT = range(5)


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
def answering(context: openmm.Context, mode: int) -> Iterator[None]:
    """Put any such Force of the Context in this mode."""
    present = MODE in context.getParameters()
    try:
        if present:
            context.setParameter(MODE, mode)
        yield
    finally:
        if present:
            context.setParameter(MODE, CALL)


class _Result(NamedTuple):
    positions: Array
    box: Array
    parameters: dict[str, float]
    energy: float
    forces: Array
    virial: Array


class Model:
    """A System's XML holds a pickle of this, so its name and its `function` are a stored format."""

    def __init__(self, function: Callable[[openmm.State], tuple[Any, Any, Any]]) -> None:
        self.function = function

    _last: _Result | None = None
    _bend: tuple[Array, float] | None = None
    """A strain from the last result, and the second-order change of the energy there."""

    def __call__(self, state: openmm.State) -> tuple[float, Array]:
        parameters, last = dict(state.getParameters()), self._last
        mode = parameters.pop(MODE)
        x, box = plain(state.getPositions(True)), plain(state.getPeriodicBoxVectors(True))
        if mode == ABSENT:
            return 0.0, np.zeros_like(x)
        if last is None or mode == CALL or (mode == CENTRE and _differs(last, x, box, parameters)):
            last = self._last = _Result(x, box, parameters, *self._call(state, x))
            self._bend = None
            return last.energy, last.forces
        strain, slip = _displacement(last, x, box)
        change = -np.sum(last.virial * strain) - np.sum(last.forces * slip)
        if mode == QUADRATIC and np.abs(strain).max() > 1e-9:
            known, bend = self._bend or (np.zeros((3, 3)), 0.0)
            share = np.sum(strain * known) / (np.sum(known**2) or 1)
            if np.abs(strain - share * known).max() > 0.02 * np.abs(strain).max():
                _, forces, virial = self._call(state, x)
                there = -np.sum(virial * strain) - np.sum(forces * slip)
                share, bend = 1, (there - change) / 2
                self._bend = strain, bend
            change += share**2 * bend
        return last.energy + float(change), last.forces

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


def _differs(last: _Result, x: Array, box: Array, parameters: dict[str, float]) -> bool:
    moved = max(np.abs(part).max() for part in _displacement(last, x, box))
    return parameters != last.parameters or not moved < 1e-10


def _displacement(last: _Result, x: Array, box: Array) -> tuple[Array, Array]:
    """The strain since the last result, and each atom's move besides, whatever the box's basis."""
    inverse = np.linalg.inv(last.box)
    box = np.linalg.solve(np.eye(3) + np.tril(np.round(box @ inverse), -1), box)
    slip = x @ np.linalg.inv(box) - last.positions @ inverse
    return inverse @ box - np.eye(3), (slip - np.round(slip)) @ box
