"""The friction that a Langevin piston feels is the one that the manual gives."""

import numpy as np
import pytest
from support.contexts import context_for
from support.schemes import TOY_POSITIONS, toy

import openmm_geomint as g
from openmm_geomint.integrators.trials import take_as_settled


def friction_in_one_move(integrator, steps):
    """Without noise, the heat of a move tells which share of the momentum the friction left.

    The half kicks on either side are equal, so the bath meets the momentum (p0 + p1)/(1 + kept).
    """
    p0, heat0 = map(integrator.get_variable, ("p_eps", "piston_heat"))
    integrator.step(steps)
    p1, heat1, mass = map(integrator.get_variable, ("p_eps", "piston_heat", "piston_mass"))
    ratio = 2 * mass * (heat1 - heat0) / (p0 + p1) ** 2
    kept = (1 - ratio) / (1 + ratio)
    return -np.log(kept) / (steps * 0.002)


@pytest.mark.usefixtures("silenced")
@pytest.mark.parametrize(
    ("options", "stride", "friction"),
    [({}, 50, 0.06 / 0.1), ({"barostat_interval": 50}, 50, 1), ({"barostat_friction": 3}, 50, 3)],
    ids=str,
)
def test_the_friction(options, stride, friction):
    system = toy()
    integrator = g.LangevinPistonIntegrator(system, 250, 60, 0.002, **options)
    context = context_for(system, integrator, TOY_POSITIONS, 250)
    take_as_settled(integrator)
    integrator.step(5 * stride)
    assert integrator.barostat_interval == stride
    assert friction_in_one_move(integrator, stride) == pytest.approx(friction, rel=1e-6)
    del context
