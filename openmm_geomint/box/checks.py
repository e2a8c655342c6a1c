"""Refuses a System whose pressure cannot be made right, before a barostat acts on it."""

from collections.abc import Sequence

import numpy as np
import openmm

from openmm_geomint.box.lasting import check_lasting_jumps
from openmm_geomint.box.model_check import check_models
from openmm_geomint.forces.places import refuse_walls_and_fields
from openmm_geomint.inputs.system import Array, SystemFacts


def check_for_barostat(
    context: openmm.Context, facts: SystemFacts, applied: int, strains: Sequence[Array], kT: float
) -> None:
    """For a piston that makes these strains, in a run of the `applied` force groups."""
    refuse_walls_and_fields(context, facts.masses, applied, strains, kT)
    check_models(context, facts, strains)
    check_lasting_jumps(context, facts, applied, is_isotropic(facts, strains), kT)


def is_isotropic(facts: SystemFacts, strains: Sequence[Array]) -> bool:
    return len(strains) == 1 and np.array_equal(strains[0], np.diag(facts.axes))
