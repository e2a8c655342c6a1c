"""What make_rigid takes and gives, and what it refuses."""

import mdtraj
import numpy as np
import openmm
import pytest
from openmm import app, unit
from support.bodies import SHAPES, distances, free_atoms, moments, turned
from support.contexts import context_for, masses, plain, potential, temperature
from support.systems import periodic_system, small_water

from openmm_geomint import MTKIntegrator, VelocityVerletIntegrator, make_rigid

TOP = SHAPES["asymmetric top"][:2]
CO2 = SHAPES["carbon dioxide"][:2]


def count(rigid):
    return VelocityVerletIntegrator(rigid.system, 0.001).degrees_of_freedom


def test_the_arguments_are_left_as_they_were():
    system, topology, start = small_water()
    before = openmm.XmlSerializer.serialize(system), topology.getNumAtoms(), start.tolist()
    make_rigid(system, start, [range(6)], topology=topology)
    assert (
        openmm.XmlSerializer.serialize(system),
        topology.getNumAtoms(),
        start.tolist(),
    ) == before


def test_a_simulation_minimises_runs_and_reports(tmp_path):
    system, topology, start = small_water("tip4pew")
    rigid = make_rigid(system, start * unit.nanometer, [range(8), range(8, 12)], topology=topology)
    integrator = MTKIntegrator(rigid.system, 300, 1, 0.002)
    platform = openmm.Platform.getPlatformByName("CPU")
    simulation = app.Simulation(rigid.topology, rigid.system, integrator, platform)
    simulation.context.setPositions(rigid.positions)
    shape, energy = distances(simulation.context, range(8)), potential(simulation.context)
    simulation.minimizeEnergy(maxIterations=10)
    assert potential(simulation.context) < energy
    simulation.context.setVelocitiesToTemperature(300, 1)
    simulation.reporters += [
        app.DCDReporter(str(tmp_path / "run.dcd"), 20),
        app.StateDataReporter(str(tmp_path / "run.csv"), 20, temperature=True),
    ]
    simulation.step(40)
    simulation.reporters.clear()
    assert np.loadtxt(tmp_path / "run.csv")[-1] == pytest.approx(temperature(integrator), rel=1e-3)
    app.PDBFile.writeFile(rigid.topology, rigid.positions, str(tmp_path / "top.pdb"))
    trajectory = mdtraj.load(tmp_path / "run.dcd", top=tmp_path / "top.pdb")
    assert trajectory.top.select("resname RGD").tolist() == list(rigid.carriers[0])
    assert trajectory.top.atom(rigid.carriers[0][0]).element.mass == 0
    pairs = [[0, i] for i in range(8)]
    found = mdtraj.compute_distances(trajectory, pairs, periodic=False)
    assert found[-1] == pytest.approx(shape[0], abs=1e-4)
    assert len(list(rigid.topology.bonds())) == len(list(topology.bonds()))
    assert rigid.topology.getPeriodicBoxVectors() == topology.getPeriodicBoxVectors()


def test_residues_serve_as_groups_and_rigid_water_stays_as_it_is():
    system, topology, start = small_water("tip4pew")
    residues = topology.residues(), mdtraj.Topology.from_openmm(topology).residues
    for groups in residues:
        # Rounded as in a PDB file: the force field's lengths must win.
        rigid = make_rigid(system, start.round(4), groups, topology=topology)
        assert rigid.topology.getNumAtoms() == rigid.system.getNumParticles() == len(start)
        ours, theirs = (
            sorted(s.getConstraintParameters(i)[2]._value for i in range(s.getNumConstraints()))
            for s in (rigid.system, system)
        )
        assert ours == pytest.approx(theirs, rel=1e-7)


def test_flexible_water_and_lone_atoms():
    system, _, start = small_water(rigidWater=False)
    rigid = make_rigid(system, start, [[0, 1, 2], [3]])
    assert rigid.carriers == ((0, 1, 2), (3,))
    assert count(rigid) == 3 * len(start) - 3 - 3


@pytest.mark.parametrize("tilt", [0, 0.4])
def test_a_group_split_by_the_boundary_is_joined_even_if_it_is_longer_than_half_the_box(tilt):
    turns = np.arange(12)
    helix = np.column_stack([0.14 * turns, 0.1 * np.cos(turns), 0.1 * np.sin(turns)])
    # Its two ends come first, and are nearer to each other through the boundary.
    helix = helix[[0, 11, 5, 2, 9, 1, 7, 3, 10, 4, 8, 6]]
    box = np.array([[2, 0, 0], [tilt, 2, 0], [-tilt, tilt, 2]])
    system = periodic_system(turns + 1, 2)
    system.setDefaultPeriodicBoxVectors(*box)
    wrapped = (helix - 0.05) @ np.linalg.inv(box) % 1 @ box
    whole = plain(make_rigid(system, wrapped, [turns]).positions)[:12]
    assert whole - whole[0] == pytest.approx(helix - helix[0], abs=1e-12)
    assert whole[0] == pytest.approx(wrapped[0])


@pytest.mark.parametrize("groups", [[[0, 1, 10, 11]], [[0, 11], [1, 10], [2, 3]]])
def test_the_ends_of_a_long_molecule_are_not_joined_through_the_boundary(groups):
    turns = np.arange(12)
    helix = np.column_stack([0.15 * turns, 0.1 * np.cos(turns), 0.1 * np.sin(turns)])
    system, bonds = periodic_system(turns + 1, 2), openmm.HarmonicBondForce()
    for i in range(11):
        bonds.addBond(i, i + 1, 0.15, 1000)
    system.addForce(bonds)
    assert plain(make_rigid(system, helix, groups).positions)[:12] == pytest.approx(helix)
    wrapped = plain(make_rigid(system, (helix + 1) % 2, [turns]).positions)[:12]
    assert wrapped == pytest.approx(helix + 1)


