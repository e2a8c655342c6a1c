"""Temperature groups."""

import mdtraj
import numpy as np
import openmm
import pytest
from support.contexts import BAR, K_B, conserved, context_for, masses, plain, velocities, volume
from support.devices import assert_follows_reference, general
from support.schemes import RESPA, TOY_POSITIONS, assert_same, toy
from support.simulations import simulate
from support.statistics import assert_agrees, estimate, sample
from support.systems import periodic_system, small_water

import openmm_geomint as g
from openmm_geomint import GeometricIntegrator, Langevin, NoseHooverChain, StochasticRescaling
from openmm_geomint.analysis import read_log
from openmm_geomint.extending import check_contract
from openmm_geomint.reporters import LogReporter
from openmm_geomint.verification import verify

A, B = [0, 1], [2, 3]


def start(thermostat, system=None, timestep=0.001, at=TOY_POSITIONS, **options):
    system = system or toy()
    integrator = GeometricIntegrator(system, timestep, thermostat=thermostat, **options)
    integrator.setRandomNumberSeed(1)
    integrator.setConstraintTolerance(1e-12)
    return integrator, context_for(system, integrator, at, 400)


def chains(first=300, second=300):
    return [NoseHooverChain(first, atoms=A), NoseHooverChain(second, atoms=B, time=0.05)]


def mixed(first=300, second=300):
    return [Langevin(first, atoms=A, friction=10), StochasticRescaling(second, atoms=B)]


@pytest.mark.extended
@pytest.mark.parametrize(
    "parts",
    [
        {"thermostat": chains(), "barostat": g.MTKBarostat(60, interval=10), "respa": RESPA},
        {"thermostat": chains(200), "barostat": g.MTKBarostat(60, interval=5, temperature=250)},
        {"thermostat": NoseHooverChain(300, atoms=[1]), "thermostat_position": "ends"},
        {"thermostat": mixed(200), "barostat": g.LangevinPiston(60, temperature=250)},
        {"thermostat": mixed(200), "barostat": g.CellRescaling(60, temperature=250)},
    ],
    ids=["one-temperature", "two", "one-group", "langevin-piston", "rescaling"],
)
def test_the_contract(parts):
    assert check_contract(lambda system: GeometricIntegrator(system, 0.002, **parts))


def test_each_group_runs_as_a_system_of_its_own_would_and_the_rest_has_no_bath():
    system, at = periodic_system([1, 2, 5, 3, 4], 3), np.zeros((5, 3))
    integrator, context = start(chains(100, 700), system, at=at)
    first = velocities(context)
    integrator.step(200)
    for thermostat, atoms in zip(chains(100, 700), (A, B), strict=True):
        thermostat.atoms = None
        alone, its = start(thermostat, periodic_system(masses(system)[atoms], 3), at=at[:2])
        its.setVelocities(first[atoms])
        alone.step(200)
        assert np.abs(velocities(its) - first[atoms]).max() > 0.1
        assert_same(velocities(context)[atoms], velocities(its))
    assert_same(velocities(context)[4], first[4])


@pytest.mark.parametrize("position", ["middle", "ends"])
@pytest.mark.parametrize(
    "thermostats", [chains(100, 600), mixed(100, 600)], ids=["chains", "mixed"]
)
def test_the_energy_is_conserved_with_constraints_and_a_remover(thermostats, position):
    system = toy(constrained=True, remove_momentum=True)
    barostat = g.MTKBarostat(60, interval=5, temperature=300)
    options = {"barostat": barostat, "thermostat_position": position}
    integrator, context = start(thermostats, system, 0.0002, **options)
    context.applyVelocityConstraints(1e-12)
    energies = sample(integrator, lambda: conserved(integrator), 20, 100, 0)
    assert np.ptp(energies) < 2e-3
    assert_same(masses(system) @ velocities(context), 0, 1e-9)


