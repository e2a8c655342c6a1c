"""Error bars cover the truth as often as they should, on correlated processes."""

import sys

import numpy as np
import pytest
from openmm import unit
from support.processes import assert_standard_normal, autoregressive, ringing

from openmm_geomint import analysis
from openmm_geomint.analysis.series import reweighted

RUNS = 300


def scores(estimates, truth):
    return np.array([(found.value - truth) / found.error for found in estimates])


def test_the_error_of_a_mean_covers_the_truth():
    series = autoregressive(0.9, (4000, RUNS)).T
    found = [analysis.mean(x) for x in series]
    assert_standard_normal(scores(found, 0))
    # The inefficiency of this process is (1 + 0.9)/(1 - 0.9).
    # The bar is widened by Student's t, which is 2.17 in place of 2 for 16 modes.
    expected = np.sqrt(19 / 4000) * 2.17 / 2
    assert np.mean([f.error for f in found]) == pytest.approx(expected, rel=0.06)
    assert np.median([f.effective_samples for f in found]) == pytest.approx(4000 / 19, rel=0.15)


@pytest.mark.extended
def test_the_error_of_a_variance_covers_the_truth_when_the_series_rings():
    found = [analysis.estimate(np.var, x) for x in ringing(0.98, 0.6, (8000, RUNS)).T]
    assert_standard_normal(scores(found, 1))


@pytest.mark.filterwarnings("ignore:The run is worth only")
@pytest.mark.parametrize("memory", [0.98, 0.996, 0.999])
def test_so_it_does_when_one_amplitude_lasts_for_the_whole_run(memory):
    runs = ringing(memory, 1.3, (6250, 200))[-250:].T
    found = [analysis.estimate(np.var, x, discard=0) for x in runs]
    assert np.mean(np.abs(scores(found, 1)) < 2) >= 0.88


@pytest.mark.filterwarnings("ignore:The run is worth only")
@pytest.mark.parametrize("memory", [0.996, 0.999])
def test_and_when_such_a_run_is_reweighted(memory):
    def variance(weights, x):
        return np.cov(x, aweights=weights, ddof=0)

    runs = ringing(memory, 1.3, (6250, 200))[-250:].T
    logs = 0.1 * autoregressive(0, (250, 200), seed=3).T
    found = [reweighted(variance, [x], log, None) for x, log in zip(runs, logs, strict=True)]
    assert np.mean(np.abs(scores(found, 1)) < 2) >= 0.88


@pytest.mark.extended
def test_reweighting_shifts_a_gaussian_and_counts_what_is_left():
    series = autoregressive(0.8, (4000, RUNS)).T
    # The offset would overflow exp.
    found = [analysis.reweighted_mean(x, 0.5 * x + 1e4) for x in series]
    assert_standard_normal(scores(found, 0.5))
    x = autoregressive(0, (100_000,))
    kish = analysis.reweighted_mean(x, 0.7 * x).effective_samples
    assert kish == pytest.approx(100_000 * np.exp(-(0.7**2)), rel=0.06)


def test_a_short_run_and_a_few_heavy_weights_get_a_warning():
    with pytest.warns(UserWarning, match="independent samples") as caught:
        analysis.mean(autoregressive(0.99, (500,)))
    assert caught[0].filename == __file__ or sys.version_info < (3, 12)
    x = autoregressive(0, (5000,))
    with pytest.warns(UserWarning, match="independent samples"):
        assert analysis.reweighted_mean(x, 1000 * x).value == pytest.approx(x.max())


def test_units_arrays_and_constants():
    x = autoregressive(0, (400, 2))
    plain, lengths = analysis.mean(x[:, 0]), [value * unit.angstrom for value in x[:, 0]]
    assert analysis.mean(lengths).error / unit.nanometer == pytest.approx(plain.error / 10)
    assert analysis.mean(x).error[0] == pytest.approx(plain.error)
    assert str(analysis.mean(np.full(100, 0.5))) == "0.5 +- 0"
    assert str(analysis.Estimate(6.04e-5, 2.1e-6)) == "(6.04 +- 0.21)e-5"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: analysis.mean([1, 2, 3]), "8 samples or more"),
        (lambda: analysis.mean([1.0] * 9 + [np.nan]), "Sample 9 is nan"),
        (lambda: analysis.reweighted_mean(np.ones(20), np.ones(21)), "one length"),
        (lambda: analysis.estimate(np.ones(20), np.var), "a function, and then"),
        (lambda: analysis.mean(np.ones(20), blocks=21), "blocks must be"),
    ],
)
def test_bad_series_are_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
