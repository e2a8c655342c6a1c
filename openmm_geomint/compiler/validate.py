"""Checks a lowered scheme against its System, before OpenMM could misread it."""

from openmm_geomint.algebra import expressions
from openmm_geomint.algebra.builder import BAROSTAT_OFF, SKIP_OPENING, TEMPORARY, Builder
from openmm_geomint.algebra.statements import Assign, Names, evaluated_groups, walk
from openmm_geomint.algebra.variables import BOX_EDGES
from openmm_geomint.inputs.system import SystemFacts


def check_system(facts: SystemFacts) -> None:
    if facts.degrees_of_freedom < 1:
        raise ValueError(
            "The System has no degrees of freedom left. Give it massive particles, or remove "
            "constraints or its CMMotionRemover."
        )
    for name in sorted(facts.parameters):
        if name == "dt" or name.startswith("geomint_"):
            raise ValueError(
                f"The System has a parameter named {name!r}, which the integrator's program would "
                "overwrite. Rename the parameter."
            )
    if len(facts.barostats) > 1:
        raise ValueError(
            f"The System has two barostats ({' and '.join(facts.barostats)}). Remove one."
        )
    if facts.dimensions < 3 and (facts.barostats or facts.thermostats):
        name = (*facts.barostats, *facts.thermostats)[0]
        raise ValueError(f"{name} works in three dimensions only. Remove it from the System.")


def check_scheme(builder: Builder) -> None:
    facts = builder.facts
    if facts.drude and not builder.inner:
        raise ValueError(
            "The System has a DrudeForce, whose particles need a cold bath of their own. Use "
            "OpenMM's DrudeNoseHooverIntegrator or DrudeLangevinIntegrator, and for constant "
            "pressure put it in with_barostat(system, integrator, pressure)."
        )
    if ("kT" in builder.variables or builder.groups) and facts.thermostats and not builder.inner:
        raise ValueError(
            f"The System already has a thermostat ({facts.thermostats[0]}). Remove it from the "
            "System: the integrator holds the temperature."
        )
    statements = list(walk(builder.block))
    _check_assignments([s for s in statements if isinstance(s, Assign)], builder)
    for variable in builder.variables.values():
        _check_shares(variable.name, builder)
    used = {group for statement in statements for group in evaluated_groups(statement)}
    if used and None not in used:
        for force in facts.forces:
            if force.group not in used:
                raise ValueError(
                    f"Force group {force.group} ({force.name}) would never be applied. "
                    "List that group in respa, or move the force to a listed group."
                )
    if facts.barostats and BAROSTAT_OFF in builder.notes:
        raise ValueError(
            f"The System already has a barostat ({facts.barostats[0]}). Remove it from the "
            "System, or set its frequency to 0: the integrator holds the pressure."
        )


def _check_assignments(statements: list[Assign], builder: Builder) -> None:
    per_dof = builder.per_dof
    writable = frozenset({"x", "v", *builder.variables, *builder.notes})
    built_in = {"dt", SKIP_OPENING, *expressions.RANDOM, *per_dof}
    known = writable | built_in | builder.facts.parameters
    for statement in statements:
        _check_assignment(statement, writable, known, per_dof)


def _check_assignment(statement: Assign, writable: Names, known: Names, per_dof: Names) -> None:
    target = statement.target
    text = statement.expression
    where = f"In {target} = {text}"
    if target not in writable and not target.startswith(TEMPORARY):
        raise ValueError(f"{where}: {target!r} is not a variable. Declare it with Variable.")
    if statement.per_dof != (target in per_dof):
        raise ValueError(f"{where}: declare {target!r} in the first flow that sets it.")
    for name in expressions.names(text) - known:
        if not (expressions.is_force(name) or name.startswith(TEMPORARY)):
            raise ValueError(
                f"{where}: {name!r} is neither a variable nor a parameter of the System. "
                "Declare it with Variable."
            )
    summands = expressions.summands(text)
    if (summands and statement.per_dof) or any(map(expressions.summands, summands)):
        raise ValueError(f"{where}: first store the sum in a global variable.")
    rest = expressions.replace_sums(text, lambda _: "0")
    vector = expressions.functions(rest) & expressions.VECTOR_FUNCTIONS.keys()
    if not statement.per_dof and (vector or expressions.names(rest) & per_dof):
        raise ValueError(f"{where}: a global variable takes per-DOF values only inside sum(...).")
    if any(len(expressions.force_groups(part)) > 1 for part in (rest, *summands)):
        raise ValueError(f"{where}: OpenMM takes one force group per update. Use two updates.")


def _check_shares(name: str, builder: Builder) -> None:
    variable = builder.variables[name]
    known = {"volume", *BOX_EDGES, *builder.notes} | {
        other.name for other in builder.variables.values() if variable.per_dof or not other.per_dof
    }
    if variable.per_dof:
        known |= {"m", "v", "axes"}
    for text in map(builder.normalise, (variable.energy, variable.log_metric)):
        unknown = expressions.names(text) - known
        unknown |= expressions.functions(text) & {"sum", *expressions.VECTOR_FUNCTIONS}
        if unknown:
            raise ValueError(
                f"The share {text} of {name!r} cannot use {', '.join(sorted(unknown))}. "
                "Write it with the scheme's variables and volume."
            )
