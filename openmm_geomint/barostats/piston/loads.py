"""What presses on the box from outside: a pressure, one for each axis, or a surface tension."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from openmm_geomint.algebra.builder import Builder
from openmm_geomint.algebra.targets import EXCESSES, pressure_targets
from openmm_geomint.algebra.variables import Target, Variable
from openmm_geomint.barostats.piston.piston import Area
from openmm_geomint.inputs.quantities import BAR, Pressure
from openmm_geomint.inputs.system import Array

_OF_COMPONENT = dict(zip(("eps_x", "eps_y", "eps_z"), EXCESSES, strict=True))


@dataclass(frozen=True)
class Load:
    """The external pressure (bar), and a surface tension (bar nm) if there is one.

    Their energy is PV - gamma A. Unequal pressures have none, so their work is added up along the
    path.
    """

    pressure: Pressure
    surface_tension: float | None = None

    @property
    def variables(self) -> list[Variable]:
        excesses = pressure_targets(self.pressure)
        mean = excesses.pop("pressure")
        variables = [Variable("pressure", mean, energy="pressure*volume")]
        if excesses:
            variables += [Target(name, value) for name, value in excesses.items()]
            variables.append(Variable("excess_work", energy="excess_work"))
        if self.surface_tension is not None:
            gamma = BAR * self.surface_tension
            variables.append(Target("surface_tension", gamma, energy="-surface_tension*_ax*_by"))
        return variables

    @property
    def notes(self) -> dict[str, float]:
        return {}

    def look(self, builder: Builder) -> None:
        """Measure what `force` needs to know of the box."""

    def force(self, builder: Builder, component: str, strain: Array) -> str:
        """The inward force on one component of the piston."""
        pressure = "pressure"
        if isinstance(self.pressure, Sequence):
            pressure = f"(pressure + {_OF_COMPONENT[component]})"
        force = f"{np.trace(strain):g}*{pressure}*box_volume"
        if component == "eps_area":
            (area,) = builder.measure(Area())
            force = f"({force} - 2*surface_tension*{area})"
        return force

    def settle(self, builder: Builder, settled: str) -> None:
        """Do what waits for the box to settle. The variable `settled` is 1 once it has."""

    def book_work(self, builder: Builder, amounts: Mapping[str, str]) -> None:
        """Keep the load's energy up to date, after the box has been strained by these amounts."""
        if isinstance(self.pressure, Sequence):
            work = " + ".join(f"{_OF_COMPONENT[name]}*{eps}" for name, eps in amounts.items())
            midway = f"box_volume*exp(-({' + '.join(amounts.values())})/2)"
            builder.assign("excess_work", f"excess_work + ({work})*{midway}")
