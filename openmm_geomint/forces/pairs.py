"""Rewrites the parameters of a NonbondedForce, with their offsets, for a custom Force."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import openmm
from openmm import _openmm as raw

from openmm_geomint.inputs.system import Array, parameters_of

COULOMB = 138.93545764438198
"""1/(4 pi eps0), in kJ/mol nm."""
_COLUMNS = {"q": 0, "sigma": 1, "epsilon": 2}


@dataclass(frozen=True, eq=False)
class Parameters:
    """Some of q, sigma and epsilon, for each particle or each exception of a NonbondedForce.

    Each is a sum of terms: its own value, and a scale for each global parameter with offsets.
    """

    quantities: tuple[str, ...]
    offsets: dict[str, float]
    """The global parameters that have offsets, with their defaults."""
    terms: Array
    """Indexed by the particle, the term and the quantity."""

    @classmethod
    def of_particles(cls, force: openmm.NonbondedForce, *quantities: str) -> "Parameters":
        get = partial(raw.NonbondedForce_getParticleParameters, force)
        own = list(map(get, range(force.getNumParticles())))
        count = force.getNumParticleParameterOffsets()
        offsets = list(map(force.getParticleParameterOffset, range(count)))
        return cls._of(force, quantities, own, offsets)

    @classmethod
    def of_exceptions(cls, force: openmm.NonbondedForce, *quantities: str) -> "Parameters":
        get = partial(raw.NonbondedForce_getExceptionParameters, force)
        own = [get(i)[2:] for i in range(force.getNumExceptions())]
        count = force.getNumExceptionParameterOffsets()
        offsets = list(map(force.getExceptionParameterOffset, range(count)))
        return cls._of(force, quantities, own, offsets)

    @classmethod
    def _of(
        cls,
        force: openmm.NonbondedForce,
        quantities: tuple[str, ...],
        own: list[list[float]],
        offsets: list[tuple[str, int, float, float, float]],
    ) -> "Parameters":
        names = list(dict.fromkeys(name for name, *_ in offsets))
        terms = np.zeros((len(own), 1 + len(names), 3))
        terms[:, 0] = np.reshape(own, (-1, 3))
        for name, index, *scales in offsets:
            terms[index, 1 + names.index(name)] += scales
        defaults = parameters_of(force)
        columns = [_COLUMNS[quantity] for quantity in quantities]
        return cls(quantities, {name: defaults[name] for name in names}, terms[:, :, columns])

    @property
    def names(self) -> tuple[str, ...]:
        """The custom Force's per-particle or per-bond parameters."""
        terms = range(self.terms.shape[1])
        return tuple(f"{quantity}_{k}_" for k in terms for quantity in self.quantities)

    @property
    def rows(self) -> Array:
        """Their values."""
        return self.terms.reshape(len(self.terms), len(self.names))

    def any(self, quantity: str) -> Array:
        """For each particle or exception, whether the quantity can be other than zero."""
        return np.asarray(self.terms[:, :, self.quantities.index(quantity)].any(axis=1))

    def definitions(self, ends: tuple[str, ...]) -> str:
        """What follows an energy to add up the terms. `ends` are ("1", "2") for a pair Force."""
        factors = list(enumerate(["1", *self.offsets]))
        text = ""
        for quantity in self.quantities:
            for end in ends:
                total = " + ".join(f"{factor}*{quantity}_{k}_{end}" for k, factor in factors)
                text += f"; {quantity}{end} = {total}"
        return text


def excluded_pairs(force: openmm.NonbondedForce | openmm.CustomNonbondedForce) -> list[list[int]]:
    """The pairs that are left out of the Force's sum over pairs."""
    if isinstance(force, openmm.NonbondedForce):
        get = partial(raw.NonbondedForce_getExceptionParameters, force)
        return [get(i)[:2] for i in range(force.getNumExceptions())]
    get = partial(raw.CustomNonbondedForce_getExclusionParticles, force)
    return list(map(get, range(force.getNumExclusions())))


def pair_force(
    source: openmm.NonbondedForce, energy: str, parameters: Parameters, cutoff: float
) -> openmm.CustomNonbondedForce:
    """A Force on the source's pairs, whose energy may read q1, q2, sigma1 and so on."""
    force = openmm.CustomNonbondedForce(energy + parameters.definitions(("1", "2")))
    for name in parameters.names:
        force.addPerParticleParameter(name)
    for name, default in parameters.offsets.items():
        force.addGlobalParameter(name, default)
    for row in parameters.rows.tolist():
        raw.CustomNonbondedForce_addParticle(force, row)
    for pair in excluded_pairs(source):
        raw.CustomNonbondedForce_addExclusion(force, *pair)
    periodic = source.usesPeriodicBoundaryConditions()
    force.setNonbondedMethod(force.CutoffPeriodic if periodic else force.CutoffNonPeriodic)
    force.setCutoffDistance(cutoff)
    return force
