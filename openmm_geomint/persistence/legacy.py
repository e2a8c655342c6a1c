"""Every migration of what earlier releases stored. docs/developers/formats.md lists the formats.

The variables of the phase space have the same names and places in every format. Each format has
added bookkeeping, and the number of scratch variables depends on the compiler.
"""

import importlib
import json
import math
import re
import sys
import types
import zlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import openmm

from openmm_geomint.algebra import pacing
from openmm_geomint.algebra.builder import BAROSTAT_OFF
from openmm_geomint.algebra.combinators import MOST_INTERVAL
from openmm_geomint.algebra.targets import DRIVE
from openmm_geomint.compiler import emit
from openmm_geomint.compiler.emit import FORMAT, ORDERS, PREFIX, REGISTERS, SCHEME, VERSION
from openmm_geomint.compiler.program import Program
from openmm_geomint.errors import SimulationError
from openmm_geomint.runtime.schedules import DrivenStrain, Ramp

FORMATS = (1, 2, 3, FORMAT)
_NOTES_SINCE_FORMAT_4 = frozenset(
    {
        *pacing.NOTES,
        "_settled",
        "_recent_work",
        "_calm_moves",
        "_calm_volume",
        "_driven_fast",
        "_recent_change",
        "_last_stride",
        "_piston_chain_time",
        "_reference_is_provisional",
    }
)
# A barostat that format 3 pickled holds each of its defaults as a subclass of a plain type.
_CLASSES_OF_FORMAT_3: dict[str, dict[str, type]] = {
    "barostats.base": {"Unspecified": int, "UnspecifiedCell": str},
    "barostats.langevin_piston": {"UnspecifiedFriction": float},
}
_DEFAULT_INTERVALS = (20, 25, 50, 90)
_HIDDEN_GROUPS_OF_FORMAT_2 = "openmm_geomint hides "
_MODULES_OF_FORMAT_1 = {
    "cell_rescaling": "barostats.cell_rescaling",
    "densities": "thermostats.densities",
    "density": "thermostats.density_dynamics",
    "langevin": "thermostats.langevin",
    "langevin_piston": "barostats.langevin_piston",
    "loads": "barostats.piston.loads",
    "mtk": "barostats.mtk",
    "nose_hoover": "thermostats.nose_hoover_chain",
    "nose_hoover_leapfrog": "thermostats.nose_hoover_leapfrog",
    "nose_hoover_power": "thermostats.nose_hoover_power",
    "nose_poincare": "thermostats.nose_poincare.step",
    "stochastic_rescaling": "thermostats.stochastic_rescaling",
}


class Layout(NamedTuple):
    """How a checkpoint of one format holds a program's variables."""

    names: list[str]
    """The global variables, in order. The scratch ones follow."""
    arrays: int
    """The number of per-DOF variables. Those that a format lacks are the last."""


def require_known_format(kind: str, version: float) -> None:
    if version not in FORMATS:
        raise SimulationError(
            f"This {kind} has format version {version:g}, but this openmm_geomint reads versions "
            f"up to {FORMAT}. Upgrade openmm-geomint."
        )


def layout(version: int, program: Program) -> Layout:
    names = list(emit.initial_values(program))
    arrays = len(emit.initial_per_dof_values(program))
    if version == FORMAT:
        return Layout(names[: len(names) - program.registers], arrays)
    start = names[: names.index(REGISTERS)]
    notes = [name for name in program.notes if name not in _NOTES_SINCE_FORMAT_4]
    if version < 3 or BAROSTAT_OFF not in notes:
        # Format 3 added the driven strain, but only beside a barostat.
        notes = [name for name in notes if name not in DRIVE]
    if version == 3:
        return Layout([*start, REGISTERS, *notes, *ORDERS], arrays)
    if program.stencil:
        arrays -= 1  # Format 3 added the images.
    if version == 2:
        if notes[-1:] == [BAROSTAT_OFF]:
            notes.pop()  # Only a barostat that declared the switch itself had one.
        return Layout([*start, REGISTERS, *notes], arrays)
    if program.stencil and not program.facts.constrained:
        arrays -= 1  # Format 2 gave unconstrained Systems their scratch array.
    return Layout(start, arrays)


def is_of_scheme(variables: Mapping[str, float], program: Program) -> bool:
    """Whether saved variables of a known format mean what this program's do."""
    if variables[VERSION] == FORMAT:
        return variables[SCHEME] == emit.fingerprint(program)
    return _stride_in(variables[SCHEME], program) is not None


def upgraded(
    saved: Mapping[str, float], script: Mapping[str, float], program: Program, is_checkpoint: bool
) -> dict[str, float]:
    """A run's variables, with those that format 4 added. `script` has the loading integrator's."""
    if saved[VERSION] == FORMAT:
        return dict(saved)
    stride = _stride_in(saved[SCHEME], program)
    assert stride
    # Such a file does not say with which targets its integrator was made.
    continues = is_checkpoint or _has_orders(dict(saved), dict(script), program)
    made_with = script[emit.MADE_WITH] if continues else -1
    added = {emit.STRIDE: stride, emit.MADE_WITH: made_with, emit.TIMESTEP: 0, emit.IDEAL_WORK: 0}
    return {**saved, **added}


def felt_cutoff_jumps(saved: Mapping[str, float]) -> bool:
    """Before format 4, a barostat took the jump at a plain cutoff for a part of the pressure."""
    return "pressure" in saved and saved[VERSION] < 4


