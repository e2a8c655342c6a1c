"""Strains the box at a constant engineering rate, in stairs, and books the work."""

import math
from typing import TYPE_CHECKING

import numpy as np
import openmm

from openmm_geomint.algebra.builder import BAROSTAT_OFF
from openmm_geomint.algebra.targets import DRIVE, DRIVEN
from openmm_geomint.box.lattice import ZERO, BoxTooSmall, Triangle, relative, strained
from openmm_geomint.box.reading import read_triangle
from openmm_geomint.box.shapes import ELEMENTS
from openmm_geomint.runtime.energy import conserved_energy

if TYPE_CHECKING:
    from openmm_geomint.runtime.runtime import Runtime

_STEPS, _LEFT, _MADE = DRIVE[:3]
# A stair costs three evaluations, so the longest is taken whose strain is small enough.
_STAIRS, _LARGEST_STAIR = (50, 10, 5, 2), 2e-4


class Drive:
    """The box goes from h to h (1 + s G) as s goes from 0 to 1, apart from the piston's moves."""

    def __init__(self, runtime: "Runtime") -> None:
        self._runtime = runtime

    @property
    def left(self) -> int:
        store = self._runtime.store
        return int(store[_LEFT]) if _LEFT in store else 0

    @property
    def strain(self) -> Triangle:
        """G, of the present or the last drive."""
        store = self._runtime.store
        return tuple(store[name] for name in DRIVEN) if _LEFT in store else ZERO

    def mark(self) -> float:
        """A number that tells one drive from another."""
        return sum(k * element for k, element in enumerate(self.strain, 1))

    def start(self, steps: int, strain: Triangle) -> None:
        runtime, context = self._runtime, self._runtime.context()
        self.refuse_free(strain, not runtime.store[BAROSTAT_OFF])
        try:
            strained(read_triangle(context), strain, runtime.program.facts)
        except BoxTooSmall:
            raise ValueError(
                "This strain would make the box thinner than twice the cutoff of "
                f"{runtime.program.facts.cutoff:g} nm. Use a smaller strain or a larger system."
            ) from None
        runtime.store.update(dict(zip(DRIVE, (steps, steps, 0, *strain), strict=True)))
        runtime.targets.expected.pop("strain", None)

    def refuse_free(self, strain: Triangle, barostat_active: bool) -> None:
        free = np.sum(self._runtime.program.strains, axis=0) * barostat_active
        for (name, at), element in zip(ELEMENTS.items(), strain, strict=True):
            if element and free[at]:
                cure = f"cell='anisotropic' and fixed_axes={name[0]!r}"
                if name[0] != name[1]:
                    cure = f"fixed_axes={['xz', 'yz'] if name == 'xz' else [name]}"
                raise ValueError(
                    f"The barostat controls {name}, so deform cannot drive it too. Build the "
                    f"integrator with {cure}, or keep barostat_active = False meanwhile."
                )

    def follow(self, context: openmm.Context) -> int:
        """Strain the box to the end of the present stair, and return its remaining steps."""
        store, left, G = self._runtime.store, self.left, self.strain
        rate = max(map(abs, G)) / store[_STEPS]
        stair = next((n for n in _STAIRS if n * rate <= _LARGEST_STAIR), 1)
        after = (left - 1) // stair * stair
        made, share = store[_MADE], 1 - after / store[_STEPS]
        if share != made:
            self.refuse_free(G, not store[BAROSTAT_OFF])
            self._move(context, relative(*(tuple(s * x for x in G) for s in (made, share))))
            store[_MADE] = share
        return left - after

    def count(self, steps: int) -> None:
        self._runtime.store[_LEFT] = max(0, self.left - steps)

    def _move(self, context: openmm.Context, change: Triangle) -> None:
        """The velocities shrink as the centres spread, so the ideal gas's work is in it too."""
        runtime, store, program = self._runtime, self._runtime.store, self._runtime.program
        growth = sum(math.log1p(change[k]) for k in (0, 2, 5))
        spread = (program.bodies.count - program.facts.removes_momentum) * growth
        before, ideal = conserved_energy(context, program, store), "ideal_work" in store
        runtime.stepper.drive(
            context, change, 1 if ideal else math.exp(-spread / program.facts.degrees_of_freedom)
        )
        if ideal:
            store["ideal_work"] -= spread * store["kT"]
        store["_work"] += conserved_energy(context, program, store) - before
