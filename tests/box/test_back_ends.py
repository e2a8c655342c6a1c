"""Both back ends make the same move, and leave a valid state at any point of it."""

import itertools
import sys

import numpy as np
import openmm
import pytest
from openmm import _openmm as raw
from openmm import app
from support.contexts import box, conserved, context_for, positions, velocities
from support.marks import needs_python_force
from support.schemes import (
    PAPER,
    RESPA,
    TOY_POSITIONS,
    VARIANTS,
    Scheme,
    assert_same,
    main_schemes_that,
    toy,
    whole_state,
    with_virtual_site,
)
from support.simulations import simulate
from support.systems import small_water

import openmm_geomint as g
from openmm_geomint.integrators.trials import take_as_settled
from openmm_geomint.runtime import backends

pytestmark = pytest.mark.usefixtures("silenced")

MTK = Scheme(g.MTKIntegrator)
MOVES = {
    "default": MTK,
    "odd": Scheme(g.MTKIntegrator, {"barostat_interval": 3, "respa": RESPA}),
    "ends": Scheme(g.MTKIntegrator, {"barostat_interval": 4, "thermostat_position": "ends"}),
    "random-every-step": Scheme(g.LangevinPistonIntegrator, {"barostat_interval": 1}),
}


@main_schemes_that(lambda scheme: scheme.barostatted, VARIANTS)
def test_the_device_makes_the_hosts_move(scheme, monkeypatch):
    # Reference cannot read a force group in a vector expression, which other cells need.
    atoms = scheme.cell != "isotropic" or "dimensions" in scheme.options
    atoms |= scheme.options.get("scaling") == "atoms" or scheme.local_baths
    ends = []
    for device in (False, True):
        monkeypatch.setattr(backends, "DEVICE_EVERYWHERE", device)
        options = {"scaling": "atoms"} if atoms else {}
        integrator, context = scheme.start(system=toy(constrained=not atoms), **options)
        for steps in (10, 7, 3, 22):
            integrator.step(steps)
        ends.append(whole_state(integrator, context))
    assert_same(*ends)
    assert (integrator.box_backend.name == "device") == (
        "every-step" not in str(integrator.box_backend)
    )


def test_with_virtual_sites_and_a_large_molecule_too(monkeypatch):
    ends = []
    for device in (False, True):
        monkeypatch.setattr(backends, "DEVICE_EVERYWHERE", device)
        system, _, start = small_water("tip4pew")
        chain = openmm.HarmonicBondForce()
        for oxygen in range(0, 20, 4):
            chain.addBond(oxygen, oxygen + 4, 0, 0)
        system.addForce(chain)
        integrator = MTK.build(system, 0.001)
        context = context_for(system, integrator, start, 300)
        integrator.step(32)
        ends.append(whole_state(integrator, context))
    assert integrator.box_backend.name == "device"
    assert_same(*ends, 1e-8)


def stiffen_a_bond(context):
    bonds = context.getSystem().getForce(1)
    bonds.setBondParameters(1, 2, 3, 0.25, 2000)
    bonds.updateParametersInContext(context)


