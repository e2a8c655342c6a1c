"""Reads and rewrites the energy expression of a pair Force, as text.

An expression is a formula followed by definitions, each before those that it uses.
"""

import re
from collections.abc import Iterator

_VARIABLE = re.compile(r"(?<![\w.])[A-Za-z_]\w*\b(?!\s*\()")


def split(expression: str) -> tuple[str, dict[str, str]]:
    """The formula, and the definitions by name."""
    formula, *lines = (line for line in expression.split(";") if line.strip())
    pairs = (line.split("=", 1) for line in lines)
    return formula, {name.strip(): text for name, text in pairs}


def join(formula: str, definitions: dict[str, str]) -> str:
    return "; ".join([formula, *(f"{name} = {text}" for name, text in definitions.items())])


def scaled(expression: str, factor: float) -> str:
    formula, separator, definitions = expression.partition(";")
    return f"({factor!r})*({formula}){separator}{definitions}"


def defined_as(name: str, expression: str, r: str) -> str:
    """Definitions that give `name` the expression's value at another r."""
    formula, definitions = split(expression)
    new_names = {own: f"{own}_{name}" for own in definitions} | {"r": f"({r})"}

    def rename(text: str) -> str:
        return _VARIABLE.sub(lambda match: new_names.get(match[0], match[0]), text)

    renamed = {new_names[own]: rename(text) for own, text in definitions.items()}
    return join(f"{name} = {rename(formula)}", renamed)


def arguments_of(function: str, expression: str) -> Iterator[str]:
    """The text between the brackets of each call of this function."""
    for start, end in _brackets(function, expression):
        yield expression[start:end]


def depends_on_r(expression: str) -> bool:
    formula, definitions = split(expression)
    used = set(_VARIABLE.findall(formula))
    for name, text in definitions.items():
        if name in used:
            used.update(_VARIABLE.findall(text))
    return "r" in used


def with_step_at(expression: str, argument: str, r: str) -> str:
    """The expression, in which step(argument) is evaluated at another r."""
    _, definitions = split(expression)
    moved = defined_as("moved_step", join(argument, definitions), r)
    for start, end in reversed(list(_brackets("step", expression))):
        if expression[start:end] == argument:
            expression = f"{expression[:start]}moved_step{expression[end:]}"
    return f"{expression.rstrip().rstrip(';')}; {moved}"


def _brackets(function: str, expression: str) -> Iterator[tuple[int, int]]:
    for call in re.finditer(rf"\b{re.escape(function)}\s*\(", expression):
        depth = 1
        for end in range(call.end(), len(expression)):
            depth += {"(": 1, ")": -1}.get(expression[end], 0)
            if depth == 0:
                yield call.end(), end
                break
