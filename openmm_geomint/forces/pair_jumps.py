"""Finds where the energy of a CustomNonbondedForce jumps: at its cutoff, or inside it.

The expression is evaluated for all kinds of pair, and so the cost does not grow with the System.
"""

import copy
import re
from dataclasses import dataclass, field

import numpy as np
import openmm
from openmm import _openmm as raw

from openmm_geomint.forces import formulas
from openmm_geomint.forces.alone import alone, energy_in
from openmm_geomint.inputs.quantities import plain
from openmm_geomint.inputs.system import parameters_of

INSIDE = 1 - 1e-6
"""Just inside the cutoff, where a step function or a table still has its value."""
SIDE = 1e-5
"""How far, relatively, the two sides of an inner cutoff lie from it."""
_MOST_KINDS = 100
# In (kJ/mol)^2. A jump of 1e-5 kJ/mol changes the pressure by about 1e-4 of an ideal gas's.
_NEGLIGIBLE = 1e-10
# An inner cutoff can be located if its step()'s argument is linear in one of these powers of r.
_POWERS = (1, 2, -1, -2, 6, -6)


@dataclass
class PairJumps:
    at_cutoff: bool = False
    inner: list[str] = field(default_factory=list)
    """An expression for the distance of each jump inside the cutoff."""
    unlocated: list[str] = field(default_factory=list)
    """The arguments of those step() functions whose change of sign could not be located."""


def pair_jumps(force: openmm.CustomNonbondedForce) -> PairJumps:
    if force.getNonbondedMethod() == force.NoCutoff or not force.getNumParticles():
        return PairJumps()
    pairs = _Pairs(force)
    found = PairJumps(at_cutoff=not force.getUseSwitchingFunction() and pairs.jump_at_cutoff())
    for argument, expression in _switches(force).items():
        if not pairs.change_sign(expression):
            continue
        roots = (_root(expression, power) for power in _POWERS)
        root = next((root for root in roots if pairs.change_sign_at(expression, root)), None)
        if root is None:
            found.unlocated.append(argument)
        elif pairs.jump_at(root):
            found.inner.append(root)
    return found


def at_distance(expression: str, r: float, formula: str) -> str:
    """The `formula`, in which "pair_energy" is the expression's value at this r."""
    return f"{formula}; pair_energy = " + re.sub(r"\br\b", f"({r!r})", expression)


def inner_jump(name: str, energy: str, root: str, cutoff: float, side: float = SIDE) -> str:
    """Definitions of `name`_r, the root, and of `name`, the rise of the energy there.

    That is zero for a pair whose root is not inside the cutoff.
    """
    return "; ".join(
        [
            f"{name} = select({_within(f'{name}_r', cutoff)}, {name}_out - {name}_in, 0)",
            formulas.defined_as(f"{name}_out", energy, f"{name}_r*{1 + side!r}"),
            formulas.defined_as(f"{name}_in", energy, f"{name}_r*{1 - side!r}"),
            formulas.defined_as(f"{name}_r", root, "r"),
        ]
    )


def _within(r: str, cutoff: float) -> str:
    return f"step({r} - {cutoff / 1000!r})*step({INSIDE * cutoff!r} - {r})"


def _switches(force: openmm.CustomNonbondedForce) -> dict[str, str]:
    """What changes sign where a step() switches or a table ends, each also as an expression."""
    energy = force.getEnergyFunction()
    arguments = list(formulas.arguments_of("step", energy))
    for i in range(force.getNumTabulatedFunctions()):
        table = force.getTabulatedFunction(i)
        if isinstance(table, openmm.Continuous1DFunction) and not table.getPeriodic():
            _, _, end = table.getFunctionParameters()
            calls = formulas.arguments_of(force.getTabulatedFunctionName(i), energy)
            arguments += [f"{end!r} - ({argument})" for argument in calls]
    _, definitions = formulas.split(energy)
    whole = {argument: formulas.join(argument, definitions) for argument in arguments}
    return {argument: text for argument, text in whole.items() if formulas.depends_on_r(text)}


