"""The instantaneous pressure of any Context."""

import numpy as np
import openmm
from openmm import unit

from openmm_geomint.box.frame import Frame
from openmm_geomint.inputs.bodies import Bodies
from openmm_geomint.inputs.quantities import BAR, Quantity
from openmm_geomint.inputs.system import SystemFacts, read_system
from openmm_geomint.physics.mtk import DEFAULT_STRAIN_STEP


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
    if not isinstance(context, openmm.Context):
        raise TypeError(
            f"compute_pressure takes a Context, such as simulation.context, but got {context!r}."
        )
    facts = _facts(context)
    if not facts.periodic:
        raise ValueError("The System is not periodic, so it has no volume and no pressure.")
    bodies = Bodies(facts, scaling)
    frame = Frame(context, facts, {})
    try:
        difference = frame.virial(bodies, np.diag(DEFAULT_STRAIN_STEP * facts.axes), None)[0]
    finally:
        frame.commit()
    twice_work = frame.kinetic(bodies, facts.axes) + difference / DEFAULT_STRAIN_STEP
    return twice_work / (facts.dimensions * frame.volume) / BAR * unit.bar


def _facts(context: openmm.Context) -> SystemFacts:
    # Our integrators have read the System already, and know its number of dimensions.
    known = getattr(context.getIntegrator(), "_facts_of", None)
    facts: SystemFacts = known(context) if known else read_system(context.getSystem())
    return facts
