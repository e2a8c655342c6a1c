"""Writes a program into a CustomIntegrator.

The names and the order of the variables are a stored format: see docs/developers/formats.md.
"""

import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import openmm

from openmm_geomint.algebra.builder import GROUP, SKIP_OPENING
from openmm_geomint.algebra.expressions import for_any_device, substitute
from openmm_geomint.algebra.flows import force_name
from openmm_geomint.algebra.pacing import BATH_STEPS, PRESENT_STRIDE
from openmm_geomint.algebra.statements import Assign, Block, Builtin, Loop, Statement, Sum, rename
from openmm_geomint.algebra.targets import STRAIN_LEFT
from openmm_geomint.algebra.variables import Target
from openmm_geomint.compiler.passes.joining import Ending
from openmm_geomint.compiler.passes.registers import register
from openmm_geomint.compiler.program import Program
from openmm_geomint.compiler.schedule import segment_cycle
from openmm_geomint.inputs.system import Array

FORMAT = 4
PREFIX = "geomint_"
"""Keeps the variables apart from Context parameters, and from other integrators' variables."""

VERSION = "_format"
SCHEME = "_scheme"
"""The program's `fingerprint`."""
REGISTERS = "_registers"
"""The number of scratch variables."""
PHASE = "_phase"
"""The steps made in the present stride."""
WORK = "_work"
"""The energy put in by changing the targets, and by driven strains."""
RAMP_STEPS = "_ramp_steps"
HAS_IMAGES = "_has_images"
STRIDE = "_stride"
"""The length of the stride in which the phase is counted."""
MADE_WITH = "_made_with"
"""A CRC of the targets with which the integrator was made."""
ISOKINETIC = "_isokinetic"
"""1 if the velocities are not Maxwellian."""
PINNED = "_pinned"
"""A bit for each thing that the script has set since it made the integrator."""
TIMESTEP = "_timestep"
"""The step size in which a ramp and a driven strain are counted."""
IDEAL_WORK = "_ideal_work"
"""The mean kinetic work of driven strains that could not act on the velocities."""
DESCRIPTION = (VERSION, SCHEME, REGISTERS, STRIDE, MADE_WITH, ISOKINETIC)
"""The variables that describe the integrator, and so never come from loaded data."""

HEADER = (
    VERSION,
    SCHEME,
    PHASE,
    WORK,
    RAMP_STEPS,
    "_ramp_kT_end",
    "_ramp_kT_slope",
    "_ramp_pressure_end",
    "_ramp_pressure_slope",
    "_segment",  # the segment that the next run of the program executes
    "_permit",  # how many more runs of the program Python has asked for
)
SKIP_CLOSING = "_skip_closing"
"""While this is 1, the last step of a run leaves its closing kicks to a move of the box."""
ORDERS = (SKIP_OPENING, SKIP_CLOSING, "_kick_share", HAS_IMAGES)
"""What Python tells the program about the next run."""
IMAGES = "_images"
"""Per-DOF: how many box vectors the device takes off a far molecule while it probes."""
MOVER, PLAIN_KICK = -1, -2
"""The segments in which the device back end works, and in which a share of a kick is made."""
_BYPASSED = (
    "this openmm_geomint integrator needs its Python step(), which C++ code and "
    "CompoundIntegrator bypass. Use it directly. For a copy from XML, import openmm_geomint before "
    "the Context is made, or rebuild it with restore_integrator(xml, system)"
)


def initial_values(program: Program) -> dict[str, float]:
    """The global variables, in the order in which a checkpoint holds them."""
    values = dict.fromkeys(HEADER, 0.0)
    values |= {VERSION: FORMAT, SCHEME: fingerprint(program)}
    values.update((v.name, v.initial) for v in program.variables if not v.per_dof)
    for name in target_names(program):
        values |= {ramp_end(name): 0.0, ramp_slope(name): 0.0}
    values[REGISTERS] = program.registers
    values |= program.notes
    values |= dict.fromkeys(ORDERS, 0.0)
    values[STRIDE] = program.saved_steps
    values[MADE_WITH] = _digest({name: values[name] for name in target_names(program)})
    values[ISOKINETIC] = 1.0 if program.kinetic_energy else 0.0
    values |= {PINNED: 0.0, TIMESTEP: 0.0, IDEAL_WORK: 0.0}
    values.update((register(i), 0.0) for i in range(program.registers))
    return values


