import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pymarkovnp as mnp
from tests.density import naive
from validation._density_chains import CHAINS

X = naive.autoregression(1001)
X2 = naive.autoregression(2002, [0.9, -0.5])


@pytest.fixture(scope="module", params=["kernel", "quotient"])
def result(request):
    return mnp.TransitionDensity(X).fit(request.param)


@pytest.mark.parametrize("truncation", ["paper", np.inf])
@pytest.mark.parametrize("basis", ["trigonometric", "histogram", "polynomial"])
def test_quotient_matches_the_transcribed_paper(basis, truncation):
    length = np.ptp(X)
    u = (X - X.min()) / length
    _, _, marginal = naive.density(u[:-1], basis, 9, 2)
    dimension, joint = naive.joint(u[:-1], u[1:], basis, 9, 2)
    s, t = np.meshgrid(np.linspace(0.11, 0.93, 9), np.linspace(0.01, 0.99, 14))
    expected = joint(s, t) / marginal(s)
    expected[np.abs(expected) > (1000**0.125 if truncation == "paper" else np.inf)] = 0
    fit = mnp.TransitionDensity(X).fit(
        basis=basis, penalty=2, max_dimension=9, truncation=truncation, nonnegative=False
    )
    assert (fit.method, fit.dimension) == ("quotient", dimension)
    y, x = X.min() + length * t, X.min() + length * s
    assert_allclose(fit.pdf(y, x), expected / length, atol=1e-10)
    assert_allclose(fit.joint_pdf(y, x), joint(s, t) / length**2, atol=1e-10)


def test_two_lag_quotient_is_a_ratio_of_counts():
    triples = np.column_stack([X2[1:-1], X2[:-2], X2[2:]])
    counts, edges = np.histogramdd(triples, 4, [(-8, 8)] * 3)
    fit = mnp.TransitionDensity(X2, 2).fit(basis="histogram", dimension=4, support=(-8, 8), nonnegative=False)
    assert_allclose(fit.pdf(edges[2][:-1] + 2, [0.5, -0.5]), counts[2, 1] / counts[2, 1].sum() / 4, atol=1e-12)


def test_the_papers_bound_on_the_dimension():
    assert mnp.TransitionDensity(X).fit(max_dimension="paper").selection["dimension"].max() == 5


def test_kernel_mean_is_local_linear():
    path, at = CHAINS["skewed"].simulate(1500, np.random.default_rng(0)), np.linspace(-1.5, 1.5, 7)
    fit = mnp.TransitionDensity(path).fit(bandwidth=0.3)
    table = fit._fitted.fits[0].table
    location, scale = table.placement(at[:, None])
    # The location is the mean plus a constant multiple of the scale.
    difference = (location - naive.local_linear(path[:-1], path[1:], at, 0.3)) / scale
    assert np.ptp(difference) < 0.02


def test_infinite_bandwidth_is_a_kernel_density_of_least_squares_residuals():
    line = sm.OLS(X[1:], sm.add_constant(X[:-1])).fit()
    fit, e = mnp.TransitionDensity(X).fit(bandwidth=np.inf, response_bandwidth=0.15), np.linspace(-1.5, 1.5, 13)
    expected = stats.norm.pdf(e[:, None], line.resid, 0.15).mean(axis=1)
    assert_allclose(fit.pdf(line.params @ [1, 1.3] + e, 1.3), expected, atol=0.012)


@pytest.mark.parametrize("name", CHAINS)
def test_default_is_near_the_truth(name):
    path = CHAINS[name].simulate(3000, np.random.default_rng(0))
    assert CHAINS[name].squared_error(mnp.TransitionDensity(path).fit().pdf, path) < 0.012


def test_auto_takes_the_quotient_where_it_is_better():
    rng = np.random.default_rng(0)
    steps = stats.cosine.rvs(size=3000, random_state=rng) / (2 * np.pi)
    assert mnp.TransitionDensity(np.cumsum(steps) % 1).fit().method == "quotient"


@pytest.mark.parametrize("x", [X.min() - 0.5, -1.0, 0.3, X.max()])
def test_each_density_is_proper(result, x):
    y = np.linspace(-20, 20, 80001)
    pdf, levels = result.pdf(y, x), np.array([0, 0.01, 0.5, 0.93, 1])
    assert pdf.min() >= 0
    assert_allclose(integrate.cumulative_trapezoid(pdf, y, initial=0), result.cdf(y, x), atol=5e-4)
    assert_allclose(result.cdf([-np.inf, np.inf], x), [0, 1], atol=1e-12)
    assert_allclose(result.cdf(result.quantile(levels, x), x), levels, atol=1e-9)
    assert result.mean(x) == pytest.approx(np.trapezoid(y * pdf, y), abs=3e-3)


def test_joint_density_integrates_to_one(result):
    grid = np.linspace(-6, 6, 301)
    assert np.trapezoid(np.trapezoid(result.joint_pdf(grid[:, None], grid), grid), grid) == pytest.approx(1, abs=2e-3)


def test_simulation_follows_the_fit(result):
    path = result.simulate(5000, start=0.0, seed=0)
    assert stats.kstest(result.cdf(path[1:], np.clip(path[:-1], X.min(), X.max())), "uniform").pvalue > 0.001
    assert_allclose(result.simulate(5, seed=1), result.simulate(5, X[-1], seed=1))


