"""OpenMM's samplers, with the work of the pressure and the surface tension in their exchanges."""

from itertools import compress
from typing import Any

import numpy as np
import openmm
from openmm import app, unit

from openmm_geomint.algebra.targets import EXCESSES, STRESSES, BarostatParameters
from openmm_geomint.box.lattice import box_energy
from openmm_geomint.box.reading import read_box
from openmm_geomint.box.shapes import cell_of
from openmm_geomint.compiler.emit import PREFIX
from openmm_geomint.inputs.quantities import in_barostat_units
from openmm_geomint.inputs.system import is_barostat
from openmm_geomint.integrators.trials import keeping_its_states
from openmm_geomint.runtime.view import View

__all__ = ["ExpandedEnsembleSampler", "ReplicaExchangeSampler", "SimulatedTempering"]

if not hasattr(app, "ExpandedEnsembleSampler"):
    raise ImportError("openmm_geomint.samplers needs OpenMM 8.6 or later. Upgrade openmm.")


class ReplicaExchangeSampler(app.ReplicaExchangeSampler):
    """OpenMM's, with the same arguments. Its energies, also as reported, include PV - gamma A.

    To exchange pressures or surface tensions, give the System a Monte Carlo barostat with a
    frequency of 0, and name its parameters in the states.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        _add_work(self._sampler)

    def simulateReplica(self, index: int, steps: int | None = None) -> None:
        with keeping_its_states(self.simulation.context):
            super().simulateReplica(index, steps)


class ExpandedEnsembleSampler(app.ExpandedEnsembleSampler):
    """OpenMM's, with the same arguments. Its energies, also as reported, include PV - gamma A."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        _add_work(self._sampler)
        # OpenMM's constructor has applied the first state with its units still on.
        self._sampler.applyState(self.currentStateIndex)


class SimulatedTempering(app.SimulatedTempering):
    """OpenMM's, with the same arguments. Its acceptance includes PV - gamma A."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        _add_work(self._sampler._sampler)


def _add_work(states: Any) -> None:
    """`states` is the object from which each of OpenMM's samplers gets its energies."""
    context = states.context
    potentials = states.computeAllEnergies
    # Context.setParameter would take a surface tension to other units than the barostat's.
    for parameters in states.parameters:
        parameters.update({name: in_barostat_units(x) for name, x in parameters.items()})

    def works() -> list[float]:
        return [_work(context, parameters) for parameters in states.parameters]

    def enthalpies() -> unit.Quantity:
        energies = np.add(potentials().value_in_unit(unit.kilojoule_per_mole), works())
        return energies.tolist() * unit.kilojoule_per_mole

    if any(name.startswith(PREFIX) for name in states.variables[0]):
        raise ValueError(
            "A state cannot name a variable of the integrator's. Use 'temperature', or the "
            "parameters of a Monte Carlo barostat with a frequency of 0."
        )
    # What has no enthalpy is refused now, and not at the first exchange.
    works()
    states.computeAllEnergies = enthalpies


def _work(context: openmm.Context, parameters: dict[str, Any]) -> float:
    """The energy of the box in the state that has these parameters."""
    integrator = context.getIntegrator()
    barostats = list(filter(is_barostat, context.getSystem().getForces()))
    moving = [barostat for barostat in barostats if barostat.getFrequency()]
    if getattr(integrator, "barostat_active", False):
        view = View(integrator)
        targets = view.targets()
        free = np.sum(view.program.strains, axis=0).diagonal() > 0
        stresses = [v for v in view.program.variables if v.name in STRESSES]
        elastic = sum(view.shares("energy", stresses).values())
    elif moving:
        barostats = moving
        targets = {}
        _, fixed_axes = cell_of(moving[0]) or ("", "")
        free = np.array([axis not in fixed_axes for axis in "xyz"])
        elastic = 0.0
    else:
        return 0.0
    values = dict(context.getParameters()) | parameters
    for barostat in barostats:
        targets |= BarostatParameters(type(barostat)).targets_from(values.__getitem__)
    excesses = {targets.get(name, 0) for name in compress(EXCESSES, free)} or {0}
    if len(excesses) > 1:
        raise ValueError(
            "Different pressures along the free axes have no enthalpy, so states cannot be "
            "exchanged. Use one pressure, or a surface tension."
        )
    pressure = targets["pressure"] + excesses.pop()
    return box_energy(read_box(context), pressure, targets.get("surface_tension", 0)) + elastic
