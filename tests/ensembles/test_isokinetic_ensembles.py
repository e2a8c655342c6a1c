"""Positions and volumes under the isokinetic thermostat."""

import numpy as np
import openmm
import pytest
from openmm import app
from scipy.special import erf
from support.contexts import (
    BAR,
    K_B,
    box,
    context_for,
    masses,
    positions,
    potential,
    volume,
)
from support.statistics import assert_agrees, estimate, sample
from support.systems import periodic_system, water

import openmm_geomint as g
from openmm_geomint import GeometricIntegrator, Isokinetic, LangevinPiston, models

slow = pytest.mark.slow
KT = 2.5


@pytest.mark.extended
@pytest.mark.parametrize(("form", "n"), [("semi", 1), ("full", 1), ("full", 3)])
def test_oscillators_are_canonical(form, n):
    system, spring = openmm.System(), openmm.CustomExternalForce(f"{KT}*(x^2 + y^2 + z^2)/2")
    for i in range(30):
        system.addParticle(KT)
        spring.addParticle(i)
    system.addForce(spring)
    thermostat = Isokinetic(KT / K_B, time=1, friction=1, form=form, n=n)
    integrator = GeometricIntegrator(system, 0.1, thermostat=thermostat)
    integrator.setRandomNumberSeed(1)
    context = context_for(system, integrator, np.zeros((30, 3)), KT / K_B)
    x = sample(integrator, lambda: positions(context).ravel(), 600, 20, 400)
    assert_agrees("<x^2>", estimate(x**2), 1, resolves=0.07)
    assert_agrees("<x^4>", estimate(x**4), 3, resolves=0.5)
    assert_agrees("the share within 1", estimate(np.abs(x) < 1), erf(0.5**0.5), resolves=0.02)


@slow
@pytest.mark.parametrize("kind", [LangevinPiston, g.MTKBarostat])
def test_the_ideal_gas_has_the_gamma_distribution(kind):
    system, P = periodic_system([1, 2, 5], 2.4), 0.7
    # An ideal gas gives a deterministic piston nothing to be chaotic with, so a tether does.
    tether = openmm.CustomExternalForce("3*(x^2 + y^2 + z^2) + 4*(x - y*z)^2 + y^4")
    tethered = kind is g.MTKBarostat
    if tethered:
        tether.addParticle(2)
        system.addForce(tether)
    thermostat, barostat = Isokinetic(KT / K_B, time=0.2, friction=5), kind(P / BAR, interval=2)
    integrator = GeometricIntegrator(system, 0.04, thermostat=thermostat, barostat=barostat)
    integrator.setRandomNumberSeed(1)
    context = context_for(system, integrator, np.eye(3), KT / K_B)
    volumes = sample(integrator, lambda: volume(context), 8000, 10, 200) * P / KT
    assert_agrees("PV/kT", estimate(volumes), 4 - tethered, resolves=0.3)
    assert_agrees("its variance", estimate(volumes, np.var), 4 - tethered, resolves=0.9)


@slow
def test_lennard_jones_state():
    model = models.lennard_jones_fluid(remove_momentum=False)
    units = model.units
    integrator = GeometricIntegrator(
        model.system,
        0.005 * units.time,
        thermostat=Isokinetic(1.4 * units.temperature, time=0.5, friction=2),
        barostat=LangevinPiston(1.279 * units.pressure),
    )
    integrator.setRandomNumberSeed(1)
    context = model.create_context(integrator, "CPU")
    rows = sample(integrator, lambda: (volume(context), potential(context)), 5000, 20, 2000)
    volumes, energies = (rows / [units.volume._value, 256 * units.energy._value]).T
    compressibility = estimate(volumes, lambda v: np.var(v) / (np.mean(v) * 1.4))
    # The equation of state of Thol et al. (2016), as for an infinite fluid.
    assert_agrees("density", estimate(256 / volumes), 0.6990, resolves=0.007)
    assert_agrees("U/N", estimate(energies), -4.633, resolves=0.05)
    assert_agrees("compressibility", compressibility, 0.135, resolves=0.05)


SHELLS = np.array([0.24, 0.27, 0.29, 0.32, 0.37, 0.42, 0.48, 0.6])


def flexible_water(make_integrator, picoseconds):
    """Rows of the density and of the oxygens' g(r) in each shell."""
    system, _, start = water(method=app.PME, rigidWater=False, removeCMMotion=False)
    integrator = make_integrator(system)
    integrator.setRandomNumberSeed(1)
    context = context_for(system, integrator, start, 300, "CPU")
    grams = masses(system).sum() / 602.214076

    def observe():
        x, edge = positions(context)[::3], box(context)[0, 0]
        i, j = np.triu_indices(len(x), 1)
        r = np.linalg.norm((x[i] - x[j] + edge / 2) % edge - edge / 2, axis=1)
        ideal = len(r) * 4 * np.pi / 3 * np.diff(SHELLS**3) / edge**3
        return [grams / edge**3, *np.histogram(r, SHELLS)[0] / ideal]

    every = round(0.12 / integrator.getStepSize()._value)
    return sample(integrator, observe, int(picoseconds / 0.12), every, 80 * every).T


@slow
def test_flexible_water_at_30_fs_agrees_with_monte_carlo_barostat_at_half_a_femtosecond():
    def long_steps(system):
        near = g.short_range_forces(system, cutoff=0.7, switch=0.4)
        respa = g.split_forces(system, bonded=60, surrogate=near, surrogate_substeps=12)
        parts = {"thermostat": Isokinetic(300), "barostat": LangevinPiston(1, interval=2)}
        return GeometricIntegrator(system, 0.03, respa=respa, **parts)

    def short_steps(system):
        system.addForce(barostat := openmm.MonteCarloBarostat(1, 300, 25))
        barostat.setRandomNumberSeed(1)
        return openmm.LangevinMiddleIntegrator(300, 2, 0.0005)

    names = ["density (g/mL)", *(f"g(r) from {r} nm" for r in SHELLS[:-1])]
    found, peer = flexible_water(long_steps, 150), flexible_water(short_steps, 150)
    for name, ours, theirs in zip(names, found, peer, strict=True):
        assert_agrees(name, estimate(ours), estimate(theirs), 0.02 if "density" in name else 0.1)
