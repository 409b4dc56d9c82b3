"""Bands and tests when the errors are correlated over time."""

import numpy as np
import pytest
from scipy import signal

import pymarkovnp as mnp
from pymarkovnp.models.cumulative._serial import long_run_ratio
from validation import series_misfit as designs
from validation._harness import replicate


def test_the_long_run_variance_of_an_autoregression():
    terms = signal.lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=200_000))
    assert long_run_ratio(terms, 4000) == pytest.approx((1 + 0.5) / (1 - 0.5), rel=0.07)


@pytest.mark.parametrize(("draw", "which"), [(designs.omitted_lag, "mean"), (designs.drifting_variance, "variance")])
def test_two_series_of_one_law_seldom_differ(draw, which):
    """Taken as uncorrelated, they differ in over a fifth of runs."""

    def once(rng):
        first, second = (mnp.CumulativeRegressogram(draw(rng)).fit() for _ in range(2))
        return first.compare(second, which).test.pvalue < 0.05

    assert np.mean(replicate(which, once, 150)) < 0.1


def test_a_real_difference_is_still_found():
    rng = np.random.default_rng(1)
    first, second = (mnp.CumulativeRegressogram(designs.omitted_lag(rng) + shift).fit() for shift in (0, 1.5))
    assert first.compare(second).test.pvalue < 0.001


def test_only_correlated_errors_widen_the_band():
    def widening(series):
        res = mnp.CumulativeRegressogram(series).fit()
        default, paper = (res.conf_band(method=method).iloc[-1] for method in ("auto", "paper"))
        return (default.upper - default.lower) / (paper.upper - paper.lower)

    noise = np.random.default_rng(2).normal(size=50_000)
    assert widening(signal.lfilter([1], [1, -0.5], noise)) == 1
    assert widening(signal.lfilter([1], [1, -0.3, -0.4], noise)) == pytest.approx(np.sqrt(7 / 3), rel=0.15)
