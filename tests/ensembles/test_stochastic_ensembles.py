"""The ideal gas under the stochastic barostats. Water is in ensembles/test_water.py."""

import numpy as np
import openmm
import pytest
from scipy import stats
from support.contexts import BAR, K_B, box, context_for
from support.crystals import SHAPE, SHAPE_STIFFNESS
from support.statistics import assert_agrees, estimate, sample
from support.systems import periodic_system

import openmm_geomint as g

KT, P = 2.5, 0.7
T = KT / K_B
slow = pytest.mark.slow
LANGEVIN = g.Langevin(T, friction=2)
RESCALING = g.StochasticRescaling(T, time=0.3)


def piston(**options):
    return g.LangevinPiston(P / BAR, time=0.6, friction=2, interval=2, **options)


def rescaling(time=1, **options):
    """The move is unstable below about PV = 0.1 kT, which three particles reach now and then."""
    return g.CellRescaling(P / BAR, time=time, compressibility=BAR / P, interval=1, **options)


def edges(thermostat, barostat, *forces, samples=1200, every=20, timestep=0.04, size=3, edge=2.4):
    system = periodic_system([1, 2, 5] * (size // 3), edge)
    for force in forces:
        system.addForce(force)
    integrator = g.GeometricIntegrator(system, timestep, thermostat=thermostat, barostat=barostat)
    integrator.setRandomNumberSeed(1)
    context = context_for(system, integrator, np.resize(np.eye(3), (size, 3)), T)
    return sample(integrator, lambda: box(context).diagonal(), samples, every, 200)


@pytest.mark.extended
@pytest.mark.parametrize("remove_momentum", [pytest.param(False, marks=slow), True])
@pytest.mark.parametrize(
    ("thermostat", "barostat"),
    [
        pytest.param(LANGEVIN, piston(), id="langevin-piston"),
        pytest.param(RESCALING, rescaling(), id="rescaling-cell"),
        pytest.param(LANGEVIN, rescaling(), id="langevin-cell", marks=slow),
        pytest.param(RESCALING, piston(), id="rescaling-piston", marks=slow),
        pytest.param(g.NoseHooverChain(T, time=0.3), rescaling(), id="chain-cell", marks=slow),
        pytest.param(LANGEVIN, g.MTKBarostat(P / BAR, interval=4), id="langevin-mtk", marks=slow),
    ],
)
def test_the_volume_of_an_ideal_gas_is_gamma_distributed(thermostat, barostat, remove_momentum):
    forces = [openmm.CMMotionRemover()] * remove_momentum
    size = 6 if isinstance(barostat, g.CellRescaling) else 3
    volumes = edges(thermostat, barostat, *forces, samples=2000, size=size).prod(axis=1) * P / KT
    # A wrong power of V would move the mean and the variance by 1.
    assert_agrees("PV/kT", estimate(volumes), size + 1, resolves=0.5)
    assert_agrees("its variance", estimate(volumes, np.var), size + 1, resolves=0.4 * (size + 1))
    for share in (0.1, 0.5, 0.9):
        below = volumes < stats.gamma(size + 1).ppf(share)
        assert_agrees(f"share below the {share} quantile", estimate(below), share, resolves=0.12)


@pytest.mark.extended
def test_cell_rescaling_has_no_bias_in_the_variance_at_a_long_stride():
    """At a stride of half of tau, the plain Euler step is 33% too wide, and the midpoint one 25%
    too narrow. The gas is kept at its temperature, and is large enough to be harmonic."""
    parts = g.Langevin(T, friction=100), rescaling(time=0.08)
    volumes = edges(*parts, samples=8000, every=2, size=90, edge=6.9).prod(axis=1) * P / KT / 91
    assert_agrees(
        "its variance, times N + 1", estimate(volumes * 91**0.5, np.var), 1, resolves=0.12
    )


def test_by_default_cell_rescaling_moves_a_gas_within_a_few_tau():
    """At water's compressibility the volume would grow by a thousandth."""
    barostat = g.CellRescaling(P / BAR, interval=5)
    options = {"samples": 10, "every": 50, "timestep": 0.01, "size": 300, "edge": 8}
    volumes = edges(g.Langevin(T, friction=20), barostat, **options).prod(axis=1) * P / KT
    assert 8**3 * P / KT < 0.5 * 301
    assert volumes[-1] == pytest.approx(301, abs=4 * 301**0.5)


@pytest.mark.extended
def test_cell_rescaling_relaxes_the_volume_at_its_rate():
    """With the gas at its temperature, d<V>/dt = beta ((N + 1) kT - P <V>)/tau."""
    volumes = edges(g.Langevin(T, friction=100), rescaling(), samples=2500, every=5).prod(axis=1)
    pairs = np.transpose([volumes[:-2], volumes[2:]])
    found = estimate(pairs, lambda rows: np.corrcoef(rows.T)[0, 1])
    assert_agrees("correlation after 0.4 tau", found, np.exp(-0.4), resolves=0.15)
    assert_agrees("PV/kT", estimate(volumes * P / KT), 4, resolves=0.8)


@slow
@pytest.mark.parametrize("cell", ["semi-isotropic", "anisotropic", "flexible"])
@pytest.mark.parametrize("barostat", [piston, rescaling])
def test_each_cell_has_the_weight_that_it_has_under_mtk(barostat, cell):
    shape = openmm.CustomVolumeForce(f"{KT}*{SHAPE}")
    options, size, every = {}, 3, 10 if cell == "flexible" else 6
    if barostat is rescaling:
        # The shape is stiff, and would blow up at the smallest volumes of three particles.
        # With nine, the guard can still stop a flexible cell that is both tiny and long in y.
        # The error of PV/kT is then sqrt(2 (N + 1) tau/t), which is 0.13 after 1,800 ps.
        options, size, every = {"time": 1.5}, 9, 12
    parts = LANGEVIN, barostat(cell=cell, **options), shape
    found = edges(*parts, samples=7500, every=every, timestep=0.02, size=size)
    assert_agrees("PV/kT", estimate(found.prod(axis=1) * P / KT), size + 1, resolves=0.7)
    elongation, resolves = np.log(found[:, 0] / found[:, 2]), 2 / SHAPE_STIFFNESS
    expected = 4 / SHAPE_STIFFNESS * (cell == "flexible")
    assert_agrees("ln(ax/cz)", estimate(elongation), expected, resolves)
    # The shape's energy is k/4 or k/3 times its square, at the best value of the rest.
    width = (1.5 if cell == "semi-isotropic" else 2) / SHAPE_STIFFNESS
    assert_agrees("its variance", estimate(elongation, np.var), width, resolves=0.3 * width)
