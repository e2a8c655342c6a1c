"""The back end that leaves the atoms on the device. Python sets the box and a few globals."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import openmm

from openmm_geomint.box.cell import Cell
from openmm_geomint.box.lattice import ZERO, Triangle, compose, matrix, triangle
from openmm_geomint.box.mover import KICK, MEASURE, STRAIN, Mover
from openmm_geomint.box.reading import read_count, read_time, write_count, write_time
from openmm_geomint.box.stencil import Probe, VirialStencil
from openmm_geomint.inputs.bodies import Bodies
from openmm_geomint.inputs.system import SystemFacts


class _Run(NamedTuple):
    """What one run of the mover did, for `undo`."""

    change: Triangle
    present: float
    saved: float
    saves: bool
    weight: float


class DeviceCell(Cell):
    """Strains and scalings wait for the next run of the mover, which then does them all."""

    def __init__(
        self,
        context: openmm.Context,
        facts: SystemFacts,
        measured: dict[Hashable, Any],
        stage: int,
        mover: Mover,
    ) -> None:
        super().__init__(context, facts, measured, stage)
        self._mover = mover
        self._clock = read_time(context), read_count(context)
        self._placed_box = self.box
        self._lag = ZERO
        self._present, self._saved, self._saves = 1.0, 0.0, False
        self._runs: list[_Run] = []
        self._finished = False

    def commit(self) -> None:
        if self._lag is not ZERO or self._present != 1 or self._saved:
            self._run(self.box, self._lag)
        self._finished = True
        self._reset_clock()

    def undo(self) -> None:
        self._measured.clear()
        # Python can be interrupted between any two lines, but each run that was made is counted.
        made = None if self._finished else read_count(self._context) - self._clock[1]
        total, present, saved, kicked, sought = np.eye(3), 1.0, 0.0, 0.0, True
        for run in self._runs[:made]:
            total = total + total @ matrix(run.change)
            if sought:
                present, saved = present / run.present, saved - present * run.saved / run.present
                if run.saves:
                    present, saved, sought = 0.0, present, False
                else:
                    kicked += run.weight
        self.box, self._placed_box = self._first_box, ZERO
        self._lag = triangle(np.linalg.inv(total) - np.eye(3))
        self._present, self._saved, self._saves = present, saved, False
        try:
            self._run(self.box, self._lag, MEASURE if kicked else STRAIN, -kicked)
        finally:
            self._reset_clock()

    def _carry(self, bodies: Bodies, change: Triangle) -> None:
        self._lag = change if self._lag is ZERO else compose(self._lag, change)

    def _mix(self, present: float, saved: float) -> None:
        self._present, self._saved = present * self._present, present * self._saved + saved

    def _save(self) -> None:
        self._saves = True

    def _kick(self, stencil: VirialStencil, weight: float) -> None:
        self._run(self.box, self._lag, MEASURE, weight)

    def _probe(
        self, stencil: VirialStencil, probe: Probe, middle: float | None
    ) -> tuple[float, float]:
        box, change = self._strained_box(probe.change), compose(self._lag, probe.change)
        self._run(box, change, KICK if middle is None else MEASURE, probe.weight, middle or 0)
        self._lag = probe.back
        return self._mover.results()

    def _run(
        self,
        box: Triangle,
        change: Triangle,
        task: int = STRAIN,
        weight: float = 0,
        middle: float = 0,
    ) -> None:
        if box is not self._placed_box:
            if self._placed_box is self._first_box or self._placed_box is ZERO:
                # Setting the box unwraps the atoms, so that their centres can be read. It wraps
                # them again if a reordering is due, which the second call then cannot be.
                self._set_box(box)
            self._set_box(box)
            self._placed_box = box
        run = _Run(change, self._present, self._saved, self._saves, weight)
        self._lag, self._present, self._saved, self._saves = ZERO, 1.0, 0.0, False
        if task != STRAIN and self._facts.has_sites:
            # OpenMM would place the virtual sites only after the forces.
            self._order(run._replace(weight=0), STRAIN, middle)
            run = _Run(ZERO, 1.0, 0.0, False, weight)
        self._order(run, task, middle)

    def _order(self, run: _Run, task: int, middle: float) -> None:
        self._runs.append(run)
        try:
            self._mover.run(*run, task, middle)
        except openmm.OpenMMException:
            # Only a force can fail, and the strain comes before that.
            write_count(self._context, self._clock[1] + len(self._runs))
            raise
        if task == STRAIN and self._facts.has_sites:
            self._context.computeVirtualSites()

    def _reset_clock(self) -> None:
        """To OpenMM, each run of the mover is a time step."""
        write_time(self._context, self._clock[0])
        write_count(self._context, self._clock[1])
