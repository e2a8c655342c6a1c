"""Files that a release wrote, which every later release must open. Never rewrite them.

Run as a script, this writes those that are missing for the present format.
"""

import pickle
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import openmm
import pytest
from support.contexts import conserved, context_for
from support.schemes import PAPER, RESPA, TOY_POSITIONS, assert_same, toy, whole_state

import openmm_geomint as g
from openmm_geomint.compiler.emit import FORMAT
from openmm_geomint.extending import Barostat

FIXTURES = Path(__file__).parent.parent / "fixtures"


def own_scheme(system):
    variables = [g.Variable("z", odd=True, energy="z^2/2")]
    bath = g.Flow({"z": "z + t*sin(3)"}, variables)
    fast = g.SuzukiYoshida(g.Trotter(g.Kick(), g.Repeat(g.Drift(), 2)), 3)
    return g.SchemeIntegrator(system, g.Stride(fast, g.Sequence(bath), 4), 0.002)


WATER = {"compressibility": 4.5e-5}
RUNS = {
    "mtk-strided": (True, lambda s: g.MTKIntegrator(s, 250, 60, 0.002, thermostat_interval=1)),
    "mtk-paper": (
        False,
        lambda s: g.MTKIntegrator(
            s, 250, 60, 0.002, respa=RESPA, pressure_split={0: 20, 1: 40}, **PAPER
        ),
    ),
    "chain-per-particle": (
        False,
        lambda s: g.NoseHooverChainIntegrator(s, 250, 0.002, coupling="particle"),
    ),
    "own-scheme": (False, own_scheme),
    "chain-strided": (True, lambda s: g.NoseHooverChainIntegrator(s, 250, 0.002)),
    "mtk-flexible": (True, lambda s: g.MTKIntegrator(s, 250, 60, 0.002, cell="flexible")),
    "poincare": (True, lambda s: g.NosePoincareIntegrator(s, 250, 0.002, chain_length=2)),
    "implicit": (False, lambda s: g.ImplicitNoseHooverIntegrator(s, 250, 0.002)),
    "density": (False, lambda s: g.DensityDynamicsIntegrator(s, 250, 0.002, density="logistic")),
    "power": (False, lambda s: g.NoseHooverPowerIntegrator(s, 250, 0.002)),
    "andersen": (False, lambda s: g.NoseAndersenIntegrator(s, 250, 60, 0.002)),
    "langevin-piston": (
        True,
        lambda s: g.LangevinPistonIntegrator(
            s, 250, 60, 0.002, thermostat_interval=1, barostat_friction=1
        ),
    ),
    "rescaling": (True, lambda s: g.StochasticRescalingIntegrator(s, 250, 0.002, 60, **WATER)),
    # Format 1 gave this one more scratch variables than usual, and none for each atom.
    "rescaling-flexible": (
        False,
        lambda s: g.StochasticRescalingIntegrator(s, 250, 0.002, 60, cell="flexible", **WATER),
    ),
    "mtk-before-a-move": (False, lambda s: g.MTKIntegrator(s, 250, 60, 0.002)),
}


def write(name, folder):
    constrained, build = RUNS[name]
    system = toy(constrained)
    integrator = build(system)
    context = context_for(system, integrator, TOY_POSITIONS, 400)
    if name == "mtk-strided":
        integrator.ramp(0.1, temperature=300, pressure=80)
    integrator.step(30 if name == "mtk-before-a-move" else 33)
    state = context.getState(
        positions=True, velocities=True, parameters=True, integratorParameters=True
    )
    (folder / f"{name}.state.xml").write_text(openmm.XmlSerializer.serialize(state))
    (folder / f"{name}.integrator.xml").write_text(openmm.XmlSerializer.serialize(integrator))
    (folder / f"{name}.chk").write_bytes(context.createCheckpoint())
    (folder / f"{name}.pickle").write_bytes(pickle.dumps(integrator))


