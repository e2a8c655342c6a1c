"""With the helper in it, a System gives what it gave."""

import copy
import pickle

import numpy as np
import openmm
import pytest
from support.contexts import context_for, masses, positions, potential, snapshot
from support.devices import clone
from support.schemes import TOY_POSITIONS, assert_same, toy, whole_state
from support.systems import peptide

import openmm_geomint as g
from openmm_geomint.box.centres import helper_of

pytestmark = [
    pytest.mark.parametrize("backend", ["device"], indirect=True),
    pytest.mark.usefixtures("backend"),
]


def start(system, first=TOY_POSITIONS):
    integrator = g.MTKIntegrator(system, 250, 60, 0.002)
    return integrator, context_for(system, integrator, first, 300)


def helped(system=None):
    system = system or toy(constrained=True)
    start(system)
    assert len(helper_of(system)) == 2
    return system


def forces(context, groups=-1):
    return context.getState(forces=True, groups=groups).getForces(asNumpy=True)._value


def test_each_atom_is_told_one_point_in_its_molecule_and_waters_their_centre_of_mass():
    system, first = peptide("amber14-all.xml", "amber14/tip3p.xml")
    _, context = start(system, first + 7)
    centres, m = forces(context, {helper_of(system)[0].getForceGroup()}), masses(system)
    for molecule in map(list, context.getMolecules()):
        expected = np.average(first[molecule] + 7, axis=0, weights=m[molecule])
        assert np.ptp(centres[molecule], axis=0).max() < 1e-12
        assert_same(centres[molecule[0]], expected, 1e-10 if len(molecule) == 3 else 0.2)


def test_energies_forces_the_minimiser_and_other_integrators_do_not_see_it():
    found = []
    for system in (toy(constrained=True), helped()):
        context = context_for(system, openmm.VerletIntegrator(0.002), TOY_POSITIONS + 5, 300)
        context.getIntegrator().step(30)
        openmm.LocalEnergyMinimizer.minimize(context, 1, 5)
        pressure = g.compute_pressure(context)._value
        found.append([*snapshot(context), *forces(context).ravel(), potential(context), pressure])
        assert context.getMolecules() == ((0, 1), (2, 3)) and not context.getParameters().keys()[1:]
    assert_same(*found, 1e-7)


def test_split_forces_leaves_it_out_and_it_makes_way():
    ends = []
    for system in (toy(constrained=True), helped()):
        # As scripts do, to see each force's energy.
        for force in system.getForces():
            force.setForceGroup(1)
        respa = g.split_forces(system, bonded=2)
        integrator = g.MTKIntegrator(system, 250, 60, 0.002, respa=respa)
        context = context_for(system, integrator, TOY_POSITIONS, 300)
        integrator.step(40)
        ends.append(whole_state(integrator, context))
        assert respa == [(0, 1), (1, 2)]
    assert_same(*ends, 0)


@pytest.mark.parametrize("again", [lambda s: s, clone, copy.deepcopy], ids=["same", "xml", "copy"])
def test_a_system_has_one_helper_however_it_is_copied_or_reused(again):
    system = again(helped())
    integrator, _ = start(system)
    twin = pickle.loads(pickle.dumps(integrator))
    context = context_for(system, twin, TOY_POSITIONS, 300)
    context.reinitialize(preserveState=True)
    assert system.getNumForces() == 4 and twin.box_backend.name == "device"
    assert twin.getIntegrationForceGroups() == integrator.getIntegrationForceGroups() == -1


def test_a_copy_from_xml_still_applies_the_groups_that_the_helper_had():
    integrator, _context = start(toy())
    other = toy()
    other.getForce(1).setForceGroup(helper_of(_context.getSystem())[0].getForceGroup())
    restored = g.restore_integrator(openmm.XmlSerializer.serialize(integrator), other)
    assert restored.getIntegrationForceGroups() == -1


def test_our_states_load_in_stock_openmm_without_it():
    integrator, context = start(toy())
    integrator.step(30)
    everything = dict.fromkeys(("positions", "velocities", "parameters", "integratorParameters"), 1)
    stock = context_for(toy(), openmm.LangevinMiddleIntegrator(300, 1, 0.002), TOY_POSITIONS)
    stock.setState(context.getState(**everything))
    assert_same(positions(stock), positions(context), 0)


@pytest.mark.parametrize("in_its_group", [False, True])
def test_forces_that_are_added_in_mid_run_are_followed(in_its_group):
    """The bond makes one network of the two molecules, so that each atom is its own centre."""
    system = toy()
    integrator, context = start(system)
    integrator.step(25)
    restraint = openmm.CustomExternalForce("20*x^2")
    restraint.addParticle(0)
    restraint.setForceGroup(helper_of(system)[0].getForceGroup() if in_its_group else 0)
    system.addForce(restraint)
    system.getForce(1).addBond(1, 2, 0.3, 100)
    context.reinitialize(preserveState=True)
    fresh, fresh_context = start(clone(system))
    fresh_context.loadCheckpoint(context.createCheckpoint())
    integrator.step(40)
    fresh.step(40)
    assert_same(whole_state(integrator, context), whole_state(fresh, fresh_context))
    assert integrator.box_backend.name == ("host" if in_its_group else "device")
