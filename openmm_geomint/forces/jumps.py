"""Finds the Forces whose energy jumps at their cutoff."""

import copy
import re

import numpy as np
import openmm
from openmm import _openmm as raw

from openmm_geomint.inputs.quantities import plain
from openmm_geomint.inputs.system import parameters_of

# Just inside the cutoff, where a step function or a table still has its value.
INSIDE = 1 - 1e-6
EWALD = (openmm.NonbondedForce.Ewald, openmm.NonbondedForce.PME, openmm.NonbondedForce.LJPME)
_MOST_CLASSES = 300


def cutoff_of(force: openmm.Force) -> float:
    """0 if it has none, or switches its energy off there."""
    if not hasattr(force, "getCutoffDistance") or isinstance(force, openmm.AmoebaVdwForce):
        return 0.0
    none = hasattr(force, "getNonbondedMethod") and force.getNonbondedMethod() == force.NoCutoff
    return 0.0 if none else float(plain(force.getCutoffDistance()))


def jumps(force: openmm.Force, system: openmm.System) -> bool:
    """For a NonbondedForce, this is about its Lennard-Jones part."""
    if not cutoff_of(force) or getattr(force, "getUseSwitchingFunction", bool)():
        return False
    if isinstance(force, openmm.NonbondedForce):
        # LJPME shifts its own energy.
        return force.getNonbondedMethod() != force.LJPME and has_term(force, 2)
    if isinstance(force, openmm.CustomNonbondedForce):
        return _pairs_jump(force)
    return hasattr(force, "getPMEParameters") or _energy_jumps(force, system)


def at_distance(expression: str, r: float, main: str) -> str:
    """`main`, in which "pair_energy" is the expression's value at this r."""
    return f"{main}; pair_energy = " + re.sub(r"\br\b", f"({r!r})", expression)


def has_term(force: openmm.NonbondedForce, column: int) -> bool:
    """Whether its pairs have any charge (0), or any epsilon (2)."""
    get, offset = raw.NonbondedForce_getParticleParameters, force.getParticleParameterOffset
    found = any(offset(i)[2 + column] for i in range(force.getNumParticleParameterOffsets()))
    found = found or any(get(force, i)[column] for i in range(force.getNumParticles()))
    return found and force.getIncludeDirectSpace()


def _pairs_jump(force: openmm.CustomNonbondedForce) -> bool:
    """Twice as far from the cutoff, an energy that goes to zero is at least twice as large."""
    classes = sorted({force.getParticleParameters(i) for i in range(force.getNumParticles())})
    near, far = (
        _squared_energies(
            force, classes[:: 1 + len(classes) // _MOST_CLASSES], r * cutoff_of(force)
        )
        for r in (INSIDE, INSIDE**2)
    )
    return any(a > 1e-20 and b < 2 * a for a, b in zip(near, far, strict=True))


def _squared_energies(
    force: openmm.CustomNonbondedForce, classes: list[tuple[float, ...]], r: float
) -> list[float]:
    """Summed over all kinds of pair: as they are, and with parameters of 0 or 1 at 0.5."""
    test = openmm.CustomNonbondedForce(at_distance(force.getEnergyFunction(), r, "pair_energy^2"))
    for i in range(force.getNumPerParticleParameters()):
        test.addPerParticleParameter(force.getPerParticleParameterName(i))
    for i in range(force.getNumComputedValues()):
        test.addComputedValue(*force.getComputedValueParameters(i))
    for i in range(force.getNumTabulatedFunctions()):
        table = copy.copy(force.getTabulatedFunction(i))
        test.addTabulatedFunction(force.getTabulatedFunctionName(i), table)
    for name, value in (parameters := parameters_of(force)).items():
        test.addGlobalParameter(name, value)
    for values in classes * 2:
        test.addParticle(values)
    context = alone(test, np.arange(6.0 * len(classes)).reshape(-1, 3), np.eye(3))
    found = [energy_in(context)]
    for name, value in parameters.items():
        context.setParameter(name, 0.5 if value in (0, 1) else value)
    return [*found, energy_in(context)]


def _energy_jumps(force: openmm.Force, system: openmm.System) -> bool:
    """Cut a shell off the cutoff. A jump costs energy in proportion to its thickness, or more."""
    size, cutoff = system.getNumParticles(), cutoff_of(force)
    side = int(np.ceil(size ** (1 / 3)))
    sites = (
        np.argwhere(np.ones((side,) * 3))[:size] + np.random.default_rng(1).random((size, 3)) / 2
    )
    box, energies = cutoff * max(side / 2, 2.1) * np.eye(3), []
    for share in (1, 0.99, 0.9):
        (shorter := copy.copy(force)).setCutoffDistance(share * cutoff)
        energies.append(energy_in(alone(shorter, sites * cutoff / 2, box)))
    thin, thick = np.abs(np.subtract(energies[1:], energies[0]))
    return bool(thin > 1e-12 * abs(energies[0]) and thick < 35 * thin)


def alone(force: openmm.Force, positions: np.ndarray, box: np.ndarray) -> openmm.Context:
    """A Context that has only this Force."""
    system = openmm.System()
    for _ in positions:
        system.addParticle(1)
    system.setDefaultPeriodicBoxVectors(*box)
    system.addForce(force)
    reference = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(1), reference)
    context.setPositions(positions)
    return context


def energy_in(context: openmm.Context) -> float:
    return float(plain(context.getState(energy=True).getPotentialEnergy()))
