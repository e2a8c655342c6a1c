"""The GPU code path, which OpenCL shares with CUDA and HIP."""

import numpy as np
import openmm
import pytest
from support.contexts import box, context_for, find_platform, positions, snapshot, velocities
from support.schemes import PAPER, RESPA, TOY_POSITIONS, assert_same, toy, whole_state
from support.systems import small_water

from openmm_geomint import Flow, MTKIntegrator, SchemeIntegrator
from openmm_geomint.selftest import cases, report


def four_site_water():
    system, _, start = small_water("tip4pew")
    return system, start, 4, {"barostat_interval": 5}


def diatomics(options):
    system = toy()
    return system, TOY_POSITIONS, 2, {"barostat_time": 3, **options}


RUNS = {
    "strided-virtual-sites": four_site_water,
    "paper-respa-particle": lambda: diatomics(
        {**PAPER, "respa": RESPA, "coupling": "particle", "chain_stages": 1}
    ),
}


@pytest.mark.parametrize("name", RUNS)
def test_double_precision_follows_reference_with_atoms_many_boxes_away(name):
    system, start, molecule, options = RUNS[name]()
    images = np.random.default_rng(1).integers(-4, 5, (len(start) // molecule, 3))
    ends, start_velocities = [], None
    for platform, properties in (("Reference", {}), ("OpenCL", {"Precision": "double"})):
        integrator = MTKIntegrator(system, 300, 1, 0.0005, **options)
        integrator.setConstraintTolerance(1e-10)
        context = context_for(system, integrator, start, 300, platform, **properties)
        first_box = box(context)
        context.setPositions(start + np.repeat(images, molecule, axis=0) @ first_box)
        context.computeVirtualSites()
        if start_velocities is None:
            start_velocities = velocities(context)
        context.setVelocities(start_velocities)
        integrator.step(800)
        ends.append(positions(context))
        assert context.getStepCount() == 800
    # An atom that is unwrapped with the wrong box is off by this much for each image.
    assert abs(box(context) - first_box).max() > 2e-3
    # OpenCL rounds force parameters to single precision, and chaos amplifies that.
    assert_same(*ends, 2e-4)


def test_reciprocals_compile_in_mixed_precision():
    system = toy()
    flow = Flow({"v": "1/m + (3 - 2)/(1 + 1/m) + m^-2 + m^(-1/2) + recip(2*m) + 1/sqrt(m)"})
    integrator = SchemeIntegrator(system, flow, 0.001)
    context = context_for(system, integrator, TOY_POSITIONS, None, "OpenCL", Precision="mixed")
    integrator.step(1)
    m = np.array([12, 16, 30, 7])
    assert_same(velocities(context)[:, 0], 1.5 / m + m / (m + 1) + 1 / m**2 + 2 / m**0.5, 1e-6)


def test_mixed_and_single_precision_pass_the_self_test(capsys):
    find_platform("OpenCL")
    assert report.main(["--platform", "OpenCL"]) == 0
    rows = [line.split()[1:3] for line in capsys.readouterr().out.splitlines() if " ok" in line]
    assert rows == [[p, s] for p in ("mixed", "single") for s in ("water", "argon")]


def test_the_self_test_fails_on_a_platform_that_strays(monkeypatch, capsys):
    run = cases.Case.run

    def strayed(case, platform, properties):
        outcome = run(case, platform, properties)
        outcome.positions[0] += 0.02 * (platform.getName() == "CPU")
        return outcome

    monkeypatch.setattr(cases.Case, "run", strayed)
    monkeypatch.setattr(cases, "water", cases.argon)
    assert report.main(["--platform", "CPU"]) == 1
    assert "FAILED" in capsys.readouterr().out


def test_restarts_and_the_guard_against_a_bare_program():
    system = toy()
    integrator = MTKIntegrator(system, 300, 1, 0.002)
    bare = openmm.XmlSerializer.deserialize(openmm.XmlSerializer.serialize(integrator))
    context = context_for(system, integrator, TOY_POSITIONS, 300, "OpenCL", Precision="double")
    integrator.step(33)
    saved = context.createCheckpoint()
    integrator.step(33)
    expected = whole_state(integrator, context)
    context.loadCheckpoint(saved)
    integrator.step(33)
    assert_same(whole_state(integrator, context), expected, 1e-8)

    bare_context = context_for(system, bare, TOY_POSITIONS, 300, "OpenCL", Precision="double")
    before = snapshot(bare_context)
    for _ in range(2):
        with pytest.raises(openmm.OpenMMException, match="negative"):
            bare.step(1)
        assert_same(snapshot(bare_context), before, 0)
