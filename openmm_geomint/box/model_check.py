"""Checks the virial of each `virial_force` against its energy, before a barostat trusts it."""

import weakref
from collections.abc import Sequence

import numpy as np
import openmm

from openmm_geomint.box.images import far_images
from openmm_geomint.box.lattice import BoxTooSmall, expm1, matrix, strained, triangle
from openmm_geomint.box.reading import read_box, read_positions, read_volume
from openmm_geomint.box.transaction import rewound
from openmm_geomint.errors import SimulationError
from openmm_geomint.forces.virial import CALL, MODE, RECALL, Model, Result, answering
from openmm_geomint.inputs.system import Array, SystemFacts, parameters_of
from openmm_geomint.signals import HeldSignals

# Larger strains are tried only while rounding, or a jump at the model's cutoff, hides the answer.
_STRAINS = (-0.002, 0.008, -0.02, 0.05, -0.05)
_TOLERANCE = 0.05
_FLOAT32 = 2.0**-23
_EV = 96.4853
_KCAL = 4.184
_CHECKED: weakref.WeakSet[openmm.Context] = weakref.WeakSet()


def check_models(
    context: openmm.Context, facts: SystemFacts, directions: Sequence[Array] = ()
) -> None:
    """Refuse a model whose virial, along one of these strains, never gives its energy's change.

    With no `directions`, it checks the volume's, unless the Context has passed a check before.
    """
    if MODE not in facts.parameters or (context in _CHECKED and not len(directions)):
        return
    with HeldSignals(), rewound(context):
        path = _Path(context, facts)
        for direction in list(directions) or [np.diag(facts.axes)]:
            for model in path.start:
                if (ratio := _mismatch(path, model, direction)) is not None:
                    raise SimulationError(
                        "The virial that the function of virial_force returns does not fit its "
                        f"energy. {diagnosis(ratio, path.volume)}"
                    )
    _CHECKED.add(context)


class _Path:
    """Calls the models with all atoms and the box strained alike."""

    def __init__(self, context: openmm.Context, facts: SystemFacts) -> None:
        self._context = context
        self._facts = facts
        self._box = read_box(context)
        self._positions = read_positions(context)
        self.volume = read_volume(context)
        forces = context.getSystem().getForces()
        self._groups = {f.getForceGroup() for f in forces if MODE in parameters_of(f)} or -1
        self.start = self._results(RECALL)
        images = far_images(context, facts, self._positions, self._box)
        if images is not None:
            self._positions -= images @ self._box

    def at(self, strain: Array) -> dict[Model, Result]:
        change = expm1(triangle(strain))
        box = strained(triangle(self._box), change, self._facts)
        self._context.setPeriodicBoxVectors(*matrix(box))
        positions = self._positions + self._positions @ matrix(change)
        openmm.Context.setPositions(self._context, positions)
        return self._results(CALL)

    def _results(self, mode: int) -> dict[Model, Result]:
        with answering(self._context, mode) as query:
            self._context.getState(forces=True, groups=self._groups)
        return query.results


def _mismatch(path: _Path, model: Model, direction: Array) -> float | None:
    """The virial's work over the energy's change, if they plainly differ and never agree."""
    ratio = None
    start = path.start[model]
    for size in _STRAINS:
        strain = size * direction
        try:
            middle = path.at(strain / 2)[model]
            end = path.at(strain)[model]
        except BoxTooSmall:
            continue
        first, second, third = (-np.sum(r.virial * strain) for r in (start, middle, end))
        work = (first + 4 * second + third) / 6
        change = end.energy - start.energy
        # Simpson's rule is better than the trapezoid, and the energy may be a float32.
        doubt = abs(work - (first + third) / 2) + 2 * _FLOAT32 * abs(start.energy) + 1e-9
        signal = max(abs(work), abs(change))
        miss = abs(work - change)
        if miss > _TOLERANCE * signal + 2 * doubt:
            ratio = work / change if change else np.inf
        elif doubt < _TOLERANCE * signal:
            return None
    return ratio


def diagnosis(ratio: float, volume: float) -> str:
    """The likely mistake in a virial that is `ratio` times the right one."""
    mistakes = {
        "": 1.0,
        "It seems to be in eV, and must be in kJ/mol.": 1 / _EV,
        "It seems to be in kcal/mol, and must be in kJ/mol.": 1 / _KCAL,
        "It seems to be a stress, which must be multiplied by the volume.": 1 / volume,
        "It seems to be a stress in eV/A^3, and must be an energy in kJ/mol.": 1e-3 / _EV / volume,
    }
    misses = {text: abs(abs(ratio) / factor - 1) for text, factor in mistakes.items()}
    cause = min(misses, key=misses.__getitem__)
    if ratio < 0 and misses[cause] < 0.2:
        return f"Its sign is wrong: it must be -dU/d(strain). {cause}".strip()
    if cause and misses[cause] < 0.2:
        return cause
    return f"It is about {ratio:.3g} times -dU/d(strain), in kJ/mol, which it must be."
