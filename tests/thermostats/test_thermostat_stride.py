"""A thermostat that acts once in several steps."""

import numpy as np
import pytest
from support.contexts import context_for, positions, velocities
from support.schemes import RESPA, TOY_POSITIONS, assert_same, toy

import openmm_geomint as g


def chain(system, timestep=0.004, **options):
    return g.NoseHooverChainIntegrator(system, 250, timestep, **options)


def test_it_is_verlet_but_for_the_middle_step_which_has_the_baths_whole_time():
    """Five times the time, in five substeps, is a bath of a 25th of the masses."""
    system, masses = toy(), np.array([0.3, 0.02, 0.05])
    strided = chain(system, thermostat_masses=masses, thermostat_interval=5)
    context = context_for(system, strided, TOY_POSITIONS, 400)
    state = context.getState(positions=True, velocities=True)
    strided.step(5)
    for part, steps in (
        (g.VelocityVerletIntegrator(system, 0.004), 2),
        (chain(system, thermostat_masses=masses / 25, chain_substeps=5), 1),
        (g.VelocityVerletIntegrator(system, 0.004), 2),
    ):
        pieces = context_for(system, part, TOY_POSITIONS)
        pieces.setState(state)
        part.step(steps)
        state = pieces.getState(positions=True, velocities=True)
    assert_same(positions(context), positions(pieces))
    assert_same(velocities(context), velocities(pieces))


@pytest.mark.parametrize(
    ("options", "interval"),
    [
        ({}, 5),
        ({"respa": RESPA}, 5),
        ({"thermostat_time": 0.04}, 5),
        ({"thermostat_time": 0.039}, 1),
        ({"thermostat_masses": [1, 1]}, 1),
        ({"chain_length": 1}, 1),
        ({"coupling": "particle"}, 1),
        ({"thermostat_position": "ends"}, 1),
        ({"respa": [(0, 1), (1, 2), (2, 4), (3, 8)]}, 1),
    ],
    ids=str,
)
def test_the_default(options, interval):
    assert chain(toy(), **options).program.period == interval


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda s: chain(s, thermostat_interval=4), "Use 3 or 5"),
        (lambda s: chain(s, thermostat_interval=0), "thermostat_interval"),
        (lambda s: g.MTKIntegrator(s, 250, 1, 0.002, thermostat_interval=3), "multiple"),
        (lambda s: g.GeometricIntegrator(s, 0.002, thermostat_interval=3), "no thermostat"),
        (
            lambda s: g.GeometricIntegrator(
                s, 0.002, thermostat=g.NosePoincare(250), thermostat_interval=3
            ),
            "every kick",
        ),
    ],
)
def test_bad_intervals(build, message):
    with pytest.raises(ValueError, match=message):
        build(toy())


def test_a_checkpoint_from_mid_stride_loads_under_another_interval():
    system = toy()
    strided, plain = chain(system), chain(system, thermostat_interval=1)
    contexts = [context_for(system, i, TOY_POSITIONS, 400) for i in (strided, plain)]
    for (source, target), (old, new) in zip(
        [(strided, plain), (plain, strided)], [contexts, contexts[::-1]], strict=True
    ):
        source.step(13)
        new.loadCheckpoint(old.createCheckpoint())
        energy = source.conserved_energy()._value
        assert target.get_variable("p_eta1") == source.get_variable("p_eta1") != 0
        target.step(12)
        assert target.conserved_energy()._value == pytest.approx(energy, abs=0.01)
