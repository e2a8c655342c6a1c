"""The densities that a density dynamics bath may have."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from openmm_geomint.algebra import expressions
from openmm_geomint.inputs.system import Array


@dataclass(frozen=True)
class Density:
    """f = exp(-phi). The bath's variable is measured from `centre`."""

    phi: str
    slope: str
    curvature: str
    information: float
    """The mean of phi'^2."""
    centre: float = 0.0
    even: bool = True


NAMED = {
    "gaussian": Density("z^2/2", "z", "1", 1),
    "logistic": Density(
        "abs(z) + 2*log((1 + exp(-abs(z)))/2)", "tanh(z/2)", "(1 - tanh(z/2)^2)/2", 1 / 3
    ),
    "quartic": Density("z^4", "4*z^3", "12*z^2", 12 * math.gamma(0.75) / math.gamma(0.25)),
}
# Dense near zero and out to 1e8, so that one grid serves densities of any width.
_GRID = 1e-6 * np.sinh(np.arange(-33_000, 33_001) / 1000)
# How far ln(z f) must fall below its peak within the grid.
_TAIL = 15
_LOGARITHMS_ONLY = {"force": True, "mul": False, "multinomial": False, "power_exp": False}


def read_density(density: str) -> Density:
    if not isinstance(density, str):
        raise TypeError(f"density must be a name or an expression of z, but got {density!r}.")
    return NAMED.get(density) or _from_expression(density)


@lru_cache(maxsize=32)
def _from_expression(text: str) -> Density:
    if expressions.names(expressions.normalise(text)) != {"z"}:
        raise ValueError(
            f"density must be {', '.join(map(repr, NAMED))}, or an expression of z alone, such as "
            f"'exp(-z^2 - z^6)', but got {text!r}."
        )
    from openmm_geomint.algebra.symbolic import from_sympy, to_sympy

    # Taking the logarithm on paper keeps phi finite where f underflows.
    symbolic = -to_sympy(f"log({expressions.normalise(text)})").expand(**_LOGARITHMS_ONLY)
    try:
        phi, slope, curvature = (from_sympy(symbolic.diff(to_sympy("z"), n)) for n in range(3))
        energy, force = _on(phi, _GRID), _on(slope, _GRID)
    except (ValueError, NameError):
        energy = force = _GRID * np.nan
    lowest = _check(text, energy, force)
    weight = np.nan_to_num(np.exp(lowest - energy)) * np.gradient(_GRID)
    weight /= weight.sum()
    z_seen, weight, force = (column[weight > 1e-15] for column in (_GRID, weight, force))
    mean = float(weight @ z_seen)
    width = math.sqrt(weight @ (z_seen - mean) ** 2)
    offsets = width * np.linspace(0, 4, 41)
    centre = round(mean, 4 - math.floor(math.log10(width))) + 0.0
    even = np.allclose(_on(phi, centre + offsets), _on(phi, centre - offsets), atol=1e-11, rtol=0)
    if not even:
        centre = float(_GRID[np.nanargmin(energy)])
    at_rest = float(_on(phi, np.array(centre)))
    information = float(weight @ force**2)
    return Density(f"{phi} - {at_rest!r}", slope, curvature, information, centre, bool(even))


def _on(text: str, z: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(expressions.evaluate(text, {"z": z}) + 0 * z)


def _check(text: str, energy: Array, force: Array) -> float:
    """Return the lowest phi. Both tails must die away before anything overflows."""
    usable = np.isfinite(energy) & np.isfinite(force)
    lowest = float(energy[usable].min(initial=np.inf))
    with np.errstate(invalid="ignore"):
        per_log_z = energy - np.log(np.hypot(_GRID, 1e-6))
    bulk = np.flatnonzero(usable & (per_log_z < per_log_z[usable].min(initial=np.inf) + _TAIL))
    span = slice(bulk[0] - 1, bulk[-1] + 2) if len(bulk) else slice(0, 0)
    if len(bulk) and (bulk[0] == 0 or bulk[-1] == len(_GRID) - 1):
        raise ValueError(
            f"The density {text!r} falls off too slowly, or not at all, so the bath would have no "
            "equilibrium. Give f itself, not its logarithm, with tails below 1/z^2."
        )
    # A zero looks like the end of a tail, but the bath can step across it.
    low, high = _GRID[bulk[[0, -1]]] if len(bulk) else (0, 0)
    nearby = np.abs(_GRID - (low + high) / 2) < high - low
    if not (len(bulk) and usable[span].all() and usable[nearby].all()):
        raise ValueError(
            f"The density {text!r} must be positive, finite and differentiable for every z, since "
            "the friction is f'/f. Try the form 'exp(-(...))'."
        )
    rises = np.diff(_GRID[span]) * (force[span][1:] + force[span][:-1]) / 2
    if np.abs(np.diff(energy[span]) - rises).max() > 0.02:
        raise ValueError(
            f"The density {text!r} has a jump, a zero, or a peak that is too narrow for its "
            "distance from z = 0. Make it smooth, and centre it near 0."
        )
    return lowest
