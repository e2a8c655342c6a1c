"""The log's columns hold what they say, for any integrator, and reporting changes nothing."""

import io

import numpy as np
import openmm
import pandas
import pytest
from openmm import app
from support.contexts import BAR, K_B, conserved, plain, snapshot
from support.crystals import spring_crystal
from support.faults import nose_hoover
from support.marks import needs_python_force
from support.schemes import TOY_POSITIONS, Scheme, default_schemes, main_schemes, toy, whole_state
from support.simulations import simulate, toy_simulation
from support.systems import small_water

from openmm_geomint import (
    DensityDynamicsIntegrator,
    GeometricIntegrator,
    MTKIntegrator,
    NoseHooverChainIntegrator,
    SimulationError,
    compute_pressure,
    compute_pressure_tensor,
)
from openmm_geomint.reporters import LogReporter, VelocityReporter

KJ = " (kJ/mole)"


def run(simulation, path, steps=20, **options):
    simulation.reporters.append(LogReporter(path, steps, **options))
    simulation.step(2 * steps)
    return pandas.read_csv(path)


@default_schemes
def test_the_parts_add_up_and_the_trajectory_is_the_same(scheme, tmp_path):
    check_parts_and_trajectory(scheme, tmp_path)


@pytest.mark.slow
@main_schemes
def test_the_same_holds_for_the_variants(scheme, tmp_path):
    check_parts_and_trajectory(scheme, tmp_path)


def check_parts_and_trajectory(scheme, tmp_path):
    quiet = toy_simulation(scheme.build)
    steps = max(2, quiet.integrator.program.period)
    # In the same two calls, since the end of one can change the rounding of a box move.
    quiet.step(steps)
    quiet.step(steps)
    # Only now, since all Contexts draw from one stream of random numbers.
    logged = toy_simulation(scheme.build)
    logged.reporters.append(VelocityReporter(tmp_path / "v.dcd", steps))
    last = run(logged, tmp_path / "log.csv", steps).iloc[-1]
    states = (whole_state(s.integrator, s.context) for s in (quiet, logged))
    np.testing.assert_array_equal(*states)
    parts = last["Total Energy" + KJ] + last.filter(like="Energy of").sum()
    assert parts == pytest.approx(conserved(quiet.integrator), rel=1e-10)
    assert last["Conserved Energy" + KJ] == pytest.approx(parts, rel=1e-10)
    assert ("Target Temperature (K)" in last) == scheme.thermostatted
    assert ("Enthalpy" + KJ in last) == ("Target Pressure (bar)" in last) == scheme.barostatted
    assert ("Log Weight" in last) == hasattr(quiet.integrator, "log_weight")


def openmms(kind):
    system, _, start = small_water()
    if kind == "langevin":
        system.addForce(openmm.MonteCarloBarostat(500, 300, 5))
        system.getForces()[-1].setRandomNumberSeed(1)
        integrator = openmm.LangevinMiddleIntegrator(300, 1, 0.002)
        integrator.setRandomNumberSeed(1)
    elif kind == "chain":
        integrator = openmm.NoseHooverIntegrator(300, 10, 0.002)
    else:
        integrator = openmm.VerletIntegrator(0.002)
    return simulate(system, integrator, start)


@pytest.mark.parametrize("kind", ["langevin", "chain", "verlet"])
def test_openmms_integrators_get_what_state_data_reporter_gives(kind, tmp_path):
    quiet = openmms(kind)
    quiet.step(20)
    simulation = openmms(kind)
    wanted = "step time potentialEnergy kineticEnergy totalEnergy temperature volume density"
    options = dict.fromkeys(wanted.split(), True)
    simulation.reporters.append(app.StateDataReporter(str(tmp_path / "theirs.csv"), 10, **options))
    ours = run(simulation, tmp_path / "log.csv", 10)
    theirs = pandas.read_csv(tmp_path / "theirs.csv").rename(columns={'#"Step"': "Step"})
    np.testing.assert_allclose(ours[theirs.columns], theirs, rtol=1e-10)
    np.testing.assert_allclose(snapshot(simulation.context), snapshot(quiet.context), atol=1e-10)
    if kind == "langevin":
        work = ours["Enthalpy" + KJ] - ours["Total Energy" + KJ]
        np.testing.assert_allclose(work, 500 * BAR * ours["Box Volume (nm^3)"], rtol=1e-7)
        assert "Conserved Energy" + KJ not in ours
    elif kind == "verlet":
        np.testing.assert_array_equal(ours["Conserved Energy" + KJ], ours["Total Energy" + KJ])
    else:
        # The bath needs longer to take up more energy than OpenMM's step loses and regains.
        simulation.step(100)
        ours = pandas.read_csv(tmp_path / "log.csv")
        assert np.ptp(ours["Conserved Energy" + KJ]) < 0.2 * np.ptp(ours["Total Energy" + KJ])


def test_the_pressure_and_the_work_of_a_changed_target(tmp_path):
    simulation = toy_simulation(lambda system: MTKIntegrator(system, 250, 60, 0.004))
    simulation.step(20)
    simulation.integrator.setPressure(160)
    work = 100 * BAR * plain(simulation.context.getState().getPeriodicBoxVolume())
    last = run(simulation, tmp_path / "log.csv", pressure="tensor", scaling="atoms").iloc[-1]
    tensor = compute_pressure_tensor(simulation.context, scaling="atoms")._value
    # A one-sided difference is off by a ten-thousandth of the bonds' modulus, sum(k r^2)/V.
    noise = 1e-4 * (900 * 0.21**2 + 1400 * 0.19**2) / 1.5**3 / BAR
    assert last["Pressure XZ (bar)"] == pytest.approx(tensor[2, 0], abs=noise)
    assert last["Pressure YY (bar)"] == pytest.approx(tensor[1, 1], abs=noise)
    pressure = compute_pressure(simulation.context, scaling="atoms")._value
    assert last["Pressure (bar)"] == pytest.approx(pressure, abs=noise)
    assert last["Work on Targets" + KJ] == pytest.approx(work)
    assert last["Target Pressure (bar)"] == 160


