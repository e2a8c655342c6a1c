"""On a GPU that takes only one Context, the package needs no second one, or says that it does."""

import gc

import openmm
import pytest
from openmm import app
from support.contexts import find_platform, snapshot
from support.cuda import on_cuda
from support.schemes import TOY_POSITIONS, assert_same, default_schemes_that, toy

import openmm_geomint as g
from benchmarks import stand_in
from openmm_geomint.reporters import LogReporter
from openmm_geomint.verification import verify

pytestmark = pytest.mark.usefixtures("exclusive_gpu")
REFUSAL = "needs a second Context.*exclusive mode"


def mtk_on_cuda(system):
    integrator = g.MTKIntegrator(system, 250, 60, 0.004)
    context = on_cuda(system, integrator)
    integrator.step(30)
    return integrator, context


def test_the_stand_in_refuses_a_second_context():
    _first = on_cuda(toy(), openmm.VerletIntegrator(1))
    with pytest.raises(openmm.OpenMMException, match="CUDA device"):
        on_cuda(toy(), openmm.VerletIntegrator(1))


@default_schemes_that(lambda scheme: scheme.barostatted)
def test_a_logged_run_and_its_restart_need_one_context(scheme, tmp_path):
    system = toy()
    stand_in.hold_at(250, system)
    platform = find_platform("CUDA")
    integrator = scheme.build(system)
    simulation = app.Simulation(
        app.Topology(), system, integrator, platform, {"Precision": "mixed"}
    )
    simulation.context.setPositions(TOY_POSITIONS)
    simulation.context.setVelocitiesToTemperature(250)
    simulation.reporters.append(LogReporter(tmp_path / "log.csv", 20, pressure=True))
    simulation.step(60)
    simulation.reporters.clear()
    simulation.saveState(str(tmp_path / "state.xml"))
    simulation.context.loadCheckpoint(simulation.context.createCheckpoint())
    simulation.loadState(str(tmp_path / "state.xml"))
    simulation.context.reinitialize(preserveState=True)
    simulation.step(10)
    assert simulation.currentStep == 70


def test_a_box_that_must_tilt_is_rebuilt_in_place():
    integrator, context = mtk_on_cuda(toy())
    integrator.barostat_active = False
    integrator.deform(0.04, xy=0.01)
    integrator.step(10)
    assert context.getState().getPeriodicBoxVectors(asNumpy=True)._value[1, 0] > 0.01


def test_the_pressure_tensor_of_a_rectangular_box_names_a_cure_that_works():
    system = toy()
    context = mtk_on_cuda(system)[1]
    with pytest.raises(g.SimulationError, match=REFUSAL) as refusal:
        g.compute_pressure_tensor(context)
    cure = str(refusal.value).partition("the Context: ")[2].rstrip(".")
    del context, refusal
    gc.collect()
    exec(cure, {"system": system})
    assert g.compute_pressure_tensor(mtk_on_cuda(system)[1]).shape == (3, 3)


def test_a_program_that_must_be_rewritten_says_so_and_the_run_goes_on():
    system = toy(constrained=True, remove_momentum=True)
    integrator = g.NoseHooverChainIntegrator(system, 250, 0.004)
    context = on_cuda(system, integrator)
    integrator.step(5)
    before = snapshot(context)
    system.addForce(openmm.MonteCarloBarostat(1, 250))
    with pytest.raises(g.SimulationError, match=REFUSAL):
        context.reinitialize(preserveState=True)
    assert_same(snapshot(context), before, 0)
    system.removeForce(system.getNumForces() - 1)
    integrator.step(5)


def test_verify_says_so():
    context = mtk_on_cuda(toy())[1]
    with pytest.raises(g.SimulationError, match=REFUSAL):
        verify(context, checks=["drift"], steps=1000)
