"""What the steps of a solvated protein ask of a GPU, beside those of plain OpenMM."""

import copy
import functools
from collections import Counter
from pathlib import Path

import openmm
import pytest
from openmm import app
from support.cuda import launches, on_cuda

import openmm_geomint as g
from benchmarks import stand_in
from openmm_geomint.integrators.trials import take_as_settled

pytestmark = pytest.mark.filterwarnings("ignore:.*jumps at its cutoff")
# Two of OpenMM's sortings of the atoms, and whole strides of each barostat.
STEPS = 500
SORTINGS = 2
STRIDE = 50
PAIR_KERNELS = ("findBlocksWithInteractions", "computeNonbonded")


def langevin():
    return openmm.LangevinMiddleIntegrator(300, 1, 0.002)


def monte_carlo(system):
    system.addForce(openmm.MonteCarloBarostat(1, 300))
    return langevin()


BUILDERS = {
    "stock": monte_carlo,
    "mtk": lambda system: g.MTKIntegrator(system, 300, 1, 0.002),
    "piston": lambda system: g.LangevinPistonIntegrator(system, 300, 1, 0.002),
    "rescaling": lambda system: g.StochasticRescalingIntegrator(system, 300, 0.002, 1),
    "with_barostat": lambda system: g.with_barostat(system, langevin(), 1),
}
OURS = list(BUILDERS)[1:]


@functools.cache
def villin():
    """8,867 atoms with PME and a plain cutoff, as createSystem makes them by default."""
    pdb = app.PDBFile(str(Path(app.__file__).parent / "data" / "test.pdb"))
    forcefield = app.ForceField("amber14-all.xml", "amber14/tip3p.xml")
    return forcefield.createSystem(pdb.topology, app.PME, constraints=app.HBonds), pdb


@functools.cache
def requests_in_steps(name, with_second_pair_force=False):
    system, pdb = villin()
    system = copy.deepcopy(system)
    if with_second_pair_force:
        g.shift_cutoffs(system)
    integrator = BUILDERS[name](system)
    _context = on_cuda(system, integrator, pdb.positions, 300)
    integrator.step(100)
    if name != "stock":
        assert integrator.box_backend.name == "device"
        take_as_settled(integrator)
    integrator.step(100)
    # As Simulation.step does it.
    return stand_in.requests_of(lambda: [integrator.step(10) for _ in range(STEPS // 10)])


def usual_code(kernel, requests):
    """The compiled code of nearly all this kernel's launches. The others are probes."""
    codes = Counter(request.code for request in requests if request.kernel == kernel)
    ((code, count),) = codes.most_common(1)
    assert count > 0.9 * codes.total()
    return code


def in_a_step(name):
    requests = requests_in_steps(name)
    return {
        "evaluations": sum(request.kernel == "computeNonbonded" for request in requests) / STEPS,
        "launches": len(launches(requests)) / STEPS,
        "waits": sum(request.kind == "wait" for request in requests) / STEPS,
    }


@pytest.mark.parametrize("kernel", PAIR_KERNELS)
@pytest.mark.parametrize("name", OURS)
def test_the_pair_kernels_are_those_of_plain_openmm(name, kernel):
    stock = usual_code(kernel, requests_in_steps("stock"))
    assert usual_code(kernel, requests_in_steps(name)) == stock


@pytest.mark.parametrize("kernel", PAIR_KERNELS)
def test_a_second_pair_force_would_show(kernel):
    stock = usual_code(kernel, requests_in_steps("stock"))
    assert usual_code(kernel, requests_in_steps("mtk", with_second_pair_force=True)) != stock


def test_plain_openmm_makes_two_more_evaluations_in_25_steps():
    found = in_a_step("stock")
    assert found["evaluations"] == pytest.approx(1 + 2 / 25)
    # The host waits for the size of the neighbour list in each evaluation.
    assert found["waits"] > found["evaluations"]


@pytest.mark.parametrize("name", OURS)
def test_a_step_asks_no_more_of_the_gpu_than_one_with_monte_carlo(name):
    found = in_a_step(name)
    stock = in_a_step("stock")
    print(name, found, "beside", stock)
    # A move takes two evaluations, one of which is the step's own unless that is the user's.
    extra = 2 if name == "with_barostat" else 1
    beyond_moves = round(STEPS * (found["evaluations"] - 1 - extra / STRIDE))
    # A sorting drops the cached forces, which costs an evaluation if it comes at a call's end.
    assert 0 <= beyond_moves <= SORTINGS
    assert found["launches"] <= stock["launches"]
    assert found["waits"] <= stock["waits"]
