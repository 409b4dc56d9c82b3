"""The goodness-of-fit, band and two-sample tests."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pymarkovnp as mnp
from tests.cumulative import naive

pytestmark = pytest.mark.filterwarnings("ignore::pymarkovnp.MarkovWarning")
EDGES = [np.linspace(-0.3, 0.3, 13)]


def simulate(design="linear", n=600, seed=0):
    return mnp.datasets.simulate_mckeague_zhang(n, design, seed=seed)["x"].to_numpy()


def paper_fit(series):
    return mnp.CumulativeRegressogram(series).fit(12, (-0.3, 0.3), "width")


@pytest.mark.parametrize(
    ("null", "columns"),
    [
        ("0 + lag(x)", lambda x: [x]),
        (None, lambda x: [x**0, x]),
        ("x ~ lag(x) + I(lag(x)**2)", lambda x: [x**0, x, x**2]),
        ("0 + lag(x):I(lag(x) > cut)", lambda x: [x * (x <= 0.02), x * (x > 0.02)]),
        ("lag(np.abs(x))", lambda x: [x**0, abs(x)]),
    ],
)
def test_statistic_and_parameters(null, columns):
    cut = 0.02  # noqa: F841 (the null reads it from this scope)
    x, y = naive.lagged(simulate(), 1)
    design = np.column_stack(columns(x[:, 0]))
    test = paper_fit(simulate()).gof_test(null)
    wald = naive.wald(naive.cell_weights(x, EDGES, naive.boxes([EDGES[0][::3]])), design, y)
    assert test.statistic == pytest.approx(-len(y) * np.log(1 - wald / len(y)), rel=1e-9)
    assert (test.df, test.pvalue) == (4, pytest.approx(stats.chi2.sf(test.statistic, 4)))
    ols = sm.OLS(y, design).fit(cov_type="HC0")
    assert_allclose([test.params, test.bse], [ols.params, ols.bse], rtol=1e-9)


def test_the_plugin_covariance_follows_the_papers_formula():
    x, y = naive.lagged(simulate(), 1)
    n, lag = len(y), x[:, 0]
    residual = y - lag * (lag @ y) / (lag @ lag)
    gamma, (delta, h, psi, h1) = residual**2, np.zeros((4, 4))
    for j, box in enumerate(naive.boxes(EDGES)):
        rows = naive.members(x, box, EDGES)
        gamma[rows] = y[rows].var()
        delta[j // 3] += np.sqrt(n) * 0.05 * residual[rows].mean()
        h[j // 3] += 0.05 * y[rows].var() / (rows.sum() / (n * 0.05))
        psi[j // 3] += 0.05 * lag[rows].mean() / np.mean(lag**2)
        h1[j // 3] += 0.05 * lag[rows].mean() * y[rows].var()
    g = np.diag(h) + np.mean(lag**2 * gamma) * np.outer(psi, psi) - np.outer(psi, h1) - np.outer(h1, psi)
    test = paper_fit(simulate()).gof_test("0 + lag(x)", covariance="plugin")
    assert test.statistic == pytest.approx(delta @ np.linalg.solve(g, delta), rel=1e-10)


def test_two_lags_with_a_constant_variance():
    x, y = naive.lagged(simulate(), 2)
    res = mnp.CumulativeRegressogram(simulate(), 2).fit(6, (-0.3, 0.3), "width")
    weights = naive.cell_weights(x, res.edges, naive.boxes([res.edges[0][::3], res.edges[1][::2]]))
    wald = naive.wald(weights, sm.add_constant(x), y, lambda e: np.full(len(e), e.var()))
    assert res.gof_test(cells=(2, 3), covariance="constant").statistic == pytest.approx(wald, rel=1e-9)
    function = res.gof_test(lambda theta, x: theta[0] + x @ theta[1:3], cells=(2, 3), covariance="constant")
    assert function.statistic == pytest.approx(wald, rel=1e-6)


def test_an_arch_null():
    x, y = naive.lagged(simulate(), 1)
    fits = naive.line_fits(x, y, EDGES)
    lag = np.concatenate([x[naive.members(x, box, EDGES)] for box in naive.boxes(EDGES)])
    squares = np.concatenate([e**2 * len(e) / dof for e, dof in fits])
    inflation = np.concatenate([np.full(len(e), len(e) / dof) for e, dof in fits])

    def noise(residual):
        level = (squares - residual) ** 2 + np.diag(design @ np.linalg.pinv(design)) * np.mean(residual**2)
        return level * np.mean(residual**2 / level) * inflation

    weights, design = naive.cell_weights(lag, EDGES, naive.boxes([EDGES[0][::3]])), sm.add_constant(lag**2)
    test = paper_fit(simulate()).gof_test("I(lag(x)**2)", which="variance", covariance="constant")
    assert test.statistic == pytest.approx(naive.wald(weights, design, squares, noise), rel=1e-9)
    assert_allclose(test.params, sm.OLS(squares, design).fit().params, rtol=1e-9)


def test_arch_is_told_from_a_constant_variance():
    series = np.random.default_rng(0).standard_normal(5000)
    for t in range(1, len(series)):
        series[t] *= np.sqrt(1 + 0.4 * series[t - 1] ** 2)
    res = mnp.CumulativeRegressogram(series).fit()
    assert res.gof_test(which="variance").pvalue < 1e-10
    arch = res.gof_test(lambda theta, x: theta[0] + theta[1] * x**2, which="variance")
    assert (np.abs(arch.params - [1, 0.4]) < 3.5 * arch.bse).all()


def test_a_nonlinear_null_matches_curve_fit():
    def mean(x, a, b, c):
        return (a + b * np.exp(-c * x**2)) * x

    series = simulate("exponential", 2000)
    res = mnp.CumulativeRegressogram(series).fit()
    expected = optimize.curve_fit(mean, series[:-1], series[1:], [0.8, -1.1, 50], ftol=1e-14, xtol=1e-14)[0]
    test = res.gof_test(lambda theta, x: mean(x, *theta), start={"a": 1, "b": -1, "c": 30})
    assert list(test.params.index) == ["a", "b", "c"]
    assert_allclose(test.params, expected, rtol=1e-5)
    assert_allclose(res.gof_test(lambda theta, x: mean(x, *theta)).params, expected, rtol=1e-4)
    assert res.gof_test().pvalue < 1e-10


def test_degrees_of_freedom_follow_the_rank():
    series = np.random.default_rng(0).integers(0, 4, 400)
    res = mnp.CumulativeRegressogram(series).fit()
    assert [res.gof_test(null).df for null in (1.5, "1", None, "lag(x) + I(lag(x)**2)")] == [4, 3, 2, 1]
    with pytest.warns(mnp.NoDataWarning, match="match every cell"):
        assert np.isnan(res.gof_test("C(lag(x))").pvalue)
    assert mnp.CumulativeRegressogram(series).fit(4, (0, 6), "width").gof_test(1.5).df == 2


def test_collinear_terms_change_nothing_but_are_named():
    res = paper_fit(simulate())
    with pytest.warns(mnp.ReliabilityWarning, match="do not determine"):
        test = res.gof_test("lag(x) + I(2 * lag(x))")
    assert test.statistic == pytest.approx(res.gof_test().statistic)
    assert list(test.bse.isna()) == [False, True, True]


def test_a_series_without_noise_is_untestable():
    res = mnp.CumulativeRegressogram(0.97 ** np.arange(100)).fit()
    tests = res.gof_test(), res.gof_test(which="variance"), res.band_test(0)
    assert all(np.isnan(test.pvalue) for test in tests)
    assert "not available" in str(res.summary())


def test_small_samples_are_warned_of():
    with pytest.warns(mnp.ReliabilityWarning, match="skew"):
        mnp.CumulativeRegressogram(np.random.default_rng(0).exponential(size=100)).fit().gof_test()
    with pytest.warns(mnp.ReliabilityWarning, match="plug-in"):
        mnp.CumulativeRegressogram(simulate(n=100)).fit().gof_test(covariance="plugin")
    with pytest.warns(mnp.ReliabilityWarning, match="not linear in theta"):
        mnp.CumulativeRegressogram(simulate(n=100)).fit().gof_test(lambda t, x: t[0] * np.tanh(t[1] * x))
    with pytest.warns(mnp.ReliabilityWarning, match="standard errors"):
        mnp.CumulativeRegressogram(simulate(n=100)).fit().gof_test("I(lag(x)**2)", which="variance")


@pytest.mark.parametrize(
    ("which", "method", "null"),
    [("mean", "paper", lambda x: 0.7 * x), ("mean", "adjusted", lambda x: 0.7 * x), ("variance", "auto", 0.011)],
)
def test_the_band_test_rejects_where_the_band_excludes(which, method, null):
    res = paper_fit(simulate())
    test, curve = res.band_test(null, which, method=method), res.predict_null(None, null, which)["estimate"]
    for step, holds in ((-0.001, True), (0.001, False)):
        band = res.conf_band(None, test.pvalue + step, which, method=method)
        assert curve.between(band["lower"], band["upper"]).all() == holds
    assert isinstance(test, mnp.TestResult)
    assert "supremum" in str(test.summary())


def test_a_given_null_is_averaged_over_the_bins():
    x, _ = naive.lagged(simulate(), 1)
    expected = naive.cumulative(x, np.sin(x[:, 0]), EDGES, [0.07])[0]
    assert paper_fit(simulate()).predict_null([0.07], np.sin)["estimate"][0] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("which", ["mean", "variance"])
def test_the_two_sample_band(which):
    first, second = simulate(n=900, seed=1), simulate(n=600, seed=2)
    points = np.linspace(-0.3, 0.3, 8)
    one, two = (
        np.array([naive.cumulative(*naive.lagged(s, 1), EDGES, [z], which) for z in points]) / [1, len(s) - 1]
        for s in (first, second)
    )
    variance = one[:, 1] + two[:, 1]
    half = naive.bridge_quantile(0.05) * np.sqrt(variance[-1]) * (1 + variance / variance[-1])
    band = paper_fit(first).compare(paper_fit(second), which).conf_band(points, method="paper")
    assert_allclose(band[["estimate", "upper"]].T, one[:, 0] - two[:, 0] + np.outer([0, 1], half), rtol=1e-10)


def test_a_comparison_in_one_bin_is_welchs_test():
    first, second = simulate(n=60, seed=1), simulate(n=90, seed=2)
    one, two = (mnp.CumulativeRegressogram(s).fit([-1, 1]) for s in (first, second))
    expected = stats.ttest_ind(first[1:], second[1:], equal_var=False).pvalue
    assert one.compare(two, cells=1).test.pvalue == pytest.approx(expected, rel=1e-9)


def test_a_comparison_of_variances_in_one_bin():
    series, variances, errors = (simulate(n=200, seed=1), 1.3 * simulate(n=300, seed=2)), [], []
    for values in series:
        ((e, dof),) = naive.line_fits(*naive.lagged(values, 1), [[-2, 2]])
        kurtosis = stats.kurtosis(e, fisher=False) * (dof + 2) / dof
        variances.append(e @ e / dof)
        errors.append(variances[-1] ** 2 * ((kurtosis - 3) / len(e) + 2 / dof) * dof / (dof + 2))
    one, two = (mnp.CumulativeRegressogram(values).fit([-2, 2]) for values in series)
    assert one.compare(two, "variance", 1).test.statistic == pytest.approx(np.ptp(variances) ** 2 / sum(errors))


@pytest.mark.parametrize("lags", [1, 2])
def test_a_comparison_finds_common_bins_and_is_antisymmetric(lags):
    one = mnp.CumulativeRegressogram(simulate(n=1500), lags).fit()
    two = mnp.CumulativeRegressogram(simulate("threshold", 900, 1), lags).fit()
    forward, backward = one.compare(two), two.compare(one)
    assert_allclose(forward.conf_band()["upper"], -backward.conf_band()["lower"])
    assert forward.test.statistic == pytest.approx(backward.test.statistic)
    assert forward.test.pvalue < 0.01  # the two means differ


def test_strata_are_separate_fits():
    series = {"a": simulate(n=400), "b": simulate("threshold", 300, 1)}
    frame = pd.concat([pd.DataFrame({"g": g, "x": x}) for g, x in series.items()])
    res = mnp.CumulativeRegressogram.from_formula("x ~ lag(x) + g", frame, subject="g").fit()
    alone = [mnp.CumulativeRegressogram(x).fit() for x in series.values()]
    assert_allclose(res.conf_band({"x": [0.1], "g": "b"}).iloc[:, 2:], alone[1].conf_band([0.1]).iloc[:, 1:])
    for which in ("mean", "variance"):
        assert_allclose(res.gof_test(which=which).params, pd.concat([r.gof_test(which=which).params for r in alone]))
    wald = sum(r.nobs * -np.expm1(-r.gof_test().statistic / r.nobs) for r in alone)
    assert res.gof_test("lag(x) * g").statistic == pytest.approx(-res.nobs * np.log1p(-wald / res.nobs))
    least = min(r.band_test(lambda x: 0.8 * x).pvalue for r in alone)
    assert res.band_test(lambda x: 0.8 * x).pvalue == pytest.approx(least * (2 - least))
