"""The usual surrogate for fixed charges: the pair force, switched off at short range."""

from collections.abc import Callable
from typing import Any

import numpy as np
import openmm
from openmm import unit

from openmm_geomint.inputs.quantities import Quantity, number, plain, positive
from openmm_geomint.inputs.system import Array, model_forces, require_system

_COULOMB = 138.93545764438198
_NAMES = ("charge", "sigma", "epsilon")


def short_range_forces(
    system: openmm.System, cutoff: Quantity = 0.8, switch: Quantity = 0.5
) -> list[openmm.Force]:
    """The short-range part of a System's NonbondedForce, as a `surrogate` for `split_forces`.

    The Coulomb and Lennard-Jones forces are whole up to `switch`. From there a cubic is added to
    each, which takes it and its slope to zero at `cutoff`. Exceptions, such as 1-4 pairs, are
    whole at any distance, and parameter offsets are followed. The System is not changed.

    The list also holds the System's own CustomNonbondedForces, which `split_forces` moves to the
    surrogate's level as they are: CHARMM keeps its Lennard-Jones terms in one.

    Parameters
    ----------
    system
        With at least one NonbondedForce.
    cutoff
        Where the force reaches zero (nm). At most the NonbondedForce's own cutoff.
    switch
        Where it starts to fall away (nm).

    Examples
    --------
    >>> from openmm_geomint import models, split_forces
    >>> system = models.lennard_jones_fluid().system
    >>> split_forces(system, bonded=3, surrogate=short_range_forces(system))
    [(0, 1), (1, 3)]
    """
    require_system(system)
    end = positive("cutoff", cutoff, unit.nanometer)
    start = number("switch", switch, unit.nanometer)
    if not 0 <= start < end:
        raise ValueError(f"switch must be from 0 to below cutoff={end:g} nm, but got {start:g} nm.")
    forces = model_forces(system)
    sources = [force for force in forces if isinstance(force, openmm.NonbondedForce)]
    if not sources:
        raise ValueError(
            "The System has no NonbondedForce to take the short range of. Give split_forces a "
            "simpler model as its surrogate, such as a System with fixed charges."
        )
    parts = []
    for source in sources:
        reach = float(plain(source.getCutoffDistance()))
        if source.getNonbondedMethod() != source.NoCutoff and end > reach:
            raise ValueError(
                f"cutoff={end:g} nm is beyond the NonbondedForce's own, {reach:g} nm. Pass a "
                "shorter cutoff, and a switch about 0.3 nm below it."
            )
        parts += [_pairs(source, start, end), *_exceptions(source)]
    return parts + [force for force in forces if isinstance(force, openmm.CustomNonbondedForce)]


def _pairs(source: Any, start: float, end: float) -> openmm.CustomNonbondedForce:
    force = openmm.CustomNonbondedForce("")
    force.setName("short-range pairs")
    rows, definitions = _parameters(source, "Particle", force, force.addPerParticleParameter)
    coulomb, attraction, repulsion = (_switched(power, start, end) for power in (1, 6, 12))
    terms = [
        f"{_COULOMB!r}*charge1*charge2*{coulomb} + depth*s6*(s6*{repulsion} - {attraction})",
        "depth = 4*sqrt(epsilon1*epsilon2); s6 = ((sigma1 + sigma2)/2)^6",
        f"x = max(0, r - {start!r})",
        *(line.format(i) for i in (1, 2) for line in definitions),
    ]
    force.setEnergyFunction("; ".join(terms))
    periodic = source.usesPeriodicBoundaryConditions()
    force.setNonbondedMethod(force.CutoffPeriodic if periodic else force.CutoffNonPeriodic)
    force.setCutoffDistance(end)
    for row in rows.tolist():
        force.addParticle(row)
    for i in range(source.getNumExceptions()):
        force.addExclusion(*source.getExceptionParameters(i)[:2])
    return force


def _exceptions(source: Any) -> list[openmm.CustomBondForce]:
    force = openmm.CustomBondForce("")
    force.setName("short-range exceptions")
    rows, definitions = _parameters(source, "Exception", force, force.addPerBondParameter)
    energy = f"{_COULOMB!r}*charge/r + 4*epsilon*((sigma/r)^12 - (sigma/r)^6)"
    force.setEnergyFunction("; ".join([energy, *(line.format("") for line in definitions)]))
    force.setUsesPeriodicBoundaryConditions(
        source.usesPeriodicBoundaryConditions()
        and source.getExceptionsUsePeriodicBoundaryConditions()
    )
    for i in np.flatnonzero(rows[:, 0::3].any(axis=1) | rows[:, 2::3].any(axis=1)).tolist():
        force.addBond(*source.getExceptionParameters(i)[:2], rows[i].tolist())
    return [force] if force.getNumBonds() else []


def _switched(n: int, start: float, end: float) -> str:
    """The energy whose force is that of 1/r^n plus a x^2 + b x^3, where x = r - start."""
    width = end - start
    a = -n * ((n + 4) * end - (n + 1) * start) / (end ** (n + 2) * width**2)
    b = n * ((n + 3) * end - (n + 1) * start) / (end ** (n + 2) * width**3)
    shift = end**-n - width**3 * (a / 3 + b * width / 4)
    return f"(1/r^{n} - x^3*({a / 3!r} + {b / 4!r}*x) - ({shift!r}))"


def _parameters(
    source: Any, kind: str, force: Any, declare: Callable[[str], int]
) -> tuple[Array, list[str]]:
    """Declare the parameters of each "Particle" or "Exception", and return their values.

    Each global parameter with offsets adds three columns. The definitions that add them up have
    a {0} where the number of a particle in its pair goes.
    """
    get = getattr(source, f"get{kind}Parameters")
    bases = [[float(plain(x)) for x in get(i)[-3:]] for i in range(_count(source, kind))]
    get = getattr(source, f"get{kind}ParameterOffset")
    offsets = [get(i) for i in range(_count(source, f"{kind}ParameterOffset"))]
    switches = sorted({offset[0] for offset in offsets})
    rows = np.zeros((len(bases), 1 + len(switches), 3))
    rows[:, 0] = np.reshape(bases, (-1, 3))
    for name, index, *scales in offsets:
        rows[index, 1 + switches.index(name)] += scales
    for i in range(source.getNumGlobalParameters()):
        if (name := source.getGlobalParameterName(i)) in switches:
            force.addGlobalParameter(name, source.getGlobalParameterDefaultValue(i))
    for suffix in [f"_{k}_" for k in range(1 + len(switches))] if switches else [""]:
        for name in _NAMES:
            declare(name + suffix)
    factors = list(enumerate(["1", *switches]))
    definitions = [
        f"{name}{{0}} = " + " + ".join(f"{factor}*{name}_{k}_{{0}}" for k, factor in factors)
        for name in _NAMES
    ]
    return rows.reshape(-1, 3 * len(factors)), definitions if switches else []


def _count(source: Any, kind: str) -> int:
    return int(getattr(source, f"getNum{kind}s")())
