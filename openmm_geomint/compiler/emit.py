"""Writes a program into a CustomIntegrator.

The names and the order of the variables are a stored format: see docs/restarts.md.
"""

import zlib
from collections.abc import Iterator

import openmm

from openmm_geomint.algebra.expressions import without_reciprocals
from openmm_geomint.algebra.statements import Assign, Block, Builtin, Loop, Sum, rename
from openmm_geomint.algebra.variables import Target
from openmm_geomint.compiler.program import Program
from openmm_geomint.compiler.registers import register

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
    "_permit",  # how many runs of the program Python has asked for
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
    text = f"{names};{program.period};{facts.dimensions};{facts.degrees_of_freedom}"
    return zlib.crc32(text.encode())


def emit(program: Program, integrator: openmm.CustomIntegrator) -> None:
    values, per_dof = initial_values(program), initial_per_dof_values(program)
    for name, value in values.items():
        integrator.addGlobalVariable(PREFIX + name, value)
    for name, vector in per_dof.items():
        integrator.setPerDofVariable(integrator.addPerDofVariable(PREFIX + name, 0), [vector])
    stored = {name: PREFIX + name for name in (*values, *per_dof)}

    needs_python = f"min(1, {PREFIX}_ramp_steps)" if program._self_contained else "1"
    integrator.beginIfBlock(f"{PREFIX}_permit < {needs_python}")
    # OpenMM has no way to raise from a program. Reference and CPU refuse the first of these,
    # quoting it, and the GPU platforms refuse the second. Neither changes the state.
    integrator.addComputePerDof(_BYPASSED, "0")
    integrator.addComputeGlobal("dt", "-1")
    integrator.endBlock()

    several = len(program._segments) > 1
    for index, segment in enumerate(program._segments):
        if several:
            integrator.beginIfBlock(f"{PREFIX}_segment = {index}")
        _emit_block(rename(segment, stored), integrator, program._facts.constrained)
        if several:
            integrator.endBlock()
    _emit_block(rename(tuple(_counters(program)), stored), integrator, False)


def listing(program: Program) -> list[object]:
    """Equal for two programs that OpenMM cannot tell apart."""
    bare = openmm.CustomIntegrator(1)
    emit(program, bare)
    return [_fingerprint(program), *map(bare.getComputationStep, range(bare.getNumComputations()))]


def _counters(program: Program) -> Iterator[Assign]:
    yield Assign("_permit", "max(0, _permit - 1)")
    yield Assign("_ramp_steps", "max(0, _ramp_steps - 1)")
    if program.period > 1:
        yield Assign("_phase", f"select(_phase + 1 - {program.period}, _phase + 1, 0)")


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
            case Builtin.UPDATE_VELOCITIES | Builtin.UPDATE_STATE:
                integrator.addUpdateContextState()
