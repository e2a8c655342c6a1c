"""Brings saved data to the layout of the integrator that loads it.

The number of scratch variables depends on the compiler, and each format has added variables that
are no part of the phase space. All else has the same name and the same place in every format.
"""

import re
import struct

from openmm_geomint.compiler.emit import FORMAT, PREFIX, SINCE_FORMAT_3, fingerprint
from openmm_geomint.compiler.passes.registers import POOL
from openmm_geomint.compiler.program import Program
from openmm_geomint.errors import SimulationError
from openmm_geomint.runtime.store import Store

FORMATS = (1, 2, FORMAT)
_WORD = 8
_DEFAULT_INTERVALS = 20, 25, 50, 90


def check_format(kind: str, version: float) -> None:
    if version not in FORMATS:
        raise SimulationError(
            f"This {kind} has format version {version:g}, but this openmm_geomint reads versions "
            f"up to {FORMAT}. Upgrade openmm-geomint."
        )


def schemes(program: Program) -> list[int]:
    """The fingerprints that load. Another setting can change a default interval, so any does."""
    return [fingerprint(program, n) for n in (None, *_DEFAULT_INTERVALS * bool(program.stencil))]


def converted_checkpoint(checkpoint: bytes, program: Program, store: Store) -> bytes | None:
    """None if it is another scheme's, or cut short: OpenMM would read past its end in silence."""
    # The integrator's variables come last, and begin with the version and the scheme.
    places = (checkpoint.rfind(struct.pack("d", scheme)) - _WORD for scheme in schemes(program))
    if (start := next((place for place in places if place >= 0), None)) is None:
        return None
    (version,) = struct.unpack_from("d", checkpoint, start)
    check_format("checkpoint", version)
    names, per_dof = list(store.initial), len(store.initial_per_dof)
    notes = {1: -1, 2: program.earlier_notes, 3: len(program.notes) + len(SINCE_FORMAT_3)}
    named = names.index("_registers") + 1 + notes[version]
    # Format 2 added a scratch array for unconstrained Systems, and format 3 the images.
    lacking = bool(program.stencil) * (
        (version < 3) + (version < 2 and not program.facts.constrained)
    )
    array = 3 * _WORD * store.particles
    end = len(checkpoint) - array * (per_dof - lacking)
    registers = (end - start) / _WORD - named
    if registers < POOL or not registers.is_integer():
        return None
    saved = dict(zip(names, struct.unpack_from(f"{named}d", checkpoint, start), strict=False))
    if saved.get("_registers", registers) != registers:
        return None
    values = store.initial | saved
    globals_ = struct.pack(f"{len(values)}d", *values.values())
    return checkpoint[:start] + globals_ + checkpoint[end:] + bytes(array * lacking)


def own_layout(store: Store) -> dict[str, float]:
    """The variables that describe the layout, and so must not come from loaded data."""
    return {name: store.initial[name] for name in ("_format", "_scheme", "_registers")}


def saved_globals(xml: str) -> dict[str, float]:
    """OpenMM shows a State's integrator variables only in its XML."""
    return {name: float(value) for name, value in re.findall(rf' {PREFIX}(\w+)="([^"]*)"', xml)}


def is_isokinetic(xml: str) -> bool:
    """Whether a State has that thermostat's per-DOF variables."""
    return f"<{PREFIX}w>" in xml and f"<{PREFIX}eta>" in xml


def without_scratch(xml: str) -> str:
    """A State's XML, less the scratch variables, of which it may have more than this program."""
    return re.sub(rf' {PREFIX}_r\d+="[^"]*"', "", xml)