CHANGES = {
    "nothing": lambda c: None,
    "positions": lambda c: c.setPositions(TOY_POSITIONS),
    "velocities": lambda c: c.setVelocitiesToTemperature(200, 3),
    "box": lambda c: c.setPeriodicBoxVectors(*np.eye(3) * 1.3),
    "parameter": lambda c: c.setParameter("height", 70),
    "bond": stiffen_a_bond,
    "step": lambda c: c.getIntegrator().setStepSize(0.002),
    "groups": lambda c: c.getIntegrator().setIntegrationForceGroups({1}),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("move", ["default", "random-every-step"])
def test_a_change_beside_a_move_acts_on_the_state_that_a_look_would_show(move, change, backend):
    scheme = MOVES[move]
    (unseen, its_context), (seen, context), (fresh, fresh_context) = (
        scheme.start(system=toy(constrained=True)) for _ in range(3)
    )
    unseen.step(30)
    seen.step(30)
    fresh_context.loadCheckpoint(context.createCheckpoint())
    for integrator, changed in ((unseen, its_context), (fresh, fresh_context)):
        CHANGES[change](changed)
        integrator.step(15)
    assert_same(whole_state(unseen, its_context), whole_state(fresh, fresh_context))


@pytest.mark.parametrize("move", MOVES)
def test_at_every_phase_the_velocities_are_those_of_the_end_of_the_step(move, backend):
    integrator, context = MOVES[move].start(0.001, toy(constrained=True), barostat_time=10)
    context.applyVelocityConstraints(1e-12)
    energies = []
    for _ in range(42):
        integrator.step(1)
        x, v = positions(context), velocities(context)
        assert (x[0] - x[1]) @ (v[0] - v[1]) == pytest.approx(0, abs=1e-10)
        energies.append(conserved(integrator))
    # Half a kick is worth 0.02 kJ/mol here.
    assert np.ptp(energies) < 1e-3


def test_a_move_that_would_shrink_the_box_too_far_is_undone(backend):
    integrator, context = MTK.start(0.002, toy(constrained=True), pressure=3000)
    with pytest.raises(g.SimulationError, match="less than twice the cutoff"):
        for _ in range(5000):
            before = whole_state(integrator, context)
            integrator.step(1)
    assert_same(whole_state(integrator, context), before)


def test_a_run_that_blows_up_beside_a_move_can_be_loaded_over(backend):
    system = toy()
    cliff = openmm.CustomExternalForce("k*sqrt(k)*x^2")
    cliff.addGlobalParameter("k", 0)
    cliff.addParticle(0)
    system.addForce(cliff)
    integrator, context = MTK.start(system=system)
    integrator.step(25)
    saved, before = context.createCheckpoint(), whole_state(integrator, context)
    integrator.step(20)
    context.loadCheckpoint(saved)
    integrator.step(0)
    context.setParameter("k", -1)
    with pytest.raises(g.SimulationError, match="blown up"):
        integrator.step(1)
    assert_same(positions(context), before[:12].reshape(4, 3))
    context.loadCheckpoint(saved)
    integrator.step(20)
    assert np.isfinite(conserved(integrator))


def count_calls(function, monkeypatch):
    """Of Python functions, and of OpenMM's, which the profiler does not see inside `map`."""
    calls = itertools.count()
    for name in ("CustomIntegrator_getGlobalVariable", "CustomIntegrator_setGlobalVariable"):
        call = getattr(raw, name)
        monkeypatch.setattr(raw, name, lambda *args, call=call: call(*args))
    step = function()
    sys.setprofile(lambda frame, event, argument: event == "call" and next(calls))
    try:
        step()
    finally:
        sys.setprofile(None)
    return next(calls)


def settled_simulation(system, start, cls=g.MTKIntegrator, **options):
    integrator = cls(system, 250, pressure=1, timestep=0.001, **options)
    simulation = simulate(system, integrator, start)
    simulation.step(integrator.program.period)
    take_as_settled(integrator)
    integrator.set_variable("piston_volume", 1)
    return simulation


@pytest.mark.parametrize("cls", [g.MTKIntegrator, g.LangevinPistonIntegrator])
def test_python_makes_at_most_450_calls_in_a_stride(cls, backend, monkeypatch):
    def prepare():
        simulation = settled_simulation(*small_water()[::2], cls)
        return lambda: simulation.step(100)

    assert 100 < count_calls(prepare, monkeypatch) / 2 < 450


@needs_python_force
@pytest.mark.parametrize(
    ("sites", "options"),
    [
        (False, {}),
        (True, {}),
        (False, {"respa": RESPA}),
        (False, {"cls": g.LangevinPistonIntegrator}),
        (False, {"cls": g.StochasticRescalingIntegrator}),
        (False, {"cls": g.NoseAndersenIntegrator}),
    ],
    ids=str,
)
def test_a_simulation_pays_one_extra_evaluation_for_a_move(sites, options, backend):
    system, start = with_virtual_site() if sites else (toy(constrained=True), TOY_POSITIONS)
    calls = []
    system.addForce(openmm.PythonForce(lambda _: (calls.append(1) or 0, np.zeros_like(start))))
    simulation = settled_simulation(system, start, barostat_interval=50, **options)
    simulation.step(50)
    calls.clear()
    simulation.step(100)
    assert len(calls) == 102


@needs_python_force
def test_a_call_that_ends_beside_a_move_pays_one_more(backend):
    system, calls = toy(constrained=True), []
    system.addForce(openmm.PythonForce(lambda _: (calls.append(1) or 0, np.zeros((4, 3)))))
    simulation = settled_simulation(system, TOY_POSITIONS, barostat_interval=20)
    calls.clear()
    simulation.step(100)
    assert len(calls) == 110


def test_the_choice_and_its_reason_are_shown(backend):
    def choice(system, **options):
        integrator = g.MTKIntegrator(system, 250, 60, 0.002, **options)
        context = context_for(system, integrator, TOY_POSITIONS, 300)
        integrator.step(50)
        assert box(context)[0, 0] != 1.5
        return str(integrator.box_backend)

    frozen, crowded = toy(), toy()
    frozen.setParticleMass(0, 0)
    for group in range(2, 32):
        crowded.getForce(crowded.addForce(openmm.HarmonicBondForce())).setForceGroup(group)
    assert choice(toy()).startswith(backend) and "Reference" in choice(toy())
    assert choice(frozen).startswith("host: the System has frozen atoms")
    assert choice(toy(), **PAPER).startswith("host: the every-step")
    assert choice(crowded).startswith("host")
    assert ("free force group" in choice(crowded)) == (backend == "device")
    assert crowded.getNumForces() == 32
    chain = g.NoseHooverChainIntegrator(frozen, 250, 0.002)
    simulation = app.Simulation(app.Topology(), frozen, chain, openmm.Platform.getPlatform(0))
    assert simulation.integrator.box_backend is None
