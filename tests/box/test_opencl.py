"""The GPU code path, which OpenCL shares with CUDA and HIP."""

import openmm
import pytest
from support.contexts import context_for, find_platform, snapshot
from support.devices import assert_follows_reference
from support.schemes import PAPER, RESPA, TOY_POSITIONS, assert_same, toy, whole_state

from openmm_geomint import MTKIntegrator
from openmm_geomint.selftest import cases, report


@pytest.mark.extended
def test_the_every_step_scheme_follows_reference_with_atoms_many_boxes_away():
    options = {**PAPER, "respa": RESPA, "coupling": "particle", "chain_stages": 1}
    assert_follows_reference(toy(), TOY_POSITIONS, "host", barostat_time=3, **options)


@pytest.mark.extended
def test_mixed_and_single_precision_pass_the_self_test(capsys):
    assert report.main(["--platform", find_platform("OpenCL").getName()]) == 0
    lines = capsys.readouterr().out.splitlines()
    rows = [line.split(" | ")[1:4] for line in lines if line.endswith("| ok |")]
    runs = ("water", "device"), ("argon", "host"), ("large", "device")
    assert rows == [[precision, *run] for run in runs for precision in ("mixed", "single")]


@pytest.mark.extended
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


@pytest.mark.extended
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
            openmm.CustomIntegrator.step(bare, 1)
        assert_same(snapshot(bare_context), before, 0)
