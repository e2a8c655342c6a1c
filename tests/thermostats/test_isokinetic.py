"""The isokinetic thermostat: its equations, its geometry, and what it reports."""

import numpy as np
import openmm
import pytest
from scipy.integrate import solve_ivp
from support.contexts import BAR, K_B, conserved, context_for, masses, plain, positions, velocities
from support.devices import assert_follows_reference, general
from support.schemes import RESPA, TOY_POSITIONS, assert_same, toy, with_virtual_site
from support.simulations import simulate
from support.systems import periodic_system, small_water

import openmm_geomint as g
from openmm_geomint import GeometricIntegrator, Isokinetic, models
from openmm_geomint.analysis import read_log
from openmm_geomint.extending import check_contract
from openmm_geomint.reporters import LogReporter
from openmm_geomint.verification import verify

T, KT = 300, 300 * K_B
forms = pytest.mark.parametrize("form", ["semi", "full"])


def start(system=None, at=TOY_POSITIONS, timestep=0.001, thermostat=None, **options):
    system, thermostat = system or toy(), thermostat or Isokinetic(T)
    integrator = GeometricIntegrator(system, timestep, thermostat=thermostat, **options)
    integrator.setRandomNumberSeed(1)
    return integrator, context_for(system, integrator, at, T)


@forms
def test_it_follows_the_equations_of_motion(form):
    n, tau, m, k = 2.0, 0.05, 3.0, 900.0
    system, spring = openmm.System(), openmm.CustomExternalForce(f"{k}*(x^2 + y^2 + z^2)/2")
    system.addParticle(m)
    spring.addParticle(0)
    system.addForce(spring)
    thermostat = Isokinetic(T, time=tau, friction=0, n=n, form=form)
    integrator, context = start(system, [[0.1, -0.2, 0.05]], 2e-5, thermostat)
    c = np.sqrt(n * KT / m)

    def rates(_, state):
        x, p, w = state.reshape(3, 3)
        u = c * np.tanh(p / (m * c))
        drag, drive = (p, p * u) if form == "semi" else (m * u, (n + 1) / n * m * u**2)
        return np.ravel([u, -k * x - w * drag, (drive - KT) / (KT * tau**2)])

    first = np.ravel([positions(context)[0], m * velocities(context)[0], np.zeros(3)])
    x, p, w = solve_ivp(rates, (0, 0.2), first, rtol=1e-10, atol=1e-12).y[:, -1].reshape(3, 3)
    integrator.step(10_000)
    assert_same(positions(context)[0], x, 1e-6)
    assert_same(m * velocities(context)[0], p, 1e-4)
    assert_same(integrator.get_variable("w")[0], w, 1e-3)


BAROSTATS = {
    "none": None,
    "mtk": g.MTKBarostat(60, interval=4),
    "flexible": g.MTKBarostat(60, interval=3, cell="flexible"),
    "langevin": g.LangevinPiston(60, interval=4),
    "rescaling": g.CellRescaling(60, interval=4),
}


@pytest.mark.extended
@pytest.mark.parametrize(
    ("form", "friction", "barostat"),
    [
        ("semi", 0, "none"),
        ("full", 0, "mtk"),
        ("semi", 0, "flexible"),
        ("semi", 100, "langevin"),
        ("full", 100, "rescaling"),
    ],
)
def test_the_contract(form, friction, barostat):
    parts = {"thermostat": Isokinetic(T, time=0.04, friction=friction, form=form), "respa": RESPA}
    verdict = check_contract(
        lambda system: GeometricIntegrator(system, 0.002, barostat=BAROSTATS[barostat], **parts)
    )
    assert (verdict.checks["jacobian"].status == "pass") == (not friction)


@forms
def test_no_speed_exceeds_the_bound_even_from_overlapping_atoms(form):
    integrator, context = start(thermostat=Isokinetic(T, n=4, form=form))
    context.setVelocities(1e4 * velocities(context))
    integrator.step(1)
    bound = 0.001 * np.sqrt(4 * KT / masses(context.getSystem()))
    moved = np.abs(positions(context) - TOY_POSITIONS).max(axis=1) / bound
    # The bath may stop an atom in the middle of the step.
    assert np.all((moved > 0.499) & (moved < 1.001))
    assert np.isfinite(conserved(integrator))


