"""What verify leaves alone, what it refuses, and what it hands back."""

import subprocess
import sys

import numpy as np
import openmm
import pytest
from support.contexts import context_for, find_platform, snapshot
from support.faults import TEMPERATURE, seeded, soft_fluid, started
from support.schemes import TOY_POSITIONS, toy
from support.simulations import toy_simulation

from openmm_geomint import (
    LangevinPistonIntegrator,
    MTKIntegrator,
    NoseHooverChainIntegrator,
    VelocityVerletIntegrator,
)
from openmm_geomint.verification import verify


def in_mid_stride_and_mid_ramp(system):
    options = {"cell": "flexible", "barostat_interval": 20, "chain_stages": 1, "chain_length": 1}
    integrator = MTKIntegrator(system, 250, 60, 0.004, **options)
    integrator.ramp(1, temperature=400)
    return integrator


def random(system):
    system.addForce(openmm.MonteCarloBarostat(60, 250, 3))
    system.getForces()[-1].setRandomNumberSeed(1)
    integrator = openmm.LangevinMiddleIntegrator(250, 1, 0.004)
    integrator.setRandomNumberSeed(1)
    return integrator


def stochastic(system):
    return seeded(LangevinPistonIntegrator(system, 250, 60, 0.004))


@pytest.mark.parametrize("build", [in_mid_stride_and_mid_ramp, random, stochastic])
def test_the_users_run_goes_on_as_if_nothing_had_happened(build):
    ends = []
    for verified in (False, True):
        simulation = toy_simulation(build)
        simulation.context.setParameter("height", 20)
        simulation.step(7)
        parts = simulation.system, simulation.integrator
        before = [openmm.XmlSerializer.serialize(part) for part in parts]
        if verified:
            checks = ["reversibility", "order", "pressures" if build is random else "drift"]
            print(verdict := verify(simulation, steps=1000, checks=checks))
            assert verdict.checks["reversibility"].status in ("pass", "not applicable")
        assert [openmm.XmlSerializer.serialize(part) for part in parts] == before
        simulation.step(20)
        ends.append(snapshot(simulation.context))
    np.testing.assert_array_equal(*ends)


def test_the_copy_has_the_contexts_parameters():
    context = started(lambda system: VelocityVerletIntegrator(system, 0.02))
    context.setParameter("height", 0)
    assert "down at rounding" in verify(context, checks=["order"]).checks["order"].summary


def test_the_text_the_plot_and_the_progress(tmp_path, capsys):
    short = {"chain_stages": 1, "chain_length": 1}
    simulation = toy_simulation(lambda s: NoseHooverChainIntegrator(s, 250, 0.004, **short))
    verdict = verify(simulation, steps=1000, progress=True)
    lines = str(verdict).splitlines()
    assert lines[0].startswith(f"{verdict.status.upper()}: ") and "verify again." in " ".join(
        lines[:2]
    )
    assert "Checked: NoseHooverChainIntegrator, 4 fs, 250 K, 4 particles on Reference" in lines
    assert "reversibility  pass            The run retraces its path backwards." in lines
    assert max(map(len, lines)) <= 100
    assert "100%" in capsys.readouterr().err
    titles = [axes.get_title() for axes in verdict.plot(tmp_path / "verdict.png").axes]
    assert titles[:2] == ["reversibility: pass", "order: pass"]
    assert (tmp_path / "verdict.png").stat().st_size > 20_000


def test_a_run_that_blows_up_fails():
    system, start = soft_fluid()
    system.getForce(0).setEnergyFunction("height*exp(1/r^4)")
    context = context_for(system, VelocityVerletIntegrator(system, 0.5), start, TEMPERATURE)
    verdict = verify(context, steps=1000, checks=["reversibility", "order", "drift"])
    assert verdict.status == "fail"
    assert "pass" not in {check.status for check in verdict.checks.values()}


@pytest.mark.extended
@pytest.mark.device
def test_single_precision_is_checked_in_double():
    find_platform("OpenCL")
    system = toy()
    integrator = VelocityVerletIntegrator(system, 0.004)
    context = context_for(system, integrator, TOY_POSITIONS, 400, "OpenCL", Precision="single")
    assert verify(context, checks=["reversibility"]).checks["reversibility"].figures["error"] < 1e-9


def test_bad_requests_are_refused():
    simulation = toy_simulation(lambda system: NoseHooverChainIntegrator(system, 250, 0.004))
    with pytest.raises(TypeError, match="a Simulation or a Context"):
        verify(simulation.integrator)
    for options, message in (
        ({"checks": ["energy"]}, "A check must be one of"),
        ({"steps": 10}, "steps must be from 1000"),
        ({"temperature": 300}, "the thermostat is set to 250 K"),
    ):
        with pytest.raises(ValueError, match=message):
            verify(simulation, **options)


@pytest.mark.extended
def test_without_the_extra_the_geometry_works_and_the_rest_names_the_install_command():
    code = """if True:
        import sys
        heavy = "pandas scipy pymbar physical_validation mdtraj matplotlib".split()
        sys.modules.update(dict.fromkeys(heavy))
        from openmm_geomint import NoseHooverChainIntegrator, analysis, models, reporters
        from openmm_geomint.verification import verify
        model = models.harmonic_oscillator()
        integrator = NoseHooverChainIntegrator(model.system, 120, 0.002, dimensions=1)
        context = model.create_context(integrator)
        print(verify(context, steps=1000, checks=["order", "drift"]).checks["order"].status)
        verify(context)
    """
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout == "pass\n"
    assert "pip install -e '.[analysis]'" in result.stderr
