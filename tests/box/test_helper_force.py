"""With the helper in it, a System looks and acts as the script left it."""

import copy
import pickle
from pathlib import Path

import numpy as np
import openmm
import pytest
from support.contexts import context_for, masses, positions, potential, snapshot
from support.devices import clone
from support.schemes import RESPA, TOY_POSITIONS, assert_same, toy, whole_state
from support.systems import peptide

import openmm_geomint as g
from openmm_geomint.box import centres
from openmm_geomint.box.system_view import all_forces
from openmm_geomint.inputs.system import is_helper

pytestmark = [
    pytest.mark.parametrize("backend", ["device"], indirect=True),
    pytest.mark.usefixtures("backend"),
]
serialize = openmm.XmlSerializer.serialize


def start(system, first=TOY_POSITIONS, **options):
    integrator = g.MTKIntegrator(system, 250, 60, 0.002, barostat_interval=20, **options)
    return integrator, context_for(system, integrator, first, 300)


def helpers(system):
    return list(filter(is_helper, all_forces(system)))


def helped(system=None):
    system = system or toy(constrained=True)
    start(system)
    assert len(helpers(system)) == 1
    return system


def forces(context, groups=-1):
    return context.getState(forces=True, groups=groups).getForces(asNumpy=True)._value


def restraint(group=0):
    force = openmm.CustomExternalForce("20*periodicdistance(x, y, z, 0, 0, 0)^2")
    force.addParticle(0)
    force.setForceGroup(group)
    return force


def test_each_atom_is_told_one_point_in_its_molecule_and_waters_their_centre_of_mass():
    system, first = peptide("amber14-all.xml", "amber14/tip3p.xml")
    _, context = start(system, first + 7)
    pull, m = forces(context, {helpers(system)[0].getForceGroup()}), masses(system)
    found = first + 7 + centres.COMPLIANCE * pull
    for molecule in map(list, context.getMolecules()):
        expected = np.average(first[molecule] + 7, axis=0, weights=m[molecule])
        assert np.ptp(found[molecule], axis=0).max() < 1e-10
        assert_same(found[molecule[0]], expected, 1e-10 if len(molecule) == 3 else 0.2)


def test_a_helper_that_gives_wrong_centres_is_not_used(monkeypatch):
    right, right_context = start(toy())
    right.step(40)
    energy = centres._energy(False)
    monkeypatch.setattr(centres, "_energy", lambda _: f"x1/1000 + {energy}")
    wrong, context = start(toy())
    wrong.step(40)
    assert (right.box_backend.name, wrong.box_backend.name) == ("device", "host")
    assert_same(snapshot(context), snapshot(right_context))


@pytest.mark.parametrize("again", [lambda s: s, clone], ids=["same", "clone"])
def test_it_does_nothing_in_any_other_context(again):
    found = []
    for system in (toy(constrained=True), again(helped())):
        context = context_for(system, openmm.VerletIntegrator(0.002), TOY_POSITIONS + 5, 300)
        context.getIntegrator().step(30)
        openmm.LocalEnergyMinimizer.minimize(context, 1, 5)
        pressure = g.compute_pressure(context)._value
        found.append([*snapshot(context), *forces(context).ravel(), potential(context), pressure])
        assert context.getMolecules() == ((0, 1), (2, 3)) and not context.getParameters().keys()[1:]
    assert_same(*found, 0)


def test_edits_copies_and_xml_are_those_of_a_plain_system():
    plain, system = toy(), toy()
    _, context = start(system, cell="flexible", scaling="molecules")
    edits = [
        lambda s: s.addForce(restraint()),
        lambda s: s.addForce(restraint(3)),
        lambda s: s.removeForce(s.getNumForces() - 1),
        lambda s: s.removeForce(0),
        lambda s: s.addForce(restraint(5)),
        lambda s: s.getForce(2).setForceGroup(6),
        lambda s: s.removeForce(1),
    ]
    for edit in edits:
        assert edit(system) == edit(plain)
        assert list(map(serialize, system.getForces())) == list(map(serialize, plain.getForces()))
        copies = copy.copy(system), copy.deepcopy(system), pickle.loads(pickle.dumps(system))
        assert {type(each) for each in copies} == {openmm.System}
        assert {serialize(each) for each in (system, *copies)} == {serialize(plain)}
    for method in (system.getForce, system.removeForce):
        with pytest.raises(openmm.OpenMMException, match="out of range"):
            method(system.getNumForces())
    context.reinitialize(preserveState=True)
    assert len(helpers(system)) == 1
    fresh = context_for(plain, openmm.VerletIntegrator(1), TOY_POSITIONS)
    assert potential(context) == pytest.approx(potential(fresh), abs=1e-10)


