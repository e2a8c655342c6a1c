"""The energies and temperatures of a scheme's baths, from what its variables declare."""

from dataclasses import replace

import numpy as np

from openmm_geomint.algebra.expressions import names, substitute
from openmm_geomint.algebra.variables import BOX_EDGES, Variable
from openmm_geomint.barostats.piston.stress import DEFORMATION
from openmm_geomint.inputs.system import Array
from openmm_geomint.integrators.common import Common
from openmm_geomint.runtime.view import View

_STRETCH = 1e-5


class Baths:
    def __init__(self, integrator: Common) -> None:
        self._integrator = integrator
        variables = integrator.program.variables
        used = {name for v in variables for name in names(v.energy)}
        self.with_energy = [v.name for v in variables if v.energy != "0"]
        of_box = {"volume", *BOX_EDGES, *DEFORMATION}
        self.on_box = [v.name for v in variables if names(v.energy) & of_box]
        """The variables whose shares, such as PV, turn the energy into the enthalpy."""
        # An odd variable that is not zero at rest is a setting, such as a sign.
        self.momenta = [v for v in variables if v.odd and v.name in used and v.initial == 0]
        self._virials = {
            p.name: tuple(_virial(v, p.name) for v in variables if p.name in names(v.energy))
            for p in self.momenta
        }

    def energies(self) -> dict[str, float]:
        found = self._shares(self._integrator.program.variables)
        return {name: found[name] for name in self.with_energy}

    def thermal_energy(self, momentum: Variable) -> float:
        """p dE/dp for each independent p. Its mean is kT, whatever the form of E."""
        total = sum(self._shares(self._virials[momentum.name]).values())
        return total / self.independent(momentum).size

    def independent(self, variable: Variable) -> Array:
        """Its values. A bath for each particle is stored once for each axis, and counts once."""
        values = np.asarray(self._integrator.get_variable(variable.name))
        if not variable.per_dof:
            return values.reshape(1, 1)
        facts = self._integrator.program.facts
        values = values[facts.masses > 0, : facts.dimensions]
        return values[:, :1] if (values == values[:, :1]).all() else values

    def _shares(self, variables: tuple[Variable, ...]) -> dict[str, float]:
        return View(self._integrator).shares("energy", variables)


def _virial(variable: Variable, momentum: str) -> Variable:
    """The variable with p times the derivative of its share, by a central difference in ln(p)."""
    more, less = (
        substitute(variable.energy, {momentum: f"{1 + sign * _STRETCH!r}*{momentum}"})
        for sign in (1, -1)
    )
    return replace(variable, energy=f"(({more}) - ({less}))/{2 * _STRETCH!r}")