def target_names(program: Program) -> list[str]:
    """The variables that the script can set and ramp."""
    shared = ("kT", "pressure")
    return [v.name for v in program.variables if v.name in shared or isinstance(v, Target)]


def ramp_end(target: str) -> str:
    return f"_ramp_{target}_end"


def ramp_slope(target: str) -> str:
    """The variable that holds the change of a ramped target in one step."""
    return f"_ramp_{target}_slope"


def _digest(targets: dict[str, float]) -> int:
    """Equal for targets that differ only by the rounding of a change of units."""
    # Adding 0.0 turns a negative zero into a plain one.
    return zlib.crc32(";".join(f"{value + 0.0:.8e}" for value in targets.values()).encode())


def initial_per_dof_values(program: Program) -> dict[str, Array]:
    """One row for all the particles, or one for each."""
    values = {v.name: np.full((1, 3), v.initial) for v in program.variables if v.per_dof}
    if program.facts.dimensions < 3:
        values["axes"] = program.facts.axes[None]
    if program.groups:
        values[GROUP] = np.full((len(program.facts.masses), 3), -1.0)
        for k, group in enumerate(program.groups):
            values[GROUP][group.atoms] = k
    if (program.facts.constrained or program.stencil) and not program.inner:
        values["_x_start"] = np.zeros((1, 3))
    if program.stencil:
        values[IMAGES] = np.zeros((1, 3))
    return values


def fingerprint(program: Program) -> int:
    """Equal for two programs whose saved variables mean the same, whatever their strides."""
    return zlib.crc32(f"{variables_text(program)};{system_text(program)}".encode())


def variables_text(program: Program) -> str:
    return ",".join(f"{v.name}[]" if v.per_dof else v.name for v in program.variables)


def system_text(program: Program) -> str:
    """What the variables act on: the degrees of freedom, any inner integrator and the groups."""
    facts = program.facts
    groups = "".join(str(group.atoms.tolist()) for group in program.groups)
    return f"{facts.dimensions};{facts.degrees_of_freedom}{program.inner}{groups}"


def emit(program: Program, integrator: openmm.CustomIntegrator) -> None:
    values, per_dof = initial_values(program), initial_per_dof_values(program)
    for name, value in values.items():
        integrator.addGlobalVariable(PREFIX + name, value)
    for name, rows in per_dof.items():
        vectors = [openmm.Vec3(*row) for row in rows.tolist()]
        integrator.setPerDofVariable(integrator.addPerDofVariable(PREFIX + name, 0), vectors)
    stored = {name: PREFIX + name for name in (*values, *per_dof)}
    if program.kinetic_energy:
        kinetic = for_any_device(substitute(program.kinetic_energy, stored))
        integrator.setKineticEnergyExpression(kinetic)

    scheduled = f"{PREFIX}{RAMP_STEPS} + {PREFIX}{STRAIN_LEFT}"
    needs_python = f"min(1, {scheduled})" if program.self_contained else "1"
    integrator.beginIfBlock(f"{PREFIX}_permit < {needs_python}")
    # OpenMM has no way to raise from a program. Reference and CPU refuse the first of these,
    # quoting it, and the GPU platforms refuse the second. Neither changes the state.
    integrator.addComputePerDof(_BYPASSED, "0")
    integrator.addComputeGlobal("dt", "-1")
    integrator.endBlock()

    def add(block: Iterable[Statement]) -> None:
        _emit_block(rename(tuple(block), stored), integrator, program.facts.constrained)

    @contextmanager
    def when(condition: str | None) -> Iterator[None]:
        if condition:
            integrator.beginIfBlock(condition.format(**stored))
        yield
        if condition:
            integrator.endBlock()

    @contextmanager
    def among(indices: tuple[int, ...]) -> Iterator[None]:
        anyway = len(indices) == len(program.segments) and not program.stencil
        matches = " + ".join(f"delta({{_segment}} - {index})" for index in indices)
        with when(None if anyway else f"{matches} > 0"):
            yield

    def end(ending: Ending) -> None:
        with when("{_permit} >= 2"):
            add(ending.joined)
        with when("{_permit} + {_skip_closing} <= 1"):
            add(ending.closed)
        if ending.unclosed and program.outer_kicks:
            with when("{_permit}*{_skip_closing} = 1"):
                add(ending.unclosed)

    kicks = program.stencil.kicks if program.stencil and program.stencil.joined else ()
    if len(program.segments) > 1 and program.self_contained:
        if interval := program.roles.thermostat_interval:
            add([Assign(BATH_STEPS, interval.expression(program.period))])
        add([Assign("_segment", _segment_in_phase(program))])
    if joints := program.joints:
        with when("{_skip_opening} + step(-1 - {_segment}) = 0"):
            add(joints.opening)
        endings = {indices: ending for ending, indices in joints.endings.items()}
        for middle, indices in joints.middles.items():
            with among(indices):
                add(middle)
                if indices in endings:
                    end(endings.pop(indices))
        for indices, ending in endings.items():
            with among(indices):
                end(ending)
    else:
        for index, segment in enumerate(program.segments):
            with among((index,)):
                add(segment)
    if kicks:
        with when(f"{{_segment}} = {PLAIN_KICK}"):
            add(_plain_kick(program, kicks))
    with when("{_segment} >= 0" if program.stencil else None):
        add(_counters(program))


