"""Each atom's half of the virials of its pairs, from a few evaluations of the forces.

Atom i needs sum_j f_ij (s_i - s_j - n_ij) along each box vector, where s is a fractional coordinate
and n counts the boundaries that the pair crosses. OpenMM gives only sum_j f_ij, but the energy
of a pair can be weighted by anything that is symmetric in i and j, and

    s_i - s_j - n_ij = 2 s_i - (s_i + s_j) - side_i |n_ij|,

where side_i is +1 in the upper half of the box and -1 in the lower. So three weights suffice. As
only forces enter, a jump of the energy at the cutoff does not.
"""

import copy
import math

import numpy as np
import openmm
from openmm import _openmm as raw

from openmm_geomint.analysis.virials.frame import LATERAL, Bench, Frame, forces_in, place
from openmm_geomint.forces.alone import energy_in
from openmm_geomint.forces.shift import shifts_of
from openmm_geomint.inputs.system import Array, periodic_cutoff

_ANCHORS = [f"profile_anchor_{vector}" for vector in "abc"]
_PLACES = [f"profile_place_{vector}" for vector in "abc"]
_SUMS = [f"{name}1 + {name}2" for name in _ANCHORS]
_CROSSINGS = [f"step(abs({name}1 - {name}2) - 0.5)" for name in _PLACES]
_WEIGHTS = ["1", *_SUMS, *_CROSSINGS]
# The Context parameter that chooses among them.
_CHOICE = "profile_weight"


class PairVirials:
    def __init__(self, forces: list[openmm.CustomNonbondedForce], bench: Bench) -> None:
        size = forces[0].getNumParticles()
        self._cutoff = max(map(periodic_cutoff, forces))
        self._own = [[force.getParticleParameters(i) for i in range(size)] for force in forces]
        self._forces = [_weighted(force) for force in forces]
        self._set_extra_parameters(np.zeros((size, 6)))
        self._context = bench.context(size, self._forces)

    def __call__(self, frame: Frame) -> Array:
        inverse = np.linalg.inv(frame.box)
        self._check_width(1 / np.linalg.norm(inverse, axis=0).max())
        images, places = np.divmod(frame.positions @ inverse, 1)
        anchors = frame.anchors @ inverse - images
        self._set_extra_parameters(np.hstack([anchors, places]))
        for force in self._forces:
            force.updateParametersInContext(self._context)
        place(self._context, places @ frame.box, frame.box)

        total = self._forces_weighted_by("1")
        sides = np.where(places < 0.5, -1, 1)
        virials = np.zeros(len(places))
        for k, vector in enumerate(frame.box * LATERAL):
            if vector.any():
                moments = 2 * anchors[:, [k]] * total
                moments -= self._forces_weighted_by(_SUMS[k])
                moments -= sides[:, [k]] * self._forces_weighted_by(_CROSSINGS[k])
                virials += moments @ vector / 2
        return virials

    def _forces_weighted_by(self, weight: str) -> Array:
        self._context.setParameter(_CHOICE, _WEIGHTS.index(weight))
        return forces_in(self._context)

    def _set_extra_parameters(self, extra: Array) -> None:
        rows = extra.tolist()
        for force, own in zip(self._forces, self._own, strict=True):
            for i, row in enumerate(rows):
                raw.CustomNonbondedForce_setParticleParameters(force, i, (*own[i], *row))

    def _check_width(self, width: float) -> None:
        if width <= 2 * self._cutoff:
            raise ValueError(
                f"A frame's box is {width:.4g} nm wide, and a pressure profile needs more than "
                f"twice the cutoff of {self._cutoff:g} nm. Use a larger box."
            )


def _weighted(original: openmm.CustomNonbondedForce) -> openmm.CustomNonbondedForce:
    force = copy.copy(original)
    weight = " + ".join(f"delta({_CHOICE} - {n})*({text})" for n, text in enumerate(_WEIGHTS))
    energy = force.getEnergyFunction()
    force.setEnergyFunction(f"({weight})*profile_energy; profile_energy = {energy}")
    force.addGlobalParameter(_CHOICE, 0)
    for name in (*_ANCHORS, *_PLACES):
        force.addPerParticleParameter(name)
    force.setUseLongRangeCorrection(False)
    return force


def tail_coefficient(forces: list[openmm.CustomNonbondedForce], bench: Bench) -> float:
    """C, for the pressure C/V^2 of the pairs beyond the cutoff that a dispersion correction adds.

    With the particles too far apart to meet, the shifted Forces have no energy but C/V.
    """
    corrected = [force for force in forces if force.getUseLongRangeCorrection()]
    if not corrected:
        return 0.0
    shifts = [shift.force for force in corrected for shift in shifts_of(force)]
    size = corrected[0].getNumParticles()
    spacing = 1.5 * max(map(periodic_cutoff, corrected))
    side = math.ceil(size ** (1 / 3)) + 1
    context = bench.context(size, [*map(copy.copy, corrected), *shifts])
    sites = np.argwhere(np.ones((side, side, side)))[:size]
    place(context, spacing * sites, side * spacing * np.eye(3))
    return float(energy_in(context) * (side * spacing) ** 3)
