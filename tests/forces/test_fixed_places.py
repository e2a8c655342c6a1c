"""Walls, fields and restraints that stay put while the box changes."""

import warnings

import numpy as np
import openmm
import pytest
from support.contexts import context_for, snapshot
from support.schemes import TOY_POSITIONS, assert_same, toy

import openmm_geomint as g

HELD = "floor(2^40*z)/2^40"


def external(energy):
    force = openmm.CustomExternalForce(energy)
    force.addPerParticleParameter("q")
    for atom, charge in ((0, 1), (2, -1)):
        force.addParticle(atom, [charge])
    return force


def centroid(energy):
    force = openmm.CustomCentroidBondForce(2, energy)
    force.addBond([force.addGroup([0, 1]), force.addGroup([2, 3])])
    return force


def nested(force):
    variable = openmm.CustomCVForce("u")
    variable.addCollectiveVariable("u", force)
    return variable


FORCES = {
    "wall that nothing touches yet": (lambda: external("max(0, z - 1.2)^2"), True),
    "field on neutral ions": (lambda: external("-20*q*z"), True),
    "inside a collective variable": (lambda: nested(external("z^2")), True),
    "centroid in a plane": (lambda: centroid("(z1 - 0.2)^2"), True),
    "distance along z": (lambda: centroid("(z1 - z2)^2"), False),
    "periodic restraint": (lambda: external("periodicdistance(x, y, z, 0, 0, 0)^2"), False),
    "field without an energy": (lambda: external(f"-20*q*(z - {HELD})"), False),
}


@pytest.mark.parametrize("name", FORCES)
def test_one_warning_if_it_enters_the_pressure(name):
    (make, warns), system = FORCES[name], toy()
    system.addForce(make())
    integrator = g.MTKIntegrator(system, 250, 60, 0.002)
    context = context_for(system, integrator, TOY_POSITIONS, 300)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        integrator.step(60)
        g.compute_pressure(context)
    assert ["fixed places" in str(w.message) for w in caught] == [True] * warns


@pytest.mark.extended
@pytest.mark.parametrize("platform", ["Reference", "OpenCL"])
def test_a_field_without_an_energy_pushes_the_ions_and_not_the_box(platform):
    """So the run is the same however many boxes the ions have drifted."""
    ends = []
    for drift in (0, 3):
        system = toy()
        system.addForce(external(f"-20*q*(z - {HELD})"))
        integrator = g.MTKIntegrator(system, 250, 60, 0.002, barostat_time=2)
        start = TOY_POSITIONS + drift * np.outer([1.5, 1.5, -1.5, -1.5], [0, 0, 1])
        options = {"Precision": "mixed"} if platform == "OpenCL" else {}
        context = context_for(system, integrator, start, 300, platform, **options)
        total = context.getState(forces=True).getForces(asNumpy=True)._value[:, 2].sum()
        integrator.step(100)
        ends.append(snapshot(context)[12:])
    assert total == pytest.approx(0, abs=1e-2) and abs(ends[0][-3] - 1.5) > 1e-3
    assert_same(*ends, 1e-3)
