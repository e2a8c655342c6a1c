"""Methods that are defined outside the package."""

import copy
import pickle
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import openmm
import pytest
from support.contexts import context_for, snapshot, temperature
from support.schemes import TOY_POSITIONS, assert_same, toy
from support.simulations import toy_simulation

import openmm_geomint as g
from openmm_geomint.analysis import read_log
from openmm_geomint.extending import Barostat, PistonBarostat, Thermostat, check_contract
from openmm_geomint.reporters import LogReporter

EXAMPLES = Path(__file__).parents[2] / "examples"


@dataclass
class OneLink(Thermostat):
    fault: str = ""

    def advance(self, builder, t):
        builder.declare(
            g.Variable("zeta", odd=self.fault != "reversibility", energy="zeta^2/0.6"),
            g.Variable(
                "s",
                energy=f"(dof + {int(self.fault == 'energy')})*kT*s",
                log_metric=f"(dof + {int(self.fault == 'jacobian')})*s",
            ),
        )
        force = g.Flow({"zeta": "zeta + t*(sum(m*v^2) - dof*kT)"})
        friction = g.Flow({"v": "v*exp(-t*zeta/0.3)", "s": "s + t*zeta/0.3"})
        builder.apply((g.Sequence if self.fault == "order" else g.Trotter)(force, friction), t)


class Frozen(g.Langevin):
    def advance(self, builder, t):
        builder.assign("v", "0*v")


@dataclass
class Friction(g.Propagator):
    rate: object

    def advance(self, builder, t):
        builder.assign("v", f"v*exp(-{self.rate}*{t})")


class NoBath(PistonBarostat):
    def bath(self, builder, coupling):
        return g.Sequence()


@dataclass
class PlainPiston(Barostat):
    inertia: float = 20.0
    mtk = True

    def move(self, builder, coupling):
        builder.declare(g.Variable("p", odd=True, energy=f"p^2/{2 * self.inertia}"))
        strain, kick = _Strain(coupling, self.inertia), _Kick(coupling)
        return g.Trotter(strain, kick, g.Sequence())


@dataclass
class _Strain(g.Propagator):
    coupling: object
    inertia: float

    def advance(self, builder, t):
        self.coupling.strain({"eps": f"{t}*p/{self.inertia}"})


@dataclass
class _Kick(g.Propagator):
    coupling: object

    def advance(self, builder, t):
        builder.assign("p", f"p + {t}*{self.coupling.forces()['eps']}")


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True)


@pytest.mark.extended
def test_the_example_passes_the_contract_and_runs_under_the_barostat():
    result = python(EXAMPLES / "new_thermostat.py")
    assert result.returncode == 0, result.stderr
    assert result.stdout.startswith("PASS") and "CubicFriction" in result.stdout


@pytest.mark.extended
@pytest.mark.parametrize(
    "method",
    [OneLink(300), NoBath(60, interval=4), PlainPiston(60, interval=4), g.LangevinPiston(60)],
    ids=lambda method: type(method).__name__,
)
def test_right_methods_pass_the_contract(method):
    checks = check_contract(method).checks
    applied = {name for name, check in checks.items() if check.status == "pass"}
    assert applied == (
        {"energy", "restart", "temperature"} if hasattr(method, "friction") else set(checks)
    )


@pytest.mark.parametrize("fault", ["reversibility", "order", "jacobian", "energy"])
def test_the_contract_finds_each_fault(fault):
    with pytest.raises(AssertionError, match=rf"\n{fault} +fail"):
        check_contract(OneLink(300, fault))


def test_it_is_logged_and_retargeted_like_a_built_in_one(tmp_path):
    simulation = toy_simulation(lambda s: g.GeometricIntegrator(s, 0.002, thermostat=OneLink(250)))
    simulation.reporters.append(LogReporter(tmp_path / "log.csv", 10))
    simulation.integrator.setTemperature(280)
    simulation.step(30)
    log = read_log(tmp_path / "log.csv")
    assert (log["Energy of zeta (kJ/mole)"] > 0).all()
    assert list(log["Target Temperature (K)"]) == [280] * 3


