"""A box that is strained at a constant rate."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import openmm
import pytest
from support.contexts import BAR, box, conserved, context_for, plain, positions, snapshot
from support.crystals import FCC, crystal, nearest_basis
from support.devices import DOUBLE
from support.guests import around
from support.schemes import PAPER, TOY_POSITIONS, assert_same, toy
from support.simulations import simulate
from support.systems import periodic_system

import openmm_geomint as g
from openmm_geomint import MTKIntegrator
from openmm_geomint.analysis import read_log
from openmm_geomint.reporters import LogReporter

HELD = {"cell": "anisotropic", "fixed_axes": "xyz"}
TENSILE = {"cell": "anisotropic", "fixed_axes": "z"}
ALL_SIX = {"xx": 0.03, "yy": -0.02, "zz": 0.05, "xy": 0.04, "xz": -0.03, "yz": 0.02}
F = np.array([[1.03, 0, 0], [0.04, 0.98, 0], [-0.03, 0.02, 1.05]])
WHOLE = {"positions": True, "velocities": True, "parameters": True, "integratorParameters": True}
BUILDS = {
    "mtk": lambda s, **cell: MTKIntegrator(s, 250, 60, 0.001, barostat_interval=10, **cell),
    "nph": lambda s, **cell: MTKIntegrator(s, None, 60, 0.001, barostat_interval=5, **cell),
    "piston": lambda s, **cell: g.LangevinPistonIntegrator(
        s, 250, 60, 0.001, barostat_interval=10, **cell
    ),
    "rescaling": lambda s, **cell: g.StochasticRescalingIntegrator(s, 250, 0.001, 60, **cell),
    "isokinetic": lambda s, **cell: g.GeometricIntegrator(
        s, 0.001, thermostat=g.Isokinetic(250, time=0.1), barostat=g.LangevinPiston(60, **cell)
    ),
    "around": lambda s, **cell: around(s, "mts", g.LangevinPiston(60, **cell), timestep=0.001),
}


def start(build="mtk", system=None, platform="Reference", options=None, **cell):
    integrator = BUILDS[build](system := system or toy(), **cell)
    integrator.setRandomNumberSeed(1)
    integrator.setConstraintTolerance(1e-10)
    context = context_for(system, integrator, TOY_POSITIONS, 250, platform, **options or {})
    context.applyConstraints(1e-10)
    return integrator, context


@pytest.mark.parametrize("build", BUILDS)
def test_the_driven_edge_grows_linearly_and_the_free_ones_follow_their_piston(build):
    integrator, context = start(build, **TENSILE)
    has_energy = build != "around"
    integrator.step(7)
    before = has_energy and conserved(integrator)
    integrator.deform(0.2, zz=0.05)
    for share in (0.25, 0.5, 0.75, 1, 1):
        integrator.step(50)
        assert box(context)[2, 2] == pytest.approx(1.5 * (1 + 0.05 * share), rel=1e-13)
    assert 1.5 != box(context)[0, 0] != box(context)[1, 1]
    # Ten times the tolerance below, which would thus show work that was not booked.
    assert abs(plain(integrator.work())) > 0.05
    assert not has_energy or conserved(integrator) == pytest.approx(before, abs=5e-3)


@pytest.mark.parametrize(
    "options", [HELD, {"cell": "flexible", "fixed_axes": list(ALL_SIX)}, PAPER]
)
def test_all_six_components_end_at_their_targets(options):
    integrator = MTKIntegrator(system := toy(), 250, 60, 0.001, **options)
    context = context_for(system, integrator, TOY_POSITIONS, 250)
    integrator.barostat_active = False
    integrator.deform(0.0333, **ALL_SIX)
    integrator.step(40)
    assert_same(box(context), 1.5 * F, 1e-13)


def test_molecules_move_as_wholes_and_sites_follow():
    system = periodic_system([1, 3, 0], 2)
    system.addConstraint(0, 1, 0.1)
    system.setVirtualSite(2, openmm.TwoParticleAverageSite(0, 1, 0.5, 0.5))
    integrator = MTKIntegrator(system, None, 0, 0.001, **HELD)
    context = context_for(system, integrator, x := np.array([[1, 1, 1], [1, 1, 1.1], [1, 1, 1.05]]))
    integrator.deform(0.01, **ALL_SIX)
    integrator.step(10)
    centre = np.array([1, 1, 1.075])
    assert_same(positions(context), x + centre @ F - centre)


@pytest.mark.parametrize("removes_momentum", [False, True])
def test_an_ideal_gas_takes_the_adiabatic_work(removes_momentum):
    """Its temperature goes as V^(-2/3), and with no pressure outside the work is all kinetic."""
    system = periodic_system([1, 2, 3, 4], 2)
    if removes_momentum:
        system.addForce(openmm.CMMotionRemover())
    integrator = MTKIntegrator(system, None, 0, 0.001, **HELD)
    context = context_for(system, integrator, TOY_POSITIONS, 250)
    integrator.step(1)
    kinetic = plain(context.getState(energy=True).getKineticEnergy())
    integrator.deform(0.05, xx=-0.2, yy=-0.2, zz=-0.2)
    integrator.step(50)
    assert plain(integrator.work()) == pytest.approx(kinetic * (0.8**-2 - 1))


def test_the_work_is_the_integral_of_the_stress():
    system, x = crystal(FCC, (3, 3, 3), cutoff=2.2)
    integrator = MTKIntegrator(system, 20, 0, 0.005, **HELD)
    context, first, total = context_for(system, integrator, x, 40), 3 * 4 ** (1 / 3), 0
    integrator.deform(0.5, xy=0.04)
    for _ in range(100):
        before = g.compute_pressure_tensor(context)._value[1, 0]
        integrator.step(1)
        total -= BAR * (before + g.compute_pressure_tensor(context)._value[1, 0]) / 2
    assert plain(integrator.work()) == pytest.approx(total * first**3 * 0.04 / 100, rel=0.02)


def test_work_also_holds_that_of_a_change_of_target():
    integrator, _ = start()
    integrator.setPressure(160)
    assert plain(integrator.work()) == pytest.approx(100 * BAR * 1.5**3)


@pytest.mark.parametrize("route", ["checkpoint", "state", "pickle", "reinitialize"])
def test_a_restart_halfway(route):
    (first, source), (second, target) = start(**TENSILE), start(**TENSILE)
    first.deform(0.1, zz=0.004, xy=0.002)
    first.step(47)
    if route == "pickle":
        target = context_for(
            source.getSystem(), second := pickle.loads(pickle.dumps(first)), TOY_POSITIONS
        )
        target.setState(source.getState(positions=True, velocities=True))
    elif route == "checkpoint":
        target.loadCheckpoint(source.createCheckpoint())
    else:
        target.setState(source.getState(**WHOLE))
        target.reinitialize(preserveState=True) if route == "reinitialize" else None
    for integrator in (first, second):
        integrator.step(60)
    assert_same(snapshot(target), snapshot(source))
    assert_same(plain(second.work()), plain(first.work()))
    assert box(target)[2, 2] == pytest.approx(1.5 * 1.004, rel=1e-13)


def test_a_shear_and_its_log_go_on_past_changes_of_basis_and_a_restart(tmp_path):
    system, path, saved = toy(), tmp_path / "log.csv", None
    for _ in range(2):
        simulation = simulate(system, BUILDS["mtk"](system, **HELD), TOY_POSITIONS)
        if saved:
            simulation.context.loadCheckpoint(saved)
        else:
            simulation.integrator.deform(0.4, xy=1.8, yz=-0.8)
        simulation.reporters.append(LogReporter(path, 20, append=True, pressure=False))
        simulation.step(200)
        saved = simulation.context.createCheckpoint()
    log, end = read_log(path), 1.5 * np.array([[1, 0, 0], [1.8, 1, 0], [0, -0.8, 1]])
    assert_same(nearest_basis(box(simulation.context), end), end)
    for name, size in (("XY", 2.7), ("XZ", 0), ("YZ", -1.2)):
        assert_same(log[f"Tilt {name} (nm)"].to_numpy(), size * np.arange(1, 21) / 20)
    assert np.ptp(log["Conserved Energy (kJ/mole)"]) < 5e-3


@pytest.mark.parametrize(
    ("fixed", "held"),
    [("z", [(2, 2)]), (["xy"], [(1, 0)]), (("zz", "xz", "yz"), [(2, 0), (2, 1), (2, 2)])],
)
def test_a_flexible_cell_holds_components(fixed, held):
    integrator, context = start(cell="flexible", fixed_axes=fixed)
    before = conserved(integrator)
    integrator.step(60)
    moved = np.tril(box(context) != 1.5 * np.eye(3))
    assert sorted(map(tuple, np.argwhere(np.tril(~moved)).tolist())) == held
    assert conserved(integrator) == pytest.approx(before, abs=5e-3)


@pytest.mark.parametrize(
    ("cell", "strain", "message"),
    [
        ({}, {"zz": 0.1}, "cell='anisotropic' and fixed_axes='z'"),
        (TENSILE, {"xx": 0.1}, "fixed_axes='x'"),
        ({"cell": "flexible"}, {"xy": 0.1}, r"fixed_axes=\['xy'\]"),
        (HELD, {"yy": -0.4}, "thinner than twice the cutoff"),
        (HELD, {"yy": -1}, "above -1"),
        (HELD, {"yy": np.nan}, "yy"),
        (HELD | {"dimensions": 2}, {"xz": 0.1}, "too few dimensions"),
    ],
)
def test_what_cannot_be_driven_is_refused_before_the_run(cell, strain, message):
    integrator, context = start(**cell)
    with pytest.raises(ValueError, match=message):
        integrator.deform(1, **strain)
    integrator.step(10)
    assert plain(integrator.work()) == 0 * box(context).sum()


def test_other_refusals():
    with pytest.raises(ValueError, match="xy and yz together"):
        start(cell="flexible", fixed_axes=["xz"])
    with pytest.raises(ValueError, match="no piston"):
        start(**HELD)[0].barostat_active = True
    integrator, _ = start()
    integrator.barostat_active = False
    integrator.deform(1, zz=0.1)
    with pytest.raises(ValueError, match="controls zz"):
        integrator.barostat_active = True
    integrator.deform(1)
    integrator.barostat_active = True


def test_a_held_cell_stays_held_after_loading_a_free_one():
    (first, source), (second, target) = start(cell="anisotropic"), start(**HELD)
    first.step(20)
    target.setState(source.getState(**WHOLE))
    second.step(20)
    assert np.array_equal(box(target), box(source))


@pytest.mark.extended
@pytest.mark.parametrize(("constrained", "shear"), [(False, "xy"), (True, "xz"), (False, "yz")])
@pytest.mark.device
def test_the_device_follows_reference_from_a_rectangular_box(constrained, shear):
    runs = [
        start("mtk", toy(constrained), *place, **TENSILE)
        for place in (("Reference", {}), ("OpenCL", DOUBLE), ("OpenCL", DOUBLE))
    ]
    for _, context in runs[:2]:
        context.setState(runs[0][1].getState(positions=True, velocities=True))
    for integrator, _ in runs[:2]:
        integrator.step(10)
        integrator.deform(0.06, zz=0.05, **{shear: 0.7})
        integrator.step(30)
    runs[2][1].loadCheckpoint(runs[1][1].createCheckpoint())
    for integrator, context in runs:
        integrator.step(40)
        assert_same(box(context), box(runs[0][1]), 1e-6)
        assert_same(plain(integrator.work()), plain(runs[0][0].work()), 1e-3)
    assert [run[0].box_backend.name for run in runs] == ["host", "device", "device"]


@pytest.mark.extended
def test_the_example_pulls_a_crystal_past_its_yield(tmp_path):
    script = Path(__file__).parents[2] / "examples" / "tensile_test.py"
    subprocess.run(
        [sys.executable, script, "--picoseconds", "60", "--output", tmp_path], check=True
    )
    stress = -read_log(tmp_path / "pull.csv")["Pressure ZZ (bar)"]
    # At this rate, LAMMPS's lj/cut 3.0 with its tail peaks at 1,750 bar, with a scatter of 90.
    assert stress.max() == pytest.approx(1750, abs=4 * 90)
    assert stress[stress.idxmax() :].min() < stress.max() / 2
    assert (tmp_path / "stress-strain.png").stat().st_size > 10_000
