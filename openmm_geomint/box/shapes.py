"""The ways in which a cell may change: one strain matrix for each free component.

Box vectors and positions are rows, and a strain E takes them to h exp(E). OpenMM's box is lower
triangular, so every strain is.
"""

import itertools

import numpy as np
import openmm

from openmm_geomint.inputs.quantities import choice
from openmm_geomint.inputs.system import Array

CELLS = ("isotropic", "semi-isotropic", "anisotropic", "flexible")
AXES = "xyz"


def read_fixed_axes(cell: str, fixed: str) -> str:
    choice("cell", cell, CELLS)
    if not isinstance(fixed, str) or set(fixed.lower()) - set(AXES):
        raise ValueError(f"fixed_axes must be letters from 'xyz', such as 'xy', but got {fixed!r}.")
    fixed = "".join(axis for axis in AXES if axis in fixed.lower())
    if fixed and cell in ("isotropic", "flexible"):
        raise ValueError(f"A cell that is {cell} has no fixed axes. Use cell='anisotropic'.")
    if cell == "semi-isotropic" and ("x" in fixed) != ("y" in fixed):
        raise ValueError(
            "A semi-isotropic cell scales x and y together. Fix 'xy' or 'z', or use "
            "cell='anisotropic'."
        )
    return fixed


def cell_of(barostat: openmm.Force) -> tuple[str, str] | None:
    """The cell and the fixed axes of a Monte Carlo barostat, if there is such a cell."""
    if isinstance(barostat, openmm.MonteCarloMembraneBarostat):
        cell = "semi-isotropic" if barostat.getXYMode() == barostat.XYIsotropic else "anisotropic"
        return {barostat.ZFree: (cell, ""), barostat.ZFixed: (cell, "z")}.get(barostat.getZMode())
    if isinstance(barostat, openmm.MonteCarloAnisotropicBarostat):
        fixed = (axis for axis in AXES if not getattr(barostat, f"getScale{axis.upper()}")())
        return "anisotropic", "".join(fixed)
    flexible = isinstance(barostat, openmm.MonteCarloFlexibleBarostat)
    return "flexible" if flexible else "isotropic", ""


def components(cell: str, fixed: str, dimensions: int = 3) -> dict[str, Array]:
    """The keys name the piston's momenta, and so are part of the stored format."""
    axes = AXES[:dimensions]
    if cell == "semi-isotropic" and dimensions < 3:
        raise ValueError("A semi-isotropic cell needs three dimensions. Use cell='anisotropic'.")
    together = {
        "isotropic": {"eps": axes},
        "semi-isotropic": {"eps_area": "xy", "eps_z": "z"},
    }.get(cell, {f"eps_{axis}": axis for axis in axes})
    result = {
        name: np.diag([float(axis in group) for axis in AXES])
        for name, group in together.items()
        if group[0] not in fixed
    }
    if cell == "flexible":
        for i, j in itertools.combinations(range(dimensions), 2):
            result[f"eps_{AXES[i]}{AXES[j]}"] = np.outer(np.eye(3)[j], np.eye(3)[i])
    return result


def shape_weights(cell: str, dimensions: int) -> Array:
    """The powers of the edges that make the measure of a flexible cell the same in any orientation.

    Triangular strains keep dh/(ax^3 by^2 cz). What is left of dh/V^3, over all nine elements, when
    rotations are taken out is dh/(ax by^2 cz^3).
    """
    powers = np.zeros(3)
    if cell == "flexible":
        powers[:dimensions] = dimensions - 1 - 2 * np.arange(dimensions)
    return powers


def log_metric(component: str, dimensions: int) -> str:
    """ln of that measure, times V, in the box's elements. The first shear carries it."""
    if component != "eps_xy":
        return "0"
    return "-log(_by)" if dimensions == 2 else "-log(_by*_cz^2)"
