"""Whether each molecule, and each kind of motion, has its share of the kinetic energy.

The total can be right while its parts are not: a thermostat that scales all velocities alike does
not heat a part that exchanges no energy with the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from openmm_geomint.analysis.results import with_error
from openmm_geomint.extras import require
from openmm_geomint.inputs.bodies import bodies_of
from openmm_geomint.inputs.motions import motions_in
from openmm_geomint.inputs.system import Array, SystemFacts
from openmm_geomint.verification.verdict import (
    FAIL,
    INCONCLUSIVE,
    NOT_APPLICABLE,
    PASS,
    Check,
    Panel,
    Trace,
)

MOTIONS = ("translation", "rotation", "vibration")
_BLOCKS = 20
# The blocks at the start that are left out.
_SETTLING = 2
_MOST_SAMPLES = 1000
_FALSE_ALARMS = 1e-4
# Of a part's temperature over the System's: the time step's due, and what a pass rules out.
_ALLOWED = 0.05
_RESOLVED = 0.25
_CURE = (
    "A thermostat that scales all velocities alike cannot heat or cool what exchanges little "
    "energy with the rest. Use Langevin dynamics. If you do, the time step is too long."
)


class _Part(NamedTuple):
    """Some degrees of freedom, with their temperature over that of the whole System."""

    name: str
    ratio: float
    error: float

    @property
    def off(self) -> float:
        return abs(self.ratio - 1)

    def __str__(self) -> str:
        return f"{self.name} has {with_error(self.ratio, self.error)} of the System's temperature"


class Motions:
    """Adds up each molecule's kinetic energy in each kind of motion, in blocks of a run."""

    def __init__(self, facts: SystemFacts, samples: int) -> None:
        self._facts = facts
        self._bodies = bodies_of(facts, "molecules")
        self._samples = samples
        shape = (_BLOCKS, len(self._bodies.masses), len(MOTIONS))
        self.energies = np.zeros(shape)
        self.dof = np.zeros(shape)
        """Like the energies, these are summed over a block's samples."""

    def wants(self, sample: int) -> bool:
        """Whether the sample with this number is to be added."""
        return sample % math.ceil(self._samples / _MOST_SAMPLES) == 0

    def add(self, sample: int, positions: Array, velocities: Array) -> None:
        block = sample * _BLOCKS // self._samples
        motions = motions_in(self._facts, positions, velocities)
        for k, name in enumerate(MOTIONS):
            self.energies[block, :, k] += motions[name].energies
            self.dof[block, :, k] += motions[name].dof

    def kinds(self) -> dict[str, Array]:
        """The molecules of each kind, by a name for it. Those of a kind have the same masses."""
        labels = self._bodies.labels
        atoms = np.bincount(labels)
        keys = np.column_stack([atoms, self._bodies.masses[:, 0].round(3)])
        _, kind_of = np.unique(keys, axis=0, return_inverse=True)
        kinds = {}
        for kind in range(kind_of.max() + 1):
            members = np.flatnonzero(kind_of.ravel() == kind)
            name = self.name(members[0])
            kinds[name if len(members) == 1 else f"the {len(members)} like {name}"] = members
        return kinds

    def name(self, molecule: int) -> str:
        return f"the molecule of atom {np.argmax(self._bodies.labels == molecule)}"


def check_equipartition(motions: Motions, steps: int) -> Check:
    """Compare the temperatures of the System's parts with that of the whole.

    The parts are each kind of motion in each kind of molecule, and each single molecule.
    """
    energies = motions.energies[_SETTLING:]
    dof = motions.dof[_SETTLING:]
    if not energies.any():
        return Check(NOT_APPLICABLE, "No molecule moves freely.")
    # In units in which each degree of freedom should have 1.
    energies = energies * dof.sum() / energies.sum()

    parts = []
    for name, members in motions.kinds().items():
        for k, motion in enumerate(MOTIONS):
            counts = dof[:, members, k].sum(axis=1)
            if counts.min() > 1e-6:
                ratios = energies[:, members, k].sum(axis=1) / counts
                ratio, error = _mean_and_error(ratios)
                parts.append(_Part(f"the {motion} of {name}", float(ratio), float(error)))
    moving = np.flatnonzero(dof.sum(axis=2).min(axis=0) > 1e-6)
    ratios, errors = _mean_and_error(energies[:, moving].sum(axis=2) / dof[:, moving].sum(axis=2))

    student = require("scipy.stats").t(len(energies) - 1)
    chance = student.isf(_FALSE_ALARMS / 2 / (len(parts) + len(moving)))
    odd = np.argmax(np.abs(ratios - 1) - chance * errors)
    single = _Part(motions.name(moving[odd]), ratios[odd], errors[odd])
    worst = max([*parts, single], key=lambda part: part.off - chance * part.error)
    vaguest = max(parts, key=lambda part: part.off + student.isf(0.025) * part.error)

    if worst.off - chance * worst.error > _ALLOWED:
        status = FAIL
        shown = worst
        summary = f"{worst}. {_CURE}"
    elif vaguest.off + student.isf(0.025) * vaguest.error < _RESOLVED:
        status = PASS
        shown = vaguest
        summary = f"at the worst, {vaguest}. No single molecule stands out."
    else:
        status = INCONCLUSIVE
        shown = vaguest
        summary = f"{vaguest}. That cannot rule out a fault of {_RESOLVED:.0%}. "
        summary += f"Try steps={4 * steps:_}."
    figures = {"ratio": float(shown.ratio), "ratio error": float(shown.error)}
    return Check(status, summary[0].upper() + summary[1:], figures, _panel(parts))


def _mean_and_error(blocks: Array) -> tuple[Array, Array]:
    return blocks.mean(axis=0), blocks.std(axis=0, ddof=1) / math.sqrt(len(blocks))


def _panel(parts: list[_Part]) -> Panel:
    places = np.arange(len(parts))
    ratios = [part.ratio for part in parts]
    errors = [part.error for part in parts]
    measured = Trace("measured", places, ratios, "o", errors)
    equal = Trace("equipartition", places, np.ones(len(parts)), "k--")
    return Panel("kind of molecule and of motion", "temperature over the mean", [measured, equal])
