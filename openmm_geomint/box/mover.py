"""The piece of CustomIntegrator program with which the device back end moves the atoms."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import openmm
from openmm import _openmm as raw

from openmm_geomint.box.centres import COMPLIANCE
from openmm_geomint.box.lattice import ZERO, Triangle
from openmm_geomint.box.stencil import VirialStencil
from openmm_geomint.inputs.system import SystemFacts

# The tasks, which a run of the Mover does after its strain.
STRAIN = 0
"""Nothing more."""
KICK = 1
"""Kick the velocities, and measure the energy."""
MEASURE = 2
"""The same, and measure the kinetic energy too."""


class Orders(NamedTuple):
    """What one run of the Mover does, besides its strain. u are the saved velocities."""

    present: float
    saved: float
    """First v becomes present v + saved u."""
    saves: bool
    """Whether u then becomes v."""
    weight: float
    """The share of a whole kick that the forces give."""
    task: int
    middle: float
    """The middle of the kick is u + middle (v - u)."""


_RESULTS = ("energy", "kinetic")
_STRAIN = tuple(f"strain{k}" for k in range(len(ZERO)))
_LATTICE = tuple(f"lattice{k}" for k in range(len(ZERO)))
_INPUTS = (*Orders._fields, *_STRAIN, *_LATTICE)
SCRATCH_NEEDED = len(_RESULTS) + len(_INPUTS)


class Mover:
    """The steps that strain the atoms on a device, added to an integrator with no Context yet.

    They have to be the last: on a GPU, an x that is written anywhere above a constraint is held
    as a delta, which forces do not see. `scratch` names global variables that it may overwrite, and
    `per_dof` the variables for the saved velocities "u", the "images" and the "axes" in use.
    The steps run whenever `condition` holds.
    """

    def __init__(
        self,
        integrator: openmm.CustomIntegrator,
        facts: SystemFacts,
        stencil: VirialStencil,
        group: int | None,
        energy_groups: frozenset[int],
        *,
        scratch: Sequence[str],
        per_dof: dict[str, str],
        condition: str,
        on_gpu: bool,
    ) -> None:
        self.group = group
        """The helper's force group, or None if each atom is its own centre."""
        self.energy_groups = energy_groups
        """The force groups that the probes evaluate besides those of the kicks."""
        self._integrator = integrator
        self._facts = facts
        self._stencil = stencil
        self._names = dict(zip((*_RESULTS, *_INPUTS), scratch, strict=False)) | per_dof
        """The integrator's variable for each of ours."""
        self._axes = "" if facts.dimensions == 3 else f"{per_dof['axes']}*"

        count = integrator.getNumGlobalVariables()
        index = {integrator.getGlobalVariableName(i): i for i in range(count)}
        self._energy_slot = index[self._names["energy"]]
        self._kinetic_slot = index[self._names["kinetic"]]
        self._input_slots = [index[self._names[name]] for name in _INPUTS]
        self._get = partial(raw.CustomIntegrator_getGlobalVariable, integrator.this)
        self._set = partial(raw.CustomIntegrator_setGlobalVariable, integrator.this)

        with self._when(condition):
            if stencil.kinetic:
                self._add_mixing()
            self._add_strain(on_gpu)
            with self._when(f"{self._names['task']} >= {KICK}"):
                self._add_kicks()
                if stencil.kinetic:
                    self._add_kinetic_energy()
                # A global step makes the next pass upload the globals again, so these come last.
                self._add_energy()

    def run(self, orders: Orders, change: Triangle, lattice: Triangle) -> None:
        """Multiply the bodies' centres by 1 + change, and carry out the orders.

        Each atom also moves by its images times `lattice`. If that is empty, the last one is used.
        """
        for slot, value in zip(self._input_slots, (*orders, *change, *lattice), strict=False):
            self._set(slot, float(value))
        raw.CustomIntegrator_step(self._integrator, 1)

    def results(self) -> tuple[float, float]:
        """The energy and sum(m v^2), as the last run that measured them found them."""
        return self._get(self._energy_slot), self._get(self._kinetic_slot)

    def _add_mixing(self) -> None:
        present = self._names["present"]
        saved = self._names["saved"]
        u = self._names["u"]
        with self._when(f"{present} != 1"):
            # Undoing a move has to drop velocities that are not numbers.
            mixed = f"select({present}, {present}*v, 0) + {saved}*{u}"
            self._integrator.addComputePerDof("v", mixed)
        with self._when(f"{self._names['saves']} > 0"):
            self._add_projection()
            self._integrator.addComputePerDof(u, "v")

    def _add_strain(self, on_gpu: bool) -> None:
        strain = [self._names[name] for name in _STRAIN]
        lattice = [self._names[name] for name in _LATTICE]
        centre = "x" if self.group is None else f"(x + {COMPLIANCE}*f{self.group})"
        # Reference, on which the tests also run this, has no force group in a vector expression.
        # So it can strain molecules only isotropically.
        in_vectors = on_gpu or self.group is None
        move = _product(centre, strain) if in_vectors else f"{strain[0]}*{centre}"
        # With a condition on these, OpenMM would compute the energy in every time step too.
        self._integrator.addComputePerDof("x", f"x + {move}")
        self._integrator.addComputePerDof("x", f"x + {_product(self._names['images'], lattice)}")

    def _add_kicks(self) -> None:
        weight = self._names["weight"]
        for group, substeps in self._stencil.kicks:
            kick = f"{weight}*dt/{substeps}*{self._axes}f{_suffix(group)}/m"
            self._integrator.addComputePerDof("v", f"v + {kick}")

    def _add_kinetic_energy(self) -> None:
        u = self._names["u"]
        middle = self._names["middle"]
        with self._when(f"{self._names['task']} = {MEASURE}"):
            self._add_projection()
            squares = f"({u} + {middle}*(v - {u}))^2 + (v - {u})^2/4"
            self._integrator.addComputeSum(self._names["kinetic"], f"{self._axes}m*({squares})")

    def _add_energy(self) -> None:
        energy = self._names["energy"]
        kicked = [group for group, _ in self._stencil.kicks] or [None]
        total = "0"
        for group in [*kicked, *sorted(self.energy_groups)]:
            self._integrator.addComputeGlobal(energy, f"{total} + energy{_suffix(group)}")
            total = energy

    def _add_projection(self) -> None:
        if self._facts.constrained:
            self._integrator.addConstrainVelocities()

    @contextmanager
    def _when(self, condition: str) -> Iterator[None]:
        self._integrator.beginIfBlock(condition)
        yield
        self._integrator.endBlock()


def _suffix(group: int | None) -> str:
    """What follows "f" or "energy" to name a force group, or all of them."""
    return "" if group is None else str(group)


def _product(row: str, matrix: list[str]) -> str:
    """A vector times a lower triangular matrix, whose elements are in the order of a Triangle."""
    xx, yx, yy, zx, zy, zz = matrix
    shear = f"vector({yx}*_y({row}) + {zx}*_z({row}), {zy}*_z({row}), 0)"
    return f"vector({xx}, {yy}, {zz})*{row} + {shear}"