def chain(system, **options):
    return NoseHooverChainIntegrator(system, 250, 0.004, thermostat_masses=[0.5, 0.2], **options)


BATHS = {
    "global": (chain, "p_eta2", lambda p: p**2 / 0.2),
    "dof": (lambda s: chain(s, coupling="dof"), "p_eta1", lambda p: np.mean(p**2) / 0.5),
    "particle": (lambda s: chain(s, coupling="particle"), "p_eta1", lambda p: np.mean(p**2) / 0.5),
    "own": (
        lambda s: GeometricIntegrator(s, 0.004, thermostat=nose_hoover()),
        "zeta",
        lambda p: p**2 / 1.2,
    ),
    "quartic": (
        lambda s: DensityDynamicsIntegrator(s, 250, 0.004, density="quartic"),
        "z",
        lambda z: 4 * K_B * 250 * z**4,
    ),
    "piston": (
        lambda s: MTKIntegrator(s, 250, 60, 0.004, cell="anisotropic", barostat_mass=30),
        "p_eps_y",
        lambda p: p**2 / 10,
    ),
}


@pytest.mark.parametrize("kind", BATHS)
def test_a_baths_temperature_is_p_times_de_dp(kind, tmp_path):
    build, name, thermal_energy = BATHS[kind]
    simulation = toy_simulation(build)
    found = run(simulation, tmp_path / "log.csv")[f"Temperature of {name} (K)"].iloc[-1]
    expected = thermal_energy(simulation.integrator.get_variable(name)) / K_B
    assert found == pytest.approx(expected, rel=1e-6)
    assert expected > 1e-3


def test_a_run_that_blows_up_leaves_a_whole_log(tmp_path):
    simulation = toy_simulation(lambda system: openmm.VerletIntegrator(0.002))
    run(simulation, tmp_path / "log.csv", pressure=False)
    simulation.context.setVelocities(np.full((4, 3), 1e200))
    with pytest.raises(SimulationError, match="blown up"):
        simulation.reporters[0].report(simulation, None)
    assert len(pandas.read_csv(tmp_path / "log.csv")) == 2


def test_bad_arguments_are_refused_before_a_file_is_emptied(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("precious")
    for options in ({"interval": 0}, {"interval": 10, "pressure": "full"}):
        with pytest.raises(ValueError, match="must be"):
            LogReporter(path, **options)
    assert path.read_text() == "precious"
    with pytest.raises(FileNotFoundError):
        LogReporter(tmp_path / "missing" / "log.csv", 10)
    with pytest.raises(TypeError, match="file name or"):
        LogReporter(10, 10)
    system = toy()
    system.removeForce(0)
    simulation = simulate(system, openmm.VerletIntegrator(0.002), np.eye(4, 3))
    assert "Pressure (bar)" not in run(simulation, path)
    with pytest.raises(ValueError, match="not periodic"):
        run(simulation, path, pressure="tensor")


@needs_python_force
@pytest.mark.parametrize("interval", [20, 125])
@pytest.mark.parametrize("cls", [NoseHooverChainIntegrator, MTKIntegrator])
@pytest.mark.filterwarnings("error")
def test_a_row_costs_less_than_a_stock_row_and_its_pressure_and_any_interval_will_do(cls, interval):
    def evaluations(reporter):
        system, calls = toy(constrained=True), []
        system.addForce(openmm.PythonForce(lambda _: (calls.append(1) or 0, np.zeros((4, 3)))))
        simulation = simulate(system, Scheme(cls).build(system, 0.001), TOY_POSITIONS)
        simulation.reporters.append(reporter)
        simulation.step(interval)
        calls.clear()
        simulation.step(3 * interval)
        return len(calls)

    options = {"totalEnergy": True, "temperature": True}
    stock = evaluations(app.StateDataReporter(io.StringIO(), interval, **options))
    for pressure, probes in ((False, 0), (True, 2), ("tensor", 6)):
        ours = evaluations(LogReporter(io.StringIO(), interval, pressure=pressure))
        # The stock row evaluates once for the energy, and again for the temperature.
        assert ours == stock + 3 * (probes - 1)


def test_the_log_shows_the_stride_and_its_columns_add_up_to_the_conserved_energy(tmp_path):
    system, sites = spring_crystal()
    simulation = simulate(system, MTKIntegrator(system, 323, 1, 0.02), sites)
    simulation.reporters.append(LogReporter(tmp_path / "log.csv", 100, pressure=False))
    simulation.step(1500)
    log = pandas.read_csv(tmp_path / "log.csv")
    assert log["Barostat Interval (steps)"].iloc[[0, -1]].tolist() == [10, 50]
    put_in = log["Work on Targets (kJ/mole)"] + log["Heat of the Warm-up (kJ/mole)"]
    total = log["Total Energy (kJ/mole)"] + log.filter(like="Energy of").sum(axis=1)
    assert put_in.abs().max() > 1
    np.testing.assert_allclose(log["Conserved Energy (kJ/mole)"], total - put_in, atol=1e-6)
