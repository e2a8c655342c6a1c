"""Marks for tests that an older OpenMM cannot run."""

import openmm
import pytest

needs_python_force = pytest.mark.skipif(
    not hasattr(openmm, "PythonForce"), reason="needs OpenMM 8.5"
)
