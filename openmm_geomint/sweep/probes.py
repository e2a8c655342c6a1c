"""Tells whether a System's PythonForces are still the model that made a stored run.

A System's XML names their functions, and does not hold their code or the files that it reads. So
a point stores what they give for its first and its last coordinates, and a rerun asks them again.
"""

import math

import numpy as np
import openmm

from openmm_geomint.box.reading import vectors_of
from openmm_geomint.forces.virial import CALL, answering
from openmm_geomint.inputs.quantities import plain
from openmm_geomint.inputs.system import Array
from openmm_geomint.sweep.points import StatePoint
from openmm_geomint.sweep.storage import Record

_PYTHON_FORCE = 'type="PythonForce"'
# These leave room for a model in single precision, on another device.
_FORCE_TOLERANCE = 1e-4
_ENERGY_TOLERANCE = 1e-5
# The samples of another platform differ by its rounding and its grid for PME.
_SAMPLE_TOLERANCE = 1e-3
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
        self._context = _reference_context(system)
        self._point = point

    def measure(self, state_xml: str) -> dict[str, Array]:
        """The energies, forces and virials at the point's start, and in this State."""
        context = self._context
        state = openmm.XmlSerializer.deserialize(state_xml)
        _set_parameters(context, state)
        context.setPeriodicBoxVectors(*context.getSystem().getDefaultPeriodicBoxVectors())
        self._point.place(context)
        context.computeVirtualSites()
        first = self._evaluate()
        _set_coordinates(context, state)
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


def is_same_model(point: StatePoint, record: Record) -> bool:
    """False if the point's PythonForces no longer give what the record has of them."""
    if record.probes:
        return _agree(record.probes, Prober(point).measure(record.snapshot.state))
    return not has_python_force(point) or _gives_last_sample(point, record)


def _gives_last_sample(point: StatePoint, record: Record) -> bool:
    """A coarser check for a file without probes, if its State is that of its last sample."""
    state = openmm.XmlSerializer.deserialize(record.snapshot.state)
    times = record.samples["time"]
    if not len(times) or not math.isclose(times[-1], plain(state.getTime()), rel_tol=1e-12):
        return True
    system, integrator = point.build()
    context = _reference_context(system)
    _set_parameters(context, state)
    _set_coordinates(context, state)
    potential = record.samples["potential_energy"][-1]
    scale = abs(potential) + record.samples["kinetic_energy"][-1]
    # Our integrators also count some of the groups that their steps leave out.
    for groups in (integrator.getIntegrationForceGroups(), -1):
        now = plain(context.getState(energy=True, groups=groups).getPotentialEnergy())
        if abs(now - potential) <= _SAMPLE_TOLERANCE * scale:
            return True
    return False


def _reference_context(system: openmm.System) -> openmm.Context:
    platform = openmm.Platform.getPlatformByName("Reference")
    return openmm.Context(system, openmm.VerletIntegrator(0.001), platform)


def _set_parameters(context: openmm.Context, state: openmm.State) -> None:
    saved = dict(state.getParameters())
    for name in saved.keys() & set(context.getParameters()):
        context.setParameter(name, saved[name])


def _set_coordinates(context: openmm.Context, state: openmm.State) -> None:
    context.setPeriodicBoxVectors(*state.getPeriodicBoxVectors())
    context.setPositions(state.getPositions(asNumpy=True))


def _agree(stored: dict[str, Array], now: dict[str, Array]) -> bool:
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
