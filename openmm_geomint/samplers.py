"""OpenMM's samplers, with the work of the pressure and the surface tension in their exchanges."""

from typing import Any

import numpy as np
import openmm
from openmm import app, unit

from openmm_geomint.algebra.targets import EXCESSES, STRESSES
from openmm_geomint.box.reading import read_box
from openmm_geomint.compiler.emit import PREFIX
from openmm_geomint.inputs.quantities import TENSION
from openmm_geomint.inputs.system import is_barostat
from openmm_geomint.runtime.energy import shares
from openmm_geomint.runtime.links import IdleBarostat
from openmm_geomint.runtime.runtime import is_ours, runtime_of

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


class ExpandedEnsembleSampler(app.ExpandedEnsembleSampler):
    """OpenMM's, with the same arguments. Its energies, also as reported, include PV - gamma A."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        _add_work(self._sampler)


class SimulatedTempering(app.SimulatedTempering):
    """OpenMM's, with the same arguments. Its acceptance includes PV - gamma A."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        _add_work(self._sampler._sampler)


def _add_work(states: Any) -> None:
    """`states` is the object from which each of OpenMM's samplers gets its energies."""
    context, potentials = states.context, states.computeAllEnergies
    if is_ours(context.getIntegrator()):
        runtime_of(context.getIntegrator()).in_sampler = True

    for parameters in states.parameters:
        parameters.update({name: _plain(value) for name, value in parameters.items()})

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


def _plain(value: Any) -> Any:
    """In a barostat's units. Context.setParameter would take a surface tension to others."""
    for known in (unit.bar, TENSION, unit.kelvin):
        if unit.is_quantity(value) and value.unit.is_compatible(known):
            return value.value_in_unit(known)
    return value


def _work(context: openmm.Context, parameters: dict[str, Any]) -> float:
    """The energy of the box in the state that has these parameters."""
    integrator = context.getIntegrator()
    runtime = runtime_of(integrator) if hasattr(integrator, "barostat_active") else None
    targets = runtime.store.targets() if runtime else {}
    free = np.ones(3, bool)
    for index, force in enumerate(context.getSystem().getForces()):
        if is_barostat(force) and (runtime or force.getFrequency()):
            link = IdleBarostat(force, index, list(targets))
            targets |= link.targets_from((dict(context.getParameters()) | parameters).__getitem__)
            free = np.array([axis not in (link.cell or ("", ""))[1] for axis in "xyz"])
    if runtime:
        free = np.sum(runtime.program.strains, axis=0).diagonal() > 0
    if "pressure" not in targets or (runtime and not integrator.barostat_active):
        return 0.0
    excesses = np.array([targets.get(name, 0) for name in EXCESSES])[free]
    excesses = excesses if free.any() else np.zeros(1)
    if np.ptp(excesses):
        raise ValueError(
            "Different pressures along the free axes have no enthalpy, so states cannot be "
            "exchanged. Use one pressure, or a surface tension."
        )
    ax, by, cz = read_box(context).diagonal()
    work = ax * by * ((targets["pressure"] + excesses[0]) * cz - targets.get("surface_tension", 0))
    if runtime and (stresses := [v for v in runtime.program.variables if v.name in STRESSES]):
        work += sum(shares("energy", runtime.program, runtime.store, context, stresses).values())
    return float(work)
