"""CUDA compiles and launches the kernels of every built-in scheme."""

import openmm
import pytest
from support.awkward import AWKWARD
from support.contexts import context_for
from support.cuda import launches, on_cuda
from support.schemes import (
    TOY_POSITIONS,
    VARIANTS,
    default_schemes,
    default_schemes_that,
    discover,
    toy,
    with_virtual_site,
)

import openmm_geomint as g
from benchmarks import stand_in

PRECISIONS = ("mixed", "single", "double")
ONE_OF_EACH_KIND = ("MTK-flexible", "MTK-paper-respa", "MTK-dof", "MTK-2d")
OTHERS = {
    "isokinetic": lambda system: thermostatted(system, g.Isokinetic(300)),
    "full isokinetic": lambda system: thermostatted(system, g.Isokinetic(300, form="full", n=2)),
    "density": lambda system: thermostatted(
        system, g.DensityDynamics(300, density="exp(-z^6 - z^8)", coupling="dof")
    ),
    "groups": lambda system: thermostatted(
        system, [g.Langevin(300, atoms=[0, 1]), g.NoseHooverChain(300, atoms=[2])]
    ),
    "with_barostat": lambda system: g.with_barostat(
        system, openmm.LangevinMiddleIntegrator(300, 1, 0.001), 1
    ),
}


def thermostatted(system, thermostat):
    return g.GeometricIntegrator(system, 0.001, thermostat=thermostat)


def combinations():
    """CI has each variant once, and each class and each kind of move in every precision."""
    for parameter in discover(VARIANTS):
        (scheme,) = parameter.values
        is_main = not scheme.options or parameter.id in ONE_OF_EACH_KIND
        for precision in PRECISIONS:
            marks = [] if is_main or precision == "mixed" else [pytest.mark.slow]
            yield pytest.param(scheme, precision, id=f"{parameter.id}-{precision}", marks=marks)


def run_a_stride(integrator, context):
    steps = integrator.program.period + 1
    requests = stand_in.requests_of(integrator.step, steps)
    assert context.getStepCount() == steps
    assert len(launches(requests)) > steps
    return requests


@pytest.mark.parametrize(("scheme", "precision"), list(combinations()))
def test_every_scheme_with_constraints_if_it_takes_them(scheme, precision):
    # With no forces and less pressure, Nose-Andersen would refuse the System as a thin gas.
    try:
        system = toy(constrained=True)
        integrator = scheme.build(system, pressure=200)
    except ValueError:
        system = toy()
        integrator = scheme.build(system, pressure=200)
    context = on_cuda(system, integrator, Precision=precision)
    run_a_stride(integrator, context)
    if integrator.box_backend and not integrator.program.host_only:
        assert integrator.box_backend.name == "device"
    context.loadCheckpoint(context.createCheckpoint())


@default_schemes
def test_every_class_without_constraints(scheme):
    system = toy()
    integrator = scheme.build(system)
    run_a_stride(integrator, on_cuda(system, integrator))


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("name", OTHERS)
def test_the_methods_that_have_no_class_of_their_own(name, precision):
    system = toy()
    integrator = OTHERS[name](system)
    run_a_stride(integrator, on_cuda(system, integrator, Precision=precision))


def test_beside_a_monte_carlo_barostat():
    system = toy(remove_momentum=True)
    system.addForce(openmm.MonteCarloBarostat(1, 300, 1))
    integrator = OTHERS["groups"](system)
    run_a_stride(integrator, on_cuda(system, integrator))


def test_a_virtual_site():
    system, positions = with_virtual_site()
    integrator = g.MTKIntegrator(system, 250, 60, 0.004)
    run_a_stride(integrator, on_cuda(system, integrator, positions))


@default_schemes_that(lambda scheme: scheme.barostatted)
def test_two_devices_share_the_forces(scheme):
    system = toy()
    integrator = scheme.build(system)
    requests = run_a_stride(integrator, on_cuda(system, integrator, DeviceIndex="0,1"))
    devices = [request.device for request in requests if request.kernel == "computeNonbonded"]
    assert devices.count(0) == devices.count(1) > 0


@pytest.mark.parametrize("precision", PRECISIONS)
def test_each_rewritten_expression_compiles(precision):
    system = toy()
    flow = g.Flow({"v": " + ".join(AWKWARD)})
    integrator = g.SchemeIntegrator(system, flow, 0.001)
    run_a_stride(integrator, on_cuda(system, integrator, Precision=precision))


@pytest.mark.parametrize("text", ["m^0.25", "x^5 + x^7", "sec(x)"])
def test_the_stand_in_refuses_what_cuda_refuses(text):
    integrator = openmm.CustomIntegrator(0.001)
    integrator.addComputePerDof("v", text)
    _context = context_for(toy(), integrator, TOY_POSITIONS, None, "CUDA", Precision="mixed")
    with pytest.raises(openmm.OpenMMException, match="Error compiling program"):
        integrator.step(1)
