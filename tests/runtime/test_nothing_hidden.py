"""The package touches only what it was given, keeps no state of its own, and dangles no pointer."""

import copy
import gc
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import openmm
import pytest
from openmm import app
from support.contexts import box, context_for, positions, snapshot, velocities
from support.schemes import TOY_POSITIONS, Scheme, assert_same, toy, whole_state

import openmm_geomint as g
from openmm_geomint.extending import Barostat

MTK = Scheme(g.MTKIntegrator, {"barostat_interval": 20})
Plain = openmm.Context


@pytest.mark.extended
def test_the_import_replaces_five_methods_and_nothing_walks_the_stack():
    code = """if True:
        import openmm, openmm.app
        def methods():
            classes = {c for m in (openmm, openmm.app) for c in vars(m).values() if type(c) is type}
            return {(c.__name__, k, id(v)) for c in classes for k, v in vars(c).items()}
        before = methods()
        import openmm_geomint, openmm_geomint.reporters
        print(*sorted(f"{c}.{k}" for c, k, _ in methods() - before))
    """
    found = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert found == [
        "Context.__init__",
        "Context.reinitialize",
        "CustomNonbondedForce.updateParametersInContext",
        "NonbondedForce.updateParametersInContext",
        "XmlSerializer.serializeSystem",
    ]
    for path in Path(g.__file__).parent.rglob("*.py"):
        text = path.read_text("utf-8")
        assert not any(word in text for word in ("_getframe", "f_back", "walk_stack")), path


@pytest.mark.parametrize("steps", [9, 10, 11])
def test_cpp_reads_the_velocities_at_the_end_of_the_step(steps, backend):
    """Velocity Verlet is the reference, since a piston this heavy does not move."""
    (integrator, context), (verlet, twin) = (
        scheme.start(system=toy(constrained=True), temperature=None, barostat_mass=1e30)
        for scheme in (MTK, Scheme(g.VelocityVerletIntegrator))
    )
    for each in (integrator, verlet):
        each.step(steps)
    found = Plain.getState(context, velocities=True).getVelocities(asNumpy=True)._value
    # The probes' mean force differs by the square of their strain. Half a kick is 0.01.
    assert_same(found, velocities(twin), 1e-6)


WRITES = {
    "box": lambda c: Plain.setPeriodicBoxVectors(c, *np.diag([1.125, 1.5, 2])),
    "minimiser": lambda c: openmm.LocalEnergyMinimizer.minimize(c, 1, 3),
    "velocities": lambda c: Plain.setVelocities(c, np.eye(4, 3)),
    "constraints": lambda c: (Plain.setPositions(c, 1.1 * positions(c)), c.applyConstraints(1e-9)),
    "parameter": lambda c: Plain.setParameter(c, "height", 70),
}


@pytest.mark.parametrize("steps", [7, 10])
@pytest.mark.parametrize("write", WRITES)
def test_a_write_that_no_override_sees_is_obeyed(write, steps, backend):
    (integrator, context), (fresh, twin) = (MTK.start(system=toy(True)) for _ in range(2))
    # Across the boundary, where the forces depend on the box.
    context.setPositions(TOY_POSITIONS + np.array([[0, 0, 0]] * 2 + [[0.7, 0, 0]] * 2))
    integrator.step(steps)
    WRITES[write](context)
    twin.loadCheckpoint(Plain.createCheckpoint(context))
    for each in (integrator, fresh):
        each.step(15)
    assert_same(whole_state(integrator, context), whole_state(fresh, twin))


@dataclass
class Reads(g.Propagator):
    coupling: object
    pattern: str

    def advance(self, builder, t):
        for letter in self.pattern:
            if letter == "f":
                # Python's floats would refuse this division.
                builder.assign(
                    "seen", f"select(0, 1/(seen - seen), {self.coupling.forces()['eps']})"
                )
            else:
                self.coupling.strain({"eps": "0"})


@dataclass
class Still(Barostat):
    pattern: str = "fs"

    def move(self, builder, coupling):
        builder.declare(g.Variable("seen"))
        return Reads(coupling, self.pattern)


@pytest.mark.parametrize("interval", [4, 3])
@pytest.mark.parametrize("pattern", ["s", "fs", "sff", "fffs", "fsf", "fsfsf"])
def test_a_barostat_cannot_lose_a_kick(pattern, interval, backend):
    ends = []
    for barostat in (Still(60, interval=interval, pattern=pattern), None):
        system = toy(constrained=True)
        integrator = g.GeometricIntegrator(system, 0.004, barostat=barostat)
        context = context_for(system, integrator, TOY_POSITIONS, 400)
        integrator.step(13)
        ends.append(snapshot(context))
    assert_same(*ends, 1e-5)


@pytest.mark.parametrize("interval", [20, 5])
@pytest.mark.parametrize(
    "cls", [g.MTKIntegrator, g.StochasticRescalingIntegrator, g.NoseAndersenIntegrator]
)
def test_the_pistons_age_is_the_number_of_moves(cls, interval):
    integrator, _context = Scheme(cls, {"barostat_interval": interval}).start()
    for _ in range(5):
        integrator.step(interval)
    assert integrator.get_variable("piston_age") == 5


