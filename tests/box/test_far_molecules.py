"""The pressure is as precise for molecules that have diffused far as for those in the box."""

import numpy as np
import openmm
import pytest
from support.contexts import box, context_for, positions, velocities
from support.schemes import PAPER, assert_same
from support.systems import small_water

import openmm_geomint as g
from openmm_geomint.box.images import far_images
from openmm_geomint.inputs.system import read_system

MIXED = {"platform": "OpenCL", "Precision": "mixed"}
BUILDS = {
    "device": lambda s: g.MTKIntegrator(s, 300, 1, 0.001, barostat_time=3, barostat_interval=2),
    "with_barostat": lambda s: g.with_barostat(
        s, openmm.NoseHooverIntegrator(300, 1, 0.001), g.MTKBarostat(1, time=3, interval=2)
    ),
    "host": lambda s: g.MTKIntegrator(s, 300, 1, 0.0002, barostat_time=3, **PAPER),
}


def images(molecules, size):
    return np.repeat(np.random.default_rng(1).integers(-2000, 2000, (molecules, 3)), size, axis=0)


@pytest.mark.extended
@pytest.mark.parametrize("name", BUILDS)
def test_on_opencl_the_piston_feels_the_same_and_no_molecule_jumps(name):
    model = "tip4pew" if name == "device" else "tip3p"
    system, topology, start = small_water(model, rigidWater=name != "host")
    integrator = BUILDS[name](system)
    context = context_for(system, integrator, start, 300, **MIXED)
    shifts = images(topology.getNumResidues(), 4 if name == "device" else 3)
    first, found = context.createCheckpoint(), []
    for far in (0, 1):
        context.loadCheckpoint(first)
        context.setPositions(start + far * shifts @ box(context))
        pressure = g.compute_pressure(context)._value
        integrator.step(2 if name == "host" else 3)
        near = positions(context) - far * shifts @ box(context)
        found.append((pressure, integrator.get_variable("p_eps"), near))
    assert integrator.box_backend.name == ("host" if name == "host" else "device")
    (near_pressure, near_kick, near), (pressure, kick, far) = found
    # Unless the molecules are brought back, the pressure is off by thousands of bar.
    assert pressure == pytest.approx(near_pressure, abs=20)
    assert kick == pytest.approx(near_kick, rel=0.05)
    assert_same(far, near, 1e-4)
    assert np.isfinite(velocities(context)).all()


@pytest.mark.extended
@pytest.mark.parametrize("event", ["a move starts over", "the molecules are set far away"])
def test_on_opencl_so_it_is_in_the_middle_of_a_run(event):
    system, topology, start = small_water()
    integrator = g.MTKIntegrator(system, 300, 1, 0.001, barostat_interval=2)
    context = context_for(system, integrator, start, 300, **MIXED)
    shifts, first, found = images(topology.getNumResidues(), 3), context.createCheckpoint(), []
    for far in (0, 1):
        context.loadCheckpoint(first)
        early = far * (event == "a move starts over")
        context.setPositions(start + early * shifts @ box(context))
        integrator.step(2)
        if event == "a move starts over":
            for name, value in {"piston_mass": 1e-3, "p_eps": 0, "piston_age": 9}.items():
                integrator.set_variable(name, value)
        else:
            context.setPositions(positions(context) + far * shifts @ box(context) + 0.01)
        integrator.step(2)
        assert integrator.get_variable("piston_mass") > 1
        near = positions(context) - far * shifts @ box(context)
        found.append((integrator.get_variable("p_eps"), near))
    assert found[1][0] == pytest.approx(found[0][0], rel=0.05)
    assert_same(found[1][1], found[0][1], 1e-4)


@pytest.mark.extended
def test_on_opencl_a_force_that_is_not_periodic_holds_its_molecules_where_they_are():
    system, topology, start = small_water()
    tether, angle = openmm.CustomExternalForce("x^2"), openmm.HarmonicAngleForce()
    tether.addParticle(4)
    angle.addAngle(6, 7, 9, 1, 1)
    for force in (tether, angle):
        system.addForce(force)
    context = context_for(system, openmm.VerletIntegrator(1), start, **MIXED)
    shifts = images(topology.getNumResidues(), 3)
    x = start + shifts @ box(context)
    found = far_images(context, read_system(system), x, box(context))
    assert not found[3:6].any() and (found[6:12] == found[6]).all()
    assert abs(np.delete(found - shifts, np.s_[3:12], axis=0)).max() <= 1
    assert far_images(context, read_system(system), start, box(context)) is None
