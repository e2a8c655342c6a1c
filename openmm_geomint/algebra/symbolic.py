"""Translates between OpenMM's expressions and SymPy's. Import it only where it is needed."""

from collections.abc import Mapping
from typing import Any

from openmm_geomint.algebra import expressions
from openmm_geomint.extras import require

sympy = require("sympy", "symbolic")
from sympy.printing.str import StrPrinter  # noqa: E402

__all__ = ["from_sympy", "symbol", "sympy", "to_sympy"]

_RENAMED = {"Abs": "abs", "ceiling": "ceil", "Heaviside": "step", "Min": "min", "Max": "max"}
_DERIVED = {
    "square": lambda a: a**2,
    "cube": lambda a: a**3,
    "recip": lambda a: 1 / a,
    "step": lambda a: sympy.Heaviside(a, 1),
}


def symbol(name: str) -> Any:
    return sympy.Symbol(name, real=True)


def to_sympy(text: str, functions: Mapping[str, Any] | None = None) -> Any:
    """Each name becomes a real symbol. `functions` adds to those that are understood."""
    text = expressions.normalise(text)
    known = {ours: getattr(sympy, theirs) for theirs, ours in _RENAMED.items()} | _DERIVED
    known |= functions or {}
    if unknown := [f for f in expressions.functions(text) if not (f in known or hasattr(sympy, f))]:
        raise ValueError(f"{unknown[0]}(...) in {text!r} has no derivative. Write it another way.")
    # SymPy's parser would trip over a name such as "lambda" or "Integer".
    aliases = {name: f"name_{name}" for name in expressions.names(text)}
    known |= {alias: symbol(name) for name, alias in aliases.items()}
    return sympy.sympify(expressions.substitute(text, aliases), locals=known, rational=True)


def from_sympy(expression: Any) -> str:
    """Raises ValueError for a function that OpenMM lacks."""
    return expressions.normalise(_Printer().doprint(expression))


class _Printer(StrPrinter):
    def _print_Function(self, call: Any) -> str:
        name = _RENAMED.get(type(call).__name__, type(call).__name__)
        return f"{name}({self.stringify(call.args, ', ')})"

    def _print_LatticeOp(self, call: Any) -> str:
        first, *others = call.args
        pair = self.stringify([first, call.func(*others)], ", ")
        return f"{_RENAMED[type(call).__name__]}({pair})"

    _print_Min = _print_Max = _print_LatticeOp

    def _print_Heaviside(self, call: Any) -> str:
        return f"step({self._print(call.args[0])})"

    def _print_sign(self, call: Any) -> str:
        argument = self._print(call.args[0])
        return f"(step({argument}) - step(-({argument})))"

    def _print_DiracDelta(self, call: Any) -> str:
        return "0"

    def _print_Float(self, number: Any) -> str:
        return repr(float(number))

    _print_Pi = _print_Exp1 = _print_Float
