"""Writes a program into a CustomIntegrator.

The names and the order of the variables are a stored format: see docs/restarts.md.
"""

import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import openmm

from openmm_geomint.algebra.expressions import without_reciprocals
from openmm_geomint.algebra.statements import Assign, Block, Builtin, Loop, Statement, Sum, rename
from openmm_geomint.algebra.variables import Target
from openmm_geomint.compiler.program import Program
from openmm_geomint.compiler.registers import register
from openmm_geomint.compiler.schedule import segment_cycle

FORMAT = 1
PREFIX = "geomint_"
"""Keeps the variables apart from Context parameters, and from other integrators' variables."""

HEADER = (
    "_format",
    "_scheme",
    "_phase",  # steps made in the current stride
    "_work",  # energy put in by changing the targets
    "_ramp_steps",
    "_ramp_kT_end",
    "_ramp_kT_slope",
    "_ramp_pressure_end",
    "_ramp_pressure_slope",
    "_segment",  # the segment that the next run of the program executes
    "_permit",  # how many runs of the program Python has asked for; negative after the first
)
_BYPASSED = (
    "this openmm_geomint integrator needs its Python step(), which XmlSerializer and "
    "CompoundIntegrator bypass. Use it directly, or rebuild it with restore_integrator(xml, system)"
)


def initial_values(program: Program) -> dict[str, float]:
    """The global variables, in the order in which a checkpoint holds them."""
    values = dict.fromkeys(HEADER, 0.0)
    values.update(_format=FORMAT, _scheme=_fingerprint(program))
    values.update((v.name, v.initial) for v in program.variables if not v.per_dof)
    for v in program.variables:
        if isinstance(v, Target):
            values.update({f"_ramp_{v.name}_end": 0.0, f"_ramp_{v.name}_slope": 0.0})
    values.update((register(i), 0.0) for i in range(program._registers))
    return values


def initial_per_dof_values(program: Program) -> dict[str, openmm.Vec3]:
    values = {v.name: openmm.Vec3(*[v.initial] * 3) for v in program.variables if v.per_dof}
    if program._facts.dimensions < 3:
        values["axes"] = openmm.Vec3(*program._facts.axes)
    if program._facts.constrained:
        values["_x_start"] = openmm.Vec3(0, 0, 0)
    return values


def _fingerprint(program: Program) -> int:
    """Equal for two programs whose saved variables mean the same."""
    names = ",".join(v.name + "[]" * v.per_dof for v in program.variables)
    facts = program._facts
    text = f"{names};{program._saved_steps};{facts.dimensions};{facts.degrees_of_freedom}"
    return zlib.crc32(text.encode())


def emit(program: Program, integrator: openmm.CustomIntegrator) -> None:
    values, per_dof = initial_values(program), initial_per_dof_values(program)
    for name, value in values.items():
        integrator.addGlobalVariable(PREFIX + name, value)
    for name, vector in per_dof.items():
        integrator.setPerDofVariable(integrator.addPerDofVariable(PREFIX + name, 0), [vector])
    stored = {name: PREFIX + name for name in (*values, *per_dof)}

    needs_python = f"min(1, {PREFIX}_ramp_steps)" if program._self_contained else "1"
    integrator.beginIfBlock(f"abs({PREFIX}_permit) < {needs_python}")
    # OpenMM has no way to raise from a program. Reference and CPU refuse the first of these,
    # quoting it, and the GPU platforms refuse the second. Neither changes the state.
    integrator.addComputePerDof(_BYPASSED, "0")
    integrator.addComputeGlobal("dt", "-1")
    integrator.endBlock()

    def add(block: Iterable[Statement]) -> None:
        _emit_block(rename(tuple(block), stored), integrator, program._facts.constrained)

    @contextmanager
    def when(condition: str | None) -> Iterator[None]:
        if condition:
            integrator.beginIfBlock(condition.format(**stored))
        yield
        if condition:
            integrator.endBlock()

    several, joints = len(program._segments) > 1, program._joints
    if several and program._self_contained:
        add([Assign("_segment", _segment_in_phase(program))])
    if joints:
        with when("{_permit} >= 0"):
            add(joints.opening)
    for index, segment in enumerate(program._segments):
        with when(f"{{_segment}} = {index}" if several else None):
            add(joints.segments[index].middle if joints else segment)
            if joints:
                with when("abs({_permit}) > 1"):
                    add(joints.segments[index].joined)
                with when("abs({_permit}) <= 1"):
                    add(joints.segments[index].closed)
    add(_counters(program))


def listing(program: Program) -> list[object]:
    """Equal for two programs that OpenMM cannot tell apart."""
    bare = openmm.CustomIntegrator(1)
    emit(program, bare)
    return [_fingerprint(program), *map(bare.getComputationStep, range(bare.getNumComputations()))]


def _counters(program: Program) -> Iterator[Assign]:
    yield Assign("_permit", "min(0, 1 - abs(_permit))")
    yield Assign("_ramp_steps", "max(0, _ramp_steps - 1)")
    if program.period > 1:
        yield Assign("_phase", f"(_phase + 1)*step({program.period - 2} - _phase)")
    if len(segment_cycle(program._plan)) > 1 and not program._self_contained:
        yield Assign("_segment", _segment_in_phase(program))


def _segment_in_phase(program: Program) -> str:
    """Lets one call from Python run steps of several kinds."""
    cycle = segment_cycle(program._plan)
    within = f"_phase - {len(cycle)}*floor((_phase + 0.5)/{len(cycle)})"
    return " + ".join(f"{i}*delta({within} - {at})" for at, i in enumerate(cycle) if i) or "0"


def _emit_block(block: Block, integrator: openmm.CustomIntegrator, constrained: bool) -> None:
    for s in block:
        match s:
            case Assign(target, expression, per_dof=True):
                # In mixed and single precision, OpenCL may have no reciprocal of a double vector.
                integrator.addComputePerDof(target, without_reciprocals(expression))
            case Assign(target, expression):
                integrator.addComputeGlobal(target, expression)
            case Sum(target, expression):
                integrator.addComputeSum(target, without_reciprocals(expression))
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
