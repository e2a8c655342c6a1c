"""Bad input raises at construction, and the message names the cause and the fix."""

import gc

import openmm
import pytest
from openmm import app
from openmm.unit import bar, femtosecond, kelvin, nanometer, picosecond
from support.contexts import context_for, find_platform, positions
from support.schemes import (
    PAPER,
    RESPA,
    TOY_POSITIONS,
    Scheme,
    assert_same,
    default_schemes,
    toy,
)
from support.systems import periodic_system, small_water

import openmm_geomint as g
from openmm_geomint import Drift, Flow, Kick, SimulationError, Variable
from openmm_geomint.compiler.emit import FORMAT


def mtk(system=None, temperature=300, pressure=1, timestep=0.002, **options):
    return g.MTKIntegrator(system or toy(), temperature, pressure, timestep, **options)


def toy_with(*forces):
    system = toy()
    for force in forces:
        system.addForce(force)
    return system


def scheme(*parts, system=None):
    return g.compile_scheme(system or toy(), g.Sequence(*parts))


def reciprocal_space_apart():
    system = small_water(method=app.PME)[0]
    for force in system.getForces():
        if isinstance(force, openmm.NonbondedForce):
            force.setReciprocalSpaceForceGroup(3)
    return system


def nested_repeats():
    return scheme(g.Repeat(g.Repeat(g.Repeat(g.Trotter(Kick(), Drift()), 1000), 1000), 1000))


def nested_compositions():
    part = g.Trotter(Kick(), Drift())
    for _ in range(12):
        part = g.SuzukiYoshida(part, 7)
    return scheme(part)


def lone_molecule():
    system = periodic_system([1, 1], 2)
    system.addConstraint(0, 1, 0.1)
    system.addForce(openmm.CMMotionRemover())
    return system


