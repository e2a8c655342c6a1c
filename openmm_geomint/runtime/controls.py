"""What the script controls: the targets, their ramp, a driven strain and the box's switch."""

import math
from collections.abc import Mapping

import openmm

from openmm_geomint.algebra.builder import BAROSTAT_OFF
from openmm_geomint.algebra.pacing import REDRAWS_LEFT, WARM_UP_HEAT
from openmm_geomint.algebra.roles import ReferenceCell
from openmm_geomint.algebra.targets import STRAIN_LEFT
from openmm_geomint.box.lattice import Triangle, matrix
from openmm_geomint.box.reading import read_box
from openmm_geomint.compiler.emit import IDEAL_WORK, PHASE, PINNED, RAMP_STEPS, TIMESTEP, WORK
from openmm_geomint.inputs.system import Array
from openmm_geomint.runtime import drive, pace, pins
from openmm_geomint.runtime.binding import Binding
from openmm_geomint.runtime.compiled import Compiled
from openmm_geomint.runtime.engine import Engine
from openmm_geomint.runtime.exchanges import ExchangeWatch
from openmm_geomint.runtime.schedules import DrivenStrain, Ramp, count_in
from openmm_geomint.runtime.targets import Targets


class Controls:
    """The one way to change those. They are all in the store, so every copy of a run has them."""

    def __init__(self, compiled: Compiled, engine: Engine, binding: Binding | None) -> None:
        self._compiled = compiled
        self._program = compiled.program
        self._store = store = compiled.store
        self._engine = engine
        self._binding = binding
        self._idle_barostats = binding.idle_barostats if binding else []
        context_if_any = binding.context_if_alive if binding else lambda: None
        links = [*engine.links, *self._idle_barostats]
        self._targets = Targets(compiled, context_if_any, links)
        self._has_links = bool(links)
        self._countdowns = store.slots(
            n for n in (RAMP_STEPS, STRAIN_LEFT, REDRAWS_LEFT) if n in store
        )
        self._ramp = Ramp(store, store.target_names)
        self._strain = DrivenStrain(store)
        self._pins = pins.Pins(store, store.target_names)
        self._exchanges = ExchangeWatch(compiled, context_if_any, self._idle_barostats)

    def targets(self) -> dict[str, float]:
        self.follow_links()
        return self._store.targets()

    def set_targets(self, values: Mapping[str, float]) -> None:
        """Set these targets, and end their ramps."""
        for name, value in values.items():
            self._jump(name, value)
            self._ramp.release(name)
            self._pins.add(name)
            self._exchanges.note_setting()

    def release_target(self, name: str) -> None:
        """Let the next load bring this target, although the script has set it."""
        self._pins.remove(name)

    def follow_links(self) -> None:
        """Take over what others have done to their copies of the targets."""
        for name, value in self._targets.changed_in_links():
            self.set_targets({name: value})

    def follow_parameter(self, context: openmm.Context, name: str) -> None:
        """The script has set a parameter of the Context, which may be an idle barostat's."""
        for barostat in self._idle_barostats:
            self.set_targets(barostat.set_by(context, name))

    def write_links(self) -> None:
        self._targets.write_links()

    def work(self) -> float:
        self.follow_links()
        return self._store[WORK] + self._store[IDEAL_WORK]

    def ramp(self, duration: float, ends: Mapping[str, float]) -> None:
        self.follow_links()
        for name in ends:
            self._targets.require_movable(name)
        self._ramp.start(self._steps_in(duration), ends)
        self.note_schedules()
        for name in ends:
            self._pins.add(name)

    def deform(self, context: openmm.Context, duration: float, strain: Triangle) -> None:
        """Replace any driven strain. With no strain, that stops it."""
        self._require_held(strain)
        drive.require_room(context, self._program, strain)
        steps = self._steps_in(duration)
        self._strain.start(steps if any(strain) else 0, strain)
        self._pins.add(pins.STRAIN)
        self.note_schedules()

    def note_schedules(self) -> None:
        """Let the stride follow a ramp or a strain that is new to the run."""
        drives = []
        if self._ramp.left and self._ramp.ramped:
            drives.append((self._ramp.left, 0.0))
        if self._strain.left:
            drives.append((self._strain.left, max(map(abs, self._strain.total))))
        if drives:
            pace.note_drives(self._program, self._store, drives)

    @property
    def box_settled(self) -> bool:
        policy = self._program.roles.stride_policy
        assert policy
        self.follow_links()
        return policy.has_settled(self._store) and not (self._ramp.left or self._strain.left)

    @property
    def stride(self) -> int:
        self.follow_links()
        return pace.present_stride(self._program, self._store)

    @property
    def driven_strain(self) -> Triangle:
        """The whole strain of the present or the last drive."""
        return self._strain.total

    def shear_rate(self) -> float:
        """The engineering rate of a drive that is under way, if it is a shear of one component."""
        self._follow_timestep()
        elements = [element for element in self._strain.total if element]
        if len(elements) != 1 or not self.is_shearing:
            return 0.0
        return elements[0] / (self._strain.steps * self._store[TIMESTEP])

    @property
    def is_straining(self) -> bool:
        return self._strain.left > 0

    @property
    def is_shearing(self) -> bool:
        if not self._strain.left:
            return False
        _, xy, _, xz, yz, _ = self._strain.total
        return bool(xy or xz or yz)

    @property
    def barostat_active(self) -> bool:
        return not self._store[BAROSTAT_OFF]

    def switch_barostat(self, active: bool) -> None:
        if active and self._program.holds_box:
            raise ValueError("fixed_axes holds the whole box, so there is no piston to switch on.")
        if active and self._strain.left:
            drive.require_held(self._program, self._strain.total)
        if active and not self.barostat_active:
            pace.note_change(self._program, self._store)
        self._store[BAROSTAT_OFF] = not active
        self._pins.add(pins.SWITCH)

    def reference_cell(self) -> Array:
        """The cell from which the strain is measured. It is all zeros until one is chosen."""
        return matrix([self._store[name] for name in self._reference.elements])

    def set_reference_cell(self, context: openmm.Context, vectors: Array) -> None:
        values = self._reference.referred_to(vectors, read_box(context))
        if any(values[name] != self._store[name] for name in self._reference.elements):
            with self._targets.booked(set(values)):
                self._store.update(values)
        self._store.update(self._reference.when_chosen)
        self._pins.add(pins.REFERENCE_CELL)

    def before_steps(self) -> bool:
        """Take in the script's changes. Return whether a ramp, strain or redraws are under way."""
        if self._has_links:
            self.follow_links()
        if self._exchanges.is_due:
            self._exchanges.search()
        return any(self._store.read(self._countdowns))

    def follow_schedules(self) -> float:
        """Go to the ramp's present stair, and return its remaining steps. Check any strain too."""
        ramping = self._ramp.left
        straining = self._strain.left
        if ramping or straining:
            self._follow_timestep()
        if straining:
            # A load may have brought the strain without the hold.
            self._require_held(self._strain.total)
        if not ramping:
            return math.inf
        targets, steps = self._ramp.stair()
        for name, value in targets.items():
            self._targets.move(name, value)
        return steps

    def snapshot(self) -> dict[str, float]:
        """All the global variables, with the script's latest changes taken in."""
        self.follow_links()
        self._follow_timestep()
        return self._store.values()

    def adopt(
        self, variables: Mapping[str, float], targets: Mapping[str, float], same_strides: bool
    ) -> None:
        """Write these variables into a loaded run, and then move it to these targets."""
        self._store.update(variables)
        pace.note_load(self._program, self._store, same_strides)
        for name, value in targets.items():
            self._jump(name, value)
        self.write_links()

    def orders(self) -> dict[str, float]:
        """The variables that hold what the script has asked for, and not what the run has made."""
        names = [*self._store.target_names, *self._program.settings, PINNED, TIMESTEP]
        names += self._ramp.variables
        names += self._strain.variables
        if BAROSTAT_OFF in self._store:
            names.append(BAROSTAT_OFF)
        if pins.REFERENCE_CELL in self._pins:
            names += self._reference.elements
        return {name: self._store[name] for name in names}

    def rest(
        self, context: openmm.Context, kept: Mapping[str, float], scratch: bool = True
    ) -> None:
        """Put the baths and the piston as they were built, apart from the `kept` variables."""
        store = self._store
        store.reset(scratch)
        if "kT" in kept:
            self._targets.rescale_baths(kept["kT"] / store["kT"])
        store.update(kept)
        if self._program.roles.reference_cell and self.reference_cell().any():
            store.update(self._reference.referred_to(self.reference_cell(), read_box(context)))
        self.write_links()
        if self._binding:
            self._binding.note_new_positions()

    def rest_after_blow_up(self, context: openmm.Context) -> None:
        """Put the wrecked baths at rest, so that the script can retry from earlier particles."""
        lasting = [PHASE, WORK, IDEAL_WORK, WARM_UP_HEAT]
        if self._program.roles.reference_cell:
            lasting += [*self._reference.elements, *self._reference.when_chosen]
        found = {name: self._store[name] for name in lasting}
        numbers = {name: value for name, value in found.items() if math.isfinite(value)}
        self.rest(context, self.orders() | numbers)
        self._store[PHASE] %= self.stride

    @property
    def _reference(self) -> ReferenceCell:
        assert self._program.roles.reference_cell
        return self._program.roles.reference_cell

    def _jump(self, target: str, value: float) -> None:
        is_change = value != self._store[target]
        self._targets.move(target, value)
        if is_change:
            pace.note_change(self._program, self._store)

    def _require_held(self, strain: Triangle) -> None:
        if BAROSTAT_OFF in self._store and self.barostat_active:
            drive.require_held(self._program, strain)
        if self._program.facts.barostats:
            drive.require_no_monte_carlo(self._compiled.system, strain)

    def _steps_in(self, duration: float) -> int:
        self._follow_timestep()
        return max(1, round(duration / self._store[TIMESTEP]))

    def _follow_timestep(self) -> None:
        count_in(self._engine.timestep(self._compiled), self._store, self._store.target_names)
