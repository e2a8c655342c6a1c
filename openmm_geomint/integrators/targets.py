"""Changes the temperature and the pressure, at once or along a ramp."""

import math

import numpy as np
import openmm

from openmm_geomint.box.frame import read_box
from openmm_geomint.compiler.program import Program
from openmm_geomint.inputs.quantities import BOLTZMANN
from openmm_geomint.integrators.observables import shares
from openmm_geomint.integrators.store import Store

RAMP_STAIR = 10
MONTE_CARLO_TEMPERATURE: str = openmm.MonteCarloBarostat.Temperature()


class Targets:
    def __init__(self, program: Program, store: Store, context: openmm.Context | None) -> None:
        self._program = program
        self._store = store
        self._context = context

    def jump(self, name: str, value: float) -> None:
        """Set a target, and end its ramp."""
        store = self._store
        store[f"_ramp_{name}_slope"] = 0
        if not any(store[f"_ramp_{target}_slope"] for target in store.targets()):
            store["_ramp_steps"] = 0
        self._move(name, value)

    def start_ramp(self, steps: int, ends: dict[str, float]) -> None:
        for name, now in self._store.targets().items():
            end = self._store[f"_ramp_{name}_end"] = ends.get(name, now)
            self._store[f"_ramp_{name}_slope"] = (end - now) / steps
        self._store["_ramp_steps"] = steps

    def follow_ramp(self) -> int:
        """Set the targets of the present stair, and return its remaining steps: 0 if none."""
        store = self._store
        left = int(store["_ramp_steps"])
        if not left:
            return 0
        after = (left - 1) // RAMP_STAIR * RAMP_STAIR
        for name in store.targets():
            if slope := store[f"_ramp_{name}_slope"]:
                self._move(name, store[f"_ramp_{name}_end"] - slope * after)
        return left - after

    def _move(self, name: str, value: float) -> None:
        """The energy that the change puts in is booked, so the conserved energy stays level."""
        store, old = self._store, self._store[name]
        if value == old:
            return
        if name == "kT" and old == 0:
            # openmmtools zeroes every variable of a copy, and then sets its temperature.
            store[name] = value
            return
        box = read_box(self._context) if self._context else np.zeros((3, 3))
        before = sum(shares("energy", self._program, store, box).values())
        store[name] = value
        if name == "kT":
            self._rescale_baths(value / old)
            self._carry_barostat_along(old, value)
        store["_work"] += sum(shares("energy", self._program, store, box).values()) - before

    def _rescale_baths(self, ratio: float) -> None:
        for v in self._program.variables:
            factor = ratio**v.temperature_power
            if factor != 1 and v.per_dof:
                self._store.set_per_dof(v.name, factor * self._store.get_per_dof(v.name))
            elif factor != 1:
                self._store[v.name] *= factor

    def _carry_barostat_along(self, old: float, new: float) -> None:
        if self._context and self._program._facts.barostats:
            theirs = self._context.getParameter(MONTE_CARLO_TEMPERATURE)
            if math.isclose(theirs, old / BOLTZMANN, rel_tol=1e-9):
                self._context.setParameter(MONTE_CARLO_TEMPERATURE, new / BOLTZMANN)
