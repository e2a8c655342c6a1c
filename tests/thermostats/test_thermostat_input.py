"""Settings that the other papers' thermostats refuse."""

import subprocess
import sys

import pytest
from openmm import unit
from support.schemes import toy

import openmm_geomint as g

DENSITIES = [
    ("gauss", "or an expression of z alone"),
    ("exp(-z^2/kT)", "or an expression of z alone"),
    ("exp(-z^2", "Cannot read"),
    ("z^2/2", "falls off too slowly"),
    ("exp(-z)", "falls off too slowly"),
    ("1/(1 + abs(z))", "falls off too slowly"),
    ("1 - z^2", "must be positive"),
    ("-exp(-z^2)", "must be positive"),
    ("z^2*exp(-z^2)", "must be positive|a zero"),
    ("(z - 1)^2*exp(-z^2)", "must be positive|a zero"),
    ("(1 + step(z - 1))*exp(-z^2)", "has a jump"),
    ("select(z, 1, 2)*exp(-z^2)", "no derivative"),
]


@pytest.mark.parametrize(("density", "message"), DENSITIES)
def test_densities(density, message):
    with pytest.raises(ValueError, match=message):
        g.DensityDynamicsIntegrator(toy(), 300, 0.002, density=density)


@pytest.mark.parametrize(
    ("cls", "options", "message"),
    [
        (g.DensityDynamicsIntegrator, {"density": abs}, "a name or an expression"),
        (g.DensityDynamicsIntegrator, {"coupling": "particle"}, "coupling must be one of"),
        (g.DensityDynamicsIntegrator, {"thermostat_time": 1, "thermostat_scale": 1}, "not both"),
        (g.NosePoincareIntegrator, {"thermostat_time": 0.001}, "shorter than the time step"),
        (g.NosePoincareIntegrator, {"confinement": 3}, "at most 1"),
        (g.NosePoincareIntegrator, {"thermostat_masses": [1], "chain_length": 2}, "needs 2"),
        (g.ImplicitNoseHooverIntegrator, {"thermostat_mass": 1 * unit.dalton}, "units of"),
        (g.NoseHooverPowerIntegrator, {"order": 3}, "order must be one of 2, 4"),
        (g.BiasedNoseHooverIntegrator, {}, r"bias\.setForceGroup\(31\)"),
        (g.BiasedNoseHooverIntegrator, {"bias_group": None}, "whole number"),
        (g.NoseAndersenIntegrator, {"pressure": (1, 1, 1)}, "a number in bar"),
    ],
)
def test_keywords(cls, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cls(toy(), 300, timestep=0.002, **options)


def test_compositions():
    with pytest.raises(ValueError, match="its own place in the step"):
        g.GeometricIntegrator(
            toy(), 0.002, thermostat=g.NosePoincare(300), thermostat_position="ends"
        )
    with pytest.raises(TypeError, match="must be a propagator"):
        g.Trotter(g.NoseHooverPower(300), g.Drift())
    with pytest.raises(ValueError, match="Add a thermostat"):
        g.GeometricIntegrator(toy(), 0.002, bias_group=1)
    assert not hasattr(g.NoseHooverChainIntegrator(toy(), 300, 0.002), "log_weight")


@pytest.mark.extended
def test_only_an_expression_needs_sympy_and_says_how_to_get_it():
    code = (
        "import sys; sys.modules['sympy'] = None; from openmm_geomint import DensityDynamics as D;"
        "D(300, density='logistic'); print('named'); D(300, density='exp(-z^6)')"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout == "named\n"
    assert "pip install -e '.[symbolic]'" in result.stderr
