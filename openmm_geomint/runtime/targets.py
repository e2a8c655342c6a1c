"""Changes the temperature and the pressure, at once or along a ramp."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from openmm_geomint.algebra.builder import BAROSTAT_OFF
from openmm_geomint.algebra.expressions import names
from openmm_geomint.box.reading import read_velocities
from openmm_geomint.inputs.quantities import BOLTZMANN
from openmm_geomint.runtime import advice
from openmm_geomint.runtime.energy import kinetic_energies, shares
from openmm_geomint.runtime.links import IdleBarostat, Link
from openmm_geomint.signals import HeldSignals

if TYPE_CHECKING:
    from openmm_geomint.runtime.runtime import Runtime

RAMP_STAIR = 10


class Targets:
    def __init__(self, runtime: "Runtime") -> None:
        self._runtime = runtime
        self.idle: list[IdleBarostat] = []
        self.expected: dict[str, float] = {}
        """The `aims` that a load replaced, until the user sets them or the run goes on."""
        self.exchanges = advice.ExchangeWatch()

    def jump(self, values: dict[str, float]) -> None:
        """Set these targets, and end their ramps."""
        store = self._runtime.store
        for name, value in values.items():
            self.expected.pop(name, None)
            if (name == "kT" or self.idle) and not self._runtime.in_sampler:
                self.exchanges.on_set(name, value, store)
            store[f"_ramp_{name}_slope"] = 0
            if not any(store[f"_ramp_{target}_slope"] for target in store.target_names):
                store["_ramp_steps"] = 0
            self._move(name, value)

    def link_to(self, barostats: list[IdleBarostat]) -> None:
        known, self.idle = [link.name for link in self.idle], barostats
        for link in barostats:
            if link.name not in known:
                advice.on_other_cell(link.name, link.cell, self._runtime.program)
                theirs = link.read(self._runtime.context())
                advice.on_disagreement(link.name, self._runtime.store.targets(), theirs)
        self.write_links(barostats)

    def follow_links(self) -> None:
        """Take over what others have done to their copies of the targets."""
        store = self._runtime.store
        for link in self._links():
            for name, value in link.read(self._runtime.context_if_any()).items():
                if not math.isclose(value, store[name], rel_tol=1e-9, abs_tol=1e-12):
                    self.jump({name: value})

    def write_links(self, links: Sequence[Link] | None = None) -> None:
        for link in self._links() if links is None else links:
            context = self._runtime.context_if_any()
            for name in link.read(context):
                link.write(context, name, self._runtime.store.targets())

    def before_step(self) -> None:
        self.follow_links()
        self.exchanges.on_step()
        expected, self.expected = self.expected, {}
        if expected and not self._runtime.in_sampler:
            advice.on_replaced_targets(
                expected, {"strain": self._runtime.drive.mark()} | self.aims()
            )

    def aims(self) -> dict[str, float]:
        """Where the run is heading: the targets at the end of any ramp, and the box's switch."""
        store = self._runtime.store
        aims = {BAROSTAT_OFF: store[BAROSTAT_OFF]} if BAROSTAT_OFF in store else {}
        for name in store.target_names:
            ramping = store["_ramp_steps"] and store[f"_ramp_{name}_slope"]
            aims[name] = store[f"_ramp_{name}_end" if ramping else name]
        return aims | ({"strain": self._runtime.drive.mark()} if self._runtime.drive.left else {})

    def settings(self) -> dict[str, float]:
        """The variables that stay with the script, whatever is loaded."""
        return {name: self._runtime.store[name] for name in self._runtime.program.settings}

    def kept(self) -> dict[str, float]:
        """What the user has set, as against what the run has made."""
        store = self._runtime.store
        names = (name for name in store.initial if name.startswith(("_ramp", BAROSTAT_OFF)))
        return store.targets() | self.settings() | {name: store[name] for name in names}

    def rest_at(self, kept: dict[str, float]) -> None:
        """Put the baths and the piston as they were built, apart from these variables."""
        store = self._runtime.store
        store.reset()
        if "kT" in kept:
            self.rescale_baths(kept["kT"] / store["kT"])
        store.update(kept)
        self.write_links()

    def start_ramp(self, steps: int, ends: dict[str, float]) -> None:
        self.follow_links()
        self.expected = {name: x for name, x in self.expected.items() if name not in ends}
        store = self._runtime.store
        for name, now in store.targets().items():
            end = store[f"_ramp_{name}_end"] = ends.get(name, now)
            store[f"_ramp_{name}_slope"] = (end - now) / steps
        store["_ramp_steps"] = steps

    def follow_ramp(self) -> int:
        """Set the targets of the present stair, and return its remaining steps: 0 if none."""
        store = self._runtime.store
        left = int(store["_ramp_steps"])
        if not left:
            return 0
        after = (left - 1) // RAMP_STAIR * RAMP_STAIR
        for name in store.targets():
            if slope := store[f"_ramp_{name}_slope"]:
                self._move(name, store[f"_ramp_{name}_end"] - slope * after)
        return left - after

    def _move(self, name: str, value: float) -> None:
        store, old = self._runtime.store, self._runtime.store[name]
        if value == old:
            return
        if name == "kT" and old == 0:
            # openmmtools zeroes every variable of a copy, and then sets its temperature.
            store[name] = value
            return
        scaled = (
            v.name for v in self._runtime.program.variables if name == "kT" and v.temperature_power
        )
        with self.booked({name, *scaled}):
            store[name] = value
            for link in self._links():
                link.write(self._runtime.context_if_any(), name, store.targets())
            if name == "kT":
                self.rescale_baths(value / old)
                self._carry_barostat_along(old, value)

    @contextmanager
    def booked(self, changed: set[str]) -> Iterator[None]:
        """The energy that a change of these variables puts in is subtracted as work."""
        with HeldSignals():
            before = self._energy_in(changed)
            yield
            self._runtime.store["_work"] += self._energy_in(changed) - before

    def _energy_in(self, changed: set[str]) -> float:
        """Only the terms with these variables, since per-DOF ones come from the device."""
        runtime = self._runtime
        program, store, context = runtime.program, runtime.store, runtime.context_if_any()
        variables = [v for v in program.variables if names(v.energy) & changed]
        total = sum(shares("energy", program, store, context, variables).values())
        if context and names(program.kinetic_energy or "0") & changed:
            total += kinetic_energies(program, store, read_velocities(context)).sum()
        return total

    def rescale_baths(self, ratio: float) -> None:
        store = self._runtime.store
        for v in self._runtime.program.variables:
            factor = ratio**v.temperature_power
            if factor != 1 and v.per_dof:
                store.set_per_dof(v.name, factor * store.get_per_dof(v.name))
            elif factor != 1:
                store[v.name] *= factor

    def _carry_barostat_along(self, old: float, new: float) -> None:
        if (context := self._runtime.context_if_any()) is None:
            return
        for name in self._runtime.program.facts.barostat_temperatures:
            if math.isclose(context.getParameter(name), old / BOLTZMANN, rel_tol=1e-9):
                context.setParameter(name, new / BOLTZMANN)

    def _links(self) -> list[Link]:
        runtime = self._runtime
        idle = self.idle if self.idle and runtime.context_if_any() else []
        return [runtime.inner, *idle] if runtime.inner else [*idle]
