"""Limits against SciPy's, on a fit with one cell, where the successors are a plain sample."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymarkovnp import NoDataWarning, TransitionDistribution
from tests.distribution import naive

SAMPLE = np.random.default_rng(0).standard_normal(60)


def one_cell(sample, family="empirical"):
    return TransitionDistribution(np.r_[0.0, sample]).fit(n_centers=1, family=family)


def limits(frame):
    return frame[["lower", "upper"]].to_numpy().squeeze()


def test_a_symmetric_cell_gives_students_interval():
    sample = np.r_[SAMPLE, -SAMPLE]
    expected = stats.ttest_1samp(sample, 0).confidence_interval(0.9)
    assert_allclose(limits(one_cell(sample).conf_int(0, alpha=0.1)), expected)


def test_a_skewed_cell_uses_the_t_statistics_of_a_gamma_law_as_skewed():
    rng = np.random.default_rng(1)
    sample = rng.exponential(size=100)
    shape = 4 / stats.skew(sample, bias=False) ** 2
    draws = rng.gamma(shape, size=(20_000, 100))
    pivots = np.quantile((draws.mean(axis=1) - shape) / stats.sem(draws, axis=1), [0.975, 0.025])
    found = (sample.mean() - limits(one_cell(sample).conf_int(0))) / stats.sem(sample)
    assert_allclose(found, pivots, atol=0.1)


def test_limits_for_the_distribution_function():
    res = one_cell(SAMPLE)
    wilson = stats.binomtest(int(np.sum(SAMPLE <= 0.3)), 60).proportion_ci(method="wilson")
    assert_allclose(limits(res.conf_int(0, y=0.3)), wilson)
    assert np.ptp(limits(res.conf_band(0, y=0.0))) / 2 == pytest.approx(stats.kstwo.ppf(0.95, 60), rel=0.005)


@pytest.mark.parametrize("q", [0.2, 0.5, 0.9])
def test_quantile_limits_lie_within_one_rank_inside_the_exact_ones(q):
    lower, upper = limits(one_cell(SAMPLE).conf_int(0, q=q))
    exact = stats.quantile_test(SAMPLE, p=q).confidence_interval()
    assert exact.low <= lower < SAMPLE[exact.low < SAMPLE].min()
    assert SAMPLE[exact.high > SAMPLE].max() < upper <= exact.high


def test_a_quantile_beyond_the_sample_has_an_infinite_limit():
    assert_allclose(np.isinf(limits(one_cell(SAMPLE).conf_int(0, q=[0.001, 0.999]))), np.eye(2))


def test_normal_cells_give_tolerance_limits():
    res = one_cell(SAMPLE, "normal")
    factors = stats.nct.ppf([0.025, 0.975], 59, stats.norm.ppf(0.9) * 60**0.5) / 60**0.5
    expected = SAMPLE.mean() + factors * SAMPLE.std(ddof=1)
    assert_allclose(limits(res.conf_int(0, q=0.9)), expected, rtol=1e-6)
    # At a limit for the 90% quantile, a limit for the distribution function is 0.9.
    assert_allclose(limits(res.conf_int(0, y=expected))[[0, 1], [1, 0]], 0.9, atol=0.005)


def test_a_band_counts_distinct_cells():
    res = TransitionDistribution(naive.autoregression(600, 0.5)).fit(centers=[-1, 0, 1])
    at = [-1.1, -1, 0, 0.1, 1]
    for which in ("mean", "quantile"):
        assert_allclose(limits(res.conf_band(at, which=which)), limits(res.conf_int(at, 1 - 0.95 ** (1 / 3), which)))


def test_equal_successors_do_not_give_an_interval_of_no_width():
    x = np.ravel([[10.0, 0.0, value] for value in 3 + SAMPLE / 10])
    frame = TransitionDistribution(x).fit().conf_int(10)
    assert frame["lower"].item() < frame["estimate"].item() == 0 < frame["upper"].item()


def test_limits_hold_the_law_at_the_state_itself():
    held = []
    for seed in range(30):
        res = TransitionDistribution(naive.autoregression(500, 1.4, -0.5, seed=seed), lags=2).fit()
        frames = [res.conf_int([[0.0, 0.0]], **asked) for asked in ({}, {"q": 0.5}, {"of": "cell"})]
        held.append([frame["lower"][0] <= 0 <= frame["upper"][0] for frame in frames])
    mean, median, cell = np.mean(held, axis=0)
    assert min(mean, median) >= 0.9 and cell < 0.7


def test_a_state_whose_mean_must_differ_from_its_cells_has_no_answer():
    x = np.random.default_rng(0).normal(0.5, 1, 400).cumsum()
    for lags, state in ((1, x.max() + 10), (2, [x[200] + 25, x[200]])):
        with pytest.warns(NoDataWarning):
            assert np.isnan(TransitionDistribution(x, lags).fit().mean(state))
    assert np.isfinite(TransitionDistribution(x).fit().mean(x)).all()
