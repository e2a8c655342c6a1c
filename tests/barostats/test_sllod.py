"""Under a driven strain the velocities follow the SLLOD equations, on any integrator."""

import numpy as np
import openmm
import pytest
from support.contexts import BAR, K_B, box, conserved, context_for, plain, snapshot, velocities
from support.guests import around
from support.marks import needs_python_force
from support.schemes import RESPA, TOY_POSITIONS, assert_same, main_schemes, toy, with_virtual_site
from support.simulations import simulate
from support.systems import periodic_system

import openmm_geomint as g
from openmm_geomint import analysis
from openmm_geomint.reporters import LogReporter

ALL_SIX = {"xx": 0.03, "yy": -0.02, "zz": 0.05, "xy": 0.4, "xz": -0.03, "yz": 0.02}
F = np.array([[1.03, 0, 0], [0.4, 0.98, 0], [-0.03, 0.02, 1.05]])
MASSES = np.array([1.0, 2, 3, 4])
WITHOUT_BATHS = {
    "verlet": lambda system: g.VelocityVerletIntegrator(system, 0.001),
    "fourth order": lambda s: g.SchemeIntegrator(
        s, g.SuzukiYoshida(g.Trotter(g.Kick(), g.Drift()), 3), 0.001
    ),
    "held piston": lambda s: g.MTKIntegrator(
        s, None, 0, 0.001, cell="anisotropic", fixed_axes="xyz"
    ),
    "around": lambda s: around(
        s, "langevin", g.LangevinPiston(0, cell="anisotropic", fixed_axes="xyz"), 250, 0.001, 0
    ),
}


@pytest.mark.parametrize("kind", WITHOUT_BATHS)
def test_free_particles_keep_their_velocities_in_the_laboratory(kind):
    """Then dv/dt = -v A for the velocities relative to the flow, so they become v F^-1."""
    system = periodic_system(MASSES, 2)
    integrator = WITHOUT_BATHS[kind](system)
    context = context_for(system, integrator, TOY_POSITIONS, 250)
    first = velocities(context)
    integrator.deform(0.0333, **ALL_SIX)
    integrator.step(40)
    expected = first @ np.linalg.inv(F)
    assert_same(velocities(context), expected)
    rise = MASSES @ (expected**2 - first**2).sum(axis=1) / 2
    assert plain(integrator.work()) == pytest.approx(rise)


def test_a_rigid_molecule_feels_the_flow_at_its_centre_and_keeps_its_spin():
    system = periodic_system([1, 3], 2)
    system.addConstraint(0, 1, 0.1)
    integrator = g.VelocityVerletIntegrator(system, 1e-9)
    context = context_for(system, integrator, [[1, 1, 1], [1, 1.1, 1]])
    centre, spin = np.array([1, 2, 3]), np.outer([3, -1], [1, 0, 0.5])
    context.setVelocities(centre + spin)
    integrator.deform(1e-8, **ALL_SIX)
    integrator.step(10)
    assert_same(velocities(context), centre @ np.linalg.inv(F) + spin, 1e-5)


def test_an_isokinetic_gas_takes_the_isothermal_work():
    system = periodic_system(MASSES, 2)
    integrator = g.GeometricIntegrator(system, 0.001, thermostat=g.Isokinetic(250))
    _context = context_for(system, integrator, TOY_POSITIONS, 250)
    integrator.step(1)
    before = conserved(integrator)
    integrator.deform(0.02, zz=0.5)
    integrator.step(20)
    assert plain(integrator.work()) == pytest.approx(-4 * K_B * 250 * np.log(1.5))
    # The work is 3.4 kJ/mol, and these steps lose 0.02 even without a strain.
    assert conserved(integrator) == pytest.approx(before, abs=0.1)


@main_schemes
@pytest.mark.usefixtures("silenced")
def test_every_scheme_conserves_its_energy_in_a_shear_however_the_calls_are_cut(scheme):
    ends = []
    for calls in ([60], [1, 2, 7, 10, 40]):
        integrator, context = scheme.start(0.0005, toy(constrained=not scheme.local_baths))
        if scheme.cell == "flexible":
            integrator.barostat_active = False
        integrator.step(1)
        before = conserved(integrator)
        integrator.deform(0.025, xy=0.3)
        for steps in calls:
            integrator.step(steps)
        assert box(context)[1, 0] / box(context)[1, 1] == pytest.approx(0.3, rel=1e-2)
        assert abs(plain(integrator.work())) > 0.05
        assert conserved(integrator) == pytest.approx(before, abs=2e-3)
        ends.append(snapshot(context))
    assert_same(*ends, 1e-8)


def test_sites_a_pressure_tensor_and_a_monte_carlo_barostat_on_the_other_axes():
    system, x = with_virtual_site()
    integrator = g.MTKIntegrator(system, 250, np.diag([19, 20, 21.0]), 0.0005, cell="flexible")
    context = context_for(system, integrator, x, 250)
    integrator.step(100)
    integrator.barostat_active = False
    before = conserved(integrator)
    integrator.deform(0.02, **ALL_SIX)
    integrator.step(40)
    integrator.barostat_active = True
    integrator.deform(1)
    assert conserved(integrator) == pytest.approx(before, abs=2e-3)

    system = toy()
    system.addForce(openmm.MonteCarloAnisotropicBarostat((20,) * 3, 250, True, True, False, 2))
    integrator = g.NoseHooverChainIntegrator(system, 250, 0.001)
    context = context_for(system, integrator, TOY_POSITIONS, 250)
    with pytest.raises(ValueError, match="MonteCarloAnisotropicBarostat controls xx"):
        integrator.deform(0.04, xx=0.1)
    integrator.deform(0.04, zz=0.1)
    integrator.step(40)
    assert box(context)[2, 2] == pytest.approx(1.65) and box(context)[0, 0] != 1.5


