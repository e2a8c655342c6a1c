"""What presses on the box from outside: a pressure, one for each axis, or a surface tension."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from openmm_geomint.algebra.builder import Builder
from openmm_geomint.algebra.variables import Target, Variable
from openmm_geomint.inputs.quantities import BAR, Quantity, pressures, tension
from openmm_geomint.inputs.system import Array
from openmm_geomint.physics.piston import Area

EXCESSES = ("excess_pressure_x", "excess_pressure_y", "excess_pressure_z")
_OF_COMPONENT = dict(zip(("eps_x", "eps_y", "eps_z"), EXCESSES, strict=True))


def pressure_targets(pressure: float | Sequence[float]) -> dict[str, float]:
    """The variables that hold a pressure in bar: its mean, and each axis's excess over that."""
    if not isinstance(pressure, Sequence):
        return {"pressure": BAR * pressure}
    mean = sum(pressure) / 3
    excesses = (BAR * (along - mean) for along in pressure)
    return {"pressure": BAR * mean, **dict(zip(EXCESSES, excesses, strict=True))}


@dataclass(frozen=True)
class Load:
    """In bar, and bar nm. The energy is PV - gamma A.

    Unequal pressures have no such energy, so their work is added up along the path.
    """

    pressure: float | Sequence[float]
    surface_tension: float | None = None

    @property
    def variables(self) -> list[Variable]:
        targets = pressure_targets(self.pressure)
        variables = [Variable("pressure", targets.pop("pressure"), energy="pressure*volume")]
        if targets:
            variables += [Target(name, value) for name, value in targets.items()]
            variables.append(Variable("excess_work", energy="excess_work"))
        if self.surface_tension is not None:
            gamma = BAR * self.surface_tension
            variables.append(Target("surface_tension", gamma, energy="-surface_tension*_ax*_by"))
        return variables

    def force(self, builder: Builder, component: str, strain: Array) -> str:
        """The inward force on one component of the piston."""
        pressure = "pressure"
        if isinstance(self.pressure, Sequence):
            pressure = f"(pressure + {_OF_COMPONENT[component]})"
        force = f"{np.trace(strain):g}*{pressure}*box_volume"
        if component == "eps_area":
            force = f"({force} - 2*surface_tension*{builder.measure(Area())[0]})"
        return force

    def book_work(self, builder: Builder, amounts: Mapping[str, str]) -> None:
        """After the box has been strained by these amounts."""
        if isinstance(self.pressure, Sequence):
            work = " + ".join(f"{_OF_COMPONENT[name]}*{eps}" for name, eps in amounts.items())
            midway = f"box_volume*exp(-({' + '.join(amounts.values())})/2)"
            builder.assign("excess_work", f"excess_work + ({work})*{midway}")


def read_load(cell: str, pressure: Quantity, surface_tension: Quantity | None) -> Load:
    given = pressures(pressure)
    if isinstance(given, tuple) and cell != "anisotropic":
        raise ValueError(
            f"A cell that is {cell} takes one pressure. For three, use cell='anisotropic'."
        )
    if cell == "semi-isotropic":
        return Load(given, 0.0 if surface_tension is None else tension(surface_tension))
    if surface_tension is not None:
        raise ValueError("A surface tension needs cell='semi-isotropic'.")
    return Load(given)
