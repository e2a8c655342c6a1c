"""Text and numbers that an integrator carries in an unused tabulated function.

OpenMM copies and serialises them with the integrator, and no load of a run changes them.
"""

import openmm

TOKEN = 0
"""The label that tells which runtime a part of a CompoundIntegrator has."""
HIDDEN_GROUPS = 1
"""The label with the force groups that the script wants, but that the steps leave out."""
_COUNT = 2


def add_labels(integrator: openmm.CustomIntegrator, text: str) -> None:
    """The function's name is the one free text that OpenMM serialises."""
    integrator.addTabulatedFunction(text, openmm.Discrete1DFunction([0] * _COUNT))


def read_text(integrator: openmm.Integrator) -> str:
    return str(integrator.getTabulatedFunctionName(0)) if _has_table(integrator) else ""


def read_label(integrator: openmm.Integrator, index: int) -> int:
    """One of the numbers, or 0 for an integrator that is not ours."""
    if not _has_table(integrator):
        return 0
    table = integrator.getTabulatedFunction(0)
    if not isinstance(table, openmm.Discrete1DFunction):
        return 0
    values = table.getFunctionParameters()
    return int(values[index]) if len(values) == _COUNT else 0


def write_label(integrator: openmm.CustomIntegrator, index: int, value: int) -> None:
    values = [read_label(integrator, i) for i in range(_COUNT)]
    values[index] = value
    integrator.getTabulatedFunction(0).setFunctionParameters(values)


def _has_table(integrator: openmm.Integrator) -> bool:
    if not isinstance(integrator, openmm.CustomIntegrator):
        return False
    return bool(integrator.getNumTabulatedFunctions())
