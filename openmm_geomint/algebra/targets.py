"""The variables that hold the external pressure, and a driven strain."""

import numpy as np

from openmm_geomint.box.shapes import ELEMENTS
from openmm_geomint.inputs.quantities import BAR, Pressure

EXCESSES = ("excess_pressure_x", "excess_pressure_y", "excess_pressure_z")
STRESSES = {
    f"stress_{pair}": ("xyz".index(pair[0]), "xyz".index(pair[1]))
    for pair in ("xx", "yy", "zz", "xy", "xz", "yz")
}
DRIVEN = tuple(f"_ramp_strain_{name}" for name in ELEMENTS)
DRIVE = ("_ramp_strain_steps", "_ramp_strain_left", "_ramp_strain_made", *DRIVEN)
"""The steps of a driven strain, those that are left, the share that is made, and its elements."""


def pressure_targets(pressure: Pressure) -> dict[str, float]:
    """The variables that hold a pressure in bar: its mean, and what the axes or a tensor add."""
    given = np.asarray(pressure)
    if not given.ndim:
        return {"pressure": BAR * float(given)}
    along = given if given.ndim == 1 else given.diagonal()
    # Equal pressures leave no excess, not even by rounding.
    mean = float(along.sum()) / 3 if np.ptp(along) else float(along[0])
    if given.ndim == 1:
        excesses = dict(zip(EXCESSES, given - mean, strict=True))
    else:
        excesses = {name: (given - mean * np.eye(3))[at] for name, at in STRESSES.items()}
    return {name: BAR * float(x) for name, x in {"pressure": mean, **excesses}.items()}