def emitted(program: Program) -> list[object]:
    """Equal for two programs that OpenMM cannot tell apart."""
    bare = openmm.CustomIntegrator(1)
    emit(program, bare)
    return [fingerprint(program), *map(bare.getComputationStep, range(bare.getNumComputations()))]


def _plain_kick(program: Program, kicks: Iterable[tuple[int | None, int]]) -> Iterator[Statement]:
    axes = "axes*" * (program.facts.dimensions < 3)
    for group, substeps in kicks:
        yield Assign(
            "v", f"v + _kick_share*dt/{substeps}*{axes}{force_name(group)}/m", per_dof=True
        )
    if program.facts.constrained:
        yield Builtin.CONSTRAIN_VELOCITIES


def _counters(program: Program) -> Iterator[Assign]:
    yield Assign(SKIP_OPENING, "step(_permit - 2)")
    yield Assign("_permit", "max(0, _permit - 1)")
    yield Assign("_ramp_steps", "max(0, _ramp_steps - 1)")
    if program.roles.stride_policy:
        yield Assign("_phase", f"(_phase + 1)*step({PRESENT_STRIDE} - 2 - _phase)")
    elif program.period > 1:
        yield Assign("_phase", f"(_phase + 1)*step({program.period - 2} - _phase)")
    if len(segment_cycle(program.plan)) > 1 and not program.self_contained:
        yield Assign("_segment", _segment_in_phase(program))


def _segment_in_phase(program: Program) -> str:
    """Lets one call from Python run steps of several kinds."""
    cycle = segment_cycle(program.plan)
    if program.roles.thermostat_interval:
        plain = cycle[0]
        thermal = cycle[len(cycle) // 2]
        within = f"_phase - {BATH_STEPS}*floor((_phase + 0.5)/{BATH_STEPS})"
        return f"select(2*({within}) + 1 - {BATH_STEPS}, {plain}, {thermal})"
    within = f"_phase - {len(cycle)}*floor((_phase + 0.5)/{len(cycle)})"
    return " + ".join(f"{i}*delta({within} - {at})" for at, i in enumerate(cycle) if i) or "0"


def _emit_block(block: Block, integrator: openmm.CustomIntegrator, constrained: bool) -> None:
    for s in block:
        match s:
            case Assign(target, expression, per_dof=True):
                integrator.addComputePerDof(target, for_any_device(expression))
            case Assign(target, expression):
                integrator.addComputeGlobal(target, expression)
            case Sum(target, expression):
                integrator.addComputeSum(target, for_any_device(expression))
            case Loop(body, count, counter):
                integrator.addComputeGlobal(counter, "0")
                integrator.beginWhileBlock(f"{counter} < {count}")
                _emit_block(body, integrator, constrained)
                integrator.addComputeGlobal(counter, f"{counter} + 1")
                integrator.endBlock()
            case Builtin.CONSTRAIN_POSITIONS:
                integrator.addConstrainPositions()
            case Builtin.PLACE_SITES if not constrained:
                # GPU platforms place sites whenever they constrain positions.
                integrator.addConstrainPositions()
            case Builtin.CONSTRAIN_VELOCITIES:
                integrator.addConstrainVelocities()
            case Builtin.UPDATE_VELOCITIES | Builtin.REMOVE_MOMENTUM | Builtin.UPDATE_STATE:
                integrator.addUpdateContextState()
