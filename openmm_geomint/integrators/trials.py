"""Changes that a check or a sampler makes to its own copy of an integrator, and no script needs."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, cast

import openmm

from openmm_geomint.algebra.pacing import REDRAWS_LEFT
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.around.engine import InnerEngine
from openmm_geomint.around.inner import InnerIntegrator
from openmm_geomint.compiler.emit import PHASE, RAMP_STEPS
from openmm_geomint.integrators.around import BarostattedIntegrator
from openmm_geomint.integrators.common import Common
from openmm_geomint.integrators.scheme import SchemeIntegrator
from openmm_geomint.persistence import brief
from openmm_geomint.runtime.runtime import is_ours, runtime_of


def write_variables(integrator: Common, values: Mapping[str, float]) -> None:
    """Set global variables of any kind, with no check and no booking."""
    runtime_of(integrator).compiled.store.update(values)


def finish_stride(integrator: Common) -> None:
    """End any ramp where it stands, and step on to the start of a stride."""
    store = runtime_of(integrator).compiled.store
    store[RAMP_STEPS] = 0
    # A move on the way may change the stride.
    while steps := -int(store[PHASE]) % runtime_of(integrator).controls.stride:
        integrator.step(steps)


def freeze_adaptation(integrator: Common) -> None:
    """Stop the scheme from adapting its settings, so that it is exactly reversible."""
    write_variables(integrator, dict.fromkeys(integrator.program.roles.freezes, 1))
    write_variables(integrator, {REDRAWS_LEFT: 0})


def take_as_settled(integrator: Common) -> None:
    """Go on as in a long run, in which the barostat seldom measures the material again."""
    write_variables(integrator, integrator.program.roles.when_settled)


def learn_material(integrator: Common) -> dict[str, float]:
    """Make one move, and return what the barostat has measured, such as its mass.

    The variables are left as they were, and the particles one step further on.
    """
    program = integrator.program
    store = runtime_of(integrator).compiled.store
    before = store.values()
    has_move = [any(isinstance(task, tuple) for task in step) for step in program.plan]
    store[PHASE] = has_move.index(True)
    integrator.step(1)
    learned = {name: store[name] for name in program.roles.learned}
    store.update(before)
    return learned


def put_at_rest(integrator: Common, context: openmm.Context) -> None:
    """Put our baths and the piston as they were built, at the present targets."""
    controls = runtime_of(integrator).controls
    controls.follow_links()
    # A GPU would idle while the scratch is uploaded, and the steps write it before they read it.
    controls.rest(context, controls.orders(), scratch=False)


def with_scheme(pattern: Common, system: openmm.System, scheme: Propagator) -> Common:
    """A new integrator for another scheme, with the pattern's settings and inner integrator."""
    old = runtime_of(pattern).compiled
    new: Any = SchemeIntegrator(
        system, scheme, runtime_of(pattern).engine.timestep(old), dimensions=old.recipe.dimensions
    )
    write_variables(new, {name: old.store[name] for name in old.program.settings})
    if isinstance(pattern, BarostattedIntegrator):
        inner = InnerIntegrator(openmm.XmlSerializer.clone(pattern.inner), system)
        inner.trust_kT_if(old.store["kT"])
        new.setTemperature(pattern.getTemperature())
        new = BarostattedIntegrator(inner, new)
    for name in ("ConstraintTolerance", "RandomNumberSeed", "IntegrationForceGroups"):
        getattr(new, f"set{name}")(getattr(pattern, f"get{name}")())
    return cast(Common, new)


def inner_of(integrator: Common) -> InnerIntegrator | None:
    """What is known of the inner integrator of `with_barostat`."""
    engine = runtime_of(integrator).engine
    return engine.inner if isinstance(engine, InnerEngine) else None


def release_temperature(integrator: openmm.Integrator) -> None:
    """Let the next State bring its own temperature, for a sampler that will set it anyway."""
    if is_ours(integrator) and "kT" in runtime_of(integrator).compiled.store:
        runtime_of(integrator).controls.release_target("kT")


@contextlib.contextmanager
def keeping_its_states(context: openmm.Context) -> Iterator[None]:
    """The States that are made inside this block will only go back into the same Context."""
    context.keeps_its_states = True
    try:
        yield
    finally:
        del context.keeps_its_states


def fit_to_save(context: openmm.Context, states: list[openmm.State]) -> list[openmm.State]:
    """States from such a block, as whole ones."""
    integrator = context.getIntegrator()
    return brief.completed(runtime_of(integrator), states) if is_ours(integrator) else states
