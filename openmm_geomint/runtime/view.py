"""A read-only view of a run, for everything outside the integrators."""

from collections.abc import Sequence

import openmm

from openmm_geomint.algebra.pacing import WARM_UP_HEAT
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.box.correction import Correction
from openmm_geomint.box.lattice import Triangle
from openmm_geomint.box.reading import Groups, group_mask, read_groups, read_velocities
from openmm_geomint.compiler.program import Program
from openmm_geomint.inputs.system import Array
from openmm_geomint.runtime import energy
from openmm_geomint.runtime.compiled import Compiled, Recipe
from openmm_geomint.runtime.runtime import is_ours, runtime_of


class View:
    """Answers questions about one of our integrators, in OpenMM's units.

    It keeps no answer, so it stays true when the System or the Context is rebuilt.
    """

    def __init__(self, integrator: openmm.Integrator) -> None:
        self._runtime = runtime_of(integrator)

    @property
    def recipe(self) -> Recipe:
        return self._runtime.compiled.recipe

    @property
    def program(self) -> Program:
        """The program for the System of the Context, if there is one."""
        self._runtime.context_if_any()
        return self._runtime.compiled.program

    def context(self) -> openmm.Context:
        return self._runtime.context()

    def timestep(self) -> float:
        return self._runtime.engine.timestep(self._runtime.compiled)

    def targets(self) -> dict[str, float]:
        return self._runtime.controls.targets()

    def variables(self) -> dict[str, float]:
        """All the global variables, the bookkeeping included."""
        return self._runtime.controls.snapshot()

    def corrects_jumps_in(self, system: openmm.System) -> bool:
        """Whether a run of this System would leave any jump at a cutoff out of its pressure."""
        compiled = self._runtime.compiled
        purpose = energy.purpose_of(compiled.program, compiled.groups.applied)
        return bool(Correction(system, purpose).shifts)

    def work(self) -> float:
        return self._runtime.controls.work()

    def warm_up_heat(self) -> float:
        """The energy that redraws of the velocities and limits on the piston have put in."""
        return self._runtime.compiled.store[WARM_UP_HEAT]

    def driven_strain(self) -> Triangle:
        """The whole strain of the present or the last call to `deform`."""
        return self._runtime.controls.driven_strain

    def shear_rate(self) -> float:
        """The rate of a simple shear that `deform` is making, and otherwise 0."""
        return self._runtime.controls.shear_rate()

    def shares(self, kind: str, of: Sequence[Variable] | None = None) -> dict[str, float]:
        """The "energy" or the "log_metric" of these variables, or of all."""
        context, compiled = self._now()
        return energy.shares(kind, compiled.program, compiled.store, context, of)

    def kinetic_energy(self) -> float:
        context, compiled = self._now()
        velocities = read_velocities(context)
        return float(energy.kinetic_energies(compiled.program, compiled.store, velocities).sum())

    def extended_energy(self) -> float:
        """What the conserved energy has besides K + U."""
        return energy.extended_energy(*self._now())

    def conserved_energy(self) -> float:
        return energy.conserved_energy(*self._now())

    def temperatures(self, forces: Array | None = None) -> list[float]:
        """The kinetic temperature of the whole System, and then that of each group."""
        return energy.temperatures(*self._now(), forces)

    def thermal_velocities(self) -> Array:
        """The velocities where the thermostat acts, which are those that are at its temperature."""
        return energy.velocities_at_the_bath(*self._now())

    def _now(self) -> tuple[openmm.Context, Compiled]:
        """The Context and the program, with any change to a copy of the targets taken in."""
        context = self._runtime.context()
        self._runtime.controls.follow_links()
        return context, self._runtime.compiled


def view_of(integrator: openmm.Integrator) -> View | None:
    """None for an integrator that is not ours."""
    return View(integrator) if is_ours(integrator) else None


def applied_groups(context: openmm.Context, among: Groups = None) -> int:
    """The force groups whose energy counts in the run of any Context, as getState takes them."""
    integrator = context.getIntegrator()
    if is_ours(integrator):
        return group_mask(runtime_of(integrator).compiled.groups.applied, among)
    return group_mask(read_groups(integrator), among)


def potential_energy(context: openmm.Context, among: Groups = None) -> float:
    return energy.potential(context, applied_groups(context, among))
