"""The instantaneous pressure of any Context."""

import contextlib
import weakref

import numpy as np
import openmm
from openmm import unit

from openmm_geomint.box.frame import Frame, RectangularOnly, group_mask
from openmm_geomint.box.lattice import allow_tilts
from openmm_geomint.inputs.bodies import Bodies, bodies_of
from openmm_geomint.inputs.quantities import BAR, Quantity, plain
from openmm_geomint.inputs.system import Array, SystemFacts, read_system
from openmm_geomint.physics import cell_shapes
from openmm_geomint.physics.barostat import DEFAULT_STRAIN_STEP

_TWINS: weakref.WeakKeyDictionary[openmm.Context, openmm.Context] = weakref.WeakKeyDictionary()


def compute_pressure(context: openmm.Context, *, scaling: str = "molecules") -> Quantity:
    """(sum(P^2/M) - dU/d(eps))/(dV), for the centres of the molecules or for the atoms.

    The virial is a central difference of the energy, so it holds for any Force, and includes
    the dispersion correction and any jump at the cutoff. The Context is left as it was.

    With a CMMotionRemover the centre of mass carries no momentum, so the mean at constant
    pressure is below the target by about kT/V.

    Examples
    --------
    >>> from openmm_geomint import models
    >>> context = models.lennard_jones_fluid().create_context(openmm.VerletIntegrator(0.004))
    >>> print(compute_pressure(context).unit)
    bar
    """
    facts = _facts(context, "compute_pressure")
    bodies, frame = bodies_of(facts, scaling), Frame(context, facts, {})
    (virial,), _ = _virials(frame, bodies, [np.diag(facts.axes)], with_forces=False)
    twice_work = float(frame.kinetic(bodies).diagonal() @ facts.axes) + virial
    return twice_work / (facts.dimensions * frame.volume) / BAR * unit.bar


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
    bodies, frame = bodies_of(facts, scaling), Frame(context, facts, {})
    # Shears first, so that a box that cannot tilt costs no evaluation.
    strains = list(cell_shapes.strains("flexible", "", facts.dimensions).values())[::-1]
    try:
        virials, (forces,) = _virials(frame, bodies, strains)
    except RectangularOnly:
        virials, (forces,) = _virials(Frame(_tiltable_twin(context), facts, {}), bodies, strains)
    lower = np.tensordot(virials, strains, axes=1)
    # No strain of OpenMM's box gives the upper triangle. It differs by the torques on the bodies.
    arms = frame.positions - bodies.spread(bodies.centres(frame.positions))
    arms[facts.sites[:, 0]] = 0
    moments = arms.T @ forces
    virial = lower + np.triu(lower.T + moments.T - moments, 1)
    tensor = (frame.kinetic(bodies) + virial) * np.outer(facts.axes, facts.axes)
    return unit.Quantity(tensor / frame.volume / BAR, unit.bar)


def _virials(
    frame: Frame, bodies: Bodies, strains: list[Array], with_forces: bool = True
) -> tuple[list[float], list[Array]]:
    """The virial along each strain, and the forces, which come with the last."""
    *others, last = (DEFAULT_STRAIN_STEP * strain for strain in strains)
    try:
        probes = [frame.virial(bodies, step, None) for step in others]
        probes.append(frame.virial(bodies, last, None, (None,) * with_forces))
    finally:
        frame.commit()
    return [difference / DEFAULT_STRAIN_STEP for difference, _ in probes], probes[-1][1]


def _facts(context: openmm.Context, caller: str) -> SystemFacts:
    if not isinstance(context, openmm.Context):
        raise TypeError(
            f"{caller} takes a Context, such as simulation.context, but got {context!r}."
        )
    # Our integrators have read the System already, and know its number of dimensions.
    known = getattr(context.getIntegrator(), "_facts_of", None)
    facts: SystemFacts = known(context) if known else read_system(context.getSystem())
    if not facts.periodic:
        raise ValueError("The System is not periodic, so it has no volume and no pressure.")
    return facts


def _tiltable_twin(context: openmm.Context) -> openmm.Context:
    """A second Context in the same state. It is kept for as long as its forces stay the same."""
    mask = group_mask(context)
    state = context.getState(positions=True, parameters=True, forces=True, groups=mask)
    forces = plain(state.getForces(asNumpy=True))
    with contextlib.suppress(KeyError, openmm.OpenMMException):
        twin = _TWINS[context]
        twin.getIntegrator().setIntegrationForceGroups(mask)
        twin.setState(state)
        theirs = plain(twin.getState(forces=True, groups=mask).getForces(asNumpy=True))
        if np.abs(theirs - forces).max() <= 1e-4 * np.abs(forces).max():
            return twin
    system, platform = context.getSystem(), context.getPlatform()
    options = {key: platform.getPropertyValue(context, key) for key in platform.getPropertyNames()}
    integrator, box = openmm.VerletIntegrator(1), system.getDefaultPeriodicBoxVectors()
    integrator.setIntegrationForceGroups(mask)
    try:
        allow_tilts(system)
        twin = _TWINS[context] = openmm.Context(system, integrator, platform, options)
    finally:
        system.setDefaultPeriodicBoxVectors(*box)
    twin.setState(state)
    return twin
