"""The additive method, the choice of lags and of method, and supports."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, signal, stats

import pymarkovnp as mnp
from pymarkovnp import TransitionDensity
from tests.density import naive
from validation._density_chains import CHAINS
from validation.forecasts import garch

pytestmark = pytest.mark.filterwarnings("error::pymarkovnp.MarkovWarning")
X = naive.autoregression(2000, [0.5, 0.3, -0.3])
FORMULA = "flow ~ lag(flow) + lag(flow, 2) + lag(flow, 3) + rain + C(month)"


def river(n=1500):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"rain": rng.uniform(0, 6, n), "month": np.arange(n) % 12 + 1})
    data["push"] = np.sin(data["rain"]) + np.cos(data["month"] / 2)
    data["scale"] = np.where(data["month"] > 6, 1.0, 0.4)
    data["flow"] = signal.lfilter([1], [1, -0.5], data["push"] + data["scale"] * rng.normal(size=n))
    return data


@pytest.fixture(scope="module")
def seasonal():
    return TransitionDensity.from_formula(FORMULA, river()).fit()


@pytest.fixture(scope="module")
def stormy():
    x = garch(4000, np.random.default_rng(0))
    return x, TransitionDensity(x[:3000]).fit()


def test_the_location_is_the_penalised_maximum_that_scipy_finds():
    x = CHAINS["skewed"].simulate(400, np.random.default_rng(0))
    fit = TransitionDensity(x).fit("additive")._fitted.additive
    design, problem = fit.regressors.matrix(x[:-1, None], np.zeros(400, int)), fit.problem

    def loss(coefficients):
        z = ((x[1:] - fit.origin) / fit.unit - design @ coefficients) * problem.weight
        penalty = coefficients @ fit.top.penalty.precision @ coefficients / 2
        return penalty - problem.worth * stats.t.logpdf(z, problem.df).sum()

    assert_allclose(problem.maximum, optimize.minimize(loss, np.zeros(design.shape[1])).x, atol=2e-3)
    assert_allclose(fit.location(x[:-1, None], np.zeros(400, int)), design @ fit.top.coefficients, atol=1e-9)


def test_an_autoregression_is_recovered():
    res = TransitionDensity(X, lags="auto").fit()
    assert res.method == "additive" and 3 <= res.lags <= 5 and res.model.nobs == res.nobs
    y, state = np.linspace(-2, 3, 9), np.eye(1, res.lags)[0]
    assert_allclose(res.pdf(y, state), stats.norm.pdf(y - 0.5), atol=0.025)


def test_covariates_and_seasons_move_the_mean_and_the_scale(seasonal):
    at = mnp.grid(**{"lag(flow)": [1.0], "lag(flow, 2)": [0.0], "lag(flow, 3)": [0.0]}, rain=[1.5, 4.7], month=[2, 9])
    truth = 0.5 + np.sin(at["rain"]) + np.cos(at["month"] / 2)
    assert seasonal.method == "additive" and seasonal.lags == 3
    assert_allclose(seasonal.mean(at), truth, atol=0.2)
    assert_allclose(np.ptp(seasonal.quantile([[0.16], [0.84]], at), axis=0) / 2, [0.4, 1, 0.4, 1], rtol=0.2)
    band = seasonal.conf_band(at, which="mean")
    assert truth.between(band["lower"], band["upper"]).all() and (band["upper"] - band["lower"]).max() < 1


@pytest.mark.filterwarnings("ignore::pymarkovnp.MarkovWarning")
def test_an_interaction_and_a_combination_never_seen():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.choice(["p", "q"], 1500), "b": rng.choice(["u", "v"], 1500), "x": 0.0})
    data.loc[data["a"] == "q", "b"] = "u"
    x = [0.0]
    for a, b in zip(data["a"][1:], data["b"][1:], strict=True):
        x.append((0.7 if a == "p" else -0.5) * x[-1] + (b == "v") + rng.normal())
    res = TransitionDensity.from_formula("x ~ lag(x) * a + b", data.assign(x=x)).fit("additive")
    at = {"lag(x)": 2.0, "a": ["p", "q", "q"], "b": ["u", "u", "v"]}
    assert_allclose(res.mean(at), [1.4, -1, 0], atol=0.25)
    assert res.simulate(1, {"lag(x)": 2.0, "a": "q", "b": "v"}, 0, n_paths=4000).mean() == pytest.approx(0, abs=0.25)


@pytest.mark.parametrize("support", [None, (-6, 7)])
@pytest.mark.parametrize("state", [[0.0, 0, 0], [9.0, 8, 3]])
def test_each_density_is_proper_and_simulation_follows_it(support, state):
    res = TransitionDensity(X, lags=3).fit(support=support)
    y, levels = np.linspace(*(support or (-40, 40)), 40001), np.array([0.01, 0.5, 0.93])
    pdf = res.pdf(y, state)
    assert_allclose(integrate.cumulative_trapezoid(pdf, y, initial=0), res.cdf(y, state), atol=5e-4)
    assert_allclose(res.cdf([-np.inf, np.inf], state), [0, 1])
    assert_allclose(res.cdf(res.quantile(levels, state), state), levels, atol=1e-9)
    assert res.mean(state) == pytest.approx(np.trapezoid(y * pdf, y), abs=3e-3)
    assert np.isfinite(res.logpdf([-1e9, 1e9], state)).all() == (support is None)
    first = res.simulate(1, state, seed=0, n_paths=3000)[:, 0]
    assert stats.kstest(res.cdf(first, state), "uniform").pvalue > 0.001


def test_the_scale_follows_the_recent_residuals(stormy):
    x, res = stormy
    along = res.backtest(x).loc[3000:]
    assert along["log_score"].mean() > res.logpdf(x[3000:], x[2999:-1]).mean() + 0.02
    assert stats.kstest(along["pit"], "uniform").pvalue > 0.001
    step = res.forecast(1).iloc[0]
    assert_allclose(step[["estimate", "lower", "upper"]], along.iloc[0][["estimate", "lower", "upper"]])


def test_a_simulation_inverts_the_transforms_of_a_backtest(stormy):
    x, res = stormy
    path = np.append(x[:3000], res.simulate(200, seed=1))
    assert_allclose(res.backtest(path)["pit"].loc[3000:], np.random.default_rng(1).random(200), atol=1e-6)


def test_subjects_do_not_share_their_storms(stormy):
    x, _ = stormy
    data = pd.DataFrame({"x": x, "id": np.arange(4000) // 1000})
    res = TransitionDensity.from_formula("x ~ lag(x)", data, subject="id").fit()
    pd.testing.assert_frame_equal(res.backtest(data).loc[3000:], res.backtest(data[3000:]), atol=1e-9)


def test_a_walk_is_followed_beyond_its_record():
    x = np.random.default_rng(0).normal(0.2, 1, 400).cumsum()
    res, start = TransitionDensity(x).fit(), x.max() + np.array([10, 100, 200, 300])
    assert_allclose(res.mean(start), start, rtol=0.02)
    assert np.diff(res.mean(start[1:]), 2) == pytest.approx(0, abs=1e-6)
    assert res.simulate(1, start[0], seed=0, n_paths=2000).mean() == pytest.approx(res.mean(start[0]), abs=0.1)


def test_the_kernel_simulates_from_where_it_is_asked_and_says_when_it_cannot_follow():
    x = np.random.default_rng(0).normal(0.5, 1, 400).cumsum()
    res, start = TransitionDensity(x).fit("kernel"), x.max() + 10
    assert res.simulate(1, start, seed=0, n_paths=2000).mean() == pytest.approx(res.mean(start), abs=0.1)
    with pytest.warns(mnp.ReliabilityWarning, match="beyond the range"):
        res.forecast(30)


def test_a_wild_value_does_not_set_the_slope():
    x = naive.autoregression(600)
    x[100] = -512.3
    assert_allclose(TransitionDensity(x).fit().quantile([0.1, 0.5, 0.9], -1.5), [-2.2, -0.9, 0.4], atol=0.2)


@pytest.mark.parametrize("lags", [1, "auto"])
def test_a_law_that_changes_shape_gets_the_kernel(lags):
    rng, x = np.random.default_rng(0), [0.0]
    for _ in range(800):
        x.append(rng.choice([-1.5, 1.5]) * (x[-1] > 0) + 0.4 * rng.normal())
    res = TransitionDensity(x, lags).fit()
    assert res.method == "kernel" and res.lags <= 2 and "Held-out" in str(res.summary())


def test_auto_finds_a_lag_that_no_line_shows_and_a_long_season():
    rng, x = np.random.default_rng(0), [0.0] * 3
    for _ in range(1000):
        x.append(1.5 * np.cos(1.5 * x[-3]) - 0.5 + 0.8 * rng.normal())
    assert TransitionDensity(x, "auto").fit("additive").lags >= 3
    assert TransitionDensity(naive.autoregression(600, [0] * 11 + [0.8]), "auto").fit().lags >= 12
    assert TransitionDensity(X, "auto").fit("kernel").lags == 2


def test_auto_does_not_rule_out_ordinary_values():
    rng = np.random.default_rng(0)
    x = np.maximum(40 + 12 * signal.lfilter([1], [1, -0.95], rng.normal(size=3000)), 0)
    with pytest.warns(mnp.ReliabilityWarning, match="atom"):
        res = TransitionDensity(x[:2200]).fit()
    assert np.isfinite(res.backtest(x)["log_score"]).all()


@pytest.mark.parametrize("method", ["additive", "kernel", "quotient"])
def test_supports(method):
    x = signal.lfilter([1], [1, -0.3], np.random.default_rng(0).exponential(size=200) ** 2)
    res = TransitionDensity(x).fit(method)
    assert res.simulate(3000, seed=0).min() >= 0 and res.pdf(-0.01, 0.1) == res.cdf(0, 0.1) == 0
    share = x / (1 + x)
    bounded = TransitionDensity(share).fit(method, support=(0, 1))
    assert bounded.method == method and bounded.cdf(1, 0.9) == pytest.approx(1)
    assert bounded.simulate(3000, seed=0).max() <= 1
    if method != "quotient":
        assert TransitionDensity(x).fit(method, support=(None, None)).cdf(0, 0.1) > 0


@settings(max_examples=5)
@given(st.floats(-6, 6), st.floats(-1000, 1000))
def test_units_change_nothing(power, shift):
    x = CHAINS["heteroscedastic"].simulate(300, np.random.default_rng(0))
    unit, whole_line = 10**power, (-np.inf, np.inf)
    plain, other = (TransitionDensity(v, 2).fit("additive", support=whole_line) for v in (x, unit * (x + shift)))
    assert_allclose(other.backtest(unit * (x + shift))["pit"], plain.backtest(x)["pit"], atol=1e-5)


@pytest.mark.parametrize("method", ["additive", "kernel"])
def test_limits_for_the_mean(method):
    chain = CHAINS["skewed"]
    res = TransitionDensity(chain.simulate(1500, np.random.default_rng(0))).fit(method)
    interval, band = res.conf_int(which="mean"), res.conf_band(which="mean")
    assert list(band) == ["lag(x)", "estimate", "lower", "upper"]
    assert_allclose(band["estimate"], res.mean(band["lag(x)"].to_numpy()))
    assert (band["lower"] <= interval["lower"]).all() and (band["upper"] - band["lower"]).median() < 0.5
    assert chain.mean(band["lag(x)"]).between(band["lower"], band["upper"]).all()


def test_a_band_for_a_density_of_three_lags():
    band = TransitionDensity(X, 3).fit().conf_band()
    truth = pd.Series(stats.norm.pdf(band["y"] - band.iloc[:, :3] @ [0.5, 0.3, -0.3]))
    assert truth.between(band["lower"], band["upper"]).all() and (band["upper"] - band["lower"]).max() < 0.25


def test_summary_plots_and_pickle(seasonal):
    assert str(pickle.loads(pickle.dumps(seasonal)).summary()) == str(seasonal.summary())
    terms = seasonal.plot_terms().figure.axes
    assert [ax.get_xlabel() for ax in terms] == ["lag(flow)", "lag(flow, 2)", "lag(flow, 3)", "rain", "month"]
    rain, curve = terms[3].lines[0].get_data()
    assert np.std(curve - np.sin(rain)) < 0.08
    checks = seasonal.plot_diagnostics()
    assert len(checks.figure.axes) == 4
    assert_allclose([bar.get_height() for bar in checks.containers[0]], 1, atol=0.25)


def test_bad_requests(seasonal):
    for request, cause in (
        (lambda: TransitionDensity(X, "many"), "lags"),
        (lambda: TransitionDensity(X, 3).fit("kernel"), "additive"),
        (lambda: TransitionDensity(X).fit("additive", bandwidth=1), "no bandwidth"),
        (lambda: TransitionDensity(X).fit("additive", support=(0, None)), "outside support"),
        (lambda: seasonal.joint_pdf(0, seasonal.predict().iloc[:1]), "two numeric terms"),
        (lambda: seasonal.conf_int(which="mean", y=0), "which"),
    ):
        with pytest.raises(mnp.DataError, match=cause):
            request()


def test_a_flashy_river_does_not_feed_on_its_own_floods():
    rng = np.random.default_rng(0)
    x = [0.0]
    for noise, storm in zip(rng.normal(size=6000), rng.exponential(0.8, 6000) * (rng.random(6000) < 0.1), strict=True):
        x.append(0.9 * x[-1] + 0.03 * np.exp(min(x[-1], 2.5)) * noise + storm)  # storms ignore the scale
    x = np.array(x)
    res = TransitionDensity(x, 3).fit()
    assert np.isfinite(res._fitted.additive.spread.ceiling)
    assert np.quantile(res.simulate(20000, seed=0), 0.99) < np.quantile(x, 0.99) + x.std()
    state, y = x[x.argmax() - np.arange(3)], np.linspace(-30, 60, 90001)
    pdf = res.pdf(y, state)
    assert_allclose(integrate.cumulative_trapezoid(pdf, y, initial=0), res.cdf(y, state), atol=2e-3)
    assert res.mean(state) == pytest.approx(np.trapezoid(y * pdf, y), abs=5e-3)
    assert stats.kstest(res.cdf(res.simulate(1, state, 0, n_paths=2000)[:, 0], state), "uniform").pvalue > 0.001
