"""OpenMM's expression language, read with Python's parser: names, substitution, evaluation.

One function is added to the language: ``sum(e)`` is the sum of ``e`` over all degrees of freedom.
"""

import ast
import keyword
import math
import re
from collections.abc import Callable, Mapping
from functools import lru_cache
from types import CodeType
from typing import Any, NoReturn

import numpy as np

_UNARY = "sqrt exp log sin cos tan sinh cosh tanh abs floor ceil square"
_SCALAR_FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{name: (1, getattr(np, name)) for name in _UNARY.split()},
    "asin": (1, np.arcsin),
    "acos": (1, np.arccos),
    "atan": (1, np.arctan),
    "atan2": (2, np.arctan2),
    "sec": (1, lambda a: 1 / np.cos(a)),
    "csc": (1, lambda a: 1 / np.sin(a)),
    "cot": (1, lambda a: 1 / np.tan(a)),
    "erf": (1, np.vectorize(math.erf)),
    "erfc": (1, np.vectorize(math.erfc)),
    "cube": (1, lambda a: a * a * a),
    "recip": (1, lambda a: 1 / a),
    "step": (1, lambda a: np.heaviside(a, 1.0)),
    "delta": (1, lambda a: np.equal(a, 0) * 1.0),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "select": (3, lambda a, b, c: np.where(a != 0, b, c)),
}
VECTOR_FUNCTIONS = {"dot": 2, "cross": 2, "vector": 3, "_x": 1, "_y": 1, "_z": 1}
FUNCTIONS = {name: n for name, (n, _) in _SCALAR_FUNCTIONS.items()} | VECTOR_FUNCTIONS | {"sum": 1}
RANDOM = frozenset({"gaussian", "uniform"})

_NAMESPACE: dict[str, Any] = {name: f for name, (_, f) in _SCALAR_FUNCTIONS.items()}
_NAMESPACE["__builtins__"] = {}
_ON_FLOATS: dict[str, Any] = {
    name: getattr(math, name) for name in _NAMESPACE if name in vars(math)
}
_ON_FLOATS |= {"abs": abs, "min": min, "max": max}
_ON_FLOATS |= {"step": lambda a: float(a >= 0), "delta": lambda a: float(a == 0)}
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub)
# A Context parameter may be called "lambda", which Python would not parse.
_KEYWORD = re.compile(rf"\b({'|'.join(keyword.kwlist)})\b")
_RECIPROCALS = {"recip": "", "sec": "cos", "csc": "sin", "cot": "tan"}
_ESCAPE = "__keyword"
_LONGEST, _DEEPEST = 100_000, 200
_FORCE = re.compile(r"(f|energy)([12]?\d|3[01])?")


def normalise(text: str) -> str:
    """Check an expression, inline its ``; name = ...`` definitions and spell it one way."""
    if not isinstance(text, str):
        raise TypeError(f"An expression must be a string, but got {text!r}.")
    return _normalise(text)


@lru_cache(maxsize=4096)
def _normalise(text: str) -> str:
    result, *definitions = (part for part in text.rstrip("; \n").split(";"))
    for definition in definitions:
        name, _, value = definition.partition("=")
        result = substitute(result, {name.strip(): value})
    return _spell(_parse(result))


@lru_cache(maxsize=4096)
def names(text: str) -> frozenset[str]:
    """The variables that an expression reads."""
    nodes = list(ast.walk(_parse(text)))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    return frozenset(_name(n) for n in nodes if isinstance(n, ast.Name) and id(n) not in called)


@lru_cache(maxsize=4096)
def functions(text: str) -> frozenset[str]:
    return frozenset(_called(node) for node in ast.walk(_parse(text))) - {""}


def is_force(name: str) -> bool:
    """Whether reading `name` needs a force evaluation: f, energy, f0, energy0, ..."""
    return _FORCE.fullmatch(name) is not None


@lru_cache(maxsize=4096)
def force_groups(text: str) -> frozenset[int | None]:
    """The force groups that an expression evaluates; None stands for all of them."""
    matches = (_FORCE.fullmatch(name) for name in names(text))
    return frozenset(int(match[2]) if match[2] else None for match in matches if match)


