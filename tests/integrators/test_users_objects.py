"""What the System's idle barostat and the user's own integrator say is followed, or refused."""

import numpy as np
import openmm
import pytest
from openmm import unit
from support.contexts import BAR, K_B, box, context_for, plain, volume
from support.guests import drude_gas
from support.schemes import TOY_POSITIONS, toy
from support.statistics import assert_agrees, estimate, sample
from support.systems import periodic_system

import openmm_geomint as geomint
from openmm_geomint import MTKIntegrator, with_barostat

Membrane, Anisotropic = openmm.MonteCarloMembraneBarostat, openmm.MonteCarloAnisotropicBarostat
IDLE = {
    "membrane": (lambda: Membrane(60, 5, 250, 0, Membrane.ZFree, 0), "aab"),
    "fixed z": (lambda: Membrane(60, 0, 250, 0, Membrane.ZFixed, 0), "aa-"),
    "free x and y": (
        lambda: Membrane(60, 0, 250, Membrane.XYAnisotropic, Membrane.ZFree, 0),
        "abc",
    ),
    "axes": (lambda: Anisotropic((60, 60, 70), 250, True, False, True, 0), "a-b"),
    "flexible": (lambda: openmm.MonteCarloFlexibleBarostat(60, 250, 0), "abc"),
    "plain": (lambda: openmm.MonteCarloBarostat(60, 250, 0), "aaa"),
}
BUILDS = {
    "mtk": lambda system, **cell: MTKIntegrator(system, 250, 60, 0.004, **cell),
    "rescaling": lambda system, **cell: geomint.StochasticRescalingIntegrator(
        system, 250, 0.004, 60, **cell
    ),
    "around": lambda system, **cell: with_barostat(
        system, openmm.LangevinMiddleIntegrator(250, 1, 0.004), 60, **cell
    ),
}
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def pattern(before, after):
    """A letter for each axis, the same for those that scaled alike, and - for a fixed one."""
    ratios = np.round(after.diagonal() / before.diagonal(), 12).tolist()
    kinds = list(dict.fromkeys(ratio for ratio in ratios if ratio != 1))
    return "".join("-" if ratio == 1 else "abc"[kinds.index(ratio)] for ratio in ratios)


def moved(system, integrator):
    context = context_for(system, integrator, TOY_POSITIONS, 250)
    before = box(context)
    integrator.step(30)
    return pattern(before, box(context))


def with_idle(name):
    system = toy()
    system.addForce(IDLE[name][0]())
    return system


@pytest.mark.parametrize("idle", IDLE)
@pytest.mark.parametrize("build", BUILDS)
def test_the_idle_barostats_cell_is_followed(build, idle):
    integrator = BUILDS[build](system := with_idle(idle))
    if idle == "membrane":
        assert integrator.getSurfaceTension()._value == 5
    if idle == "axes":
        assert tuple(integrator.getPressure()._value) == (60, 60, 70)
    assert moved(system, integrator) == IDLE[idle][1]


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_given_cell_wins(build):
    integrator = BUILDS[build](system := with_idle("fixed z"), cell="isotropic")
    assert moved(system, integrator) == "aaa"


def test_a_membrane_of_constant_volume_is_refused():
    system = toy()
    system.addForce(Membrane(60, 0, 250, 0, Membrane.ConstantVolume, 0))
    with pytest.raises(ValueError, match="keeps the volume constant"):
        BUILDS["mtk"](system)


def test_with_barostat_takes_a_cell_beside_a_pressure():
    cell = {"cell": "semi-isotropic", "fixed_axes": "z", "surface_tension": 3}
    integrator = BUILDS["around"](system := toy(), **cell)
    assert integrator.getSurfaceTension()._value == 3
    assert moved(system, integrator) == "aa-"
    inner = openmm.LangevinMiddleIntegrator(250, 1, 0.004)
    with pytest.raises(ValueError, match="to the LangevinPiston itself"):
        with_barostat(system, inner, geomint.LangevinPiston(1), cell="anisotropic")


def subsystems(*temperatures):
    inner = openmm.NoseHooverIntegrator(0.01)
    for atoms, temperature in zip((range(20), range(20, 200)), temperatures, strict=True):
        inner.addSubsystemThermostat(list(atoms), [], temperature, 5, temperature, 5)
    return inner


@pytest.mark.extended
def test_subsystem_thermostats_give_the_ideal_gas_law():
    system, mean = periodic_system([40] * 200, 4.5), (20 * 600 + 180 * 300) / 200
    integrator = with_barostat(system, subsystems(600, 300), 100, temperature=300)
    integrator.setRandomNumberSeed(1)
    context = context_for(system, integrator, np.zeros((200, 3)), 300)
    volumes = sample(integrator, lambda: volume(context), 800, 50, 1000)
    expected = 201 * K_B * mean / (100 * BAR)
    assert_agrees("volume", estimate(volumes), expected, resolves=0.08 * expected)


def test_set_temperature_reaches_every_subsystem_thermostat():
    integrator = with_barostat(periodic_system([40] * 200, 4.5), inner := subsystems(300, 300), 100)
    integrator.setTemperature(350)
    assert [plain(inner.getTemperature(chain)) for chain in (0, 1)] == pytest.approx([350, 350])


@pytest.mark.parametrize("kind", [openmm.DrudeNoseHooverIntegrator, openmm.DrudeLangevinIntegrator])
def test_drude_dipoles_start_cold(kind):
    system, start = drude_gas(200)
    integrator = with_barostat(system, inner := kind(300, 5, 2, 20, 0.001), 60)
    context = context_for(system, integrator, start)
    context.setVelocitiesToTemperature(300, 1)
    # 600 degrees of freedom scatter by 6%.
    assert plain(inner.computeDrudeTemperature()) == pytest.approx(2, rel=0.25)


def test_protocol_work_holds_the_users_changes_and_not_the_moves():
    integrators = pytest.importorskip("openmmtools.integrators")
    inner = integrators.ExternalPerturbationLangevinIntegrator(
        temperature=250 * unit.kelvin, timestep=4 * unit.femtosecond
    )
    integrator = with_barostat(system := toy(), inner, geomint.LangevinPiston(60, interval=2))
    context, work = context_for(system, integrator, TOY_POSITIONS, 250), 0
    for height in range(31, 36):
        integrator.step(3)
        work -= plain(context.getState(energy=True).getPotentialEnergy())
        context.setParameter("height", height)
        work += plain(context.getState(energy=True).getPotentialEnergy())
    integrator.step(3)
    assert work > 0.01
    assert plain(inner.get_protocol_work()) == pytest.approx(work, abs=1e-9)


def test_a_boosted_potential_is_refused():
    system = toy()
    system.addForce(openmm.AndersenThermostat(250, 5))
    with pytest.raises(ValueError, match="without the boost"):
        with_barostat(system, openmm.AMDIntegrator(0.002, 1, 0), 60)