@pytest.mark.usefixtures("silenced")
@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("folder", sorted(FIXTURES.glob("format-*")), ids=lambda path: path.name)
def test_all_four_kinds_open_whole_and_continue_alike(folder, name):
    constrained, build = RUNS[name]
    system, text = toy(constrained), (folder / f"{name}.state.xml").read_text()
    state = openmm.XmlSerializer.deserialize(text)
    saved = ElementTree.fromstring(text).find("IntegratorParameters/GlobalVariables").attrib
    integrators = [
        build(system),
        build(system),
        g.restore_integrator((folder / f"{name}.integrator.xml").read_text(), system),
        pickle.loads((folder / f"{name}.pickle").read_bytes()),
    ]
    contexts = [context_for(system, integrator, TOY_POSITIONS) for integrator in integrators]
    contexts[0].setState(state)
    contexts[1].loadCheckpoint((folder / f"{name}.chk").read_bytes())
    for context in contexts[2:]:
        context.setState(contexts[0].getState(positions=True, velocities=True))
    ends = []
    for integrator, context in zip(integrators, contexts, strict=True):
        assert type(integrator) is type(integrators[0])
        for variable in integrator.program.variables:
            if not variable.per_dof:
                value = float(saved[f"geomint_{variable.name}"])
                assert integrator.get_variable(variable.name) == pytest.approx(value, rel=1e-14)
        energy = conserved(integrator)
        integrator.step(30)
        # The error of a move grows with the square of its stride.
        error = 0.01 * max(1, integrator.program.period / 20) ** 2
        assert conserved(integrator) == pytest.approx(energy, abs=error)
        ends.append(whole_state(integrator, context))
    # A script has today's default stride, and a saved integrator keeps the one that it had.
    assert_same(ends[1], ends[0])
    assert_same(ends[3], ends[2])
    if not hasattr(integrators[0], "box_settled"):
        assert_same(ends[2], ends[0])
    if name == "mtk-strided":
        assert integrators[0].getTemperature()._value == 300


def test_a_run_that_had_no_thermostat_stride_goes_on_under_the_default_one():
    system, folder = toy(constrained=True), FIXTURES / "format-1"
    integrator = g.MTKIntegrator(system, 250, 60, 0.002)
    context = context_for(system, integrator, TOY_POSITIONS)
    context.loadCheckpoint((folder / "mtk-strided.chk").read_bytes())
    energy = conserved(integrator)
    integrator.step(30)
    assert conserved(integrator) == pytest.approx(energy, abs=0.01)
    assert (context.getStepCount(), integrator.getTemperature()._value) == (63, 300)


def test_pickled_thermostats_and_barostats_of_the_first_release_still_work():
    parts = pickle.loads((FIXTURES / "format-1" / "parts.pickle").read_bytes())
    parts = list(parts.values() if isinstance(parts, dict) else parts)
    assert {type(part).__name__ for part in parts} >= {"MTKBarostat", "NosePoincare", "Stride"}
    for part in parts:
        system = toy()
        if isinstance(part, Barostat):
            options = {"thermostat": g.Langevin(250), "barostat": part}
        else:
            options = {"thermostat": part} if hasattr(part, "temperature") else None
        if options:
            integrator = g.GeometricIntegrator(system, 0.002, **options)
        else:
            integrator = g.SchemeIntegrator(system, part, 0.002)
        context = context_for(system, integrator, TOY_POSITIONS, 400)
        integrator.step(20)
        assert context.getStepCount() == 20
        assert pickle.loads(pickle.dumps(part)) == part


@pytest.mark.extended
def test_they_also_open_in_a_process_that_has_not_imported_the_package():
    code = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb'))"
    subprocess.run([sys.executable, "-c", code, FIXTURES / "format-1" / "parts.pickle"], check=True)


if __name__ == "__main__":
    present = FIXTURES / f"format-{FORMAT}"
    present.mkdir(exist_ok=True)
    for run in RUNS:
        if not (present / f"{run}.chk").exists():
            write(run, present)
