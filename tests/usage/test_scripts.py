"""Scripts in the shapes that people have, with only the thermostat and barostat lines changed."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import openmm
import pytest
from openmm import app
from openmm.unit import bar, femtoseconds, kelvin, nanometer, picosecond
from support.contexts import box, find_platform, plain, snapshot, volume
from support.guests import around
from support.schemes import TOY_POSITIONS, assert_same, toy
from support.systems import small_water, water

import openmm_geomint as g
from openmm_geomint.analysis import read_log

T, FRICTION, DT = 300 * kelvin, 1 / picosecond, 2 * femtoseconds
SWAPS = {
    "mtk": lambda system, **cell: g.MTKIntegrator(system, T, 1 * bar, DT, **cell),
    "piston": lambda system, **cell: g.LangevinPistonIntegrator(system, T, 1 * bar, DT, **cell),
    "with_barostat": lambda system, **cell: g.with_barostat(
        system, openmm.LangevinMiddleIntegrator(T, FRICTION, DT), g.LangevinPiston(1 * bar, **cell)
    ),
}
swaps = pytest.mark.parametrize("swap", SWAPS.values(), ids=SWAPS)


def simulation_of(topology, system, integrator):
    return app.Simulation(topology, system, integrator, find_platform("CPU"))


@swaps
def test_nvt_and_then_npt(swap, tmp_path):
    system, topology, positions = small_water()
    integrator = swap(system)
    simulation = simulation_of(topology, system, integrator)
    simulation.context.setPositions(positions)
    simulation.minimizeEnergy(maxIterations=5)
    simulation.context.setVelocitiesToTemperature(T)
    simulation.reporters.append(app.PDBReporter(str(tmp_path / "out.pdb"), 50))
    columns = {"step": True, "temperature": True, "volume": True}
    simulation.reporters.append(app.StateDataReporter(str(tmp_path / "log"), 25, **columns))
    integrator.barostat_active = False
    simulation.step(100)
    integrator.barostat_active = True
    simulation.context.reinitialize(preserveState=True)
    simulation.step(100)
    steps, temperatures, volumes = np.loadtxt(tmp_path / "log", delimiter=",").T
    assert list(steps) == list(range(25, 201, 25))
    assert (len(set(volumes[:4])), len(set(volumes))) == (1, 5)
    assert temperatures.min() > 150 and temperatures.max() < 450


@swaps
def test_equilibration_and_production_with_files_for_a_restart(swap, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    system, topology, positions = small_water(hydrogenMass=1.5 * openmm.unit.amu)
    integrator = swap(system)
    integrator.setConstraintTolerance(1e-6)
    simulation = simulation_of(topology, system, integrator)
    simulation.context.setPositions(positions)
    for name, part in (("system", system), ("integrator", integrator)):
        Path(f"{name}.xml").write_text(openmm.XmlSerializer.serialize(part))
    simulation.context.setVelocitiesToTemperature(T)
    simulation.step(30)
    progress = {"progress": True, "remainingTime": True, "speed": True, "totalSteps": 100}
    simulation.reporters += [
        app.DCDReporter("trajectory.dcd", 50),
        app.StateDataReporter("log.txt", 10, step=True, density=True, separator="\t", **progress),
        app.CheckpointReporter("checkpoint.chk", 50),
    ]
    simulation.currentStep = 0
    simulation.step(100)
    simulation.saveState("final.xml")

    for load, name in (("loadCheckpoint", "checkpoint.chk"), ("loadState", "final.xml")):
        later = simulation_of(topology, "system.xml", "integrator.xml")
        assert type(later.integrator) is type(integrator)
        getattr(later, load)(name)
        assert_same(snapshot(later.context), snapshot(simulation.context), 1e-6)
        later.step(50)
        assert volume(later.context) != volume(simulation.context)


@pytest.mark.extended
@swaps
def test_a_membrane_protocol_of_separate_jobs(swap, tmp_path):
    """Each job has its own System, restraints, step and ensemble, and reads the last State."""
    restart, boxes = tmp_path / "step.rst", []
    for strength, timestep, npt in ((1000, 1, False), (400, 1, True), (50, 2, True), (0, 2, True)):
        system, topology, positions = water(1.25, 0.5, method=app.PME)
        if strength:
            planar = openmm.CustomExternalForce(f"{strength}*periodicdistance(0, 0, z, 0, 0, z0)^2")
            planar.addPerParticleParameter("z0")
            planar.addParticle(0, [positions[0, 2]])
            system.addForce(planar)
        if npt:
            integrator = swap(system, cell="semi-isotropic", surface_tension=0 * bar * nanometer)
        else:
            integrator = openmm.LangevinIntegrator(T, FRICTION, DT)
        integrator.setStepSize(timestep * femtoseconds)
        simulation = simulation_of(topology, system, integrator)
        simulation.context.setPositions(positions)
        if restart.exists():
            simulation.context.setState(openmm.XmlSerializer.deserialize(restart.read_text()))
            assert_same(box(simulation.context), boxes[-1])
        else:
            simulation.context.setVelocitiesToTemperature(T)
        simulation.step(50)
        state = simulation.context.getState(getPositions=True, getVelocities=True)
        restart.write_text(openmm.XmlSerializer.serialize(state))
        boxes.append(box(simulation.context))
    assert plain(state.getTime()) == pytest.approx(0.3)
    x, y, z = (boxes[-1] / 1.25).diagonal()
    assert x == pytest.approx(y, abs=1e-12) and len({x, z, 1}) == 3


@pytest.mark.extended
def test_the_protocol_example(tmp_path):
    _, topology, positions = water()
    with open(tmp_path / "water.pdb", "w") as file:
        app.PDBFile.writeFile(topology, positions * nanometer, file)
    script = Path(__file__).parents[2] / "examples" / "protocol.py"
    options = "--steps", "80", "--platform", "CPU", "--output", tmp_path
    subprocess.run([sys.executable, script, tmp_path / "water.pdb", *options], check=True)
    log = read_log(tmp_path / "log.csv")
    assert list(log["Step"]) == list(range(20, 401, 20))
    volumes = log["Box Volume (nm^3)"]
    # Once it is released, the box moves every 10 steps, and so in each of the last 12 rows.
    assert (volumes[:8].nunique(), volumes.nunique()) == (1, 1 + 12)
    assert list(log["Target Temperature (K)"][3:]) == pytest.approx([300] * 17)


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: g.MTKIntegrator(T, 1 * bar, DT), r"MTKIntegrator\(system, temperature, pressure"),
        (lambda: g.LangevinPistonIntegrator(T, FRICTION, DT), r"PistonIntegrator\(system, temp"),
        (lambda: g.NoseHooverChainIntegrator(T, FRICTION, DT), r"ChainIntegrator\(system, temp"),
        (lambda: g.with_barostat(openmm.VerletIntegrator(DT), 1), r"with_barostat\(system, "),
    ],
)
def test_openmms_order_of_arguments_is_answered_with_the_right_call(call, advice):
    with pytest.raises(TypeError, match=advice):
        call()


def test_the_friction_can_be_changed_in_mid_run(silenced):
    runs = []
    for first in (5, 0.5):
        system = toy()
        integrator = g.LangevinPistonIntegrator(system, T, None, DT, friction=first)
        simulation = app.Simulation(app.Topology(), system, integrator, find_platform("Reference"))
        simulation.context.setPositions(TOY_POSITIONS)
        simulation.context.setVelocitiesToTemperature(T, 1)
        integrator.setFriction(5 / picosecond)
        assert integrator.getFriction() == 5 / picosecond
        simulation.step(40)
        runs.append(snapshot(simulation.context))
    assert_same(*runs)
    assert not hasattr(integrator, "getPressure")
    assert not hasattr(g.MTKIntegrator(toy(), T, 1, DT), "getFriction")


def test_repr_shows_the_method_and_its_present_settings():
    integrator = g.MTKIntegrator(toy(), T, 1, DT, cell="semi-isotropic", barostat_time=3)
    integrator.setSurfaceTension(12)
    integrator.barostat_active = False
    parts = "<MTKIntegrator: 2 fs, 300 K, 1 bar, 12 bar nm, box held", "time=3", "semi-isotropic"
    assert all(part in repr(integrator) for part in parts)
    assert "250 K, 60 bar, 5/ps; around LangevinMiddleIntegrator" in repr(around(toy()))
