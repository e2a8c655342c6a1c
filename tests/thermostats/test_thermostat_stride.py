"""A thermostat that acts once in several steps."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support.contexts import K_B, context_for, masses, positions, velocities
from support.schemes import RESPA, TOY_POSITIONS, assert_same, toy
from support.statistics import sample
from support.systems import periodic_system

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


def _free_particles_in_a_held_box(build, steps_before):
    """With no forces, only the thermostat changes the velocities."""
    system = periodic_system([10, 20, 30, 40], 3)
    integrator = build(system)
    context = context_for(system, integrator, TOY_POSITIONS, 250)
    integrator.step(steps_before)
    integrator.barostat_active = False
    context.setVelocitiesToTemperature(400, 2)
    return system, integrator, context


@pytest.mark.parametrize("steps_before", [0, 1800])
@pytest.mark.parametrize("cell", ["isotropic", "semi-isotropic"])
def test_the_default_chain_beside_a_barostat_acts_for_the_whole_time(cell, steps_before):
    system, integrator, context = _free_particles_in_a_held_box(
        lambda s: g.MTKIntegrator(s, 250, 5, 0.001, cell=cell), steps_before
    )
    kT, dof = K_B * 250, 12
    Q = kT * 0.1**2 * np.array([dof, 1, 1])

    def twice_kinetic():
        return masses(system) @ np.sum(velocities(context) ** 2, axis=1)

    def rates(t, y):
        kinetic, p = y[0], y[1:]
        v = p / Q
        forces = np.array([kinetic - dof * kT, *(p[:2] * v[:2] - kT)])
        return [-2 * v[0] * kinetic, *(forces - p * [v[1], v[2], 0])]

    first = [twice_kinetic(), *(integrator.get_variable(f"p_eta{k}") for k in (1, 2, 3))]
    integrator.step(150)
    exact = solve_ivp(rates, (0, 0.15), first, rtol=1e-10, atol=1e-12).y[0, -1]
    assert abs(exact / first[0] - 1) > 0.05
    assert twice_kinetic() == pytest.approx(exact, rel=1e-4)


@pytest.mark.usefixtures("silenced")
@pytest.mark.parametrize("cell", ["isotropic", "semi-isotropic"])
def test_the_default_friction_beside_a_barostat_acts_for_the_whole_time(cell):
    _, integrator, context = _free_particles_in_a_held_box(
        lambda s: g.LangevinPistonIntegrator(s, 250, 5, 0.002, cell=cell), 0
    )
    first = velocities(context)
    integrator.step(150)
    assert_same(velocities(context), first * np.exp(-0.3))


@pytest.mark.usefixtures("silenced")
@pytest.mark.parametrize("pressure", [None, 5])
@pytest.mark.parametrize("given_later", [False, True])
@pytest.mark.parametrize(("friction", "interval"), [(10, 5), (50, 1)])
def test_a_high_friction_acts_often_enough_to_give_the_right_diffusion(
    friction, interval, given_later, pressure
):
    """Once in the time t, it would make diffusion too fast by (gamma t)^2/12."""
    system = periodic_system([10, 20, 30, 40], 3)
    first = 1 if given_later else friction
    integrator = g.LangevinPistonIntegrator(system, 250, pressure, 0.004, friction=first)
    context = context_for(system, integrator, TOY_POSITIONS, 250)
    if pressure:
        integrator.barostat_active = False
    integrator.setFriction(friction)
    speeds = sample(integrator, lambda: velocities(context)[0, 0], 21, 1, 0)
    assert np.count_nonzero(np.diff(speeds)) == 20 // interval
    assert speeds[-1] / speeds[0] == pytest.approx(np.exp(-friction * 0.08))
