"""What lasts as long as one build of a Context."""

import math
import weakref
from collections.abc import Sized
from typing import NamedTuple

import numpy as np
import openmm

from openmm_geomint.box.correction import note_rebuilt
from openmm_geomint.box.lattice import BLOWN_UP
from openmm_geomint.box.reading import is_gpu, read_vectors
from openmm_geomint.errors import SimulationError
from openmm_geomint.forces import virial
from openmm_geomint.inputs.system import Array
from openmm_geomint.runtime import advice, conflicts, thermalising
from openmm_geomint.runtime.backends import Backend
from openmm_geomint.runtime.compiled import Compiled
from openmm_geomint.runtime.engine import Engine
from openmm_geomint.runtime.links import idle_barostats
from openmm_geomint.runtime.outfit import Outfit
from openmm_geomint.runtime.resets import ResetWatch
from openmm_geomint.runtime.stepper import Stepper

_STEPS_BETWEEN_CHECKS = 10_000
# Sooner, because C++ code that wraps the molecules makes the device's list of far ones stale.
_STEPS_BETWEEN_SEARCHES = 2_000
# In nm/ps. A run can explode to far beyond this with no NaN.
_SPEED_OF_LIGHT = 3e5


class Search(NamedTuple):
    """The result of a search for far molecules, and the steps for which it still serves."""

    images: Array | None
    steps_left: int


class Binding:
    """A compiled program in its Context: the back end, the stepper and the idle barostats."""

    def __init__(
        self,
        context: openmm.Context,
        compiled: Compiled,
        engine: Engine,
        outfit: Outfit,
        system_fits: bool = True,
    ) -> None:
        self.context_if_alive = weakref.ref(context)
        self.outfit = outfit
        self.system_fits = system_fits
        """False if the Context was made with a System that the program is not for."""
        self._compiled = compiled
        platform = context.getPlatform().getName()
        self._on_gpu = is_gpu(platform)
        self._has_model = virial.MODE in compiled.program.facts.parameters
        self.backend = Backend(compiled, platform, outfit.obstacle, outfit.correction)
        note_rebuilt(context, outfit.correction)
        steps = engine.steps(compiled, self._on_gpu)
        self.stepper = Stepper(compiled, self.backend, steps)
        self.idle_barostats = []
        if system_fits and not compiled.program.facts.barostats:
            self.idle_barostats = idle_barostats(context, compiled.store.target_names)
        self.resets = ResetWatch(compiled.store)
        self._has_started = False
        self._until_check = 0
        self._until_search = 0
        self._images: Array | None = None
        compiled.groups.note_new_context(compiled.program.facts.groups)

    @property
    def can_tilt(self) -> bool:
        return self.outfit.tilted or not self._on_gpu

    def note_new_positions(self) -> None:
        self._until_search = 0

    @property
    def search(self) -> Search:
        return Search(self._images, self._until_search)

    def adopt_search(self, search: Search) -> None:
        """Take a result for the present positions, which may be from an earlier turn of theirs."""
        self._images = search.images
        self._until_search = search.steps_left
        self.backend.take_back(search.images)

    def check(self, context: openmm.Context) -> None:
        """Make whichever checks of the run are due."""
        if not self._has_started:
            self._check_start(context)
            self._has_started = True
        if self.resets.is_due:
            self.resets.check()
        if self._compiled.program.facts.barostats:
            conflicts.require_one_temperature(context, self._compiled.program, self._compiled.store)
        if self._until_search <= 0:
            images = self.backend.find_far_molecules(context)
            steps = _STEPS_BETWEEN_CHECKS if images is None else _STEPS_BETWEEN_SEARCHES
            self.adopt_search(Search(images, steps))
        if self._until_check <= 0:
            advice.check_precision(context, self._compiled)
            self._until_check = _STEPS_BETWEEN_CHECKS

    def advance(
        self, context: openmm.Context, steps: int, signals: Sized, is_driven: bool = False
    ) -> int:
        """Make these steps, or fewer if a check or a signal is due. Return their number."""
        steps = min(steps, self._until_check, self._until_search)
        if self._has_model:
            with virial.stepping():
                made = self.stepper.advance(context, steps, signals, is_driven)
        else:
            made = self.stepper.advance(context, steps, signals, is_driven)
        self.resets.count(made)
        self._until_check -= made
        self._until_search -= made
        self._require_numbers(context)
        return made

    def _check_start(self, context: openmm.Context) -> None:
        program = self._compiled.program
        store = self._compiled.store
        # Lets OpenMM object to missing positions, before a move of the box supplies zeros.
        context.getState(forces=True, groups=0)
        for barostat in self.idle_barostats:
            conflicts.require_same_cell(barostat, program)
            conflicts.require_same_targets(barostat, store)
        thermalising.follow(context, self._compiled)
        conflicts.require_right_count(context, program, store)
        self.backend.check_helper(context)
        advice.check_pressure(context, self._compiled)
        advice.on_first_step(context, program, store)

    def _require_numbers(self, context: openmm.Context) -> None:
        if self._on_gpu and self._until_check > 0:
            # A GPU would have to wait for the velocities, and soon detects NaN by itself.
            if not math.isfinite(self._compiled.store.first_momentum()):
                raise SimulationError(f"A bath's momentum is not a number. {BLOWN_UP}")
        elif not np.abs(read_vectors(context, openmm.State.Velocities)).max() < _SPEED_OF_LIGHT:
            raise SimulationError(f"A velocity is not a number, or faster than light. {BLOWN_UP}")
