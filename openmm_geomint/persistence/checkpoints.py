"""Finds our variables at the end of a checkpoint, and lays them out as this integrator has them."""

import struct

from openmm_geomint.algebra.builder import MOST_STATEMENTS
from openmm_geomint.compiler.emit import REGISTERS, fingerprint
from openmm_geomint.compiler.passes.registers import POOL
from openmm_geomint.compiler.program import Program
from openmm_geomint.persistence import legacy
from openmm_geomint.runtime.store import Store

_WORD = 8


def fitted(checkpoint: bytes, program: Program, store: Store) -> bytes | None:
    """None if it is another scheme's, or cut short: OpenMM would read past its end in silence."""
    array = 3 * _WORD * store.particles
    for version in reversed(legacy.FORMATS):
        layout = legacy.layout(version, program)
        end = len(checkpoint) - array * layout.arrays
        if found := _find_globals(checkpoint, end, version, layout.names, program):
            start, saved = found
            values = store.initial | saved | {REGISTERS: program.registers}
            packed = struct.pack(f"{len(values)}d", *values.values())
            lacking = len(store.initial_per_dof) - layout.arrays
            return checkpoint[:start] + packed + checkpoint[end:] + bytes(array * lacking)
    _refuse_later_format(checkpoint, program)
    return None


def _find_globals(
    checkpoint: bytes, end: int, version: int, names: list[str], program: Program
) -> tuple[int, dict[str, float]] | None:
    """Where the global variables start, and their values, for some number of scratch variables."""
    header = struct.pack("d", version)
    for registers in range(POOL, MOST_STATEMENTS):
        start = end - _WORD * (len(names) + registers)
        if start < 0:
            break
        if not checkpoint.startswith(header, start):
            continue
        values = struct.unpack_from(f"{len(names)}d", checkpoint, start)
        saved = dict(zip(names, values, strict=True))
        if saved.get(REGISTERS, registers) == registers and legacy.is_of_scheme(saved, program):
            return start, saved
    return None


def _refuse_later_format(checkpoint: bytes, program: Program) -> None:
    """In every format the version stands just before the fingerprint."""
    place = checkpoint.rfind(struct.pack("d", fingerprint(program))) - _WORD
    if place >= 0:
        (version,) = struct.unpack_from("d", checkpoint, place)
        legacy.require_known_format("checkpoint", version)
