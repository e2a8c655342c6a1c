"""Runs that the release with format 2 made, which this one must repeat and continue.

Run as a script under that release, this wrote the fixture. Never rewrite it.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import openmm
import pytest
from support.contexts import conserved, context_for, snapshot, volume
from support.schemes import PAPER, RESPA, TOY_POSITIONS, assert_same, toy, with_virtual_site

import openmm_geomint as g
from openmm_geomint.extending import Barostat

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format-2" / "runs.npz"
VELOCITIES = np.vstack([np.sin(np.arange(12)).reshape(4, 3) / 3, np.zeros(3)])
EVERYTHING = dict.fromkeys(("positions", "velocities", "parameters", "integratorParameters"), True)
GIVEN = {"barostat_time": 2, "barostat_interval": 20, "thermostat_interval": 5}
ODD = GIVEN | {"barostat_interval": 5}


@dataclass
class KickStrainKick(g.Propagator):
    coupling: object

    def advance(self, builder, t):
        builder.assign("p", f"p + {t / 2}*{self.coupling.forces()['eps']}")
        self.coupling.strain({"eps": f"{t}*p/100"})
        builder.assign("p", f"p + {t / 2}*{self.coupling.forces()['eps']}")


@dataclass
class OwnBarostat(Barostat):
    def move(self, builder, coupling):
        builder.declare(g.Variable("p", odd=True, energy="p^2/200"))
        return KickStrainKick(coupling)


def named(cls, **options):
    return lambda system: cls(system, 250, pressure=60, timestep=0.002, **options)


def around(barostat):
    return lambda s: g.with_barostat(s, openmm.NoseHooverIntegrator(250, 5, 0.002), barostat)


EXPLICIT = {
    "mtk": named(g.MTKIntegrator, **GIVEN),
    "odd": named(g.MTKIntegrator, **ODD),
    "sites": named(g.MTKIntegrator, **GIVEN),
    "respa": named(g.MTKIntegrator, respa=RESPA, **GIVEN),
    "ends": named(g.MTKIntegrator, thermostat_position="ends", **GIVEN),
    "flexible-atoms": named(g.MTKIntegrator, cell="flexible", scaling="atoms", **GIVEN),
    "every-step-atoms": named(g.MTKIntegrator, barostat_time=2, **PAPER),
    "piston": named(g.LangevinPistonIntegrator, **GIVEN),
    "rescaling": named(g.StochasticRescalingIntegrator, compressibility=1e-3, **ODD),
    "andersen": named(g.NoseAndersenIntegrator, barostat_mass=0.5, barostat_interval=20),
    "around": around(g.MTKBarostat(60, time=2, interval=20)),
    "own": lambda s: g.GeometricIntegrator(s, 0.002, barostat=OwnBarostat(60)),
}
DEFAULTS = {
    "default-mtk": named(g.MTKIntegrator),
    "default-membrane": named(g.MTKIntegrator, cell="semi-isotropic"),
    "default-flexible": named(g.MTKIntegrator, cell="flexible"),
    "default-piston": named(g.LangevinPistonIntegrator),
    "default-rescaling": named(g.StochasticRescalingIntegrator),
    "default-around": around(60),
    "default-around-mtk": around(g.MTKBarostat(60)),
}


def start(name):
    system, x = (
        with_virtual_site() if name == "sites" else (toy("atoms" not in name), TOY_POSITIONS)
    )
    integrator = (EXPLICIT | DEFAULTS)[name](system)
    integrator.setConstraintTolerance(1e-12)
    context = context_for(system, integrator, x)
    context.setVelocities(VELOCITIES[: len(x)])
    context.applyVelocityConstraints(1e-12)
    return integrator, context


def load(context, name, route):
    saved = np.load(FIXTURE)[f"{name} {route}"].tobytes()
    if route == "checkpoint":
        context.loadCheckpoint(saved)
    else:
        context.setState(openmm.XmlSerializer.deserialize(saved.decode()))


@pytest.mark.usefixtures("silenced")
@pytest.mark.parametrize("name", EXPLICIT)
def test_explicit_settings_give_the_same_trajectory_also_from_a_file_saved_at_a_move(name, backend):
    integrator, context = start(name)
    expected = np.load(FIXTURE)[f"{name} end"]
    assert abs(expected[-11] - 1.5) > 1e-3
    integrator.step(100)
    assert_same(snapshot(context), expected)
    for route in ("checkpoint", "state"):
        load(context, name, route)
        integrator.step(70)
        assert_same(snapshot(context), expected)


@pytest.mark.parametrize("route", ["checkpoint", "state"])
@pytest.mark.parametrize("name", DEFAULTS)
def test_a_run_with_the_earlier_defaults_goes_on_under_the_present_ones(name, route):
    integrator, context = start(name)
    load(context, name, route)
    assert context.getStepCount() == 30 and integrator.program.period > 25
    assert integrator.get_variable("piston_age") > 0
    first, energies = volume(context), []
    for _ in range(10 * hasattr(integrator, "conserved_energy")):
        energies.append(conserved(integrator))
        integrator.step(18)
    if energies:
        assert energies[0] == pytest.approx(np.load(FIXTURE)[f"{name} energy"], abs=1e-10)
        # A tenth of kT, in a cell whose volume changes by more than a tenth.
        assert np.ptp(energies) < 0.2
    integrator.step(270 - context.getStepCount())
    assert 0 < abs(volume(context) / first - 1) < 0.9


@pytest.mark.usefixtures("silenced")
@pytest.mark.parametrize("route", ["checkpoint", "state"])
@pytest.mark.parametrize("name", DEFAULTS)
def test_its_barostat_still_squeezes_the_box(name, route):
    """Two molecules push with 20 bar, against 60. The noise is off, as it can undo the drift."""
    integrator, context = start(name)
    load(context, name, route)
    first = volume(context)
    integrator.step(240)
    # A piston speeds up. Cell rescaling creeps, by at least beta (P - P_int) t/tau.
    least = 4.5e-5 * 40 * 0.48 / 1 if "rescaling" in name else 0.02
    assert least < 1 - volume(context) / first < 0.9


@pytest.mark.parametrize("given", [{"barostat_time": 2}, {"barostat_mass": 30}])
def test_an_inertia_that_is_given_keeps_the_short_stride_and_its_files_still_pass_on(given):
    system = toy(constrained=True)
    first = g.MTKIntegrator(system, 250, 60, 0.002, **given)
    earlier = context_for(system, first, TOY_POSITIONS, 300)
    first.step(33)
    second, context = start("default-mtk")
    context.setState(earlier.getState(**EVERYTHING))
    assert (first.program.period, second.program.period) == (20, 50)
    assert second.get_variable("p_eps") == first.get_variable("p_eps") != 0


def test_so_does_one_that_is_given_later():
    barostat = g.MTKBarostat(60)
    barostat.time = 0.5
    assert g.GeometricIntegrator(toy(), 0.002, barostat=barostat).program.period == 20


if __name__ == "__main__":
    from openmm_geomint.compiler import emit

    assert emit.FORMAT == 2
    rename, arrays = emit.rename, {}
    emit.rename = lambda block, names: rename(block, names | {"gaussian": "0", "uniform": "0.5"})
    for run in EXPLICIT | DEFAULTS:
        integrator, context = start(run)
        integrator.step(30)
        xml = openmm.XmlSerializer.serialize(context.getState(**EVERYTHING))
        arrays[f"{run} state"] = np.frombuffer(xml.encode(), np.uint8)
        arrays[f"{run} checkpoint"] = np.frombuffer(context.createCheckpoint(), np.uint8)
        if hasattr(integrator, "conserved_energy"):
            arrays[f"{run} energy"] = integrator.conserved_energy()._value
        integrator.step(70)
        arrays[f"{run} end"] = snapshot(context)
    np.savez_compressed(FIXTURE, **arrays)
