"""Nose-Poincare is symplectic, and its H0 is never stale."""

import numpy as np
import openmm
import pytest
from openmm import app
from support.contexts import (
    K_B,
    box,
    conserved,
    context_for,
    masses,
    positions,
    temperature,
    velocities,
)
from support.schemes import RESPA, TOY_POSITIONS, assert_same, toy
from support.statistics import assert_agrees, estimate, sample
from support.systems import small_water

from openmm_geomint import NosePoincareIntegrator, models


def water_dimer():
    _, topology, start = small_water()
    nearest = np.argsort(np.linalg.norm(start[::3] - start[0], axis=1))[:2]
    modeller = app.Modeller(topology, start)
    modeller.delete([r for r in topology.residues() if r.index not in nearest])
    system = app.ForceField("tip3p.xml").createSystem(modeller.topology, removeCMMotion=False)
    return system, np.array(modeller.positions._value)


@pytest.mark.filterwarnings("ignore:The total momentum")
@pytest.mark.parametrize(
    ("build", "timestep", "options"),
    [
        (lambda: (toy(), TOY_POSITIONS), 0.02, {}),
        (lambda: (toy(), TOY_POSITIONS), 0.01, {"chain_length": 3}),
        (lambda: (toy(constrained=True), TOY_POSITIONS), 0.02, {"respa": RESPA}),
        (water_dimer, 0.004, {"thermostat_time": 0.02}),
        (water_dimer, 0.004, {"thermostat_time": 0.05, "chain_length": 2}),
    ],
    ids=["35-38", "chain", "constraint-respa", "rigid-water", "rigid-water-chain"],
)
def test_the_jacobian_is_symplectic(build, timestep, options):
    """The form dq^dp + ds^dpi, pulled back through the constraints, is the same after 3 steps."""
    system, start = build()
    integrator = NosePoincareIntegrator(system, 250, timestep, **options)
    integrator.setConstraintTolerance(1e-14)
    context, m = context_for(system, integrator, start, 400), masses(system)[:, None]
    integrator.step(10)
    integrator.set_variable("hold_H0", 1)
    links = range(1, options.get("chain_length", 1) + 1)
    names = [f"log_s{j}" for j in links] + [f"pi{j}" for j in links]

    def canonical():
        log_s, pi = np.split(np.array([integrator.get_variable(name) for name in names]), 2)
        p = m * velocities(context) * np.exp(log_s[0])
        return np.concatenate([positions(context).ravel(), np.exp(log_s), p.ravel(), pi])

    def before_and_after(change):
        context.loadCheckpoint(saved)
        dx, dv, baths = np.split(change, [start.size, 2 * start.size])
        context.setPositions(positions(context) + dx.reshape(-1, 3))
        context.applyConstraints(1e-14)
        context.setVelocities(velocities(context) + dv.reshape(-1, 3))
        context.applyVelocityConstraints(1e-14)
        for name, amount in zip(names, baths, strict=True):
            integrator.set_variable(name, integrator.get_variable(name) + amount)
        before = canonical()
        integrator.step(3)
        return np.array([before, canonical()])

    saved, h = context.createCheckpoint(), 1e-6
    changes = h * np.eye(2 * start.size + len(names))
    tangents = np.array([before_and_after(c) - before_and_after(-c) for c in changes]) / (2 * h)
    forms = []
    for dq, dp in (np.split(tangents[:, when], 2, axis=1) for when in (0, 1)):
        forms.append(dq @ dp.T - dp @ dq.T)
    assert abs(tangents[:, 1] - tangents[:, 0]).max() > 1
    print(f"defect {abs(forms[1] - forms[0]).max():.1e} of {abs(forms[0]).max():.0f}")
    assert_same(*forms, 1e-6 * abs(forms[0]).max())


def fluid(*forces, platform="Reference", **options):
    model = models.lennard_jones_fluid(32, density=0.5, cutoff=1.6)
    for force in forces:
        model.system.addForce(force)
    integrator = NosePoincareIntegrator(model.system, 170, 0.01, **options)
    return integrator, model.create_context(integrator, platform)


def gap(integrator):
    """(H_Nose - H0)/(n kT), which is the relative error of the temperature."""
    H = conserved(integrator) + openmm.CustomIntegrator.getGlobalVariableByName(
        integrator, "geomint__work"
    )
    kT = integrator.get_variable("kT")
    return (H - integrator.get_variable("H0")) / (integrator.degrees_of_freedom * kT)


def offset_force():
    force = openmm.CustomBondForce("offset")
    force.addGlobalParameter("offset", 0)
    force.addBond(0, 1)
    return force


def raise_offset(integrator, context):
    force = context.getSystem().getForce(2)
    force.setEnergyFunction("offset + 30")
    context.reinitialize(preserveState=True)