MC = openmm.MonteCarloBarostat
CASES = {
    "temperature must be in units of kelvin": lambda: mtk(temperature=1 * bar),
    "pressure must be in units of bar": lambda: mtk(pressure=300 * kelvin),
    "timestep must be in units of picosecond": lambda: mtk(timestep=1 * nanometer),
    "barostat_time must be in units": lambda: mtk(barostat_time=1 / picosecond),
    "timestep must be positive": lambda: mtk(timestep=-2 * femtosecond),
    "thermostat_time must be positive": lambda: mtk(thermostat_time=-1),
    "barostat_time must be positive": lambda: mtk(barostat_time=0),
    "0 K has no mass": lambda: mtk(temperature=0),
    "pressure must be finite": lambda: mtk(pressure=float("nan")),
    "must be a Quantity or a number": lambda: mtk(temperature="300"),
    "check the time step's unit": lambda: mtk(timestep=2),
    "must be the openmm.System": lambda: g.MTKIntegrator(300 * kelvin, 300, 1, 0.002),
    "needs a periodic System": lambda: mtk(g.models.harmonic_oscillator().system),
    r"barostat \(MonteCarloBarostat\). Remove": lambda: mtk(toy_with(MC(1, 300))),
    "two barostats": lambda: g.VelocityVerletIntegrator(toy_with(MC(1, 300), MC(1, 300)), 0.002),
    r"thermostat \(AndersenThermostat\)": lambda: mtk(toy_with(openmm.AndersenThermostat(300, 1))),
    r"group 1 \(HarmonicBondForce\) would never": lambda: mtk(respa=[(0, 1)]),
    r"group 0 \(CustomNonbondedForce\)": lambda: mtk(respa=[(1, 1)], **PAPER),
    "group 3 .the reciprocal space": lambda: mtk(reciprocal_space_apart(), respa=[(0, 1)]),
    "3 is not a multiple of 2": lambda: mtk(respa=[(0, 2), (1, 3)]),
    "lists a force group twice": lambda: mtk(respa=[(0, 1), (0, 2)]),
    "respa must be a list": lambda: mtk(respa=[1, 4]),
    "force group must be from 0 to 31": lambda: mtk(respa=[(32, 1)]),
    "chain_stages must be one of 1, 3, 5, 7": lambda: mtk(chain_stages=2),
    "coupling must be one of": lambda: mtk(coupling="massive"),
    "thermostat_position must be one of": lambda: mtk(thermostat_position="side"),
    "would stretch this System's constraints": lambda: mtk(toy(True), scaling="atoms"),
    "no freely moving molecule": lambda: mtk(lone_molecule()),
    "a time or a mass, not both": lambda: mtk(barostat_time=1, barostat_mass=3),
    "length 3 needs 3 masses": lambda: mtk(chain_length=3, thermostat_masses=[1, 1]),
    "takes a list of masses": lambda: mtk(thermostat_masses=1),
    "there is no thermostat": lambda: mtk(temperature=None, thermostat_time=1),
    "belongs to every-step MTK": lambda: mtk(respa=RESPA, pressure_split="A"),
    "add up to 3 bar": lambda: mtk(respa=RESPA, pressure_split={0: 1, 1: 2}, **PAPER),
    "one pressure for each": lambda: mtk(respa=RESPA, pressure_split={0: 1}, **PAPER),
    "barostat_interval must be a whole number": lambda: mtk(barostat_interval=2.5),
    "dimensions must be from 1 to 3": lambda: mtk(dimensions=4),
    "barostat must be an MTKBarostat": lambda: g.GeometricIntegrator(toy(), 1, barostat=MC(1, 1)),
    # Absurd sizes
    "length must be from 1 to 32": lambda: mtk(chain_length=10**6),
    "chain_substeps must be from 1 to 1000": lambda: mtk(chain_substeps=10**9),
    "substeps must be from 1 to 10000": lambda: mtk(respa=[(0, 1), (1, 10**9)]),
    "barostat_interval must be from 1 to 1000": lambda: mtk(barostat_interval=10**9),
    "more than 1000000 statements": nested_repeats,
    "more than 20000 statements": nested_compositions,
    "too long to unroll": lambda: scheme(*(g.Repeat(Drift(), 9000 + n) for n in range(12))),
    # Names and expressions
    "'v' already means something": lambda: Variable("v"),
    "'f3' already means something": lambda: Variable("f3"),
    "'_r0' cannot name a variable": lambda: Variable("_r0"),
    "starts with an underscore": lambda: Flow({"v": "v*_r0"}),
    "'gamma' is neither a variable": lambda: scheme(Flow({"v": "v*gamma"})),
    "'geomint__phase' is neither": lambda: scheme(Flow({"v": "v*geomint__phase"})),
    "'height' is not a variable": lambda: scheme(Flow({"height": "1"})),
    "'height' is a parameter of the System": lambda: scheme(Flow({}, [Variable("height")])),
    "declare 'eta1' differently": lambda: scheme(
        g.NoseHooverChain(9), Flow({}, [Variable("eta1")])
    ),
    "Cannot read the expression": lambda: Flow({"v": "v +* 2"}),
    "use only numbers, names": lambda: Flow({"v": "v.real"}),
    "not a known function": lambda: Flow({"v": "open(v)"}),
    "only inside sum": lambda: scheme(Flow({"a": "v"}, [Variable("a")])),
    "one force group per update": lambda: scheme(Flow({"v": "v + f0 + f1"})),
    "Move atoms with Drift": lambda: scheme(Flow({"x": "x + t*v"}), system=toy(True)),
    "must be a propagator": lambda: g.Trotter(Kick, Drift),
    "cannot be a Stride": lambda: g.Trotter(g.Stride(Drift(), Kick(), 2)),
    # Saved integrators
    "not the whole text": lambda: g.restore_integrator(saved()[:500], toy()),
    "did not make": lambda: g.restore_integrator(saved(openmm.VerletIntegrator(1)), toy()),
    "Pass that System": lambda: g.restore_integrator(saved(), toy(remove_momentum=True)),
}


def saved(integrator=None):
    return openmm.XmlSerializer.serialize(integrator or mtk())


@pytest.mark.parametrize("message", CASES)
def test_refused(message):
    with pytest.raises((TypeError, ValueError), match=message):
        CASES[message]()


