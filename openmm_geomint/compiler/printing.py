"""A program as text, with each flow under its name."""

import re
from collections.abc import Iterator

from openmm_geomint.algebra.statements import Assign, Block, Builtin, Host, Loop, Step, Sum

WIDTH = 80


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
