"""What comes from a log, against the ideal gas and other closed forms."""

import numpy as np
import openmm
import pandas
import pytest
from openmm import unit
from support.contexts import BAR, K_B
from support.processes import autoregressive
from support.simulations import simulate
from support.statistics import Estimate, assert_agrees
from support.systems import periodic_system

from openmm_geomint import BiasedNoseHooverIntegrator, MTKIntegrator, analysis, models
from openmm_geomint.reporters import LogReporter

N, T, P = 10, 300, 200
KT = K_B * T
HEAT = unit.kilojoule_per_mole / unit.kelvin
KJ = " (kJ/mole)"


def agrees(found, in_unit, expected, within):
    plain = Estimate(found.value.value_in_unit(in_unit), found.error.value_in_unit(in_unit))
    assert_agrees(str(in_unit), plain, expected, within * abs(expected))


def check_ideal_gas(log, n, within, **targets):
    """V is gamma distributed with the shape n + 1, so kappa = 1/P and alpha = 1/T."""
    agrees(analysis.heat_capacity(log, **targets), HEAT, (2.5 * n + 1) * K_B, within)
    agrees(analysis.thermal_expansion(log, **targets), unit.kelvin**-1, 1 / T, within)
    targets.pop("pressure", None)
    agrees(analysis.compressibility(log, **targets), unit.bar**-1, 1 / P, within)
    # <1/V> = P/(n kT), and each particle weighs 20 daltons.
    agrees(analysis.density(log), unit.gram / unit.liter, 20 * P * 100 / (1000 * KT), within)


def ideal_gas(size=100_000, pressure=P):
    rng = np.random.default_rng(1)
    kinetic, volume = rng.gamma(1.5 * N, KT, size), rng.gamma(N + 1, KT / (BAR * pressure), size)
    columns = {"Kinetic Energy" + KJ: kinetic, "Total Energy" + KJ: kinetic}
    density = 20 * N / volume / 602.214076
    return pandas.DataFrame(columns | {"Box Volume (nm^3)": volume, "Density (g/mL)": density})


def test_the_ideal_gas_from_state_data_reporters_columns():
    check_ideal_gas(ideal_gas(), N, 0.04, temperature=T, pressure=P * unit.bar)


def test_a_bias_on_the_volume_is_undone():
    log = ideal_gas(pressure=0.85 * P)
    work = BAR * P * log["Box Volume (nm^3)"]
    bias = -0.15 * work
    log["Total Energy" + KJ] += bias
    log["Enthalpy" + KJ], log["Log Weight"] = log["Total Energy" + KJ] + work, bias / KT
    log["Target Temperature (K)"], log["Degrees of Freedom"] = T, 3 * N
    check_ideal_gas(log, N, 0.04)


@pytest.mark.slow
def test_the_ideal_gas_from_a_run(tmp_path):
    system = periodic_system([20] * 3, 1)
    options = {"coupling": "dof", "chain_stages": 1, "barostat_interval": 5, "barostat_time": 0.5}
    integrator = MTKIntegrator(system, T, P, 0.01, **options)
    simulation = simulate(system, integrator, np.eye(3))
    simulation.reporters.append(LogReporter(tmp_path / "log.csv", 50))
    simulation.step(300_000)
    log = analysis.read_log(tmp_path / "log.csv", discard=20)
    check_ideal_gas(log, 3, 0.3)
    for name in log.filter(like="Temperature of"):
        found = analysis.mean(log[name])
        assert_agrees(name, Estimate(found.value, found.error), T, 0.2 * T)


@pytest.mark.slow
def test_the_heat_capacity_of_a_biased_oscillator_from_a_run(tmp_path):
    model = models.harmonic_oscillator()
    bias = type(model.system.getForce(0))("-0.15*x^2")
    bias.addParticle(0)
    bias.setForceGroup(31)
    model.system.addForce(bias)
    options = {"chain_length": 3, "thermostat_time": 1, "dimensions": 1}
    integrator = BiasedNoseHooverIntegrator(model.system, model.temperature, 0.1, **options)
    simulation = simulate(model.system, integrator, model.positions, model.temperature)
    simulation.reporters.append(LogReporter(tmp_path / "log.csv", 50))
    simulation.step(400_000)
    agrees(analysis.heat_capacity(tmp_path / "log.csv"), HEAT, K_B, 0.15)


