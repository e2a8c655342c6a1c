"""Walls, fields and restraints that stay put while the box changes."""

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


def nested(force, energy="u"):
    variable = openmm.CustomCVForce(energy)
    variable.addCollectiveVariable("u", force)
    return variable


def on_all(energy):
    force = openmm.CustomExternalForce(energy)
    force.addPerParticleParameter("z0")
    for atom, position in enumerate(TOY_POSITIONS):
        force.addParticle(atom, [position[2]])
    return force


def on_one_molecule(energy):
    force = external(energy)
    force.setParticleParameters(1, 1, [-1])
    return force


def switched_off():
    force = external("-E*q*z")
    force.addGlobalParameter("E", 0)
    return force


WALLS = "500*(min(0, z + 0.3)^2 + max(0, z - 1.2)^2)"
REFUSED = {
    "walls": (lambda: on_all(WALLS), "walls across z"),
    "a floor": (lambda: on_all("(0.3/(z + 0.6))^9"), "walls across z"),
    "periodic walls": (
        lambda: on_all("500*max(0, periodicdistance(0, 0, z, 0, 0, z0) - 0.3)^2"),
        "walls across z",
    ),
    "field on ions": (lambda: external("-20*q*z"), "along z without end"),
    "field that is off at first": (switched_off, "along z without end"),
    "field in a collective variable": (lambda: nested(external("q*z")), "along z without end"),
    "pull on a centroid": (lambda: centroid("5*z1"), "along z without end"),
}
INNOCENT = {
    "restraints on all atoms": lambda: on_all("500*(z - z0)^2"),
    "weak restraints": lambda: on_all("(z - z0)^2"),
    "periodic restraints": lambda: on_all("500*periodicdistance(0, 0, z, 0, 0, z0)^2"),
    "restraints that follow the box": lambda: g.position_restraints(
        toy(), TOY_POSITIONS, range(4), 1000
    ),
    "flat bottom for one molecule": lambda: on_one_molecule(WALLS),
    "restraint in a collective variable": lambda: nested(external("z^2")),
    "umbrella on a coordinate": lambda: nested(external("q*z"), "50*(u - 0.2)^2"),
    "centroid in a plane": lambda: centroid("(z1 - 0.2)^2"),
    "distance along z": lambda: centroid("(z1 - z2)^2"),
    "field on a neutral molecule": lambda: on_one_molecule("-20*q*z"),
    "field on restrained ions": lambda: external("-20*q*z + 50*z^2"),
    "field without an energy": lambda: external(f"-20*q*(z - {HELD})"),
}


def start(force, first=TOY_POSITIONS, **options):
    system = toy()
    system.addForce(force)
    return context_for(system, g.MTKIntegrator(system, 250, 60, 0.002, **options), first, 300)


@pytest.mark.parametrize("name", REFUSED)
def test_it_is_refused_unless_its_axis_is_held(name):
    make, words = REFUSED[name]
    context = start(make())
    with pytest.raises(g.SimulationError, match=f"Custom.*{words}.*fixed_axes='z'"):
        context.getIntegrator().step(1)
    held = start(make(), cell="semi-isotropic", fixed_axes="z")
    held.getIntegrator().step(1)
    assert (context.getStepCount(), held.getStepCount()) == (0, 1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", INNOCENT)
def test_it_runs(name):
    context = start(INNOCENT[name]())
    context.getIntegrator().step(1)
    assert np.isfinite(g.compute_pressure(context)._value)


def test_the_measured_pressure_leaves_a_field_out_however_far_the_ions_have_drifted():
    drifted = TOY_POSITIONS + 3 * np.outer([1.5, 1.5, -1.5, -1.5], [0, 0, 1])
    field, no_energy = (start(external(f"-20*q*{z}"), drifted) for z in ("z", f"(z - {HELD})"))
    found = g.compute_pressure_tensor(field)._value
    expected = g.compute_pressure_tensor(no_energy)._value
    assert_same(found.diagonal(), expected.diagonal(), 1e-3)
    assert g.compute_pressure(field)._value == pytest.approx(np.trace(expected) / 3, abs=1e-3)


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
