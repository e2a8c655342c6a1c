"""The back end that leaves the atoms on the device. Python sets the box and a few globals."""

from typing import Any

import openmm

from openmm_geomint.box.cell import Cell
from openmm_geomint.box.lattice import ZERO, Triangle, compose, plus_product, relative, strained
from openmm_geomint.box.mover import KICK, MEASURE, STRAIN, Mover
from openmm_geomint.box.reading import read_count, read_time, write_count, write_time
from openmm_geomint.box.stencil import Probe, VirialStencil


class DeviceCell(Cell):
    def __init__(self, mover: Mover, far: bool, context: openmm.Context, *arguments: Any) -> None:
        """With `far`, some molecules are to be brought back to the box for the probes."""
        super().__init__(context, *arguments)
        self._mover, self._far = mover, far
        self._time, self._count = read_time(context), read_count(context)
        self._placed: Triangle | None = None
        """The change that the device's atoms have had, if they have been touched."""
        self._saves = self._has_saved = False

    def commit(self) -> None:
        if self._placed is not None or self._change is not ZERO:
            self._run(self.box, self._change, STRAIN, last=True)

    def _save(self) -> None:
        self._saves = True

    def _probe(
        self, stencil: VirialStencil, probe: Probe, middle: float | None
    ) -> tuple[float, float]:
        box = strained(self.box, probe.change, self._facts)
        change = compose(self._change, probe.change)
        if self._facts.has_sites:
            # OpenMM would place the virtual sites only after the forces.
            self._run(box, change, STRAIN)
        task = KICK if middle is None else MEASURE
        self._run(box, change, task, probe.weight / self._scale, middle or 0.0)
        return self._mover.results()

    def _run(
        self,
        box: Triangle,
        change: Triangle,
        task: int,
        weight: float = 0.0,
        middle: float = 0.0,
        last: bool = False,
    ) -> None:
        if self._placed is None:
            # Setting the box unwraps the atoms, so that their centres can be read. It wraps them
            # again if a reordering is due, which the second call then cannot be.
            self._set_box(box)
        self._set_box(box)
        lattice = ZERO if self._far or self._placed is None else ()
        if self._far and (sign := last - (self._placed is None)):
            unreduced = plus_product(self._first_box, self._first_box, change)
            lattice = tuple([sign * element for element in unreduced])
        scale = self._scale if last else 1.0
        # A move that has been undone may start over, and then finds the atoms as it first did.
        step, self._placed = relative(self._placed or ZERO, change), None if last else change
        share, saves = self._share if self._has_saved else 1.0, self._saves
        self._share, self._saves, self._has_saved = 1.0, False, self._has_saved or saves
        self._mover.run(
            step, lattice, scale * share, scale * (1 - share), saves, weight, task, middle
        )
        # To OpenMM that was a time step, but every probe must see the same clock.
        write_time(self._context, self._time)
        write_count(self._context, self._count)
        if task == STRAIN and self._facts.has_sites:
            self._context.computeVirtualSites()