def test_what_cannot_be_strained_is_refused():
    model = g.models.harmonic_oscillator()
    integrator = g.VelocityVerletIntegrator(model.system, 0.01)
    _context = model.create_context(integrator)
    with pytest.raises(ValueError, match="not periodic"):
        integrator.deform(1, xx=0.1)
    compound, system = openmm.CompoundIntegrator(), toy()
    compound.addIntegrator(part := g.VelocityVerletIntegrator(system, 0.001))
    _context = context_for(system, compound, TOY_POSITIONS)
    part.deform(1, xx=0.1)
    with pytest.raises(openmm.OpenMMException, match="needs its Python step"):
        compound.step(1)


@needs_python_force
@pytest.mark.parametrize(("strain", "stairs"), [(0.1, 100), (0.004, 20), (0.002, 10)])
@pytest.mark.parametrize("kind", ["verlet", "chain", "respa", "langevin", "mtk"])
def test_a_stair_costs_one_more_force_evaluation(kind, strain, stairs):
    system, calls = toy(constrained=True), []
    system.addForce(openmm.PythonForce(lambda state: (calls.append(1) or 0.0, np.zeros((4, 3)))))
    integrator = {
        "verlet": lambda: g.VelocityVerletIntegrator(system, 0.001),
        "chain": lambda: g.NoseHooverChainIntegrator(system, 250, 0.001),
        "respa": lambda: g.NoseHooverChainIntegrator(system, 250, 0.001, respa=RESPA),
        "langevin": lambda: g.GeometricIntegrator(system, 0.001, thermostat=g.Langevin(250)),
        "mtk": lambda: g.MTKIntegrator(system, 250, 0, 0.001, cell="anisotropic", fixed_axes="xyz"),
    }[kind]()
    _context = context_for(system, integrator, TOY_POSITIONS, 250)
    integrator.step(100)
    calls.clear()
    integrator.step(100)
    unstrained = len(calls)
    calls.clear()
    integrator.deform(0.1, xy=strain)
    integrator.step(100)
    # A stair at the very start of a call has no kick to take over, and costs two.
    assert len(calls) <= unstrained + stairs + (stairs == 100)


@needs_python_force
def test_so_it_does_where_it_would_fall_on_a_move_of_the_barostat():
    counts = []
    for strain in (0, 0.002):
        system, calls = toy(), []
        nothing = 0.0, np.zeros((4, 3))
        system.addForce(openmm.PythonForce(lambda _, c=calls, n=nothing: c.append(1) or n))
        options = {"cell": "anisotropic", "fixed_axes": "z", "barostat_interval": 10}
        integrator = g.MTKIntegrator(system, 250, 60, 0.001, barostat_time=5, **options)
        _context = context_for(system, integrator, TOY_POSITIONS, 250)
        integrator.step(330)
        calls.clear()
        integrator.deform(0.1, zz=strain)
        for _ in range(10):
            integrator.step(10)
        counts.append(len(calls))
    assert counts[1] - counts[0] == 10


def sheared_log(rows, rate, eta, interval=2.0, volume=30.0):
    """A log whose work grows at the power eta V rate^2, with noise and after a slow start."""
    time = interval * np.arange(rows)
    power = BAR * 1e4 * eta * volume * rate**2 * (1 - np.exp(-time / 40))
    power *= 1 + 0.3 * np.random.default_rng(1).normal(size=rows)
    return {
        "Step": 1000 * np.arange(rows),
        "Time (ps)": time,
        "Box Volume (nm^3)": np.full(rows, volume),
        "Work on Targets (kJ/mole)": np.cumsum(interval * power),
        "Shear Rate (1/ps)": np.full(rows, rate),
    }


def test_the_viscosity_is_the_power_over_the_volume_and_the_squared_rate():
    log = sheared_log(1000, -0.05, 0.3)
    log["Shear Rate (1/ps)"][-3:] = 0
    found = analysis.viscosity(log)
    assert found.value._value == pytest.approx(0.3, abs=3 * 0.3 * 0.3 / 900**0.5)
    assert found.error._value == pytest.approx(0.3 * 0.3 / 900**0.5, rel=0.4)
    assert 20 < found.discarded < 200
    log["Shear Rate (1/ps)"][:500] *= 2
    with pytest.raises(ValueError, match="one steady shear"):
        analysis.viscosity(log)


def test_the_log_has_the_shear_rate_even_if_its_rows_are_too_far_apart_for_the_tilts(tmp_path):
    system = toy()
    simulation = simulate(system, g.NoseHooverChainIntegrator(system, 250, 0.001), TOY_POSITIONS)
    simulation.integrator.deform(0.05, xz=4)
    simulation.reporters.append(LogReporter(tmp_path / "log.csv", 20, pressure=False))
    simulation.step(60)
    assert list(analysis.read_log(tmp_path / "log.csv")["Shear Rate (1/ps)"]) == [80, 80, 0]
