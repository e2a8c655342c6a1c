"""Calculus in block notation, where one symbol stands for every degree of freedom."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from openmm_geomint.algebra import expressions
from openmm_geomint.algebra.symbolic import symbol, sympy, to_sympy

Expr: TypeAlias = Any
"""A SymPy expression."""

SUM = sympy.Function("sum")
X, P, M, DOF, KT, VOLUME = map(symbol, ("x", "p", "m", "dof", "kT", "volume"))
# The derivatives of each kind of name that depends on the System's potential: by x, by volume.
_DERIVATIVES = {
    "energy": ("-f{}", "denergy{}_dvolume"),
    "f": ("df{}_dx", "df{}_dvolume"),
}


def read_expression(what: str, value: object) -> Expr:
    """From a string, a number or SymPy, with symbols known by their names alone."""
    if isinstance(value, str):
        return to_sympy(value, {"sum": SUM})
    if isinstance(value, sympy.Expr):
        # Terms are compared exactly, and 0.5*2 must be 1.
        exact = {number: sympy.Rational(repr(float(number))) for number in value.atoms(sympy.Float)}
        return value.xreplace({s: symbol(s.name) for s in value.free_symbols} | exact)
    if isinstance(value, numbers.Real):
        return to_sympy(repr(float(value)))
    raise TypeError(
        f"{what} must be a string, a plain number or a SymPy expression, but got {value!r:.80}."
    )


def potentials(expression: Expr, kind: str = "") -> list[Expr]:
    """Its symbols among energy, f, energy0, f0, ..., or those of one kind."""
    found = (s for s in expression.free_symbols if expressions.is_force(s.name))
    return sorted((s for s in found if s.name.startswith(kind)), key=str)


def terms(expression: Expr) -> tuple[Expr, ...]:
    expanded = sympy.expand(expression, power_exp=False, log=False)
    return () if expanded == 0 else sympy.Add.make_args(expanded)


def tidy(expression: Expr) -> Expr:
    """As simple as SymPy can make it: zero, if it can tell."""
    hidden, sums = hide_sums(sympy.Add(*terms(expression)))
    return sympy.simplify(hidden).xreplace(sums)


def hide_sums(expression: Expr) -> tuple[Expr, dict[Expr, Expr]]:
    """Put a placeholder for each outermost sum. Replacing by the second result undoes it."""
    placeholders = {s: sympy.Dummy(real=True) for s in sympy.ordered(expression.atoms(SUM))}
    hidden = expression.xreplace(placeholders)
    return hidden, {d: s for s, d in placeholders.items() if hidden.has(d)}


class Space:
    """The variables of a phase space, and which of them have a copy for each degree of freedom."""

    def __init__(self, variables: Iterable[Expr], per_dof: Iterable[Expr]) -> None:
        self.variables = tuple(variables)
        self.per_dof = frozenset({X, P, M, *per_dof})

    @property
    def extended(self) -> list[Expr]:
        return [y for y in self.variables if y not in (X, P)]

    def indexed(self, expression: Expr) -> set[Expr]:
        """The per-DOF symbols that stand outside its sums."""
        return {
            s
            for s in hide_sums(expression)[0].free_symbols
            if s in self.per_dof or expressions.is_force(_force_in(s.name))
        }

    def depends(self, expression: Expr, variable: Expr) -> bool:
        implied = variable in (X, VOLUME) and potentials(expression)
        return bool(implied or expression.has(variable))

    def split(self, term: Expr) -> tuple[Expr, Expr]:
        """A constant, and the factor that changes in time."""
        constant, changing = term.as_independent(*self.variables, *potentials(term), as_Add=False)
        return constant, changing

    def total(self, expression: Expr) -> Expr:
        """The sum over degrees of freedom, term by term, with global factors outside."""
        hidden, sums = hide_sums(expression)
        result = []
        for term in terms(hidden):
            factor, summand = term.as_independent(*self.indexed(term), as_Add=False)
            result.append(factor * (DOF if summand == 1 else SUM(summand)))
        return sympy.Add(*result).xreplace(sums)

    def normalise(self, expression: Expr) -> Expr:
        """Spell each sum as `total` does, so that equal sums cancel."""
        return expression.replace(SUM, self.total)

    def substitute(self, expression: Expr, values: Mapping[Expr, Expr]) -> Expr:
        return self.normalise(expression.xreplace(values))

    def derivative(self, expression: Expr, variable: Expr) -> Expr:
        """For a per-DOF variable, by the copy whose index the expression has, if it has one."""
        hidden, sums = hide_sums(expression)
        result = hidden.diff(variable)
        if variable in (X, VOLUME):
            for name in potentials(hidden):
                kind = name.name.rstrip("0123456789")
                inner = _DERIVATIVES[kind][variable == VOLUME].format(name.name[len(kind) :])
                result += hidden.diff(name) * to_sympy(inner)
        for placeholder, whole in sums.items():
            summand = whole.args[0]
            if variable in self.per_dof and self._couples(summand, variable):
                raise ValueError(
                    f"The derivative of {whole} by {variable} couples different degrees of "
                    "freedom, which block notation cannot write. Do without that sum."
                )
            inner = self.derivative(summand, variable)
            result += hidden.diff(placeholder) * (
                inner if variable in self.per_dof else self.total(inner)
            )
        return result.xreplace(sums)

    def contract(self, expression: Expr, *indices: Expr) -> Expr:
        """Sum it if any of these variables is per-DOF."""
        return self.total(expression) if self.per_dof.intersection(indices) else expression

    def rate_of(self, expression: Expr, rates: Mapping[Expr, Expr]) -> Expr:
        """The time derivative of a global expression."""
        moving = (y for y in rates if self.depends(expression, y))
        return sympy.Add(
            *(self.contract(self.derivative(expression, y) * rates[y], y) for y in moving)
        )

    def require_global(self, what: str, expression: Expr) -> None:
        if indexed := sorted(map(str, self.indexed(expression))):
            raise ValueError(
                f"{what} is one number, but {indexed[0]} has a value for each degree of freedom. "
                "Put it inside sum(...)."
            )

    def _couples(self, summand: Expr, variable: Expr) -> bool:
        nested = any(self.depends(inner, variable) for inner in summand.atoms(SUM))
        return nested or bool(variable == X and potentials(summand))


def _force_in(name: str) -> str:
    """The force that a name is, or is a derivative of."""
    force = name.removesuffix("_dx").removesuffix("_dvolume")
    force = force.removeprefix("d") if force != name else force
    return force if force.startswith("f") else ""
