"""The back end that leaves the atoms on the device. Python sets the box and a few globals."""

import openmm

from openmm_geomint.box.cell import Cell
from openmm_geomint.box.correction import Correction
from openmm_geomint.box.lattice import ZERO, Triangle, compose, plus_product, relative, strained
from openmm_geomint.box.mover import KICK, MEASURE, STRAIN, Mover, Orders
from openmm_geomint.box.reading import read_count, read_time, write_count, write_time
from openmm_geomint.box.stencil import Probe, VirialStencil
from openmm_geomint.inputs.bodies import Bodies
from openmm_geomint.inputs.system import SystemFacts


class DeviceCell(Cell):
    """A Cell whose atoms are moved by runs of the Mover.

    With `far`, some molecules are brought back to the box for the probes (see `images`).
    """

    def __init__(
        self,
        mover: Mover,
        far: bool,
        context: openmm.Context,
        facts: SystemFacts,
        bodies: Bodies,
        stage: float,
        correction: Correction,
    ) -> None:
        super().__init__(context, facts, bodies, stage, correction)
        self._mover = mover
        self._far = far
        self._time = read_time(context)
        self._count = read_count(context)
        self._placed: Triangle | None = None
        """The change that the device's atoms have had, or None before the first run."""
        self._save_is_due = False
        self._has_saved = False

    def commit(self) -> None:
        if self._placed is not None or self._change is not ZERO:
            self._run(self.box, self._change, STRAIN, last=True)

    def _save(self) -> None:
        self._save_is_due = True

    def _probe(
        self, stencil: VirialStencil, probe: Probe, middle: float | None
    ) -> tuple[float, float]:
        box = strained(self.box, probe.change, self._facts)
        change = compose(self._change, probe.change)
        if self._facts.has_sites:
            # OpenMM would place the virtual sites only after the forces.
            self._run(box, change, STRAIN)
        weight = probe.weight / self._scale
        if middle is None:
            self._run(box, change, KICK, weight)
        else:
            self._run(box, change, MEASURE, weight, middle)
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
        """Take the atoms to this box and change, and do the task. `last` ends the move."""
        first = self._placed is None
        if first:
            # Setting the box unwraps the atoms, so that their centres can be read. It wraps them
            # again if a reordering is due, which the second call then cannot be.
            self._set_box(box)
        self._set_box(box)

        scale = self._scale if last else 1.0
        share = self._share if self._has_saved else 1.0
        orders = Orders(
            present=scale * share,
            saved=scale * (1 - share),
            saves=self._save_is_due,
            weight=weight,
            task=task,
            middle=middle,
        )
        step = relative(self._placed or ZERO, change)
        lattice = self._image_lattice(change, first, last)

        # A move that has been undone may start over, and then finds the atoms as it first did.
        self._placed = None if last else change
        self._share = 1.0
        if self._save_is_due:
            self._has_saved = True
            self._save_is_due = False
        self._mover.run(orders, step, lattice)

        # To OpenMM that was a time step, but every probe must see the same clock.
        write_time(self._context, self._time)
        write_count(self._context, self._count)
        if task == STRAIN and self._facts.has_sites:
            self._context.computeVirtualSites()

    def _image_lattice(self, change: Triangle, first: bool, last: bool) -> Triangle:
        """The vectors by which a run moves each atom's images, as `Mover.run` takes them."""
        if not self._far:
            return ZERO if first else ()
        if first == last:
            return ZERO
        sign = -1 if first else 1  # Take the images off, or put them back.
        unreduced = plus_product(self._first_box, self._first_box, change)
        return tuple([sign * element for element in unreduced])