def stress_log(size=40_000, memory=0.8, spread=50):
    """Isotropic noise: each shear stress has a variance of spread^2, and a correlation memory^n."""
    noise = spread * autoregressive(memory, (size, 3, 3))
    tensor = (noise + noise.transpose(0, 2, 1)) / np.sqrt(2) + 700 * np.eye(3)
    pairs = {"XX": (0, 0), "YY": (1, 1), "ZZ": (2, 2), "XY": (0, 1), "XZ": (0, 2), "YZ": (1, 2)}
    log = pandas.DataFrame({f"Pressure {k} (bar)": tensor[:, i, j] for k, (i, j) in pairs.items()})
    log["Time (ps)"], log["Temperature (K)"] = 0.01 * np.arange(size), T
    log["Box Volume (nm^3)"], log["Box Z (nm)"], log["Box X (nm)"] = 24, 6, 2
    return log


def test_viscosity_in_si_units():
    integral = (50e5) ** 2 * 0.01e-12 * (1 + 0.8) / (1 - 0.8) / 2
    expected = 24e-27 / (1.380649e-23 * T) * integral
    running = analysis.viscosity(stress_log(), max_time=0.4)
    agrees(running.at(0.4 * unit.picosecond), unit.pascal * unit.second, expected, 0.12)
    assert str(running.at(0.4)).endswith("mPa s")
    with pytest.raises(ValueError, match="Report more often"):
        analysis.viscosity(stress_log(1000, memory=0.1))
    with pytest.raises(ValueError, match=r"0\.04 ps is followed by 0\.06 ps"):
        analysis.viscosity(stress_log(1000).drop(5))


@pytest.mark.parametrize("pattern", [{"XY": 1}, {"XX": 1, "YY": -1}], ids=["shear", "normal"])
def test_the_viscosity_of_a_rotating_stress_is_exact(pattern):
    """Two of the five shear stresses turn into each other, so their correlation is a cosine."""
    log, rate = stress_log(4000, spread=0), np.pi / 2
    phase = rate * log["Time (ps)"]
    for name, sign in pattern.items():
        log[f"Pressure {name} (bar)"] += sign * 50 * np.cos(phase)
    log["Pressure YZ (bar)"] += 50 * np.sin(phase)
    expected = 24e-27 / (1.380649e-23 * T) * (50e5) ** 2 / 5 * 1e-12 / rate
    found = analysis.viscosity(log, max_time=1).at(1).value
    assert found.value_in_unit(unit.pascal * unit.second) == pytest.approx(expected, rel=1e-3)


def test_surface_tension_in_si_units():
    log = stress_log()
    log["Pressure ZZ (bar)"] += 200
    tension = unit.newton / unit.meter
    agrees(analysis.surface_tension(log), tension, 6e-9 * 200e5 / 2, 0.05)
    agrees(analysis.surface_tension(log, normal="x", interfaces=1), tension, -2e-9 * 100e5, 0.08)


def test_the_logged_tension_of_a_stretched_net(tmp_path):
    """A square net of springs spans the xy plane. Its tension is each spring's force per width."""
    system, springs = periodic_system([20] * 16, 2), openmm.HarmonicBondForce()
    springs.setUsesPeriodicBoundaryConditions(True)
    sites = np.indices((4, 4, 1)).reshape(3, -1).T
    for i, (x, y, _) in enumerate(sites):
        for j in ((x + 1) % 4 * 4 + y, x * 4 + (y + 1) % 4):
            springs.addBond(i, int(j), 0.4, 1000)
    system.addForce(springs)
    simulation = simulate(system, openmm.VerletIntegrator(0.001), 0.5 * sites, temperature=0)
    # A net that lay still in its plane would be a run in two dimensions.
    simulation.context.setVelocities([[0, 0, 1e-4 * (-1) ** i] for i in range(16)])
    simulation.reporters.append(LogReporter(tmp_path / "log.csv", 1, pressure="tensor"))
    simulation.step(40)
    found = analysis.surface_tension(tmp_path / "log.csv", interfaces=1)
    # Each row's one-sided difference adds a little noise, which the error bar measures.
    agrees(found, unit.bar * unit.nanometer, 1000 * 0.1 / 0.5 / BAR, 0.002)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda log: analysis.heat_capacity(log), "pass temperature="),
        (lambda log: analysis.heat_capacity(log, T), "pass pressure="),
        (lambda log: analysis.heat_capacity(log["Total Energy" + KJ], T, P), "no volume that"),
        (lambda log: analysis.compressibility(np.ones(100), T), "never changes"),
        (lambda log: analysis.compressibility(log | {"Target Temperature (K)": 9}, T), "is 9"),
        (
            lambda log: analysis.compressibility(log | {"Target Temperature (K)": [8, 9] * 50}),
            "one state",
        ),
        (lambda log: analysis.surface_tension(log), "pressure='tensor'"),
        (lambda log: analysis.heat_capacity(np.ones(100) * unit.nanometer, T), "units of"),
    ],
)
def test_a_log_that_cannot_answer_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(dict(ideal_gas(100)))