def test_a_subclass_of_a_built_in_method_runs_as_itself():
    system = toy()
    integrator = copy.deepcopy(
        g.GeometricIntegrator(system, 0.002, thermostat=Frozen(300), thermostat_interval=1)
    )
    context = context_for(system, integrator, TOY_POSITIONS, 300)
    integrator.step(5)
    assert temperature(integrator) < 1e-20
    assert context.getStepCount() == 5


def test_a_subclass_that_only_builds_its_base_is_stored_as_that():
    class Warm(g.Langevin):
        def __init__(self):
            super().__init__(310, friction=2)

    xml = openmm.XmlSerializer.serialize(g.GeometricIntegrator(toy(), 0.002, thermostat=Warm()))
    assert "Warm" not in xml
    assert g.restore_integrator(xml, toy()).getTemperature()._value == 310


def test_settings_that_would_be_lost_are_refused():
    class Own(g.Propagator):
        def __init__(self, rate):
            self.rate = rate

        advance = Friction.advance

    with pytest.raises(TypeError, match=r"Own would not be saved\. Make it a @dataclass"):
        g.SchemeIntegrator(toy(), Own(1), 0.002)
    with pytest.raises(TypeError, match=r"Friction.rate holds .*plain numbers"):
        g.SchemeIntegrator(toy(), Friction(1 / openmm.unit.picosecond), 0.002)
    g.SchemeIntegrator(toy(), Friction(np.float32(1)), 0.002)