def test_a_saved_integrator_of_a_later_format_is_refused():
    future = saved().replace(f"format&quot;: {FORMAT}", "format&quot;: 99")
    with pytest.raises(SimulationError, match="format version 99"):
        g.restore_integrator(future, toy())


@pytest.mark.parametrize("name", ["kT", "pressure", "p_eps", "eta1", "piston_mass", "lambda"])
def test_a_context_parameter_may_share_a_name_with_a_built_in_variable(name):
    ends = []
    for parameter in (name, "unrelated"):
        force = openmm.CustomExternalForce(f"{parameter}*x^2")
        force.addGlobalParameter(parameter, 7)
        force.addParticle(0)
        system = toy_with(force)
        integrator = mtk(system)
        context = context_for(system, integrator, TOY_POSITIONS, 300)
        integrator.step(30)
        assert context.getParameter(parameter) == 7
        ends.append(positions(context))
    assert_same(*ends, 0)


def test_without_a_context_the_error_says_so():
    scheme = Scheme(g.MTKIntegrator)
    system = toy()
    integrator = scheme.build(system)
    with pytest.raises(SimulationError, match="has no Context"):
        integrator.step(1)
    context = context_for(system, integrator, TOY_POSITIONS, 300)
    gc.freeze()
    try:
        integrator.step(1)
        integrator.step(1)
    finally:
        gc.unfreeze()
    assert context.getStepCount() == 2


@default_schemes
def test_missing_positions_are_named(scheme):
    system = toy()
    context = openmm.Context(system, scheme.build(system), find_platform("Reference"))
    with pytest.raises(openmm.OpenMMException, match="positions have not been set"):
        context.getIntegrator().step(1)


def test_steps_may_be_whole_floats_as_in_openmm():
    scheme = Scheme(g.MTKIntegrator)
    integrator, context = scheme.start()
    integrator.step(1e1)
    integrator.step(0.07 * picosecond / (10 * femtosecond))
    assert context.getStepCount() == 17
    with pytest.raises(TypeError, match="whole number"):
        integrator.step(2.5)


def test_settings_that_were_changed_on_their_object_are_read_afresh():
    thermostat = g.NoseHooverChain(300)
    thermostat.temperature, thermostat.time = 350 * kelvin, 50 * openmm.unit.femtosecond
    integrator = g.GeometricIntegrator(toy(), 0.002, thermostat=thermostat)
    assert integrator.getTemperature() == 350 * kelvin
    barostat = g.LangevinPiston(1)
    barostat.pressure = 2 * openmm.unit.bar
    inner = openmm.LangevinMiddleIntegrator(300, 1, 0.002)
    assert g.with_barostat(toy(), inner, barostat).getPressure()._value == pytest.approx(2)
    thermostat.coupling = "massive"
    with pytest.raises(ValueError, match="coupling must be one of"):
        g.GeometricIntegrator(toy(), 0.002, thermostat=thermostat)


def test_a_deleted_context_is_named():
    system, integrator = toy(), mtk()
    context_for(system, integrator, TOY_POSITIONS, 300)
    with pytest.raises(SimulationError, match="has been deleted"):
        integrator.setTemperature(200)


def test_a_group_that_respa_names_cannot_be_switched_off():
    with pytest.raises(ValueError, match="group 1 by name"):
        mtk(respa=RESPA).setIntegrationForceGroups({0})


@pytest.mark.parametrize("options", [{}, PAPER], ids=str)
def test_a_group_that_is_switched_off_leaves_the_pressure_alone(options):
    ends = []
    for extra in ([], [openmm.CustomVolumeForce("50*v"), openmm.HarmonicBondForce()]):
        for group, force in enumerate(extra, 7):
            force.setForceGroup(group)
        if extra:
            extra[1].addBond(0, 1, 0.1, 1000)
        system = toy_with(*extra)
        integrator = mtk(system, **options)
        integrator.setIntegrationForceGroups({0, 1})
        context = context_for(system, integrator, TOY_POSITIONS, 300)
        integrator.step(30)
        ends.append(positions(context))
    assert_same(*ends)