def is_isokinetic_state(xml: str) -> bool:
    """Before format 4, only that thermostat's per-DOF variables show it."""
    return f"<{PREFIX}w>" in xml and f"<{PREFIX}eta>" in xml


def hidden_groups(bare: openmm.CustomIntegrator) -> int | None:
    """The mask that format 2 kept in the name of a further tabulated function."""
    names = map(bare.getTabulatedFunctionName, range(bare.getNumTabulatedFunctions()))
    masks = [int(name.split()[-1]) for name in names if name.startswith(_HIDDEN_GROUPS_OF_FORMAT_2)]
    return masks[-1] if masks else None


def settings_with_earlier_defaults(settings: str, version: int) -> set[str]:
    """What a state point's integrator may have had in format 2 or 3, from the same script."""
    texts = {settings, _with_usual_thermostat_time(settings)}
    texts = {_spelt_out(text, interval) for text in texts for interval in (20, 50, 90)}
    texts = {earlier for text in texts for earlier in _with_fixed_thermostat_interval(text)}
    if version == 2:
        return {_with_intervals(text, n, k) for text in texts for n in (20, 25) for k in (1, 5)}
    return texts


def upgraded_part(fields: dict[str, Any]) -> dict[str, Any]:
    """One object of a saved recipe. In format 1, cell rescaling had a field for a mass."""
    if fields.get("class") == "CellRescaling":
        fields.pop("mass", None)
    return fields


def is_absent_from_digests(name: str, value: float) -> bool:
    """Format 2 has no driven strain, and a state point without one must keep its digest."""
    return name.removeprefix(PREFIX) in DRIVE and not value


def could_be_run_of(
    saved: Mapping[str, float], script: Mapping[str, float], program: Program
) -> bool:
    """Match a state point of format 1, whose digest of the compiled program cannot be rebuilt."""
    strides = (
        [program.saved_steps, *_DEFAULT_INTERVALS] if program.stencil else [program.saved_steps]
    )
    if _stride_in(saved.get(SCHEME), program, strides) is None:
        return False
    if script[emit.RAMP_STEPS]:
        return True
    return all(
        math.isclose(saved.get(name, math.nan), script[name], rel_tol=1e-10)
        for name in emit.target_names(program)
    )


def register_old_modules() -> None:
    """Let pickles find the modules and the classes that they name, and that are gone."""
    package = types.ModuleType("openmm_geomint.physics")
    sys.modules[package.__name__] = package
    for old, new in _MODULES_OF_FORMAT_1.items():
        sys.modules[f"{package.__name__}.{old}"] = importlib.import_module(f"openmm_geomint.{new}")
    for module, classes in _CLASSES_OF_FORMAT_3.items():
        vars(importlib.import_module(f"openmm_geomint.{module}")).update(classes)


def _stride_in(
    scheme: float | None, program: Program, among: Iterable[int] = range(1, MOST_INTERVAL + 1)
) -> int | None:
    """Before format 4, the fingerprint covered the stride too. Find the one that gives it."""
    variables = emit.variables_text(program)
    system = emit.system_text(program)
    for stride in among:
        if zlib.crc32(f"{variables};{stride};{system}".encode()) == scheme:
            return stride
    return None


def _has_orders(saved: dict[str, float], script: dict[str, float], program: Program) -> bool:
    """Whether a ramp or a strain is under way, or the run has finished the script's own."""
    targets = emit.target_names(program)
    ramp = Ramp(saved, targets)
    strain = DrivenStrain(saved)
    if ramp.left or strain.left:
        return True
    return ramp.repeats(Ramp(script, targets)) or strain.repeats(DrivenStrain(script))


def _spelt_out(settings: str, interval: int) -> str:
    """Up to format 3, a recipe held the value of each default. `interval` is the barostat's."""
    long_stride = '"interval": null' in settings and interval > 20
    defaults = {
        "interval": interval,
        "cell": '"isotropic"',
        "friction": 0.4 if long_stride else 1.0,
    }
    for name, value in defaults.items():
        settings = settings.replace(f'"{name}": null', f'"{name}": {value}')
    return settings


def _with_usual_thermostat_time(settings: str) -> str:
    """Up to format 3, a long time step did not lengthen the thermostat's default time."""
    if '"automatic": true' not in settings:
        return settings
    _, _, (timestep, *_), _ = json.loads(settings)
    lengthened = re.escape(repr(pacing.LEAST_THERMOSTAT_STEPS * timestep))
    return re.sub(rf'("atoms": [^"]*"time": ){lengthened}\b', r"\1null", settings)


def _with_fixed_thermostat_interval(settings: str) -> set[str]:
    """Up to format 3 the thermostat's interval was fixed, and a default one could be longer."""
    text = re.sub(r', "automatic": \w+', "", settings)
    if '"automatic": true' not in settings:
        return {text}
    interval = r'("thermostat_interval": )\d+'
    return {re.sub(interval, rf"\g<1>{n}", text) for n in pacing.THERMOSTAT_INTERVALS}


def _with_intervals(text: str, barostat: int, thermostat: int) -> str:
    for name, value in (("interval", barostat), ("thermostat_interval", thermostat)):
        text = re.sub(rf'("{name}": )\d+', rf"\g<1>{value}", text)
    return text
