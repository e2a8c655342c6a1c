"""Puts new C++ objects behind the user's integrator and Context.

OpenMM cannot change a program once it is written, but a changed System may need another: with a
Monte Carlo barostat added, say. The Python objects, which the user holds, stay the same.
"""

import openmm
from openmm import _openmm as raw

from openmm_geomint.compiler.emit import emit
from openmm_geomint.compiler.program import Program
from openmm_geomint.runtime.store import Store


def replace_program(integrator: openmm.CustomIntegrator, old: Store, program: Program) -> Store:
    """The variables and settings carry over. `old` keeps the old C++ integrator alive."""
    new = openmm.CustomIntegrator(integrator.getStepSize())
    emit(program, new)
    new.addTabulatedFunction(integrator.getTabulatedFunctionName(0), openmm.Discrete1DFunction([0]))
    new.setConstraintTolerance(integrator.getConstraintTolerance())
    new.setRandomNumberSeed(integrator.getRandomNumberSeed())
    new.setIntegrationForceGroups(integrator.getIntegrationForceGroups())
    per_dof = {v.name: old.get_per_dof(v.name) for v in program.variables if v.per_dof}
    vars(integrator)["this"] = new.this
    store = Store(integrator, program)
    store.update(
        {name: old[name] for name in store.initial if name in old and name != "_registers"}
    )
    for name, values in per_dof.items():
        store.set_per_dof(name, values)
    return store


def replace_context(context: openmm.Context, system: openmm.System) -> None:
    """As `reinitialize` would, but with the integrator's present C++ object."""
    arguments = system, context.getIntegrator(), context.getPlatform(), settings_of(context)
    vars(context)["this"] = raw.new_Context(*arguments)


def settings_of(context: openmm.Context) -> dict[str, str]:
    """The platform's properties with which another Context would be made alike."""
    platform = context.getPlatform()
    # A device's name is a result, not a setting.
    names = (name for name in platform.getPropertyNames() if not name.endswith("Name"))
    return {name: platform.getPropertyValue(context, name) for name in names}
