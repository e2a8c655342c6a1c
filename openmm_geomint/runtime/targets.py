"""Changes the temperature and the pressure, at once or along a ramp."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import openmm

from openmm_geomint.algebra.expressions import names
from openmm_geomint.box.reading import read_velocities
from openmm_geomint.compiler.program import Program
from openmm_geomint.inputs.quantities import BOLTZMANN
from openmm_geomint.runtime.energy import kinetic_energies, shares
from openmm_geomint.runtime.links import Link
from openmm_geomint.runtime.store import Store

RAMP_STAIR = 10


class Targets:
    def __init__(
        self, program: Program, store: Store, context: openmm.Context | None, links: list[Link]
    ) -> None:
        self._program = program
        self._store = store
        self._context = context
        self._links = links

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
        store, old = self._store, self._store[name]
        if value == old:
            return
        if name == "kT" and old == 0:
            # openmmtools zeroes every variable of a copy, and then sets its temperature.
            store[name] = value
            return
        scaled = (v.name for v in self._program.variables if name == "kT" and v.temperature_power)
        with self.booked({name, *scaled}):
            store[name] = value
            for link in self._links:
                link.write(self._context, name, store.targets())
            if name == "kT":
                self.rescale_baths(value / old)
                self._carry_barostat_along(old, value)

    @contextmanager
    def booked(self, changed: set[str]) -> Iterator[None]:
        """The energy that a change of these variables puts in is subtracted as work."""
        before = self._energy_in(changed)
        yield
        self._store["_work"] += self._energy_in(changed) - before

    def _energy_in(self, changed: set[str]) -> float:
        """Only the terms with these variables, since per-DOF ones come from the device."""
        program, store, context = self._program, self._store, self._context
        variables = [v for v in program.variables if names(v.energy) & changed]
        total = sum(shares("energy", program, store, context, variables).values())
        if context and names(program.kinetic_energy or "0") & changed:
            total += kinetic_energies(program, store, read_velocities(context)).sum()
        return total

    def rescale_baths(self, ratio: float) -> None:
        for v in self._program.variables:
            factor = ratio**v.temperature_power
            if factor != 1 and v.per_dof:
                self._store.set_per_dof(v.name, factor * self._store.get_per_dof(v.name))
            elif factor != 1:
                self._store[v.name] *= factor

    def _carry_barostat_along(self, old: float, new: float) -> None:
        if self._context is None:
            return
        for name in self._program.facts.barostat_temperatures:
            if math.isclose(self._context.getParameter(name), old / BOLTZMANN, rel_tol=1e-9):
                self._context.setParameter(name, new / BOLTZMANN)
