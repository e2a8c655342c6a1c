"""Tells whether a System's PythonForces are still the model that made a stored run.

A System's XML names their functions, and does not hold their code or the files that it reads. So
a point stores what they give for its first and its last coordinates, and a rerun asks them again.
"""

import numpy as np
import openmm

from openmm_geomint.box.reading import vectors_of
from openmm_geomint.forces.virial import CALL, answering
from openmm_geomint.inputs.quantities import plain
from openmm_geomint.inputs.system import Array
from openmm_geomint.sweep.points import StatePoint

_PYTHON_FORCE = 'type="PythonForce"'
# These leave room for a model in single precision, on another device.
_FORCE_TOLERANCE = 1e-4
_ENERGY_TOLERANCE = 1e-5
_BOND_LENGTH = 0.1


def has_python_force(point: StatePoint) -> bool:
    return _PYTHON_FORCE in point.system_xml


class Prober:
    """Evaluates the PythonForces alone, on Reference, so that no run and no GPU is involved."""

    def __init__(self, point: StatePoint) -> None:
        system = openmm.XmlSerializer.deserialize(point.system_xml)
        for index in reversed(range(system.getNumForces())):
            if _PYTHON_FORCE not in openmm.XmlSerializer.serialize(system.getForce(index)):
                system.removeForce(index)
        platform = openmm.Platform.getPlatformByName("Reference")
        self._context = openmm.Context(system, openmm.VerletIntegrator(0.001), platform)
        self._point = point

    def measure(self, state_xml: str) -> dict[str, Array]:
        """The energies, forces and virials at the point's start, and in this State."""
        context = self._context
        state = openmm.XmlSerializer.deserialize(state_xml)
        parameters = state.getParameters()
        for name in context.getParameters():
            context.setParameter(name, parameters[name])
        context.setPeriodicBoxVectors(*context.getSystem().getDefaultPeriodicBoxVectors())
        self._point.place(context)
        context.computeVirtualSites()
        first = self._evaluate()
        context.setPeriodicBoxVectors(*state.getPeriodicBoxVectors())
        context.setPositions(state.getPositions(asNumpy=True))
        last = self._evaluate()
        return {name: np.array([first[name], last[name]]) for name in first}

    def _evaluate(self) -> dict[str, Array]:
        with answering(self._context, CALL) as query:
            state = self._context.getState(energy=True, forces=True)
        return {
            "energies": plain(state.getPotentialEnergy()),
            "forces": vectors_of(state, openmm.State.Forces),
            "virials": sum((result.virial for result in query.results.values()), np.zeros((3, 3))),
        }


def agree(stored: dict[str, Array], now: dict[str, Array]) -> bool:
    """Whether two results of `Prober.measure` differ by no more than rounding."""
    sizes = {name: np.abs(np.nan_to_num(values)) for name, values in stored.items()}
    # An energy can be near zero by chance, so its scale includes the forces' work over a bond.
    work = _BOND_LENGTH * sizes["forces"][-1].sum()
    tolerances = {"energies": _ENERGY_TOLERANCE * (sizes["energies"] + work)}
    for name in ("forces", "virials"):
        largest = sizes[name].max(axis=(1, 2), keepdims=True)
        # At a start on a lattice the forces cancel, and only their rounding is left.
        tolerances[name] = _FORCE_TOLERANCE * np.maximum(largest, largest[-1])
    return all(
        np.allclose(now[name], stored[name], rtol=0, atol=tolerance, equal_nan=True)
        for name, tolerance in tolerances.items()
    )