@pytest.mark.parametrize("platform", ["Reference", "CPU"])
@pytest.mark.parametrize("gap", [0.02, 0.1])
@pytest.mark.parametrize(
    "build",
    [
        lambda s: g.MTKIntegrator(s, 120, 400, 0.01),
        lambda s: g.MTKIntegrator(
            s, 120, 400, 0.01, barostat_interval=1, thermostat_position="ends"
        ),
        lambda s: g.LangevinPistonIntegrator(s, 120, 400, 0.01, barostat_interval=2),
        lambda s: g.with_barostat(s, openmm.LangevinMiddleIntegrator(120, 1, 0.01), 400),
    ],
)
def test_a_blow_up_is_a_simulation_error(build, gap, platform):
    model = g.models.lennard_jones_fluid(108, density=0.75, cutoff=2.2)
    integrator = build(model.system)
    context = model.create_context(integrator, platform)
    x = positions(context)
    x[1] = x[0] + [gap * (platform == "Reference"), 0, 0]
    context.setPositions(x)
    with pytest.raises(g.SimulationError, match="blown up"):
        integrator.step(200)


@pytest.mark.parametrize("platform", ["Reference", "CPU"])
def test_so_is_one_that_no_bath_variable_shows(platform):
    model = g.models.lennard_jones_fluid(108, cutoff=2.2)
    integrator = g.VelocityVerletIntegrator(model.system, 0.01)
    context = model.create_context(integrator, platform)
    context.setPositions(np.zeros((108, 3)))
    with pytest.raises(g.SimulationError, match="blown up"):
        integrator.step(5)


@pytest.mark.parametrize("addition", [None, "barostat", "idle barostat removed"])
def test_a_reinitialize_that_fails_can_be_tried_again(addition, backend):
    system = toy(remove_momentum=True)
    if addition == "barostat":
        integrator = g.GeometricIntegrator(system, 0.004, thermostat=g.Langevin(250))
    else:
        system.addForce(openmm.MonteCarloBarostat(60, 250, 0))
        integrator = MTK.build(system)
    context = context_for(system, integrator, TOY_POSITIONS, 300)
    integrator.step(5)
    state = context.getState(positions=True, velocities=True)
    if addition == "barostat":
        system.addForce(openmm.MonteCarloBarostat(60, 250, 1))
    elif addition:
        system.removeForce(3)
        _reusing_its_memory = [openmm.MonteCarloBarostat(1, 300 + k) for k in range(200)]
        assert integrator.getPressure()._value == 60
    typo = openmm.CustomBondForce("k*r^2")
    typo.addBond(0, 1)
    system.addForce(typo)
    with pytest.raises(openmm.OpenMMException, match="Unknown variable"):
        context.reinitialize(preserveState=True)
    typo.addGlobalParameter("k", 1)
    context.reinitialize()
    context.setState(state)
    integrator.step(30)
    assert context.getStepCount() == 35 and box(context)[0, 0] != 1.5


def test_a_dead_integrator_attaches_to_no_other_context():
    system = toy()
    for _ in range(20):
        compound = openmm.CompoundIntegrator()
        compound.addIntegrator(ours := MTK.build(system))
        twin = openmm.XmlSerializer.clone(compound)
        context = context_for(system, twin, TOY_POSITIONS)
        del compound
        stock = context_for(system, openmm.CustomIntegrator(0.004), TOY_POSITIONS)
        assert type(stock) is type(context) is Plain
        assert ours._runtime.context_if_any() is None


def test_the_inner_integrator_outlives_the_one_around_it():
    system, inner = toy(), openmm.LangevinMiddleIntegrator(250, 1, 0.004)
    g.with_barostat(system, inner, 60)
    gc.collect()
    with pytest.raises(g.SimulationError, match=r"integrator = with_barostat"):
        context_for(system, inner, TOY_POSITIONS)
    with pytest.raises(g.SimulationError, match="no Context"):
        inner.step(1)
    plain = copy.deepcopy(inner)
    context = context_for(system, plain, TOY_POSITIONS)
    plain.step(60)
    assert box(context)[0, 0] == 1.5 and inner.getStepSize()._value == 0.004


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_simulation_reads_our_integrator_from_a_file(wrapped, tmp_path):
    system = toy()
    inner = openmm.LangevinMiddleIntegrator(250, 1, 0.004)
    original = g.with_barostat(system, inner, 60) if wrapped else MTK.build(system)
    (path := tmp_path / "integrator.xml").write_text(openmm.XmlSerializer.serialize(original))
    platform = openmm.Platform.getPlatformByName("Reference")
    simulation = app.Simulation(app.Topology(), system, str(path), platform)
    simulation.context.setPositions(TOY_POSITIONS)
    simulation.context.setVelocitiesToTemperature(250, 1)
    simulation.step(100)
    assert type(simulation.integrator) is type(original) and box(simulation.context)[0, 0] != 1.5