@pytest.mark.parametrize(("name", "carriers"), [("carbon dioxide", 2), ("benzene", 3)])
def test_rounded_positions_are_made_exactly_linear_or_planar(name, carriers):
    weights, shape = SHAPES[name][:2]
    start = (turned(shape) + 0.12345).round(4)
    rigid = make_rigid(free_atoms(weights), start, [range(len(weights))])
    atoms = plain(rigid.positions)[: len(weights)]
    assert len(rigid.carriers[0]) == carriers
    assert 0 < np.abs(atoms - start).max() < 1e-4
    found = moments(masses(rigid.system), plain(rigid.positions))[2]
    assert found == pytest.approx(moments(weights, atoms)[2], abs=1e-12)


def test_a_nearly_linear_group_is_refused_or_straightened():
    bent = CO2[1] + np.diag([0, 0.005, 0])
    with pytest.raises(ValueError, match=r"nearly linear.* 0\.00364 nm.*raise the tolerance"):
        make_rigid(free_atoms(CO2[0]), bent, [[0, 1, 2]])
    assert (
        count(make_rigid(free_atoms(CO2[0]), bent, [[0, 1, 2]], tolerance=0.04 * unit.angstrom))
        == 5
    )


def test_a_barely_puckered_ring_survives_langevin_noise_on_its_light_carrier():
    weights, ring = SHAPES["benzene"][:2]
    ring = ring + np.outer(np.arange(12) == 6, [0, 0, 0.0016])
    rigid = make_rigid(free_atoms(weights), ring, [range(12)])
    assert len(rigid.carriers[0]) == 4
    integrator = openmm.LangevinMiddleIntegrator(300, 1, 0.002)
    integrator.setRandomNumberSeed(1)
    context = context_for(rigid.system, integrator, rigid.positions, 300)
    before = distances(context, range(16))
    integrator.step(2000)
    assert distances(context, range(16)) == pytest.approx(before, abs=1e-4)


def test_a_carrier_is_not_put_on_an_atom():
    """Two equal carriers would sit at the radius of gyration, where these outer atoms are."""
    line = np.outer([-2, -1, 0, 1, 2], [0.1, 0, 0])
    rigid = make_rigid(free_atoms([1, 5, 6, 5, 1]), line, [range(5)])
    x = plain(rigid.positions)
    assert np.linalg.norm(x[5:, None] - x[:5], axis=2).min() > 1e-3


def test_constraints_out_of_a_body():
    system, start = free_atoms([*TOP[0], 1]), np.vstack([TOP[1], TOP[1][2] + [0.1, 0, 0]])
    system.addConstraint(7, 2, 0.1)
    assert count(make_rigid(system, start, [[0, 1, 2]])) == 6 + 3 * 5 - 1
    with pytest.raises(ValueError, match="Atom 2 of group 0 is constrained to atom 7 outside"):
        make_rigid(system, start, [range(7)])


def test_a_site_whose_parent_is_outside_the_group_is_refused():
    system, _, start = small_water("tip4pew")
    with pytest.raises(ValueError, match="virtual site 3, which is placed by atom 2 outside"):
        make_rigid(system, start, [[0, 1, 3]])


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"groups": [[0, 1], [1, 2]]}, ValueError, "Atom 1 is in groups 0 and 1"),
        ({"groups": [[0, 1, 1]]}, ValueError, "atom 1 twice"),
        ({"groups": [[0, 7]]}, ValueError, "atoms 0 to 6"),
        ({"groups": [[0, -1]]}, ValueError, "atoms 0 to 6"),
        ({"groups": [[]]}, ValueError, "empty"),
        ({"groups": [0, 1, 2]}, TypeError, "list of groups"),
        ({"groups": [[0.5, 1]]}, TypeError, "list of groups"),
        ({"groups": [[True, False]]}, TypeError, "list of groups"),
        ({"groups": None}, TypeError, "list of groups"),
        ({"positions": TOP[1][:3]}, ValueError, "7 finite vectors"),
        ({"positions": TOP[1] * np.nan}, ValueError, "7 finite vectors"),
        ({"positions": TOP[1] * unit.kelvin}, TypeError, "must be lengths"),
        ({"positions": TOP[1] * 0}, ValueError, "of one point"),
        ({"system": free_atoms([0] * 7)}, ValueError, "no mass"),
        ({"system": free_atoms([1] + [0] * 6)}, ValueError, "of one point"),
        ({"system": free_atoms([1, 1] + [0] * 5)}, ValueError, "mass on a line"),
        ({"system": None}, TypeError, "openmm.System"),
        ({"topology": app.Topology()}, ValueError, "Topology has 0 atoms"),
        ({"topology": "top.pdb"}, TypeError, "openmm.app.Topology"),
        ({"tolerance": 0}, ValueError, "positive"),
    ],
)
def test_bad_input_names_its_cause(change, error, words):
    arguments = {"system": free_atoms(TOP[0]), "positions": TOP[1], "groups": [range(7)]}
    with pytest.raises(error, match=words):
        make_rigid(**arguments | change)
