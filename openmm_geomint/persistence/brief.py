"""Brief States, which a sampler keeps between a replica's turns.

OpenMM writes each per-DOF variable into a State as text, even scratch, and a GPU idles meanwhile.
A brief State has no integrator's parameters. Our global variables ride beside it in Python.
"""

from typing import NamedTuple

import openmm

from openmm_geomint.box.transaction import rewound
from openmm_geomint.runtime.binding import Search
from openmm_geomint.runtime.runtime import Runtime

_RIDER = "geomint_rider"


class _Rider(NamedTuple):
    variables: dict[str, float]
    search: Search


def suffices_for(runtime: Runtime) -> bool:
    """Whether the global variables are all that this integrator needs to go on."""
    has_per_dof = any(variable.per_dof for variable in runtime.compiled.program.variables)
    return not (has_per_dof or runtime.engine.has_own_state)


def attach_run(runtime: Runtime, state: openmm.State) -> None:
    """Make a brief State of one that has just been taken without the integrator's parameters."""
    vars(state)[_RIDER] = _Rider(runtime.compiled.store.values(), runtime.bound().search)


def is_brief(state: openmm.State) -> bool:
    return _RIDER in vars(state)


def put(runtime: Runtime, state: openmm.State) -> None:
    """Write a brief State over the Context, as OpenMM's own setState writes a whole one."""
    store = runtime.compiled.store
    openmm.Context.setState(runtime.context(), state)
    # A program that was rewritten since may have fewer scratch variables.
    variables = vars(state)[_RIDER].variables
    store.update({name: value for name, value in variables.items() if name in store})


def resume(runtime: Runtime, state: openmm.State) -> None:
    """Spare a loaded replica a new search for its far molecules, and a copy of its velocities."""
    binding = runtime.bound()
    binding.adopt_search(vars(state)[_RIDER].search)
    binding.stepper.note_dropped_forces(runtime.context())


def completed(runtime: Runtime, states: list[openmm.State]) -> list[openmm.State]:
    """The same States, with the variables inside each, so that they can be saved."""
    if not any(map(is_brief, states)):
        return states
    with rewound(runtime.context()):
        return [_completed(runtime, state) if is_brief(state) else state for state in states]


def _completed(runtime: Runtime, state: openmm.State) -> openmm.State:
    put(runtime, state)
    return openmm.Context.getState(
        runtime.context(),
        positions=True,
        velocities=True,
        parameters=True,
        integratorParameters=True,
    )
