"""Prints Markdown, which a bug report shows as tables, a row at a time."""

import textwrap
from collections.abc import Iterable


def heading(title: str, explanation: str, columns: Iterable[str]) -> None:
    names = list(columns)
    print(f"\n## {title}\n\n{textwrap.fill(explanation, 100)}\n")
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    texts = (" ".join(str(cell).replace("|", "/").split()) for cell in cells)
    print("|", " | ".join(texts), "|", flush=True)


def judged(good: bool, *cells: object) -> bool:
    """Print a row that ends in its verdict, and return that."""
    row(*cells, "ok" if good else "FAILED")
    return bool(good)


def too_slow(*cells: object) -> None:
    row(*cells, "not run: too slow on this device")