CHANGES = {
    "positions": lambda i, c: c.setPositions(positions(c) * 0.96),
    "velocities": lambda i, c: c.setVelocitiesToTemperature(300, 2),
    "box": lambda i, c: c.setPeriodicBoxVectors(*box(c) * 1.1),
    "parameter": lambda i, c: c.setParameter("offset", -40),
    "force": raise_offset,
    "temperature": lambda i, c: i.setTemperature(400),
    "ramp": lambda i, c: i.ramp(0.02, temperature=400),
    "bath": lambda i, c: i.set_variable("pi1", 8),
}


@pytest.mark.parametrize("length", [1, 2])
@pytest.mark.parametrize("change", CHANGES)
def test_h0_follows_every_change(change, length):
    gaps = []
    for hold in (0, 1):
        integrator, context = fluid(offset_force(), chain_length=length)
        integrator.step(60)
        integrator.set_variable("hold_H0", hold)
        CHANGES[change](integrator, context)
        integrator.step(2)
        gaps.append(abs(gap(integrator)))
    assert gaps[0] < 2e-3 < 1e-2 < gaps[1]


@pytest.mark.parametrize("length", [1, 2])
def test_a_constant_added_to_the_energy_does_not_touch_even_the_next_step(length):
    ends = []
    for offset in (0, -40):
        integrator, context = fluid(offset_force(), chain_length=length)
        integrator.step(60)
        context.setParameter("offset", offset)
        integrator.step(1)
        ends.append(velocities(context))
    # The reset also drops the small gap that the step's error had left.
    assert_same(*ends, 2e-6)


def test_h0_stays_put_in_an_undisturbed_run():
    integrator, _ = fluid()
    integrator.step(1)
    levels = sample(integrator, lambda: integrator.get_variable("H0"), 100, 7, 0)
    assert np.ptp(levels) < 1e-10


def test_a_stale_h0_would_shift_the_temperature_by_the_gap():
    integrator, context = fluid(offset_force())
    integrator.step(500)
    integrator.set_variable("hold_H0", 1)
    context.setParameter("offset", 25)
    rows = sample(integrator, lambda: (temperature(integrator), gap(integrator)), 400, 7, 500)
    assert rows[:, 1].mean() > 0.15
    assert_agrees("T/T0 - gap", estimate(rows[:, 0] / 170 - rows[:, 1]), 1, resolves=0.02)


def test_a_gap_that_builds_up_from_drift_is_closed():
    integrator, _ = fluid()
    integrator.step(500)
    drift = 0.05 * integrator.degrees_of_freedom * K_B * 170
    integrator.set_variable("H0", integrator.get_variable("H0") - drift)
    integrator.set_variable("H0_gap", integrator.get_variable("H0_gap") + drift)
    integrator.step(10)
    assert gap(integrator) > 0.04
    integrator.step(6000)
    assert abs(gap(integrator)) < 2e-3


def test_monte_carlo_moves_leave_no_gap_even_without_the_python_class():
    barostat = openmm.MonteCarloBarostat(200, 170, 5)
    system = toy()
    system.addForce(barostat)
    xml = openmm.XmlSerializer.serialize(NosePoincareIntegrator(system, 170, 0.002))
    bare = openmm.XmlSerializer.deserialize(xml)
    # On Reference the barostat draws from the integrator's generator.
    bare.setRandomNumberSeed(1)
    context = context_for(system, bare, TOY_POSITIONS, 170)
    barostat_free = box(context)
    context.setParameter(barostat.Pressure(), 30)
    names = ("geomint_H0", "geomint_H0_gap")
    levels, gaps = sample(bare, lambda: [*map(bare.getGlobalVariableByName, names)], 50, 20, 1).T
    assert (box(context) != barostat_free).any()
    assert np.ptp(levels) > 10 * abs(gaps).max()
    assert abs(gaps).max() < 2e-3 * 12 * K_B * 170


@pytest.mark.extended
@pytest.mark.parametrize("length", [1, 2])
def test_mixed_precision_on_opencl_beside_a_large_energy(length):
    """H0 cancels an energy of 1e7 kJ/mol, of which single precision would keep no kT."""
    ends = []
    for platform, options in (("Reference", {}), ("OpenCL", {"Precision": "mixed"})):
        model = models.lennard_jones_fluid(32, density=0.5, cutoff=1.6)
        model.system.addForce(openmm.CustomVolumeForce("-1e7"))
        integrator = NosePoincareIntegrator(model.system, 170, 0.005, chain_length=length)
        context = context_for(model.system, integrator, model.positions, None, platform, **options)
        context.setVelocities(np.random.default_rng(1).normal(0, 0.2, (32, 3)))
        integrator.step(300)
        ends.append(velocities(context))
        gaps = sample(integrator, lambda i=integrator: gap(i), 20, 50, 0)
        print(f"{platform}: largest gap {abs(gaps).max():.1e}")
        assert abs(gaps).max() < 1e-3
    assert_same(*ends, 1e-3)