@pytest.mark.extended
def test_xml_never_imports_a_class_but_a_pickle_does(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setenv("PYTHONPATH", str(EXAMPLES), prepend=":")
    from new_thermostat import CubicFriction

    integrator = g.GeometricIntegrator(toy(), 0.002, thermostat=CubicFriction(250, 0.3))
    xml = openmm.XmlSerializer.serialize(integrator)
    (tmp_path / "saved").write_bytes(pickle.dumps((xml, toy(), pickle.dumps(integrator))))
    code = f"""if True:
        import pickle, sys, openmm_geomint as g
        xml, system, pickled = pickle.load(open({str(tmp_path / "saved")!r}, "rb"))
        try:
            g.restore_integrator(xml, system)
        except g.SimulationError as error:
            print(error, "new_thermostat" in sys.modules)
        print(repr(pickle.loads(pickled)))
    """
    refusal, loaded = python("-c", code).stdout.splitlines()
    assert "new_thermostat.CubicFriction, which is not loaded" in refusal
    assert refusal.endswith("False") and "CubicFriction(time=0.3)" in loaded


B, A = g.Kick(), g.Drift()


@pytest.mark.parametrize(
    ("scheme", "order"),
    [
        (A, None),
        (g.Sequence(B, A), 1),
        (g.Sequence(B, A, B), 2),
        (g.Repeat(g.SuzukiYoshida(g.Trotter(B, A), 5), 2), 4),
        (g.SuzukiYoshida(g.Trotter(B, A), 7), 6),
        (g.SuzukiYoshida(g.Sequence(B, A)), 1),
        (g.Trotter(g.NoseHooverChain(250), g.SuzukiYoshida(g.Trotter(B, A))), 2),
    ],
)
def test_the_order_follows_from_the_composition(scheme, order):
    assert g.SchemeIntegrator(toy(), scheme, 0.002).traits.order == order


def test_combinators_keep_their_parts_traits_and_checks():
    lopsided = g.Repeat(g.DensityDynamics(250, density="exp(2*z - exp(z))"), 2)
    traits = g.GeometricIntegrator(toy(), 0.002, thermostat=lopsided).traits
    assert not traits.momentum_reversible
    chain = g.NoseHooverChain(250)
    with pytest.raises(ValueError, match="shorter than the time step"):
        g.GeometricIntegrator(toy(), 0.5, thermostat=g.Repeat(chain, 10))
    # Here the particles make short steps too.
    integrator = g.SchemeIntegrator(toy(), g.Repeat(g.Trotter(chain, B, A), 100), 0.5)
    with pytest.raises(ValueError, match="shorter than the time step"):
        integrator.setStepSize(50)


@pytest.mark.usefixtures("silenced")
def test_one_program_reports_one_temperature_however_it_is_written():
    found, O = [], g.Langevin(120)  # noqa: E741
    for build in (
        lambda system: g.SchemeIntegrator(system, g.Trotter(B, A, O), 0.01),
        lambda system: g.GeometricIntegrator(system, 0.01, thermostat=O, thermostat_interval=1),
    ):
        context = context_for(system := toy(), integrator := build(system), TOY_POSITIONS, 300)
        integrator.step(7)
        found.append([temperature(integrator), *snapshot(context)])
    assert_same(*found)


def test_set_temperature_is_a_method_of_the_class():
    integrator = g.MTKIntegrator(toy(), 250, 60, 0.002)
    g.MTKIntegrator.setTemperature(integrator, 280)
    assert g.MTKIntegrator.getTemperature(integrator)._value == 280
    assert "conserved energy" in g.MTKIntegrator.setTemperature.__doc__


def test_a_printed_program_names_the_flows_in_the_papers_order_and_fits_a_terminal():
    options = {"barostat_interval": 1, "thermostat_position": "ends"}
    recipe = g.MTKIntegrator(toy(), 250, 60, 0.002, **options)._runtime.compiled.recipe
    lines = g.compile_scheme(toy(), recipe.scheme, optimise=False).listing().splitlines()
    names = [line.strip(" #") for line in lines if "# iL" in line]
    names = [name for name, last in zip(names, [None, *names], strict=False) if name != last]
    half = ["iL_T-baro", "iL_T-part", "iL_eps,2", "iL_2"]
    assert names == [*half, "iL_eps,1 and iL_1", *half[::-1]]
    lines += g.MTKIntegrator(toy(), 250, 60, 0.002, cell="flexible").program.listing().splitlines()
    assert max(map(len, lines)) <= 80


@pytest.mark.parametrize("stages", [3, 5, 7])
def test_the_contract_passes_compositions_of_high_order(stages):
    verdict = check_contract(g.SuzukiYoshida(g.Trotter(g.Kick(), g.Drift()), stages))
    assert verdict.checks["order"].figures["order"] == pytest.approx(max(4, stages - 1), abs=0.3)
    assert "Go ahead" not in str(verdict)


@dataclass
class Noisy(Thermostat):
    excess: float = 1

    def advance(self, builder, t):
        builder.declare(g.Variable("heat", energy="heat"))
        noise = f"sqrt({self.excess}*kT/m*(1 - exp(-10*t)))*gaussian"
        builder.assign("heat", "heat + sum(m*v^2/2)")
        builder.apply(g.Flow({"v": f"v*exp(-5*t) + {noise}"}), t)
        builder.assign("heat", "heat - sum(m*v^2/2)")


@dataclass
class HotPiston(g.LangevinPiston):
    def bath(self, builder, coupling):
        builder.declare(hot := g.Variable("hot", 4 * builder.variables["kT"].initial))
        coupling.temperature = hot
        return super().bath(builder, coupling)


def test_the_contract_measures_a_noisy_baths_temperature():
    assert check_contract(Noisy(300)).checks["temperature"].status == "pass"


@pytest.mark.extended
@pytest.mark.parametrize(
    "method", [Noisy(300, 4), Noisy(300, 0.5), HotPiston(60, interval=4, friction=10)], ids=repr
)
def test_the_contract_fails_noise_of_the_wrong_size(method):
    with pytest.raises(AssertionError, match="It failed these checks: temperature"):
        check_contract(method)
