"""Packs temporaries into a pool of scratch variables.

A checkpoint stores an integrator's variables by position, and a State by name. The pool has a
fixed size and fixed names, so that saved data does not depend on what the optimiser did.
"""

from collections.abc import Iterable

from openmm_geomint.algebra.builder import TEMPORARY
from openmm_geomint.algebra.statements import Block, Loop, Step, rename

POOL = 24


def register(index: int) -> str:
    return f"_r{index}"


def allocate(block: Block) -> tuple[Block, int]:
    """Return the block on scratch variables, and the size of their pool."""
    busy_until: list[int] = []
    assigned = {}
    for name, (start, end) in sorted(_lifetimes(block).items(), key=lambda i: (i[1], i[0])):
        index = next((i for i, last in enumerate(busy_until) if last < start), len(busy_until))
        busy_until[index : index + 1] = [end]
        assigned[name] = register(index)
    return rename(block, assigned), max(POOL, len(busy_until))


def _lifetimes(block: Block) -> dict[str, tuple[int, int]]:
    spans: dict[str, tuple[int, int]] = {}
    clock = 0

    def touch(names: Iterable[str]) -> None:
        for name in names:
            if name.startswith(TEMPORARY):
                spans[name] = (spans.get(name, (clock, clock))[0], clock)

    def visit(block: Block) -> None:
        nonlocal clock
        for s in block:
            clock += 1
            if isinstance(s, Loop):
                # What enters a loop must last through all of its turns.
                lasting = [s.counter, *(s.reads & spans.keys())]
                touch(lasting)
                visit(s.body)
                clock += 1
                touch(lasting)
            elif isinstance(s, Step):
                visit(s.body)
            else:
                touch(s.reads | s.writes)

    visit(block)
    return spans