def substitute(text: str, values: Mapping[str, str]) -> str:
    """Replace variables by expressions, all at once."""
    used = tuple((name, values[name]) for name in sorted(names(text)) if name in values)
    return _substitute(text, used)


@lru_cache(maxsize=4096)
def _substitute(text: str, pairs: tuple[tuple[str, str], ...]) -> str:
    values = dict(pairs)

    def replace(node: ast.expr) -> str | None:
        return values.get(_name(node)) if isinstance(node, ast.Name) else None

    return _spell(_rewrite(_parse(text), replace))


def replace_sums(text: str, replacement: Callable[[str], str]) -> str:
    """Replace each ``sum(e)`` by ``replacement(e)``."""
    if "sum" not in functions(text):
        return text

    def replace(node: ast.expr) -> str | None:
        if isinstance(node, ast.Call) and _called(node) == "sum":
            return replacement(_spell(node.args[0]))
        return None

    return _spell(_rewrite(_parse(text), replace))


@lru_cache(maxsize=4096)
def for_any_device(text: str) -> str:
    """The same value, spelt so that every GPU platform can compile it for a vector.

    CUDA has no power of a vector but its square, cube and root, and no number over a vector.
    In mixed and single precision, OpenCL may have no reciprocal of a double vector.
    """

    def constant(node: ast.expr) -> float | None:
        fixed = not (names(_spell(node)) or functions(_spell(node)) - _SCALAR_FUNCTIONS.keys())
        return float(evaluate(_spell(node), {})) if fixed else None

    def inverse(text: str) -> str:
        return f"2/(2*({for_any_device(text)}))"

    def power(a: str, n: float) -> str:
        if n < 0:
            return inverse(f"({a})^{-n!r}")
        if n in (0, 0.5, 1, 2, 3):
            return f"({a})^{n:g}"
        if n.is_integer():
            return f"({power(a, n // 2)})^2" + f"*({a})" * int(n % 2)
        return f"exp({n!r}*log({a}))"

    def variable_power(a: str, n: str) -> str:
        # A negative base has a sign if n is whole, and the root makes any other n not a number.
        sign = f"1 - 2*({n}) + 4*floor(({n})/2) + sqrt(floor({n}) - ({n}))"
        return f"select({n}, exp(({n})*log(abs({a}))), 1)*select(step({a}), 1, {sign})"

    def replace(node: ast.expr) -> str | None:
        match node:
            case ast.BinOp(left, ast.Div(), right) if constant(left) == 1:
                return inverse(_spell(right))
            case ast.BinOp(left, ast.Pow(), right):
                base, exponent = for_any_device(_spell(left)), constant(right)
                if exponent is None:
                    return variable_power(base, for_any_device(_spell(right)))
                return power(base, exponent)
            case ast.Call(args=[argument]) if _called(node) in _RECIPROCALS:
                return inverse(f"{_RECIPROCALS[_called(node)]}({_spell(argument)})")
        return None

    return _spell(_rewrite(_parse(text), replace))


@lru_cache(maxsize=4096)
def summands(text: str) -> tuple[str, ...]:
    calls = (node for node in ast.walk(_parse(text)) if isinstance(node, ast.Call))
    return tuple(_spell(call.args[0]) for call in calls if _called(call) == "sum")


@lru_cache(maxsize=4096)
def degree(text: str, name: str) -> float | None:
    """The k for which scaling `name` by s scales the expression by s^k, if there plainly is one."""

    def of(node: ast.expr) -> float | None:
        match node:
            case ast.Name():
                return float(_name(node) == name)
            case ast.UnaryOp(operand=operand):
                return of(operand)
            case ast.BinOp(left, ast.Pow(), ast.Constant(int(power))):
                base = of(left)
                return None if base is None else base * power
            case ast.BinOp(left, operator, right) if not isinstance(operator, ast.Pow):
                a, b = of(left), of(right)
                if a is None or b is None:
                    return None
                if isinstance(operator, ast.Mult | ast.Div):
                    return a + b if isinstance(operator, ast.Mult) else a - b
                return a if a == b else None
        return None if name in names(_spell(node)) else 0.0

    return of(_parse(text))


@lru_cache(maxsize=4096)
def is_translation(text: str, name: str) -> bool:
    """Whether the expression is `name` plus something that does not depend on it."""
    match _parse(text):
        case ast.BinOp(ast.Name() as left, ast.Add() | ast.Sub(), right):
            return _name(left) == name and name not in names(_spell(right))
    return False


