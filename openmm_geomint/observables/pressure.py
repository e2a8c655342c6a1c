"""The instantaneous pressure of any Context."""

import contextlib
import weakref
from typing import NamedTuple

import numpy as np
import openmm
from openmm import unit

from openmm_geomint.box import shapes
from openmm_geomint.box.cell import RectangularOnly
from openmm_geomint.box.checks import is_isotropic
from openmm_geomint.box.correction import Correction, Purpose, correction_for, note_rebuilt
from openmm_geomint.box.faint import faint_shifts
from openmm_geomint.box.host import HostCell
from openmm_geomint.box.lasting import check_lasting_jumps
from openmm_geomint.box.lattice import HOW_TO_TILT, tiltable
from openmm_geomint.box.model_check import check_models
from openmm_geomint.box.reading import (
    is_gpu,
    is_single_precision,
    read_positions,
    read_velocities,
    read_volume,
    settings_of,
)
from openmm_geomint.box.rounding import check_rounding
from openmm_geomint.box.stencil import DEFAULT_STRAIN_STEP, VirialStencil, keeps_basis
from openmm_geomint.errors import second_context
from openmm_geomint.forces.places import field_forces
from openmm_geomint.forces.virial import MODE
from openmm_geomint.inputs.bodies import Bodies, bodies_of
from openmm_geomint.inputs.quantities import BAR, ROOM_KT, Quantity, plain
from openmm_geomint.inputs.system import Array, ForceFacts, SystemFacts, read_system
from openmm_geomint.runtime.view import applied_groups, view_of
from openmm_geomint.signals import HeldSignals

# In kJ/mol/nm^2: a few bonds to one atom.
_STIFFEST = 2e6
_ONE_SIDED_STEP = 2e-4
_CHECKED: weakref.WeakSet[openmm.Context] = weakref.WeakSet()
_WITHOUT_FIELDS: weakref.WeakKeyDictionary[openmm.Context, tuple[ForceFacts, ...]]
_WITHOUT_FIELDS = weakref.WeakKeyDictionary()
"""The Forces that a Context had when it was found to have no field."""
_TWINS: weakref.WeakKeyDictionary[openmm.Context, openmm.Context] = weakref.WeakKeyDictionary()


class Evaluation(NamedTuple):
    """The potential energy and the forces of a Context's applied groups."""

    energy: float
    forces: Array


def compute_pressure(context: openmm.Context, *, scaling: str = "molecules") -> Quantity:
    """The instantaneous pressure, (sum(P^2/M) - dU/d(eps))/(dV), of molecules or of atoms.

    The virial is that of the forces, with the usual tail pressure of a dispersion correction, as
    in LAMMPS and GROMACS. It comes from a central difference of the energy, less any jumps at the
    cutoffs, so it holds for any Force. The Context is left as it was.

    With a CMMotionRemover, the kT/V of the centre of mass is added, so the mean equals a
    barostat's target. If the thermostat bounds the speeds, the kinetic term is its mean.

    Examples
    --------
    >>> from openmm_geomint import models
    >>> context = models.lennard_jones_fluid().create_context(openmm.VerletIntegrator(0.004))
    >>> print(compute_pressure(context).unit)
    bar
    """
    facts = _facts(context, "compute_pressure")
    bodies = bodies_of(facts, scaling)
    ours = view_of(context.getIntegrator())
    isotropic = ours is None or is_isotropic(facts, ours.program.strains)
    correction = correction_for(context, Purpose.of(facts, applied_groups(context), isotropic))
    strains = [np.diag(facts.axes)]
    (virial,), _ = _virials(context, facts, bodies, correction, strains, with_forces=False)
    virial -= float(_virial_of_fields(context, facts, bodies).diagonal() @ facts.axes)
    kinetic = float(_kinetic(context, facts, bodies).diagonal() @ facts.axes)
    return (kinetic + virial) / (facts.dimensions * read_volume(context)) / BAR * unit.bar


