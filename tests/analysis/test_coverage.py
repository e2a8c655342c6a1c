"""Two standard errors of every estimator cover the exact value, from ten independent samples up.

Each estimator sees many synthetic runs, at its defaults. The noise that drives them has unit
variance and an exponential memory, which either stands alone or is the envelope of an oscillation.
A run of n independent samples lasts 2 n times that memory.
"""

import mdtraj
import numpy as np
import pytest
from scipy.special import ndtr
from support.contexts import BAR, K_B
from support.processes import autoregressive

from openmm_geomint import analysis
from openmm_geomint.analysis.results import split
from openmm_geomint.observables import columns

ROWS, T = 640, 300
KT = K_B * T
TURN = 0.3


def plain(values):
    return split(values)[0]


class Noise:
    def __init__(self, samples, rings):
        self.memory = np.exp(-2 * samples / ROWS)
        self.turn = TURN if rings else 0
        self.random = np.random.default_rng([samples, rings])

    def __call__(self, *shape):
        a, b = (autoregressive(self.memory, (ROWS, *shape), self.random).T for _ in range(2))
        phase = self.turn * np.arange(ROWS)
        return (a * np.cos(phase) + b * np.sin(phase)).T

    def correlation(self, lags):
        return self.memory**lags * np.cos(self.turn * lags)

    def squared_sum(self, length):
        """The mean square of a sum of consecutive samples."""
        lags = np.abs(np.arange(1 - length, length))
        return np.sum((length - lags) * self.correlation(lags))


def mean(noise):
    return analysis.mean(noise()), 0


def estimate(noise):
    return analysis.estimate(np.var, noise()), 1


def reweighted_mean(noise):
    x = noise()
    return analysis.reweighted_mean(x, 0.5 * x), 0.5


def density(noise):
    return analysis.density({columns.DENSITY: 1 + 0.01 * noise()}), 1


def heat_capacity(noise):
    return analysis.heat_capacity(100 * noise(), T), 100**2 / (KT * T)


def compressibility(noise):
    return analysis.compressibility(10 + 0.1 * noise(), T), BAR * 0.1**2 / (10 * KT)


def thermal_expansion(noise):
    shared, own = noise(2).T
    log = {columns.VOLUME: 10 + 0.1 * shared, columns.ENTHALPY: 80 * shared + 60 * own}
    log[columns.TOTAL] = log[columns.ENTHALPY]
    return analysis.thermal_expansion(log, T), 0.1 * 80 / (10 * KT * T)


def stress_log(noise):
    """Isotropic, with shear stresses of unit variance."""
    spreads = np.sqrt([2, 2, 2, 1, 1, 1])
    log = dict(zip(columns.TENSOR.values(), (spreads * noise(6)).T, strict=True))
    return log | {columns.TIME: np.arange(ROWS), columns.VOLUME: 8, columns.BOX["z"]: 2}


def surface_tension(noise):
    return analysis.surface_tension(stress_log(noise)), 0


def viscosity(noise):
    correlation = noise.correlation(np.arange(33))
    integral = np.sum(correlation[1:] + correlation[:-1]) / 2
    return analysis.viscosity(stress_log(noise), T).at(32), 1e-4 * BAR * 8 / KT * integral


def elastic_constants(noise):
    xx, yy, zz, yz, xz, xy = 0.003 * noise(6).T
    cell = 3 * np.array([1 + xx, xy, 1 + yy, xz, yz, 1 + zz])
    found = analysis.elastic_constants(dict(zip(columns.CELL, cell, strict=True)), T)
    diagonal = analysis.Estimate(plain(found.value).diagonal(), plain(found.error).diagonal())
    return diagonal, KT / (BAR * 27 * 0.003**2)


def velocity_autocorrelation(noise):
    found = analysis.velocity_autocorrelation(noise(1, 3), 1)
    return found, 3 * noise.correlation(np.arange(33))


def mean_square_displacement(noise):
    found = analysis.mean_square_displacement(noise(1, 3).cumsum(axis=0), 1)
    return found.at(32), 3 * noise.squared_sum(32)


def diffusion_coefficient(noise):
    """A random walk whose mobility has the memory."""
    steps = noise.random.normal(size=(ROWS, 1, 3)) * (1 + 0.3 * noise(1, 1))
    return analysis.diffusion_coefficient(steps.cumsum(axis=0), 1), (1 + 0.3**2) / 2


def radial_distribution(noise):
    """An ideal gas: each coordinate is spread evenly by the distribution function of the noise."""
    xyz = 2 * ndtr(noise(12, 3)[::10])
    run = mdtraj.Trajectory(xyz, None, None, np.full((64, 3), 2.0), np.full((64, 3), 90.0))
    found = analysis.radial_distribution(run, 1.0, bins=4)
    return analysis.Estimate(found.value[1:], found.error[1:]), 1


ESTIMATORS = [
    *(mean, estimate, reweighted_mean, density, heat_capacity, compressibility, thermal_expansion),
    *(surface_tension, viscosity, elastic_constants, radial_distribution),
    *(velocity_autocorrelation, mean_square_displacement, diffusion_coefficient),
]


def coverage(estimator, noise, runs):
    """The share covered, the median error over the true one, and the share refused."""
    misses, errors = [], []
    for _ in range(runs):
        try:
            found, truth = estimator(noise)
        except ValueError:
            continue
        misses.append(plain(found.value) - truth)
        errors.append(plain(found.error))
    true_error = np.sqrt(np.mean(np.square(misses), axis=0))
    covered = np.mean(np.abs(misses) < 2 * np.array(errors))
    return covered, np.median(errors / true_error), 1 - len(misses) / runs


@pytest.mark.filterwarnings("ignore:The run is worth only")
@pytest.mark.parametrize(
    ("samples", "rings", "runs"),
    [
        pytest.param(10, False, 200, marks=pytest.mark.extended),
        *(
            pytest.param(samples, rings, 500, marks=pytest.mark.slow)
            for samples in (10, 20, 100)
            for rings in (False, True)
        ),
    ],
)
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda estimator: estimator.__name__)
def test_two_errors_cover_the_exact_value(estimator, samples, rings, runs):
    covered, width, refused = coverage(estimator, Noise(samples, rings), runs)
    print(f"{covered:.1%} covered, bars {width:.2f} times the true error, {refused:.1%} refused")
    assert covered >= 0.88
    # Neither a huge bar nor a refusal may buy the coverage.
    assert width < (1.6 if samples == 100 else 2.6)
    assert refused < 0.05