def evaluate(text: str, values: Mapping[str, Any]) -> Any:
    """Evaluate on NumPy scalars or arrays. The text holds only arithmetic: `_parse` saw to it."""
    return eval(_code(text), _NAMESPACE, values)


@lru_cache(maxsize=4096)
def _code(text: str) -> CodeType:
    return compile(ast.unparse(_parse(text)), "<expression>", "eval")


@lru_cache(maxsize=4096)
def as_python(text: str) -> str:
    """Source for single numbers, in which a `select` evaluates only the branch that it takes."""
    return ast.unparse(_with_branches(_parse(text)))


def _with_branches(node: ast.expr) -> ast.expr:
    def replace(node: ast.expr) -> ast.expr | None:
        if isinstance(node, ast.Call) and _called(node) == "select":
            condition, if_true, if_false = map(_with_branches, node.args)
            return ast.IfExp(condition, if_true, if_false)
        return None

    return _rewrite(node, replace)


def define(source: str, objects: Mapping[str, Any], on_floats: bool) -> Any:
    """Run the source of one function, whose expressions came from `as_python`, and return it."""
    defined: dict[str, Any] = {}
    exec(_module(source), _NAMESPACE | (_ON_FLOATS if on_floats else {}) | dict(objects), defined)
    return defined.popitem()[1]


@lru_cache(maxsize=256)
def _module(source: str) -> CodeType:
    return compile(source, "<move>", "exec")


@lru_cache(maxsize=4096)
def _parse(text: str) -> ast.expr:
    source = _KEYWORD.sub(rf"\1{_ESCAPE}", " ".join(text.split())).replace("^", "**")
    try:
        tree = ast.parse(source, mode="eval").body if len(text) <= _LONGEST else _too_large()
    except (RecursionError, MemoryError):
        _too_large()
    except SyntaxError as error:
        if "too many nested" in error.msg:
            _too_large()
        raise ValueError(f"Cannot read the expression {text!r}: {error.msg}.") from None
    if len(text) > _DEEPEST:
        _check_depth(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Call):
            if FUNCTIONS.get(_called(node)) != len(node.args):
                raise ValueError(
                    f"{ast.unparse(node)!r} in {text!r} is not a known function with the right "
                    f"number of arguments. The functions are {', '.join(sorted(FUNCTIONS))}."
                )
        elif not (
            isinstance(node, (ast.BinOp, ast.UnaryOp, ast.Name, ast.Load, *_OPERATORS))
            or (isinstance(node, ast.Constant) and type(node.value) in (int, float))
        ):
            raise ValueError(
                f"Cannot read the expression {text!r}: use only numbers, names, functions "
                "and + - * / ^."
            )
    return tree


def _check_depth(tree: ast.AST) -> None:
    level = [tree]
    for _ in range(_DEEPEST):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        _too_large()


def _too_large() -> NoReturn:
    raise ValueError(
        f"An expression may have {_LONGEST} characters with its definitions written out, and be "
        f"{_DEEPEST} operations deep. Compute its parts in variables of their own."
    ) from None


def _spell(node: ast.expr) -> str:
    text = ast.unparse(node).replace(_ESCAPE, "")
    return text.replace(" ** ", "^").replace(" * ", "*").replace(" / ", "/")


def _name(node: ast.Name) -> str:
    return node.id.removesuffix(_ESCAPE)


def _called(node: ast.AST) -> str:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else ""


def _rewrite(node: ast.expr, replace: Callable[[ast.expr], str | ast.expr | None]) -> ast.expr:
    """Copy a tree with replacements; parsed trees are cached, so they must not be changed."""
    new = replace(node)
    if new is not None:
        return _parse(new) if isinstance(new, str) else new
    match node:
        case ast.BinOp(left, operator, right):
            return ast.BinOp(_rewrite(left, replace), operator, _rewrite(right, replace))
        case ast.UnaryOp(sign, operand):
            return ast.UnaryOp(sign, _rewrite(operand, replace))
        case ast.Call(function, arguments):
            return ast.Call(function, [_rewrite(argument, replace) for argument in arguments], [])
    return node
