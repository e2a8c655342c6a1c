"""Changes the temperature and the pressure, and books the work that this does."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import openmm

from openmm_geomint.algebra.expressions import names
from openmm_geomint.box.reading import read_velocities
from openmm_geomint.compiler.emit import WORK
from openmm_geomint.inputs.quantities import BOLTZMANN
from openmm_geomint.runtime.compiled import Compiled
from openmm_geomint.runtime.conflicts import SAME_TEMPERATURE
from openmm_geomint.runtime.energy import kinetic_energies, shares
from openmm_geomint.runtime.links import Link
from openmm_geomint.signals import HeldSignals


class Targets:
    """The targets in the store, the baths that follow them, and their copies in the links."""

    def __init__(
        self,
        compiled: Compiled,
        context_if_any: Callable[[], openmm.Context | None],
        links: Sequence[Link],
    ) -> None:
        self._program = compiled.program
        self._store = compiled.store
        self._context_if_any = context_if_any
        self._links = links

    def move(self, name: str, value: float) -> None:
        """Give one target a new value, with no jump in the conserved energy."""
        store = self._store
        old = store[name]
        if value == old:
            return
        if name == "kT" and old == 0:
            # openmmtools zeroes every variable of a copy, and then sets its temperature.
            store[name] = value
            return
        self.require_movable(name)
        changed = {name}
        if name == "kT":
            changed |= {v.name for v in self._program.variables if v.temperature_power}
        with self.booked(changed):
            store[name] = value
            for link in self._links:
                link.write(self._context_if_any(), name, store.targets())
            if name == "kT":
                self.rescale_baths(value / old)
                self._carry_barostat_along(old, value)

    def require_movable(self, name: str) -> None:
        for link in self._links:
            link.require_writable(name)

    def changed_in_links(self) -> Iterator[tuple[str, float]]:
        """The targets whose copies someone else has changed, with their new values."""
        for link in self._links:
            for name, value in link.read(self._context_if_any()).items():
                if not math.isclose(value, self._store[name], rel_tol=1e-9, abs_tol=1e-12):
                    yield name, value

    def write_links(self) -> None:
        context = self._context_if_any()
        for link in self._links:
            for name, value in link.read(context).items():
                if not math.isclose(value, self._store[name], rel_tol=1e-13):
                    link.write(context, name, self._store.targets())

    @contextmanager
    def booked(self, changed: set[str]) -> Iterator[None]:
        """Count the energy that a change of these variables puts in as work."""
        with HeldSignals():
            before = self._energy_in(changed)
            yield
            self._store[WORK] += self._energy_in(changed) - before

    def rescale_baths(self, ratio: float) -> None:
        """Keep the baths in equilibrium when the temperature changes by this ratio."""
        store = self._store
        for variable in self._program.variables:
            factor = ratio**variable.temperature_power
            if factor == 1:
                continue
            if variable.per_dof:
                store.set_per_dof(variable.name, factor * store.get_per_dof(variable.name))
            else:
                store[variable.name] *= factor

    def _energy_in(self, changed: set[str]) -> float:
        """The terms of the energy that have these variables. Others may need the device."""
        program = self._program
        context = self._context_if_any()
        variables = [v for v in program.variables if names(v.energy) & changed]
        total = sum(shares("energy", program, self._store, context, variables).values())
        if context and names(program.kinetic_energy or "0") & changed:
            total += kinetic_energies(program, self._store, read_velocities(context)).sum()
        return total

    def _carry_barostat_along(self, old: float, new: float) -> None:
        """A Monte Carlo barostat that was at the thermostat's temperature stays at it."""
        context = self._context_if_any()
        if context is None:
            return
        for name in self._program.facts.barostat_temperatures:
            if math.isclose(context.getParameter(name), old / BOLTZMANN, rel_tol=SAME_TEMPERATURE):
                context.setParameter(name, new / BOLTZMANN)