def compute_pressure_tensor(context: openmm.Context, *, scaling: str = "molecules") -> Quantity:
    """The 3x3 tensor (sum(P_a P_b/M) + sum(R_a F_b))/V, for molecules' centres or for atoms.

    It is found as `compute_pressure` is, for twelve force evaluations, and its trace is three times
    that. In water it also lacks the small jump at the cutoff that an isotropic run leaves in. For
    molecules it is symmetric only on average, since they feel torques.

    Examples
    --------
    >>> from openmm_geomint import models
    >>> context = models.lennard_jones_fluid().create_context(openmm.VerletIntegrator(0.004))
    >>> compute_pressure_tensor(context).shape
    (3, 3)
    """
    return unit.Quantity(pressure_tensor(context, scaling), unit.bar)


def pressure_tensor(
    context: openmm.Context, scaling: str, unstrained: Evaluation | None = None
) -> Array:
    """The tensor in bar. Given the Context's `unstrained` energy, it takes six evaluations.

    Each difference is then one-sided, on a side that is drawn from the step's number. Its error,
    which is about the elastic modulus over 10,000, is therefore noise and not a bias.
    """
    facts = _facts(context, "compute_pressure_tensor")
    bodies = bodies_of(facts, scaling)
    purpose = Purpose.of(facts, applied_groups(context), isotropic=False)
    correction = correction_for(context, purpose)
    # Shears first, so that a box that cannot tilt costs no evaluation.
    strains = list(shapes.components("flexible", "", facts.dimensions).values())[::-1]
    try:
        virials, forces = _virials(context, facts, bodies, correction, strains, unstrained)
    except RectangularOnly:
        twin = _tiltable_twin(context, facts, purpose)
        twin.setStepCount(context.getStepCount())
        correction = correction_for(twin, purpose)
        virials, forces = _virials(twin, facts, bodies, correction, strains, unstrained)
    lower = np.tensordot(virials, strains, axes=1)
    # No strain of OpenMM's box gives the upper triangle. It differs by the torques on the bodies.
    positions = read_positions(context)
    arms = positions - bodies.spread(bodies.centres(positions))
    arms[facts.sites[:, 0]] = 0
    moments = arms.T @ forces
    virial = lower + np.triu(lower.T + moments.T - moments, 1)
    virial -= _virial_of_fields(context, facts, bodies)
    tensor = (_kinetic(context, facts, bodies) + virial) * np.outer(facts.axes, facts.axes)
    return np.asarray(tensor / read_volume(context) / BAR)


def _kinetic(context: openmm.Context, facts: SystemFacts, bodies: Bodies) -> Array:
    """The sum of the outer products P P/M over the bodies."""
    ours = view_of(context.getIntegrator())
    if ours is not None and ours.program.kinetic_energy:
        # Velocities that are not Maxwellian would give a wrong pressure, so this is the mean.
        return np.eye(3) * ours.targets()["kT"] * bodies.count
    velocities = bodies.centres(read_velocities(context))
    kinetic: Array = (velocities.T * bodies.masses.T) @ velocities
    if facts.removes_momentum and bodies.count > 1:
        # The centre of mass, which is held still, would have added kT along each axis.
        kT = kinetic.diagonal() @ facts.axes / (facts.dimensions * (bodies.count - 1))
        kinetic += kT * np.eye(3)
    return kinetic


def _virial_of_fields(context: openmm.Context, facts: SystemFacts, bodies: Bodies) -> Array:
    """sum(R_a F_b) of uniform fields, which grows as ions drift, and is no part of the pressure."""
    if _WITHOUT_FIELDS.get(context) != facts.forces:
        forces = field_forces(context, facts.masses, applied_groups(context))
        if forces is not None:
            centres = bodies.spread(bodies.centres(read_positions(context)))
            return np.asarray(centres.T @ forces)
        _WITHOUT_FIELDS[context] = facts.forces
    return np.zeros((3, 3))


