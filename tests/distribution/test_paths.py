"""Simulation and forecasts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymarkovnp as mnp
from pymarkovnp import TransitionDistribution
from tests.distribution import naive


@pytest.mark.parametrize("lags", [1, 3])
@pytest.mark.parametrize("x", [naive.autoregression(400, 0.5, 0.3), naive.dry_spells(400)], ids=["smooth", "atom"])
def test_every_step_is_a_successor_of_its_own_cell(x, lags):
    res = TransitionDistribution(x, lags).fit()
    path = np.r_[x[-lags:], res.simulate(500, seed=0)]
    states = np.column_stack([path[lags - k : -k] for k in range(1, lags + 1)]).squeeze()
    assert (res.cdf(path[lags:], states) > res.cdf(path[lags:] - 1e-12, states)).all()


def test_a_cycle_goes_on_from_the_end_or_from_start():
    data = pd.DataFrame({"x": np.tile([1.0, 2, 3, 4, 5], 20)})
    for formula, start in (("x ~ lag(x)", 3), ("x ~ lag(x, 2) + lag(x)", [2, 3]), ("x ~ lag(x, 3)", [3, 2, 1])):
        res = TransitionDistribution.from_formula(formula, data).fit()
        assert_array_equal(res.simulate(6), [1, 2, 3, 4, 5, 1])
        assert_array_equal(res.simulate(4, start), [4, 5, 1, 2])
    with pytest.raises(mnp.DataError, match="skips a lag"):
        res.simulate(4, start=3)


@pytest.mark.parametrize("family", ["empirical", "normal"])
def test_vector_steps_keep_their_covariance(family):
    x = np.random.default_rng(0).multivariate_normal([0, 50], [[1, 8], [8, 100]], 500)
    paths = TransitionDistribution(x).fit(n_centers=1, family=family).simulate(100, seed=0, n_paths=200)
    assert paths.shape == (200, 100, 2)
    assert_allclose(np.cov(paths.reshape(-1, 2).T), np.cov(x[1:].T), rtol=0.05)


@pytest.mark.parametrize("family", ["empirical", "normal"])
def test_forecasts_of_an_autoregression(family):
    res = TransitionDistribution(naive.autoregression(40_000, 0.7)).fit(n_centers=40, family=family)
    start, steps = res.centers[30], np.arange(1, 7)
    frame = res.forecast(6, start, alpha=0.1)
    law = stats.norm(start * 0.7**steps, np.sqrt((1 - 0.49**steps) / 0.51))
    assert frame["estimate"][0] == pytest.approx(res.mean(start))
    for column, level in (("estimate", 0.5), ("median", 0.5), ("lower", 0.05), ("upper", 0.95)):
        assert_allclose(frame[column], law.ppf(level), atol=0.2)


def test_one_step_from_a_normal_cell_is_students_prediction_interval():
    x = naive.autoregression(13, 0)
    frame = TransitionDistribution(x).fit(n_centers=1, family="normal").forecast(1)
    expected = stats.t.interval(0.95, 11, x[1:].mean(), x[1:].std(ddof=1) * (13 / 12) ** 0.5)
    assert_allclose(frame.loc[0, ["lower", "upper"]], expected)


def test_forecasts_of_flows_are_not_negative():
    assert (TransitionDistribution(naive.dry_spells(300)).fit().forecast(5, 1.0)["lower"] == 0).all()


def test_seeds():
    res = TransitionDistribution(naive.autoregression(200, 0.5)).fit()
    assert_array_equal(res.simulate(50, seed=3), res.simulate(50, seed=np.random.default_rng(3)))
    assert not np.array_equal(res.simulate(50), res.simulate(50))
    pd.testing.assert_frame_equal(res.forecast(3), res.forecast(3))


def test_what_cannot_be_run_forward_is_refused():
    data = pd.DataFrame({"x": naive.autoregression(200, 0.5), "rain": naive.autoregression(200, 0, seed=1)})
    for formula, cause in (("x ~ lag(x) + rain", "rain is no lag"), ("x ~ lag(x) + C(lag(x) > 0)", "changes with")):
        with pytest.raises(mnp.DataError, match=cause):
            TransitionDistribution.from_formula(formula, data).fit().simulate(5)


def test_a_forecast_says_when_its_origin_is_in_doubt():
    data = pd.DataFrame({"x": naive.autoregression(200, 0.5), "id": np.arange(200) // 100})
    with pytest.warns(mnp.ReliabilityWarning, match="several subjects"):
        TransitionDistribution.from_formula("x ~ lag(x)", data, subject="id").fit().forecast(2)
    data.loc[198, "x"] = np.nan
    shuffled = data.reset_index().sample(frac=1, random_state=0)
    for model in (
        TransitionDistribution(data["x"]),
        TransitionDistribution.from_formula("x ~ lag(x)", shuffled, time="index"),
    ):
        with pytest.warns(mnp.ReliabilityWarning, match="near its end"):
            assert model.fit().forecast(1)["estimate"][0] == pytest.approx(model.fit().mean(data["x"][197]))