@pytest.mark.parametrize(("method", "tolerance"), [("kernel", 0.04), ("quotient", 0.15)])
def test_two_lags(method, tolerance):
    fit, y = mnp.TransitionDensity(X2, lags=2).fit(method), np.linspace(-1, 2, 7)
    assert_allclose(fit.pdf(y, [1.0, 0.5]), stats.norm.pdf(y - 0.65), atol=tolerance)
    assert fit.pdf(0.2, {"lag(x)": 1.0, "lag(x, 2)": 0.5}) == fit.pdf(0.2, [1.0, 0.5])
    first = fit.simulate(1, [1.0, 0.5], seed=0, n_paths=3000)[:, 0]
    assert stats.kstest(fit.cdf(first, [1.0, 0.5]), "uniform").pvalue > 0.001
    assert fit.plot(which="quantile").get_xlabel() == "lag(x)"


def test_a_skipped_lag():
    fit = mnp.TransitionDensity.from_formula("x ~ lag(x, 2)", pd.DataFrame({"x": X})).fit()
    assert_allclose(fit.simulate(4, seed=0), fit.simulate(4, [X[-1], X[-2]], seed=0))
    with pytest.raises(mnp.DataError, match="skips a lag"):
        fit.simulate(4, 0.0)


@settings(max_examples=10)
@given(st.sampled_from(["kernel", "quotient"]), st.floats(-6, 6), st.floats(-1000, 1000))
def test_units_change_nothing(method, power, shift):
    path = CHAINS["threshold"].simulate(300, np.random.default_rng(0))
    unit, y = 10**power, np.array([-1.1, 0.2, 0.7])
    plain, other = (mnp.TransitionDensity(x).fit(method) for x in (path, unit * (path + shift)))
    assert_allclose(other.pdf(unit * (y + shift), unit * (0.5 + shift)) * unit, plain.pdf(y, 0.5), rtol=1e-5)


def test_band_holds_the_interval_and_the_truth(result):
    interval, band = result.conf_int(), result.conf_band()
    assert list(band) == ["lag(x)", "y", "estimate", "lower", "upper"]
    assert (band["lower"] <= interval["lower"]).all() and (interval["upper"] <= band["upper"]).all()
    assert pd.Series(stats.norm.pdf(band["y"] - 0.6 * band["lag(x)"])).between(band["lower"], band["upper"]).all()
    assert (band["upper"] - band["lower"]).max() < 0.6


def test_a_band_at_a_jump_warns():
    path = [0.0]
    for e in np.random.default_rng(0).standard_normal(2000):
        path.append((1 if path[-1] < 0 else -1) + 0.6 * e)
    with pytest.warns(mnp.ReliabilityWarning, match="changes abruptly"):
        mnp.TransitionDensity(path).fit().conf_band(0.02)


def test_gof(result):
    test, line = result.gof_test(), sm.OLS(X[1:], sm.add_constant(X[:-1])).fit()
    assert test.df == 13 and test.pvalue > 0.01
    assert_allclose(test.params[:2], line.params)
    assert_allclose(test.bse[:2], line.bse, rtol=2e-3)
    assert result.gof_test(lambda y, x: stats.norm.cdf(y - 0.6 * x)).pvalue > 0.01
    assert result.gof_test(lambda y, x: stats.norm.cdf(y - 0.4 * x)).pvalue < 1e-6
    assert mnp.TransitionDensity(X2).fit().gof_test().pvalue < 1e-6  # one lag is too few


def test_far_from_the_data_is_nan(result):
    for request in (lambda: result.pdf(0, 50), lambda: result.simulate(3, 50), lambda: result.conf_band(50)["upper"]):
        with pytest.warns(mnp.NoDataWarning):
            assert np.isnan(request()).all()


def test_strata_transforms_and_shuffling():
    frame = pd.DataFrame({"v": np.exp(X), "t": np.arange(1001), "g": np.repeat(["a", "b"], [600, 401])})
    model = mnp.TransitionDensity.from_formula(
        "np.log(v) ~ lag(np.log(v)) + g", frame.sample(frac=1, random_state=0), subject="g", time="t"
    )
    fit, alone = model.fit("kernel"), mnp.TransitionDensity(X[:600]).fit("kernel")
    assert fit.nobs == 999 and fit.method["g=a"] == alone.method
    assert_allclose(fit.pdf([0, 1], {"lag(v)": np.e, "g": "a"}), alone.pdf([0, 1], 1.0))
    assert fit.gof_test(lambda y, at: stats.norm.cdf(y - 0.6 * at["lag(np.log(v))"])).df == 32
    assert len(fit.plot().figure.axes) == 2
    with pytest.raises(mnp.DataError, match="strata"):
        fit.pdf(0, 1)


def test_summary_plot_and_pickle(result):
    assert str(pickle.loads(pickle.dumps(result)).summary()) == str(result.summary())
    assert len(result.plot().lines) == 3


def test_a_metropolis_chain_has_no_transition_density():
    with pytest.warns(mnp.ReliabilityWarning, match="stays put"):
        mnp.TransitionDensity(mnp.datasets.simulate_lacour(500, seed=0)).fit()


@pytest.mark.parametrize(
    "arguments",
    [
        {"method": "forest"},
        {"bandwidth": 0},
        {"response_bandwidth": -1},
        {"bandwidth": 1, "method": "quotient"},
        {"method": "kernel", "basis": "wavelet"},
        {"truncation": 0},
        {"support": (0, 1)},
        {"dimension": 5000},
    ],
)
def test_bad_arguments(arguments):
    with pytest.raises(mnp.DataError, match=next(iter(arguments))):
        mnp.TransitionDensity(X).fit(**arguments)


def test_bad_requests(result):
    for request in (
        lambda: mnp.TransitionDensity(X, lags=3).fit(result.method),
        lambda: mnp.TransitionDensity(X[:8]),
        lambda: result.pdf([0, 1, 2], [0, 1]),
        lambda: result.pdf(np.zeros((10**5, 1)), np.zeros(10**5)),
        lambda: result.gof_test(stats.norm),
        lambda: result.simulate(10**12),
    ):
        with pytest.raises(mnp.DataError):
            request()