def _root(expression: str, power: int) -> str:
    """The r at which the expression is zero, if it is linear in this power of r."""
    root = f"max(1e-30, 1 + ({2.0**power - 1!r})*at_one/(at_one - at_two))^({1 / power!r})"
    one = formulas.defined_as("at_one", expression, "1")
    two = formulas.defined_as("at_two", expression, "2")
    return f"{root}; {one}; {two}"


class _Pairs:
    """Asks questions about all the kinds of pair of a Force."""

    def __init__(self, force: openmm.CustomNonbondedForce) -> None:
        self._force = force
        self._energy = force.getEnergyFunction()
        self._cutoff = float(plain(force.getCutoffDistance()))
        get = raw.CustomNonbondedForce_getParticleParameters
        kinds = sorted({get(force, i) for i in range(force.getNumParticles())})
        self._kinds = kinds[:: 1 + len(kinds) // _MOST_KINDS]

    def jump_at_cutoff(self) -> bool:
        """Twice as far from the cutoff, an energy that goes to zero is at least twice as large."""
        near = at_distance(self._energy, INSIDE * self._cutoff, "pair_energy^2")
        far = at_distance(self._energy, INSIDE**2 * self._cutoff, "pair_energy^2")
        return self._stays(near, far)

    def jump_at(self, root: str) -> bool:
        near = "rise^2; " + inner_jump("rise", self._energy, root, self._cutoff, SIDE / 10)
        far = "rise^2; " + inner_jump("rise", self._energy, root, self._cutoff, SIDE / 5)
        return self._stays(near, far)

    def change_sign(self, expression: str) -> bool:
        """Whether it does so inside the cutoff, for any pair."""
        return bool(self._sums(f"changes; {self._changes(expression)}").any())

    def change_sign_at(self, expression: str, root: str) -> bool:
        """Whether, for each pair, it does so only at the root."""
        lines = [
            f"abs(changes - {_within('root', self._cutoff)}*abs(step(outer) - step(inner)))",
            self._changes(expression),
            formulas.defined_as("outer", expression, f"root*{1 + SIDE!r}"),
            formulas.defined_as("inner", expression, f"root*{1 - SIDE!r}"),
            formulas.defined_as("root", root, "r"),
        ]
        return not self._sums("; ".join(lines)).any()

    def _changes(self, expression: str) -> str:
        """Definitions of "changes", the number of changes of sign inside the cutoff."""
        distances = (self._cutoff * np.linspace(1e-3, INSIDE, 17)).tolist()
        terms = (f"abs(step(sign{k}_) - step(sign{k - 1}_))" for k in range(1, len(distances)))
        signs = (
            formulas.defined_as(f"sign{k}_", expression, repr(r)) for k, r in enumerate(distances)
        )
        return "; ".join([f"changes = {' + '.join(terms)}", *signs])

    def _stays(self, near: str, far: str) -> bool:
        """Whether a squared difference stays finite as its two ends come together."""
        close = self._sums(near)
        return bool(((close > _NEGLIGIBLE) & (self._sums(far) < 2 * close)).any())

    def _sums(self, expression: str) -> np.ndarray:
        """Over all kinds of pair: as they are, and with any coupling parameters half on."""
        force = self._force
        test = openmm.CustomNonbondedForce(expression)
        for i in range(force.getNumPerParticleParameters()):
            test.addPerParticleParameter(force.getPerParticleParameterName(i))
        for i in range(force.getNumComputedValues()):
            test.addComputedValue(*force.getComputedValueParameters(i))
        for i in range(force.getNumTabulatedFunctions()):
            table = copy.copy(force.getTabulatedFunction(i))
            test.addTabulatedFunction(force.getTabulatedFunctionName(i), table)
        parameters = parameters_of(force)
        for name, value in parameters.items():
            test.addGlobalParameter(name, value)
        for values in self._kinds * 2:
            test.addParticle(values)
        positions = np.arange(3.0 * test.getNumParticles()).reshape(-1, 3)
        context = alone([test], positions, np.eye(3))
        sums = [energy_in(context)]
        for name, value in parameters.items():
            if value == 1 or 0 <= value < 0.01:
                context.setParameter(name, 0.5)
        sums.append(energy_in(context))
        return np.array(sums)