def test_what_is_reported_has_the_mean_of_a_maxwellian_run():
    system = periodic_system([1, 2, 5], 2.0)
    integrator, context = start(system, np.eye(3), barostat=g.LangevinPiston(1))
    m, v = masses(system)[:, None], velocities(context)
    c = np.sqrt(KT / m)
    twice = np.sum(m * v * c * np.tanh(v / c))
    assert plain(context.getState(energy=True).getKineticEnergy()) == pytest.approx(twice / 2)
    assert plain(integrator.computeSystemTemperature()) == pytest.approx(twice / (9 * K_B))
    assert g.compute_pressure(context)._value == pytest.approx(3 * KT / 8 / BAR)
    assert_same(g.compute_pressure_tensor(context)._value, 3 * KT / 8 / BAR * np.eye(3), 1e-6)
    true = KT * np.log(np.cosh(v / c)).sum()
    assert conserved(integrator) == pytest.approx(true + BAR * 8)


def test_the_log_adds_up_and_a_new_temperature_leaves_the_conserved_energy_level(tmp_path):
    system, at = with_virtual_site()
    integrator = GeometricIntegrator(system, 0.0002, thermostat=Isokinetic(T), respa=RESPA)
    simulation = simulate(system, integrator, at, T)
    simulation.reporters.append(LogReporter(file := tmp_path / "log.csv", 20))
    simulation.step(100)
    integrator.setTemperature(2 * T)
    simulation.step(100)
    log = read_log(file)
    energy = log["Conserved Energy (kJ/mole)"]
    assert np.ptp(energy) < 1e-3 * np.ptp(log["Total Energy (kJ/mole)"])
    baths = log.filter(like="Energy of").sum(axis=1) - log["Work on Targets (kJ/mole)"]
    assert_same(log["Total Energy (kJ/mole)"] + baths, energy, 1e-7)
    assert "Temperature of w (K)" in log


@pytest.mark.slow
@forms
def test_verify_passes_a_fluid(form):
    model = models.lennard_jones_fluid(108, cutoff=2.5, remove_momentum=False)
    thermostat = Isokinetic(170, time=0.1, friction=10, form=form)
    integrator = GeometricIntegrator(model.system, 0.01, thermostat=thermostat)
    integrator.setRandomNumberSeed(1)
    context = model.create_context(integrator, "CPU")
    integrator.step(500)
    verdict = verify(context, steps=48_000, checks=["kinetic"])
    assert verdict.checks["kinetic"].status == "pass", verdict


@pytest.mark.extended
@pytest.mark.device
def test_the_device_follows_the_host():
    system, _, at = small_water(rigidWater=False, removeCMMotion=False)
    build = general(
        thermostat=Isokinetic(T, time=0.1, friction=0, form="full"),
        barostat=g.MTKBarostat(1, time=0.5),
        respa=g.split_forces(system, bonded=2),
    )
    assert_follows_reference(system, at, "device", build=build, timestep=0.0004)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: start(toy(constrained=True)), "cannot work with constraints"),
        (lambda: start(toy(remove_momentum=True)), "removeCMMotion=False"),
        (lambda: start(timestep=0.02), "shorter than the time step"),
        (lambda: start(thermostat_interval=5), "part of every kick"),
        (lambda: start(thermostat=[Isokinetic(T)]), "Each group takes"),
        (lambda: Isokinetic(T, form="half"), "form must be one of"),
        (lambda: Isokinetic(T, friction=-1), "cannot be negative"),
        (lambda: Isokinetic(T, n=0), "n must be positive"),
    ],
)
def test_refusals(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_openmmtools_moves_are_refused():
    from openmm_geomint.mcmc import GeometricMove

    with pytest.raises(ValueError, match="not Maxwellian"):
        GeometricMove(start()[0])
