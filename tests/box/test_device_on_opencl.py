"""The device back end where atoms are really wrapped and sorted."""

import json
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import openmm
import pytest
from support.contexts import box, context_for, find_platform, masses, positions, snapshot
from support.devices import DOUBLE, assert_follows_reference, clone, tilted, twins
from support.schemes import RESPA, TOY_POSITIONS, assert_same, toy, with_virtual_site
from support.systems import peptide, small_water

import openmm_geomint as g
from openmm_geomint.box.centres import COMPLIANCE, helper_active
from openmm_geomint.inputs.bodies import bodies_of
from openmm_geomint.inputs.system import read_system

pytestmark = pytest.mark.usefixtures("silenced")


def rigid_diatomics():
    system, start = toy(), TOY_POSITIONS
    system.removeForce(1)
    rigid = g.make_rigid(system, start, [[0, 1], [2, 3]])
    return rigid.system, np.array(rigid.positions._value)


def toy_with_a_site():
    system, start = with_virtual_site()
    system.addConstraint(0, 1, 0.2)
    return tilted(system), start


SLOWLY = {"barostat_time": 3}
RUNS = {
    "flexible-tilted-sites": (toy_with_a_site, {"cell": "flexible", **SLOWLY}),
    "four-site-water": (lambda: small_water("tip4pew")[::2], {}),
    "semi-isotropic": (lambda: small_water()[::2], {"cell": "semi-isotropic"}),
    "anisotropic": (lambda: small_water()[::2], {"cell": "anisotropic"}),
    "flexible": (lambda: small_water()[::2], {"cell": "flexible"}),
    "odd-stride": (toy_with_a_site, {"barostat_interval": 5, **SLOWLY}),
    "ends": (lambda: small_water()[::2], {"thermostat_position": "ends"}),
    "respa": (lambda: (tilted(toy(True)), TOY_POSITIONS), {"respa": RESPA, **SLOWLY}),
    "respa-sites": (toy_with_a_site, {"respa": RESPA, **SLOWLY}),
    "atoms-2d": (lambda: (toy(), TOY_POSITIONS), {"scaling": "atoms", "dimensions": 2, **SLOWLY}),
    "rigid-bodies": (rigid_diatomics, SLOWLY),
    "andersen": (lambda: (toy(), TOY_POSITIONS), {"build": g.NoseAndersenIntegrator, **SLOWLY}),
    "langevin-piston": (lambda: small_water()[::2], {"build": g.LangevinPistonIntegrator}),
    "rescaling": (lambda: small_water()[::2], {"build": g.StochasticRescalingIntegrator}),
}


@pytest.mark.extended
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (i > 0)) for i, name in enumerate(RUNS)]
)
def test_it_follows_reference_with_molecules_many_boxes_away(name):
    make, options = RUNS[name]
    assert_follows_reference(*make(), "device", **options)


@pytest.mark.extended
def test_a_reordering_may_fall_anywhere_in_a_move():
    """OpenMM reorders at every 251st step or setPositions, and setting the box may be such."""
    reference, device = contexts = twins(toy(True), TOY_POSITIONS, barostat_interval=1000)
    for context in contexts:
        context.getIntegrator().set_variable("p_eps", 0.05)
    saved = [context.createCheckpoint() for context in contexts]
    reference.getIntegrator().step(520)
    assert abs(box(reference)[0, 0] - 1.5) > 2e-3
    # The first reordering wraps the atoms, and the second comes at about step 500, with the move.
    for head_start in [0, 1, 2, 3, *range(243, 251)]:
        device.loadCheckpoint(saved[1])
        start = positions(device)
        for _ in range(head_start):
            device.setPositions(start)
        device.getIntegrator().step(520)
        assert_same(snapshot(device), snapshot(reference), 1e-4)


@pytest.mark.extended
@pytest.mark.parametrize("kind", ["protein", "virtual sites"])
def test_the_helper_changes_neither_the_forces_nor_the_order_of_the_atoms(kind):
    if kind == "protein":
        bare, start = peptide("amber14-all.xml", "amber14/tip3p.xml")
    else:
        bare, _, start = small_water("tip4pew")
    helped, facts, found = clone(bare), read_system(bare), []
    for system in (bare, helped):
        integrator = openmm.CustomIntegrator(0)
        integrator.setRandomNumberSeed(1)
        # Random numbers are handed out by place, and so show the device's order.
        for name, expression in (("place", "gaussian"), ("wrapped", "x")):
            integrator.addPerDofVariable(name, 0)
            integrator.addComputePerDof(name, expression)
        with helper_active(helped, facts, bodies_of(facts, "molecules"), 27, on_gpu=True):
            context = context_for(system, integrator, start + 3 * 1.7, None, "OpenCL", **DOUBLE)
        integrator.step(260)
        forces = context.getState(forces=True, groups={0}).getForces(asNumpy=True)._value
        found.append([*map(integrator.getPerDofVariable, (0, 1)), forces])
    assert np.max(found[0][1]) < 3, "the atoms began three boxes away"
    assert_same(*found, 1e-6)
    assert context.getState(forces=True, groups={27}).getForces(asNumpy=True)._value.any()


@pytest.mark.extended
@pytest.mark.parametrize("precision", ["mixed", "double"])
def test_the_centres_are_not_rounded_towards_the_atoms(precision):
    """Truncation would fall half a quantum short on average, and the probes would feel that."""
    system, _, start = small_water()
    integrator = g.MTKIntegrator(system, 300, 1, 0.002)
    context = context_for(system, integrator, start, None, "OpenCL", Precision=precision)
    found = COMPLIANCE * context.getState(forces=True, groups={27}).getForces(asNumpy=True)._value
    molecules = start.reshape(-1, 3, 3)
    centres = np.average(molecules, axis=1, weights=masses(system)[:3])
    exact = (centres[:, None] - molecules).reshape(-1, 3)
    errors = (found - exact) * np.sign(exact) / (COMPLIANCE / 2**32)
    # A uniform error has a standard deviation of 0.29 quanta.
    assert abs(errors).max() < 1 and abs(errors.mean()) < 4 * 0.29 / np.sqrt(errors.size)


@pytest.mark.extended
@pytest.mark.opencl_only
def test_the_traffic_of_a_step_on_rigid_water():
    find_platform("OpenCL")
    command = [
        sys.executable,
        "-c",
        "import json, benchmarks.gpu as g; print(json.dumps(g.counted()))",
    ]
    output = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
    peer, mtk, piston, around = json.loads(output).values()
    assert around["bytes"] < 1.2 and around["waits"] < 0.3
    assert mtk["bytes"] < 1.5 and piston["bytes"] < 1.8
    assert mtk["waits"] < 0.85 and piston["waits"] < 0.6
    assert max(mtk["kernels"], piston["kernels"]) < 1.2 * peer["kernels"]
    # A counter that counts nothing would pass all that.
    assert all(row["bytes"] > 0.7 and row["waits"] > 0.08 for row in (peer, mtk, piston, around))


@pytest.mark.extended
def test_single_precision_warns_once_the_molecules_have_gone_far():
    system, _, start = small_water()
    integrator = g.MTKIntegrator(system, 300, 1, 0.002)
    context = context_for(system, integrator, start, 300, "OpenCL")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        integrator.step(1)
    context.setPositions(positions(context) + 25)
    integrator._runtime.binding._until_check = 1
    with pytest.warns(UserWarning, match="single precision.*'Precision': 'mixed'"):
        integrator.step(2)