def _virials(
    context: openmm.Context,
    facts: SystemFacts,
    bodies: Bodies,
    correction: Correction,
    strains: list[Array],
    unstrained: Evaluation | None = None,
    with_forces: bool = True,
) -> tuple[list[float], Array]:
    """The virial along each strain, and the forces."""
    with HeldSignals(), contextlib.ExitStack() as stack:
        cell = HostCell(
            context, facts, bodies, applied=applied_groups(context), correction=correction
        )
        stack.callback(cell.undo)
        if (
            unstrained is None
            or not keeps_basis(cell.box, _ONE_SIDED_STEP)
            # Over the shorter step, its rounding would outweigh a large box's noise.
            or is_single_precision(context)
        ):
            stencil = VirialStencil(bodies, tuple(strains), DEFAULT_STRAIN_STEP)
            return cell.virials(stencil, None, with_forces)
        side = int(np.random.default_rng(abs(context.getStepCount())).choice([-1, 1]))
        # A GPU rounds its energy according to where it holds the atoms.
        energy, forces = cell.unstrained() if is_gpu(context) else unstrained
        energy += correction.energy(context)
        stencil = VirialStencil(bodies, tuple(strains), _ONE_SIDED_STEP, side=side)
        halves, _ = cell.virials(stencil)
        return [half + side * energy / _ONE_SIDED_STEP for half in halves], forces


def _facts(context: openmm.Context, caller: str) -> SystemFacts:
    if not isinstance(context, openmm.Context):
        raise TypeError(
            f"{caller} takes a Context, such as simulation.context, but got {context!r}."
        )
    # Our integrators have read the System already, and know its number of dimensions.
    ours = view_of(context.getIntegrator())
    facts = ours.program.facts if ours else read_system(context.getSystem())
    if not facts.periodic:
        raise ValueError("The System is not periodic, so it has no volume and no pressure.")
    if MODE in facts.parameters:
        # The probes reuse the model's last result, which may be from other weights.
        context.getState(forces=True, groups=applied_groups(context))
    if context not in _CHECKED:
        applied = applied_groups(context)
        kT = ours.targets().get("kT", ROOM_KT) if ours else ROOM_KT
        check_models(context, facts)
        check_rounding(context, facts, applied, DEFAULT_STRAIN_STEP, kT)
        check_lasting_jumps(context, facts, applied, True, kT)
        _CHECKED.add(context)
    return facts


def _tiltable_twin(context: openmm.Context, facts: SystemFacts, purpose: Purpose) -> openmm.Context:
    """A second Context in the same state. It is kept for as long as its forces stay the same."""
    mask = purpose.applied
    state = context.getState(positions=True, parameters=True, forces=True, groups=mask)
    forces = plain(state.getForces(asNumpy=True))
    with contextlib.suppress(KeyError, openmm.OpenMMException):
        twin = _TWINS[context]
        twin.getIntegrator().setIntegrationForceGroups(mask)
        twin.setState(state)
        theirs = plain(twin.getState(forces=True, groups=mask).getForces(asNumpy=True))
        # A GPU rounds far atoms more coarsely, and only one of the two may have wrapped them.
        rounding = _STIFFEST * np.spacing(np.float32(np.abs(read_positions(context)).max()))
        misses = np.abs(theirs - forces)
        if misses.max() <= 1e-4 * np.abs(forces).max() + rounding:
            return twin
    system = context.getSystem()
    integrator = openmm.VerletIntegrator(1)
    integrator.setIntegrationForceGroups(mask)
    cure = f"Give the default box a tiny tilt before you build the Context: {HOW_TO_TILT}."
    # With the shifts in it, the correction needs no third Context.
    correction = Correction(system, purpose)
    with (
        second_context("The pressure tensor of a rectangular box", cure),
        tiltable(system),
        faint_shifts(system, correction.shifts, facts.groups | facts.energy_groups) as faint,
    ):
        twin = openmm.Context(system, integrator, context.getPlatform(), settings_of(context))
    correction.faint = faint
    note_rebuilt(twin, correction)
    _TWINS[context] = twin
    twin.setState(state)
    return twin
