"""A program as text: its factorisation, or every statement under the name of its flow."""

import itertools
import re
import textwrap
from collections.abc import Iterator

from openmm_geomint.algebra.statements import (
    Assign,
    Block,
    Builtin,
    Factor,
    Host,
    Loop,
    Step,
    Sum,
    count_steps,
    spans_steps,
    walk,
)

WIDTH = 80
_MOST_LINES = 30
# Keeps the words of one factor on one line.
_TIE = "\N{NO-BREAK SPACE}"


def factorisation(block: Block) -> list[str]:
    """A line for each kind of time step and for each move between them, before optimisation."""
    rows = []
    for prefix, factors in _stages(block):
        text = " ".join(factors)
        rows += textwrap.wrap(
            text,
            WIDTH,
            initial_indent=prefix,
            subsequent_indent=" " * len(prefix),
            break_on_hyphens=False,
        )
    if len(rows) > _MOST_LINES:
        rows[_MOST_LINES - 1 :] = [f"... and {len(rows) - _MOST_LINES + 1} more lines"]
    return [row.replace(_TIE, " ") for row in rows]


def _stages(block: Block) -> Iterator[tuple[str, list[str]]]:
    for spanning, group in itertools.groupby(block, spans_steps):
        statements = tuple(group)
        if not spanning and (factors := _factors(statements)):
            yield f"{'between steps':>13}: ", factors
        for s in statements if spanning else ():
            inner = s.body[0] if isinstance(s, Loop) and len(s.body) == 1 else s
            if isinstance(inner, Step):
                steps = count_steps([s])
                yield f"{f'{steps} step' + 's' * (steps > 1):>13}: ", _factors(inner.body)
            elif isinstance(s, Loop):
                yield "", [f"{s.count} times ["]
                yield from _stages(s.body)
                yield "", ["]"]


def _factors(block: Block) -> list[str]:
    words, last = [], None
    for s in block:
        label = getattr(s, "label", "")
        if s is Builtin.INNER_STEP:
            words.append(s.text)
        elif isinstance(s, Loop) and not (label and _all_under(label, s)):
            count = s.count if isinstance(s.count, int) else "n"
            words += (
                f"[{' '.join(inner)}]^{count}".split(" ") if (inner := _factors(s.body)) else []
            )
            last = None
        elif isinstance(label, Factor) and label.time and label is not last:
            words.append(f"{label}({label.time})".replace(" ", _TIE))
            last = label
    return words


def _all_under(label: str, loop: Loop) -> bool:
    return all(getattr(s, "label", label) is label for s in walk(loop.body))


def lines(block: Block, indent: str = "") -> Iterator[str]:
    label = ""
    for s in block:
        if isinstance(s, Loop | Step):
            yield indent + (f"repeat {s.count}:" if isinstance(s, Loop) else "step:")
            yield from lines(s.body, indent + "  ")
            label = ""
            continue
        if not isinstance(s, Builtin) and s.label not in (label, ""):
            label = s.label
            yield from _wrap(f"# {label}", indent, "# ")
        match s:
            case Assign(target, expression):
                text = f"{target}{'[:]' if s.per_dof else ''} = {expression}"
            case Sum(target, expression):
                text = f"{target} = sum({expression})"
            case Builtin():
                text = s.text
            case Host(action, inputs, outputs):
                results = f"{', '.join(outputs)} = " if outputs else ""
                text = f"python: {results}{action}({', '.join(inputs)})"
        yield from _wrap(_tidy(text), indent, "    ")


def _tidy(text: str) -> str:
    text = re.sub(r"(?<![\w.])\d+\.\d+(e[-+]?\d+)?", lambda match: f"{float(match[0]):.6g}", text)
    # A name needs no brackets of its own, and a chain's ratio of masses is often 1.
    text = re.sub(r"(?<!\w)\((\w+)\)", r"\1", re.sub(r"(?<![\w.^/-])1\*", "", text))
    text = re.sub(r"sqrt\((\w+)/\1\)\*", "", text)
    return re.sub(r"(?<![\w.^/-])1\*|\*1(?![\w.^])", "", text)


def _wrap(text: str, indent: str, more: str) -> list[str]:
    # A line may also break after a product's sign.
    spaced = re.sub(r"([*/])", "\\1\0 ", text)
    rows = [""]
    for word in re.findall(r"\S+ ?", spaced):
        word = word.replace("\0 ", "")
        if rows[-1] and len(indent + more + rows[-1] + word) > WIDTH:
            rows.append("")
        rows[-1] += word
    return [(indent + more * bool(n) + row).rstrip() for n, row in enumerate(rows)]