@pytest.mark.extended
@pytest.mark.parametrize("monte_carlo", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_degrees_of_freedom_with_constraints_and_a_remover(monte_carlo):
    """The groups hold 28 and 37 of the mass of 65, and so that much of the centre's three."""
    system = toy(constrained=True, remove_momentum=True)
    system.removeForce(0)
    system.addForce(nothing := openmm.HarmonicBondForce())
    nothing.setUsesPeriodicBoundaryConditions(True)
    if monte_carlo:
        system.addForce(openmm.MonteCarloBarostat(60, 300))
        # Left free, so small a gas shrinks below OpenMM's trial step, and its box becomes NaN.
        system.addForce(openmm.CustomVolumeForce("10*(v - 3)^2"))
    thermostats = [
        Langevin(300, atoms=A, friction=50),
        StochasticRescaling(300, atoms=B, time=0.02),
    ]
    integrator, context = start(thermostats, system, 0.004, thermostat_position="ends")
    m = masses(system)

    def observe():
        twice = m * np.sum(velocities(context) ** 2, axis=1) / (300 * K_B)
        return [twice[A].sum(), twice[B].sum(), *plain(integrator.group_temperatures())]

    rows = sample(integrator, observe, 6000, 10, 100).T
    for row, dof in zip(rows, (5 - 3 * 28 / 65, 6 - 3 * 37 / 65), strict=False):
        assert_agrees("2K/kT", estimate(row), dof, resolves=0.3)
    for row in rows[2:]:
        assert_agrees("T", estimate(row), 300, resolves=20)


@pytest.mark.slow
@pytest.mark.parametrize("remove_momentum", [False, True])
def test_at_one_temperature_the_gas_has_its_exact_volume(remove_momentum):
    system, kT, P = periodic_system([1, 2, 5], 2.4), 2.5, 0.7
    if remove_momentum:
        system.addForce(openmm.CMMotionRemover())
    T = kT / K_B
    thermostats = [StochasticRescaling(T, atoms=[0, 1], time=0.4), Langevin(T, atoms=[2])]
    barostat = g.LangevinPiston(P / BAR, interval=2)
    integrator, context = start(thermostats, system, 0.04, np.eye(3), barostat=barostat)
    volumes = sample(integrator, lambda: volume(context), 2500, 12, 200) * P / kT
    assert_agrees("PV/kT", estimate(volumes), 4, resolves=0.5)


@pytest.mark.extended
def test_the_log_of_water_with_a_hot_and_a_cold_half(tmp_path):
    system, topology, at = small_water()
    select = mdtraj.Topology.from_openmm(topology).select
    thermostats = [
        Langevin(450, atoms=select("resid < 25"), friction=50),
        NoseHooverChain(200, atoms=select("resid >= 25"), time=0.02, length=1),
    ]
    integrator = GeometricIntegrator(system, 0.001, thermostat=thermostats)
    integrator.setRandomNumberSeed(1)
    simulation = simulate(system, integrator, at, 300)
    simulation.step(600)
    simulation.reporters.append(LogReporter(file := tmp_path / "log.csv", 20, pressure=False))
    simulation.step(2000)
    log = read_log(file)
    # One link holds its mean exactly, even while heat flows. Friction falls short by that flow.
    assert_agrees("T", estimate(log["Temperature of group1 (K)"]), 200, resolves=15)
    hot, cold = (np.diff(log[f"Heat from group{k} (kJ/mole)"]).sum() for k in (0, 1))
    assert hot < -200 and cold > 200
    shortfall = -hot / (50 * 150 * K_B * 1.98)
    assert_agrees("T", estimate(log["Temperature of group0 (K)"]), 450 - shortfall, resolves=30)
    assert np.ptp(log["Conserved Energy (kJ/mole)"]) < 0.01 * cold
    assert "Target Temperature (K)" not in log and not hasattr(integrator, "setTemperature")
    assert "75 atoms, friction=50) at 450 K" in repr(integrator)
    skipped = verify(simulation, checks=["kinetic"]).checks["kinetic"]
    assert "no equilibrium" in skipped.summary


def test_setters_reach_every_group_or_are_absent():
    def langevins(second):
        return [Langevin(300, atoms=A), Langevin(300, atoms=B, friction=second)]

    integrator, _context = start(langevins(1))
    integrator.setFriction(1e6)
    integrator.setTemperature(1e-6)
    integrator.step(3)
    assert plain(integrator.group_temperatures()).max() < 1e-4
    assert not hasattr(start(langevins(2))[0], "setFriction")
    assert not hasattr(start(Langevin(300))[0], "group_temperatures")


def test_a_checkpoint_of_other_groups_is_refused():
    _, context = start(chains())
    swapped = [NoseHooverChain(300, atoms=B), NoseHooverChain(300, atoms=A)]
    with pytest.raises(g.SimulationError, match="different scheme"):
        start(swapped)[1].loadCheckpoint(context.createCheckpoint())


def test_a_group_at_rest_is_pointed_out():
    integrator, context = start(chains())
    context.setVelocities(velocities(context) * [[1], [1], [0], [0]])
    with pytest.warns(UserWarning, match="particles of group 1 are at rest"):
        integrator.step(1)


def test_verify_finds_the_jacobian_on_a_stand_in():
    system, _, at = small_water(removeCMMotion=False)
    thermostats = [NoseHooverChain(300, atoms=range(3 * k, 3 * k + 3)) for k in range(10, 14)]
    _, context = start(thermostats, system, at=at)
    assert verify(context, checks=["jacobian"]).status == "pass"


@pytest.mark.extended
@pytest.mark.device
def test_the_device_follows_the_host():
    system, _, at = small_water(removeCMMotion=False)
    thermostats = [
        NoseHooverChain(350, atoms=range(30)),
        NoseHooverChain(280, atoms=range(60, 120)),
    ]
    build = general(thermostat=thermostats, barostat=g.MTKBarostat(1, temperature=300))
    assert_follows_reference(system, at, "device", build=build)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: start([Langevin(1, atoms=A), Langevin(1, atoms=[1, 2])]), "overlap .* atom 1"),
        (lambda: Langevin(300, atoms=np.array([], dtype=int)), "atoms is empty"),
        (lambda: Langevin(300, atoms="protein"), "list of particle indices"),
        (lambda: Langevin(300, atoms=[0.5]), "list of particle indices"),
        (lambda: Langevin(300, atoms=[-1]), "from 0"),
        (lambda: start([]), "list of thermostats is empty"),
        (lambda: start([Langevin(300, atoms=A), Langevin(300)]), "has no group"),
        (lambda: start(Langevin(300, atoms=[4])), "has 4 particles"),
        (lambda: start(Langevin(300, atoms=[1]), periodic_system([1, 0], 1)), "only massless"),
        (lambda: start(Langevin(300, atoms=[1, 2]), toy(True)), r"joins atom 0 \(no group\)"),
        (lambda: start(NoseHooverChain(300, atoms=A, coupling="dof")), "coupling='global'"),
        (lambda: start(chains(200), barostat=g.MTKBarostat(1)), "needs its own"),
        (lambda: start(chains(), barostat=g.MTKBarostat(1, temperature=200)), "Leave it out"),
        (lambda: start(g.Trotter(Langevin(300, atoms=A))), "GeometricIntegrator"),
    ],
)
def test_refusals(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
