"""Runs that the release with format 3 saved at its default strides, which must open and go on.

Run as a script under that release, this wrote the fixture. Never rewrite it.
"""

import pickle
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import openmm
import pytest
from support.contexts import box, conserved, context_for, snapshot
from support.schemes import TOY_POSITIONS, assert_same, dynamic_variables, toy

import openmm_geomint as g

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format-3" / "defaults.npz"
EVERYTHING = dict.fromkeys(("positions", "velocities", "parameters", "integratorParameters"), True)
STEPS = 113


def named(cls, pressure=20, **options):
    return lambda system: cls(system, 250, pressure=pressure, timestep=0.002, **options)


def around(inner, barostat=20):
    return lambda system: g.with_barostat(system, inner(250, 5, 0.002), barostat)


RUNS = {
    "mtk": named(g.MTKIntegrator),
    "membrane": named(g.MTKIntegrator, cell="semi-isotropic", surface_tension=5),
    "flexible": named(g.MTKIntegrator, cell="flexible"),
    "stress": named(g.MTKIntegrator, np.diag([19.0, 20, 21]), cell="flexible"),
    "interval-30": named(g.MTKIntegrator, barostat_interval=30),
    "piston": named(g.LangevinPistonIntegrator),
    "rescaling": named(g.StochasticRescalingIntegrator),
    "andersen": named(g.NoseAndersenIntegrator),
    "around-langevin": around(openmm.LangevinMiddleIntegrator),
    "around-chain": around(openmm.NoseHooverIntegrator, g.MTKBarostat(20)),
    "ramp": named(g.MTKIntegrator),
    "deform": named(g.MTKIntegrator, cell="anisotropic", fixed_axes="z"),
}


def start(name):
    system = toy(constrained=True)
    integrator = RUNS[name](system)
    integrator.setRandomNumberSeed(1)
    return integrator, context_for(system, integrator, TOY_POSITIONS, 250)


def stored(name, kind):
    return np.load(FIXTURE)[f"{name} {kind}"]


def opened(name, route):
    integrator, context = start(name)
    state = openmm.XmlSerializer.deserialize(stored(name, "state").tobytes().decode())
    if route == "checkpoint":
        context.loadCheckpoint(stored(name, route).tobytes())
        return integrator, context
    if route == "state":
        context.setState(state)
        return integrator, context
    system, saved = toy(constrained=True), stored(name, route).tobytes()
    if route == "pickle":
        integrator = pickle.loads(saved)
    else:
        integrator = g.restore_integrator(saved.decode(), system)
    context = context_for(system, integrator, TOY_POSITIONS)
    context.setTime(state.getTime())
    context.setStepCount(state.getStepCount())
    context.setPeriodicBoxVectors(*state.getPeriodicBoxVectors())
    context.setPositions(state.getPositions())
    context.setVelocities(state.getVelocities())
    return integrator, context


def saved_variables(name):
    root = ElementTree.fromstring(stored(name, "state").tobytes().decode())
    attributes = {key: text for node in root.iter() for key, text in node.attrib.items()}
    return {key.removeprefix("geomint_"): text for key, text in attributes.items()}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("route", ["checkpoint", "state", "xml", "pickle"])
@pytest.mark.parametrize("name", RUNS)
def test_it_opens_whole_and_goes_on(name, route):
    integrator, context = opened(name, route)
    assert_same(snapshot(context), stored(name, "snapshot"), 1e-14)
    saved = saved_variables(name)
    moving = [v.name for v in dynamic_variables(integrator) if not v.per_dof]
    for variable in moving:
        assert integrator.get_variable(variable) == pytest.approx(float(saved[variable]), rel=1e-14)
    conserves = hasattr(integrator, "conserved_energy")
    if conserves:
        assert conserved(integrator) == pytest.approx(stored(name, "energy"), abs=1e-10)
    before = box(context)
    integrator.step(200 - STEPS)
    assert box(context)[0, 0] != before[0, 0]
    if conserves:
        # A twentieth of kT.
        assert conserved(integrator) == pytest.approx(stored(name, "energy"), abs=0.1)
    if name == "ramp":
        assert (integrator.getTemperature()._value, integrator.getPressure()._value) == (300, 25)
    if name == "deform":
        assert box(context)[2, 2] == pytest.approx(1.5 * 1.04, rel=1e-12)


def test_a_barostat_that_was_pickled_with_its_defaults_keeps_them():
    barostat = pickle.loads((FIXTURE.parent / "default-piston.pickle").read_bytes())
    assert barostat == g.LangevinPiston(1, interval=50, cell="isotropic", friction=0.4)


if __name__ == "__main__":
    from openmm_geomint.compiler import emit

    assert emit.FORMAT == 3
    arrays = {}
    for run in RUNS:
        integrator, context = start(run)
        if run == "ramp":
            integrator.ramp(0.4, temperature=300, pressure=25)
        if run == "deform":
            integrator.deform(0.4, zz=0.04)
        integrator.step(STEPS)
        files = {
            "state": openmm.XmlSerializer.serialize(context.getState(**EVERYTHING)).encode(),
            "checkpoint": context.createCheckpoint(),
            "xml": openmm.XmlSerializer.serialize(integrator).encode(),
            "pickle": pickle.dumps(integrator),
        }
        for kind, content in files.items():
            arrays[f"{run} {kind}"] = np.frombuffer(content, np.uint8)
        arrays[f"{run} snapshot"] = snapshot(context)
        if hasattr(integrator, "conserved_energy"):
            arrays[f"{run} energy"] = conserved(integrator)
    np.savez_compressed(FIXTURE, **arrays)
