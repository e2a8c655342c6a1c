"""The piece of CustomIntegrator program with which the device back end moves the atoms."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import openmm
from openmm import _openmm as raw

from openmm_geomint.box.centres import COMPLIANCE
from openmm_geomint.box.lattice import ZERO, Triangle
from openmm_geomint.box.stencil import VirialStencil
from openmm_geomint.inputs.system import SystemFacts

# What a run does after the strain: nothing; a kick and the energy; those and the kinetic energy.
STRAIN, KICK, MEASURE = range(3)
_ORDERS = ("present", "saved", "saves", "weight", "task", "middle")
_RESULTS = ("energy", "kinetic")
SCRATCH_NEEDED = len(_ORDERS) + len(_RESULTS) + 2 * len(ZERO)


class Mover:
    """Adds its steps to an integrator's, which must not be bound to a Context yet.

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
        # Reference, on which the tests also run this, has no force group in a vector expression.
        self._in_vectors = on_gpu or group is None
        self.group = group
        """The helper's force group, or None if each atom is its own centre."""
        self.energy_groups = energy_groups
        """Those that the probes evaluate besides the kicks' groups."""
        self._integrator = integrator
        names = dict(zip((*_RESULTS, *_ORDERS, *range(2 * len(ZERO))), scratch, strict=False))
        count = integrator.getNumGlobalVariables()
        index = {integrator.getGlobalVariableName(i): i for i in range(count)}
        self._energy, self._kinetic, *self._slots = (index[name] for name in names.values())
        self._get = partial(raw.CustomIntegrator_getGlobalVariable, integrator.this)
        self._set = partial(raw.CustomIntegrator_setGlobalVariable, integrator.this)
        strain, lattice = ([names[k] for k in range(at, at + len(ZERO))] for at in (0, len(ZERO)))
        words = {key: name for key, name in names.items() if isinstance(key, str)}
        with self._when(condition):
            self._emit(facts, stencil, strain, lattice, **per_dof, **words)

    def run(self, change: Triangle, lattice: Triangle, *orders: float) -> None:
        """Set v to `present` v + `saved` u, and u to v if it `saves`. Strain, and do the `task`.

        Each atom also moves by its images times `lattice`. If that is empty, the last one is used.
        """
        list(map(self._set, self._slots, map(float, (*orders, *change, *lattice))))
        raw.CustomIntegrator_step(self._integrator, 1)

    def results(self) -> tuple[float, float]:
        """The energy and sum(m v^2), as the last run that measured them found them."""
        return self._get(self._energy), self._get(self._kinetic)

    def _emit(
        self,
        facts: SystemFacts,
        stencil: VirialStencil,
        strain: list[str],
        lattice: list[str],
        u: str,
        **variable: str,
    ) -> None:
        """Any global step would make the next pass upload the globals again, so those come last."""
        integrator = self._integrator
        present, saved, saves, weight, task, middle = (variable[name] for name in _ORDERS)
        axes = "" if facts.dimensions == 3 else f"{variable['axes']}*"

        def project() -> None:
            if facts.constrained:
                integrator.addConstrainVelocities()

        if stencil.kinetic:
            with self._when(f"{present} != 1"):
                # Undoing a move has to drop velocities that are not numbers.
                integrator.addComputePerDof("v", f"select({present}, {present}*v, 0) + {saved}*{u}")
            with self._when(f"{saves} > 0"):
                project()
                integrator.addComputePerDof(u, "v")
        centre = "x" if self.group is None else f"(x + {COMPLIANCE}*f{self.group})"
        # With a condition on these, OpenMM would compute the energy in every time step too.
        move = _product(centre, strain) if self._in_vectors else f"{strain[0]}*{centre}"
        integrator.addComputePerDof("x", f"x + {move}")
        integrator.addComputePerDof("x", f"x + {_product(variable['images'], lattice)}")
        with self._when(f"{task} >= {KICK}"):
            groups = ["" if group is None else str(group) for group, _ in stencil.kicks]
            for group, (_, substeps) in zip(groups, stencil.kicks, strict=True):
                integrator.addComputePerDof("v", f"v + {weight}*dt/{substeps}*{axes}f{group}/m")
            if stencil.kinetic:
                with self._when(f"{task} = {MEASURE}"):
                    project()
                    squares = f"({u} + {middle}*(v - {u}))^2 + (v - {u})^2/4"
                    integrator.addComputeSum(variable["kinetic"], f"{axes}m*({squares})")
            total = "0"
            for group in [*(groups or [""]), *map(str, sorted(self.energy_groups))]:
                integrator.addComputeGlobal(variable["energy"], f"{total} + energy{group}")
                total = variable["energy"]

    @contextmanager
    def _when(self, condition: str) -> Iterator[None]:
        self._integrator.beginIfBlock(condition)
        yield
        self._integrator.endBlock()


def _product(row: str, matrix: list[str]) -> str:
    """A vector times a lower triangular matrix, whose elements are in the order of a Triangle."""
    xx, yx, yy, zx, zy, zz = matrix
    shear = f"vector({yx}*_y({row}) + {zx}*_z({row}), {zy}*_z({row}), 0)"
    return f"vector({xx}, {yy}, {zz})*{row} + {shear}"
