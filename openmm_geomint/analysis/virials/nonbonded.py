"""Takes a NonbondedForce apart into pairs within the cutoff, bonded terms and meshes."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import openmm
from numpy.polynomial import chebyshev

from openmm_geomint.analysis.virials.frame import Bench
from openmm_geomint.analysis.virials.mesh import MeshVirials, coulomb_kernel, dispersion_kernel
from openmm_geomint.extras import require
from openmm_geomint.forces.jumps import ewald_alpha
from openmm_geomint.forces.pairs import COULOMB, Parameters, excluded_pairs, pair_force
from openmm_geomint.inputs.system import Array, periodic_cutoff

_LENNARD_JONES = "4*epsilon*((sigma/r)^12 - (sigma/r)^6)"
_MIXING = "sigma = (sigma1 + sigma2)/2; epsilon = sqrt(epsilon1*epsilon2)"


@dataclass
class Parts:
    """Together they have the forces of the NonbondedForce, and its dispersion correction."""

    pairs: list[openmm.CustomNonbondedForce] = field(default_factory=list)
    terms: list[openmm.CustomBondForce] = field(default_factory=list)
    meshes: list[MeshVirials] = field(default_factory=list)


def take_apart(force: openmm.NonbondedForce, bench: Bench) -> Parts:
    parts = Parts()
    _add_coulomb(parts, force, bench)
    _add_lennard_jones(parts, force, bench)
    return parts if force.getIncludeDirectSpace() else Parts(meshes=parts.meshes)


def _add_coulomb(parts: Parts, force: openmm.NonbondedForce, bench: Bench) -> None:
    cutoff = periodic_cutoff(force)
    excluded = _excluded(force)
    (products,) = _values(Parameters.of_exceptions(force, "q"), bench)
    parts.terms.append(_bonds(f"{COULOMB}*qq/r", excluded, {"qq": products}))
    particles = Parameters.of_particles(force, "q")
    (charges,) = _values(particles, bench)
    if not charges.any():
        return
    if force.getNonbondedMethod() == force.CutoffPeriodic:
        dielectric = force.getReactionFieldDielectric()
        reaction = (dielectric - 1) / (2 * dielectric + 1) / cutoff**3
        shape = f"1/r + ({reaction})*r^2"
    else:
        alpha, *grid = _mesh_of(force, bench, openmm.NonbondedForce.getPMEParametersInContext)
        erf = require("scipy.special").erf
        shape = f"1/r - {_polynomial(lambda r: erf(alpha * r) / r, cutoff)}"
        parts.meshes.append(MeshVirials(charges, coulomb_kernel, alpha, grid))
        # The mesh holds all pairs, so the excluded ones are taken off again.
        products = charges[excluded].prod(axis=1)
        parts.terms.append(_bonds(f"-{COULOMB}*qq*erf({alpha}*r)/r", excluded, {"qq": products}))
    parts.pairs.append(_pairs(force, f"{COULOMB}*q1*q2*({shape})", particles))


def _add_lennard_jones(parts: Parts, force: openmm.NonbondedForce, bench: Bench) -> None:
    excluded = _excluded(force)
    sigmas, epsilons = _values(Parameters.of_exceptions(force, "sigma", "epsilon"), bench)
    parts.terms.append(_bonds(_LENNARD_JONES, excluded, {"sigma": sigmas, "epsilon": epsilons}))
    particles = Parameters.of_particles(force, "sigma", "epsilon")
    sigmas, epsilons = _values(particles, bench)
    if not epsilons.any():
        return
    if force.getNonbondedMethod() != force.LJPME:
        pairs = _pairs(force, f"{_LENNARD_JONES}; {_MIXING}", particles)
        pairs.setUseSwitchingFunction(force.getUseSwitchingFunction())
        pairs.setSwitchingDistance(force.getSwitchingDistance())
        pairs.setUseLongRangeCorrection(force.getUseDispersionCorrection())
        parts.pairs.append(pairs)
        return
    # The mesh mixes geometrically. Within the cutoff, its part is taken off again.
    alpha, *grid = _mesh_of(force, bench, openmm.NonbondedForce.getLJPMEParametersInContext)
    roots = 2 * np.sqrt(epsilons) * sigmas**3
    parts.meshes.append(MeshVirials(roots, dispersion_kernel, alpha, grid))
    gamma = require("scipy.special").gammainc
    shape = _polynomial(lambda r: gamma(3, (alpha * r) ** 2) / r**6, periodic_cutoff(force))
    energy = f"{_LENNARD_JONES} + 4*epsilon*(sigma1*sigma2)^3*{shape}; {_MIXING}"
    parts.pairs.append(_pairs(force, energy, particles))
    energy = f"c6*(1 - exp(-x)*(1 + x + x^2/2))/r^6; x = ({alpha}*r)^2"
    parts.terms.append(_bonds(energy, excluded, {"c6": roots[excluded].prod(axis=1)}))


def _polynomial(function: Callable[[Array], Any], cutoff: float) -> str:
    """An expression for a smooth, even function of r within the cutoff, to twelve digits.

    The CPU platform evaluates it eight times faster than it does erfc, which it cannot vectorise.
    """
    series: Any = chebyshev.chebinterpolate(lambda t: function(cutoff * np.sqrt((t + 1) / 2)), 40)
    series = chebyshev.chebtrim(series, 1e-12 * abs(series[0]))
    text = "0"
    for coefficient in chebyshev.cheb2poly(series)[::-1].tolist():
        text = f"({coefficient} + ({2 / cutoff**2}*r^2 - 1)*{text})"
    return text


def _mesh_of(force: openmm.NonbondedForce, bench: Bench, read: Callable[..., Any]) -> Any:
    """Alpha and the three sizes of the grid, as OpenMM chooses them."""
    if force.getNonbondedMethod() == force.Ewald:
        # A mesh stands in for the plain sum. It is far finer, so it adds no error of its own.
        alpha = ewald_alpha(force)
        return alpha, *(math.ceil(8 * alpha * edge) for edge in bench.box.diagonal())
    twin = copy.copy(force)
    return read(twin, bench.context(twin.getNumParticles(), [twin], "Reference"))


def _values(parameters: Parameters, bench: Bench) -> Array:
    """Each quantity, at the values that the global parameters have in this analysis."""
    factors = [bench.parameters.get(name, default) for name, default in parameters.offsets.items()]
    return np.asarray(np.einsum("itq,t->qi", parameters.terms, [1, *factors]))


def _excluded(force: openmm.NonbondedForce) -> Array:
    return np.array(excluded_pairs(force), dtype=np.intp).reshape(-1, 2)


def _pairs(
    source: openmm.NonbondedForce, energy: str, particles: Parameters
) -> openmm.CustomNonbondedForce:
    force = pair_force(source, energy, particles, periodic_cutoff(source))
    # A GPU allows one cutoff in a force group.
    force.setForceGroup(source.getForceGroup())
    return force


def _bonds(energy: str, pairs: Array, columns: dict[str, Array]) -> openmm.CustomBondForce:
    """The last column is the strength, and a pair that has none is left out."""
    force = openmm.CustomBondForce(energy)
    for name in columns:
        force.addPerBondParameter(name)
    rows = np.column_stack(list(columns.values()))
    for pair, row in zip(pairs.tolist(), rows.tolist(), strict=True):
        if row[-1]:
            force.addBond(*pair, row)
    return force
