"""The ways in which a cell may change: one strain matrix for each free component.

Box vectors and positions are rows, and a strain E takes them to h exp(E). OpenMM's box is lower
triangular, so every strain is.
"""

from collections.abc import Sequence

import numpy as np
import openmm

from openmm_geomint.inputs.quantities import choice
from openmm_geomint.inputs.system import Array

CELLS = ("isotropic", "semi-isotropic", "anisotropic", "flexible")
AXES = "xyz"
ELEMENTS = {"xx": (0, 0), "xy": (1, 0), "yy": (1, 1), "xz": (2, 0), "yz": (2, 1), "zz": (2, 2)}
"""The row and the column of each component in a strain, in the order of a Triangle."""
SHEARS = ("xy", "xz", "yz")
Fixed = str | Sequence[str]


def read_fixed_axes(cell: str, fixed: Fixed) -> Fixed:
    """The checked `fixed_axes`: letters for the axes or, if shears are held too, components."""
    choice("cell", cell, CELLS)
    names = _held_components(fixed)
    known = list(ELEMENTS)
    if not isinstance(names, list | tuple) or not all(name in known for name in names):
        raise ValueError(
            "fixed_axes must be letters from 'xyz', such as 'xy' for the x and y axes, or a list "
            f"of components, such as ['zz', 'xy'], but got {fixed!r}."
        )
    axes = "".join(axis for axis in AXES if 2 * axis in names)
    shears = [name for name in SHEARS if name in names and cell == "flexible"]
    if axes and cell == "isotropic":
        raise ValueError("A cell that is isotropic has no fixed axes. Use cell='anisotropic'.")
    if cell == "semi-isotropic" and ("x" in axes) != ("y" in axes):
        raise ValueError(
            "A semi-isotropic cell scales x and y together. Fix 'xy' or 'z', or use "
            "cell='anisotropic'."
        )
    if shears == ["xz"]:
        raise ValueError("The shears xy and yz together make xz. Hold one of them as well.")
    if shears:
        return [*_held_components(axes), *shears]
    return axes


def _held_components(fixed: Fixed) -> Sequence[str]:
    """The names of the components: "xy" as letters stands for ["xx", "yy"]."""
    if isinstance(fixed, str):
        return [2 * axis for axis in fixed.lower()]
    return fixed


def cell_of(barostat: openmm.Force) -> tuple[str, str] | None:
    """The cell and the fixed axes of a Monte Carlo barostat, if there is such a cell."""
    if isinstance(barostat, openmm.MonteCarloMembraneBarostat):
        cell = "semi-isotropic" if barostat.getXYMode() == barostat.XYIsotropic else "anisotropic"
        if barostat.getZMode() == barostat.ConstantVolume:
            return None
        return cell, "z" if barostat.getZMode() == barostat.ZFixed else ""
    if isinstance(barostat, openmm.MonteCarloAnisotropicBarostat):
        fixed = (axis for axis in AXES if not getattr(barostat, f"getScale{axis.upper()}")())
        return "anisotropic", "".join(fixed)
    if isinstance(barostat, openmm.MonteCarloFlexibleBarostat):
        return "flexible", ""
    return "isotropic", ""


def components(cell: str, fixed: Fixed, dimensions: int = 3) -> dict[str, Array]:
    """The strain of each free component, by name.

    The names are those of the piston's momenta, and so are part of the stored format.
    """
    axes = AXES[:dimensions]
    if cell == "semi-isotropic" and dimensions < 3:
        raise ValueError("A semi-isotropic cell needs three dimensions. Use cell='anisotropic'.")
    if cell == "isotropic":
        stretches = {"eps": axes}
    elif cell == "semi-isotropic":
        stretches = {"eps_area": "xy", "eps_z": "z"}
    else:
        stretches = {f"eps_{axis}": axis for axis in axes}
    held = _held_components(fixed)
    strains = {}
    for name, together in stretches.items():
        if 2 * together[0] not in held:
            strains[name] = np.diag([1.0 if axis in together else 0.0 for axis in AXES])
    if cell == "flexible":
        for name in SHEARS:
            row, column = ELEMENTS[name]
            if row < dimensions and name not in held:
                strains[f"eps_{name}"] = np.outer(np.eye(3)[row], np.eye(3)[column])
    return strains


def shape_weights(cell: str, dimensions: int) -> Array:
    """The powers of the edges that make the measure of a flexible cell the same in any orientation.

    Triangular strains keep dh/(ax^3 by^2 cz). What is left of dh/V^3, over all nine elements, when
    rotations are taken out is dh/(ax by^2 cz^3).
    """
    powers = np.zeros(3)
    if cell == "flexible":
        powers[:dimensions] = dimensions - 1 - 2 * np.arange(dimensions)
    return powers


def log_metric(cell: str, dimensions: int) -> str:
    """An expression in the box's elements for ln(V times the measure of `shape_weights`)."""
    if cell != "flexible" or dimensions == 1:
        return "0"
    return "-log(_by)" if dimensions == 2 else "-log(_by*_cz^2)"