def test_the_users_own_subclasses_keep_their_methods():
    class Named(openmm.System):
        label = "mine"

    class Counting(openmm.Context):
        loads = 0

        def loadCheckpoint(self, checkpoint):
            self.loads += 1
            super().loadCheckpoint(checkpoint)

    system = toy()
    system.__class__ = Named
    integrator = g.MTKIntegrator(system, 250, 60, 0.002)
    context = Counting(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    context.loadCheckpoint(context.createCheckpoint())
    assert (system.label, context.loads, len(helpers(system))) == ("mine", 1, 1)


@pytest.mark.parametrize("removed", [0, 1])
def test_a_system_that_was_saved_with_the_earlier_pair_runs(removed):
    """Even if a script has removed one of the two, in the belief that it was its own Force."""
    text = (Path(__file__).parents[1] / "fixtures" / "format-2" / "helped.system.xml").read_text()
    system, ends = openmm.XmlSerializer.deserialize(text), []
    assert len(helpers(system)) == 2
    if removed:
        system.removeForce(3)
    for each in (system, toy(constrained=True)):
        integrator, context = start(each, respa=RESPA)
        integrator.step(40)
        ends.append([*whole_state(integrator, context), *forces(context).ravel()])
    assert (system.getNumForces(), integrator.box_backend.name) == (4 - removed, "device")
    assert_same(*ends)


def test_split_forces_leaves_it_out():
    ends = []
    for system in (toy(constrained=True), helped(), clone(helped())):
        # As scripts do, to see each force's energy.
        for force in system.getForces():
            force.setForceGroup(1)
        respa = g.split_forces(system, bonded=2)
        integrator, context = start(system, respa=respa)
        integrator.step(40)
        ends.append(whole_state(integrator, context))
        assert respa == [(0, 1), (1, 2)]
    assert_same(ends[1:], [ends[0]] * 2, 0)


@pytest.mark.parametrize("again", [lambda s: s, clone, copy.deepcopy], ids=["same", "xml", "copy"])
def test_a_system_has_one_helper_however_it_is_copied_or_reused(again):
    system = again(helped())
    count = system.getNumForces()
    integrator, _ = start(system)
    twin = pickle.loads(pickle.dumps(integrator))
    context = context_for(system, twin, TOY_POSITIONS, 300)
    context.reinitialize(preserveState=True)
    twin.step(1)
    assert (system.getNumForces(), len(helpers(system))) == (count, 1)
    assert twin.box_backend.name == "device"
    assert twin.getIntegrationForceGroups() == integrator.getIntegrationForceGroups() == -1


def test_a_copy_from_xml_still_applies_the_group_that_the_helper_had():
    integrator, context = start(toy())
    size = len(serialize(integrator))
    for groups in [{0}, -1] * 20:
        integrator.setIntegrationForceGroups(groups)
    assert len(serialize(integrator)) == size
    other = toy()
    other.getForce(1).setForceGroup(helpers(context.getSystem())[0].getForceGroup())
    assert g.restore_integrator(serialize(integrator), other).getIntegrationForceGroups() == -1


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
    system.addForce(restraint(helpers(system)[0].getForceGroup() * in_its_group))
    system.getForce(1).addBond(1, 2, 0.3, 100)
    context.reinitialize(preserveState=True)
    fresh, fresh_context = start(copy.deepcopy(system))
    fresh_context.loadCheckpoint(context.createCheckpoint())
    integrator.step(40)
    fresh.step(40)
    assert_same(whole_state(integrator, context), whole_state(fresh, fresh_context))
    assert integrator.box_backend.name == ("host" if in_its_group else "device")


def test_a_system_made_rigid_has_no_helper():
    system = helped(toy())
    rigid = g.make_rigid(system, TOY_POSITIONS, [[0, 1]]).system
    assert not helpers(rigid) and len(helpers(system)) == 1
