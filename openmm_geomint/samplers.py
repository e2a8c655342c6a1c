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
from openmm_geomint.inputs.quantities import in_barostat_units, plain
from openmm_geomint.inputs.system import Array, is_barostat
from openmm_geomint.integrators.trials import fit_to_save, keeping_its_states, release_temperature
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

    @property
    def replicaConformation(self) -> list[openmm.State]:
        """Each replica's State. Between turns it is kept brief, until someone asks for it."""
        context = self.simulation.context
        if not getattr(context, "keeps_its_states", False):
            self._conformations[:] = fit_to_save(context, self._conformations)
        return self._conformations

    @replicaConformation.setter
    def replicaConformation(self, states: list[openmm.State]) -> None:
        self._conformations = states

    def simulateReplica(self, index: int, steps: int | None = None) -> None:
        if self._sampler.temperature is not None:
            # Otherwise the baths would go to the last replica's temperature, and come back.
            release_temperature(self.simulation.integrator)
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

    def enthalpies() -> unit.Quantity:
        # No energy depends on the thermostat, whose baths would follow each state's temperature.
        temperatures = states.temperature
        states.temperature = None
        try:
            energies = plain(potentials())
        finally:
            states.temperature = temperatures
        totals = np.add(energies, _works(context, states.parameters))
        return unit.Quantity(totals.tolist(), unit.kilojoule_per_mole)

    if any(name.startswith(PREFIX) for name in states.variables[0]):
        raise ValueError(
            "A state cannot name a variable of the integrator's. Use 'temperature', or the "
            "parameters of a Monte Carlo barostat with a frequency of 0."
        )
    # What has no enthalpy is refused now, and not at the first exchange.
    _works(context, states.parameters)
    states.computeAllEnergies = enthalpies


def _works(context: openmm.Context, states: list[dict[str, Any]]) -> list[float]:
    """The energy of the box in each state, which is given by its parameters."""
    integrator = context.getIntegrator()
    barostats = list(filter(is_barostat, context.getSystem().getForces()))
    moving = [barostat for barostat in barostats if barostat.getFrequency()]
    if getattr(integrator, "barostat_active", False):
        view = View(integrator)
        targets = view.targets()
        free = np.sum(view.program.strains, axis=0).diagonal() > 0
        stresses = [v for v in view.program.variables if v.name in STRESSES]
        elastic = sum(view.shares("energy", stresses).values()) if stresses else 0.0
    elif moving:
        barostats = moving
        targets = {}
        _, fixed_axes = cell_of(moving[0]) or ("", "")
        free = np.array([axis not in fixed_axes for axis in "xyz"])
        elastic = 0.0
    else:
        return [0.0] * len(states)
    box = read_box(context)
    present = dict(context.getParameters())
    works = []
    for parameters in states:
        values = present | parameters
        for barostat in barostats:
            targets |= BarostatParameters(type(barostat)).targets_from(values.__getitem__)
        pressure = _one_pressure(targets, free)
        works.append(box_energy(box, pressure, targets.get("surface_tension", 0)) + elastic)
    return works


def _one_pressure(targets: dict[str, float], free: Array) -> float:
    excesses = {targets.get(name, 0) for name in compress(EXCESSES, free)} or {0}
    if len(excesses) > 1:
        raise ValueError(
            "Different pressures along the free axes have no enthalpy, so states cannot be "
            "exchanged. Use one pressure, or a surface tension."
        )
    return targets["pressure"] + excesses.pop()
