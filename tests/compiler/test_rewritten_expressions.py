"""The expressions that are rewritten for CUDA. tests/cuda shows that it then compiles them."""

import numpy as np
import pytest
from support.awkward import AWKWARD
from support.contexts import context_for, velocities
from support.schemes import TOY_POSITIONS, toy

import openmm_geomint as g


@pytest.mark.parametrize("text", AWKWARD)
def test_a_rewritten_expression_keeps_its_value(text):
    system = toy()
    integrator = g.SchemeIntegrator(system, g.Flow({"v": text}), 0.001)
    context = context_for(system, integrator, TOY_POSITIONS)
    integrator.step(1)
    expected = AWKWARD[text](np.array([[12.0], [16], [30], [7]]), TOY_POSITIONS)
    assert velocities(context) == pytest.approx(expected + np.zeros((4, 3)), rel=1e-12)
