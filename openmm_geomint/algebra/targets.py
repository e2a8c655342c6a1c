"""The variables that hold the external pressure, and a driven strain."""

from collections.abc import Callable
from typing import Any

import numpy as np

from openmm_geomint.box.shapes import ELEMENTS
from openmm_geomint.inputs.quantities import BAR, BOLTZMANN, Pressure
from openmm_geomint.inputs.system import pressure_parameters

EXCESSES = ("excess_pressure_x", "excess_pressure_y", "excess_pressure_z")
STRESSES = {
    f"stress_{pair}": ("xyz".index(pair[0]), "xyz".index(pair[1]))
    for pair in ("xx", "yy", "zz", "xy", "xz", "yz")
}
DRIVEN = tuple(f"_ramp_strain_{name}" for name in ELEMENTS)
STRAIN_LEFT = "_ramp_strain_left"
STRAIN_STEPS = "_ramp_strain_steps"
STRAIN_MADE = "_ramp_strain_made"
DRIVE = (STRAIN_STEPS, STRAIN_LEFT, STRAIN_MADE, *DRIVEN)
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


class BarostatParameters:
    """The Context parameters in which one class of Monte Carlo barostat holds its targets."""

    def __init__(self, barostat: Any) -> None:
        self.pressures = pressure_parameters(barostat)
        self.others = {"kT": (barostat.Temperature(), BOLTZMANN)}
        """For each other target, the parameter and the size of its unit."""
        if hasattr(barostat, "SurfaceTension"):
            self.others["surface_tension"] = barostat.SurfaceTension(), BAR

    def targets_from(self, value_of: Callable[[str], float]) -> dict[str, float]:
        """The targets' variables, if the parameters have these values."""
        found = {name: size * value_of(key) for name, (key, size) in self.others.items()}
        pressures = list(map(value_of, self.pressures))
        return found | pressure_targets(pressures if len(pressures) > 1 else pressures[0])
