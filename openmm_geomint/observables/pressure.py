"""The instantaneous pressure of any Context."""

import contextlib
import weakref

import numpy as np
import openmm
from openmm import unit

from openmm_geomint.box import shapes
from openmm_geomint.box.cell import RectangularOnly
from openmm_geomint.box.host import HostCell
from openmm_geomint.box.lattice import HOW_TO_TILT, tiltable
from openmm_geomint.box.model_check import check_models
from openmm_geomint.box.reading import (
    read_box,
    read_positions,
    read_velocities,
    read_volume,
    settings_of,
)
from openmm_geomint.box.rounding import check_rounding
from openmm_geomint.box.stencil import DEFAULT_STRAIN_STEP, VirialStencil
from openmm_geomint.errors import second_context
from openmm_geomint.forces.advice import on_fixed_places, on_plain_cutoffs
from openmm_geomint.forces.virial import MODE
from openmm_geomint.inputs.bodies import Bodies, bodies_of
from openmm_geomint.inputs.quantities import BAR, ROOM_KT, Quantity, plain
from openmm_geomint.inputs.system import Array, SystemFacts, read_system
from openmm_geomint.runtime.view import applied_groups, view_of
from openmm_geomint.signals import HeldSignals

_CHECKED: weakref.WeakSet[openmm.Context] = weakref.WeakSet()
_TWINS: weakref.WeakKeyDictionary[openmm.Context, openmm.Context] = weakref.WeakKeyDictionary()


def compute_pressure(context: openmm.Context, *, scaling: str = "molecules") -> Quantity:
    """The instantaneous pressure, (sum(P^2/M) - dU/d(eps))/(dV), of molecules or of atoms.

    The virial is a central difference of the energy, so it holds for any Force, and includes
    the dispersion correction, and any jump at the cutoff that `shift_cutoffs` has not removed. The
    Context is left as it was.

    With a CMMotionRemover the centre of mass carries no momentum, so the mean at constant
    pressure is below the target by about kT/V. If the thermostat bounds the speeds, the kinetic
    term is its mean.

    Examples
    --------
    >>> from openmm_geomint import models
    >>> context = models.lennard_jones_fluid().create_context(openmm.VerletIntegrator(0.004))
    >>> print(compute_pressure(context).unit)
    bar
    """
    facts = _facts(context, "compute_pressure")
    bodies = bodies_of(facts, scaling)
    (virial,), _ = _virials(context, facts, bodies, [np.diag(facts.axes)], with_forces=False)
    kinetic = float(_kinetic(context, bodies).diagonal() @ facts.axes)
    return (kinetic + virial) / (facts.dimensions * read_volume(context)) / BAR * unit.bar


def compute_pressure_tensor(context: openmm.Context, *, scaling: str = "molecules") -> Quantity:
    """The 3x3 tensor (sum(P_a P_b/M) + sum(R_a F_b))/V, for molecules' centres or for atoms.

    Its trace is three times `compute_pressure`, and it is found in the same way, for twelve force
    evaluations. For molecules it is symmetric only on average, since they feel torques.

    Examples
    --------
    >>> from openmm_geomint import models
    >>> context = models.lennard_jones_fluid().create_context(openmm.VerletIntegrator(0.004))
    >>> compute_pressure_tensor(context).shape
    (3, 3)
    """
    facts = _facts(context, "compute_pressure_tensor")
    bodies = bodies_of(facts, scaling)
    # A long box is most likely a slab's.
    edges = read_box(context).diagonal()[: facts.dimensions]
    on_plain_cutoffs(context, isotropic=edges.max() < 1.5 * edges.min())
    # Shears first, so that a box that cannot tilt costs no evaluation.
    strains = list(shapes.components("flexible", "", facts.dimensions).values())[::-1]
    try:
        virials, forces = _virials(context, facts, bodies, strains)
    except RectangularOnly:
        virials, forces = _virials(_tiltable_twin(context), facts, bodies, strains)
    lower = np.tensordot(virials, strains, axes=1)
    # No strain of OpenMM's box gives the upper triangle. It differs by the torques on the bodies.
    positions = read_positions(context)
    arms = positions - bodies.spread(bodies.centres(positions))
    arms[facts.sites[:, 0]] = 0
    moments = arms.T @ forces
    virial = lower + np.triu(lower.T + moments.T - moments, 1)
    tensor = (_kinetic(context, bodies) + virial) * np.outer(facts.axes, facts.axes)
    return unit.Quantity(tensor / read_volume(context) / BAR, unit.bar)


def _kinetic(context: openmm.Context, bodies: Bodies) -> Array:
    """The sum of the outer products P P/M over the bodies."""
    ours = view_of(context.getIntegrator())
    if ours is not None and ours.program.kinetic_energy:
        # Velocities that are not Maxwellian would give a wrong pressure, so this is the mean.
        return np.eye(3) * ours.targets()["kT"] * bodies.count
    velocities = bodies.centres(read_velocities(context))
    return np.asarray((velocities.T * bodies.masses.T) @ velocities)


def _virials(
    context: openmm.Context,
    facts: SystemFacts,
    bodies: Bodies,
    strains: list[Array],
    with_forces: bool = True,
) -> tuple[list[float], Array]:
    """The virial along each strain, and the forces."""
    with HeldSignals(), contextlib.ExitStack() as stack:
        cell = HostCell(context, facts, bodies, applied=applied_groups(context))
        stack.callback(cell.undo)
        stencil = VirialStencil(bodies, tuple(strains), DEFAULT_STRAIN_STEP)
        return cell.virials(stencil, None, with_forces)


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
        check_models(context, facts)
        _CHECKED.add(context)
        on_fixed_places(context)
        check_rounding(context, facts, applied_groups(context), DEFAULT_STRAIN_STEP, ROOM_KT)
    return facts


def _tiltable_twin(context: openmm.Context) -> openmm.Context:
    """A second Context in the same state. It is kept for as long as its forces stay the same."""
    mask = applied_groups(context)
    state = context.getState(positions=True, parameters=True, forces=True, groups=mask)
    forces = plain(state.getForces(asNumpy=True))
    with contextlib.suppress(KeyError, openmm.OpenMMException):
        twin = _TWINS[context]
        twin.getIntegrator().setIntegrationForceGroups(mask)
        twin.setState(state)
        theirs = plain(twin.getState(forces=True, groups=mask).getForces(asNumpy=True))
        if np.abs(theirs - forces).max() <= 1e-4 * np.abs(forces).max():
            return twin
    system = context.getSystem()
    integrator = openmm.VerletIntegrator(1)
    integrator.setIntegrationForceGroups(mask)
    cure = f"Give the default box a tiny tilt before you build the Context: {HOW_TO_TILT}."
    with second_context("The pressure tensor of a rectangular box", cure), tiltable(system):
        twin = openmm.Context(system, integrator, context.getPlatform(), settings_of(context))
    _TWINS[context] = twin
    twin.setState(state)
    return twin
