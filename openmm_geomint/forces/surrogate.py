"""The usual surrogate for fixed charges: the pair force, switched off at short range."""

import numpy as np
import openmm
from openmm import unit

from openmm_geomint.forces.pairs import COULOMB, Parameters, excluded_pairs, pair_force
from openmm_geomint.inputs.quantities import Quantity, number, plain, positive
from openmm_geomint.inputs.system import model_forces, require_system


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


def _pairs(source: openmm.NonbondedForce, start: float, end: float) -> openmm.Force:
    coulomb, attraction, repulsion = (_switched(power, start, end) for power in (1, 6, 12))
    lines = [
        f"{COULOMB!r}*q1*q2*{coulomb} + depth*s6*(s6*{repulsion} - {attraction})",
        "depth = 4*sqrt(epsilon1*epsilon2)",
        "s6 = ((sigma1 + sigma2)/2)^6",
        f"x = max(0, r - {start!r})",
    ]
    parameters = Parameters.of_particles(source, "q", "sigma", "epsilon")
    force = pair_force(source, "; ".join(lines), parameters, end)
    force.setName("short-range pairs")
    return force


def _exceptions(source: openmm.NonbondedForce) -> list[openmm.CustomBondForce]:
    parameters = Parameters.of_exceptions(source, "q", "sigma", "epsilon")
    energy = f"{COULOMB!r}*q/r + 4*epsilon*((sigma/r)^12 - (sigma/r)^6)"
    force = openmm.CustomBondForce(energy + parameters.definitions(("",)))
    force.setName("short-range exceptions")
    for name in parameters.names:
        force.addPerBondParameter(name)
    for name, default in parameters.offsets.items():
        force.addGlobalParameter(name, default)
    force.setUsesPeriodicBoundaryConditions(
        source.usesPeriodicBoundaryConditions()
        and source.getExceptionsUsePeriodicBoundaryConditions()
    )
    pairs = excluded_pairs(source)
    rows = parameters.rows
    for i in np.flatnonzero(parameters.any("q") | parameters.any("epsilon")):
        force.addBond(*pairs[i], rows[i].tolist())
    return [force] if force.getNumBonds() else []


def _switched(n: int, start: float, end: float) -> str:
    """The energy whose force is that of 1/r^n plus a x^2 + b x^3, where x = r - start."""
    width = end - start
    a = -n * ((n + 4) * end - (n + 1) * start) / (end ** (n + 2) * width**2)
    b = n * ((n + 3) * end - (n + 1) * start) / (end ** (n + 2) * width**3)
    shift = end**-n - width**3 * (a / 3 + b * width / 4)
    return f"(1/r^{n} - x^3*({a / 3!r} + {b / 4!r}*x) - ({shift!r}))"
