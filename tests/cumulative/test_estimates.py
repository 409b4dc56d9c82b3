"""Estimates, intervals and bands against the naive transcription."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymarkovnp as mnp
from pymarkovnp.inference._bridge import bridge_critical, bridge_tail
from pymarkovnp.models.cumulative._bins import Grid
from tests.cumulative import naive

X = mnp.datasets.simulate_mckeague_zhang(800, seed=0)["x"].to_numpy()
EDGES = np.linspace(-0.3, 0.3, 13)
quiet = pytest.mark.filterwarnings("ignore::pymarkovnp.MarkovWarning")


@pytest.mark.parametrize(("alpha", "tabled"), [(0.1, 1.1334), (0.05, 1.2731), (0.01, 1.5520)])
def test_bridge_critical_values(alpha, tabled):
    assert bridge_critical(alpha) == pytest.approx(tabled, abs=5e-5)
    assert bridge_critical(alpha) == pytest.approx(naive.bridge_quantile(alpha), abs=1e-11)


@pytest.mark.parametrize("alpha", [1e-200, 1e-9, 0.5, 1 - 1e-9])
def test_bridge_at_any_level(alpha):
    assert bridge_tail(bridge_critical(alpha)) == pytest.approx(alpha, rel=1e-9)


@quiet
@pytest.mark.parametrize("which", ["mean", "variance"])
@pytest.mark.parametrize("settings", [(), (12, (-0.3, 0.3), "width"), (40, (-1, 1), "width"), (7, None, "count")])
def test_the_papers_band(which, settings):
    res = mnp.CumulativeRegressogram(X).fit(*settings)
    x, y = naive.lagged(X, 1)
    points = np.linspace(*res.interval, 9)[:, None]
    estimate, variance = np.transpose([naive.cumulative(x, y, [res.edges], z, which) for z in points])
    half = naive.bridge_quantile(0.08) * naive.half_widths(x, y, [res.edges], points, which)
    band = res.conf_band(points[:, 0], 0.08, which, method="paper")
    assert_allclose(band.iloc[:, 1:].T, [estimate, estimate - half, estimate + half], rtol=1e-10, atol=1e-15)
    assert_allclose(res.predict(points[:, 0], which)["estimate"], estimate, rtol=1e-10, atol=1e-15)
    limits = res.conf_int(points[:, 0], 0.08, which, method="paper")
    assert_allclose(limits["upper"] - estimate, stats.norm.isf(0.04) * np.sqrt(variance / len(y)), atol=1e-14)


@quiet
def test_the_default_band_is_the_papers_unless_a_bin_is_thin():
    model = mnp.CumulativeRegressogram(X)
    assert model.fit().conf_band().equals(model.fit().conf_band(method="paper"))
    thin = model.fit(40, (-1, 1), "width")
    assert thin.conf_band().equals(thin.conf_band(method="adjusted"))
    with pytest.warns(mnp.ReliabilityWarning, match="too narrow with thin bins"):
        thin.conf_band(method="paper")


@quiet
@pytest.mark.parametrize("which", ["mean", "variance"])
def test_two_lags(which):
    res = mnp.CumulativeRegressogram(X, lags=2).fit((4, 5), ((-0.3, 0.3), (-0.2, 0.4)), "width", detrend=False)
    x, y = naive.lagged(X, 2)
    points = np.random.default_rng(0).uniform([-0.3, -0.2], [0.3, 0.4], (6, 2))
    band = res.conf_band(points, which=which, method="paper")
    assert_allclose(band["estimate"], [naive.cumulative(x, y, res.edges, z, which)[0] for z in points], rtol=1e-10)
    critical = (band["upper"] - band["estimate"]) / naive.half_widths(x, y, res.edges, points, which)
    assert_allclose(critical, critical[0], rtol=1e-10)
    assert 0.98 < critical[0] < 1.5  # the last corner alone needs 1.96 / 2


@quiet
@pytest.mark.parametrize("lags", [1, 2])
def test_detrended_variance(lags):
    res = mnp.CumulativeRegressogram(X, lags).fit(2 if lags == 2 else 9, detrend=True)
    fits = naive.line_fits(*naive.lagged(X, lags), res.edges if lags == 2 else [res.edges])
    assert_allclose(res.regressogram()["variance"], [e @ e / dof for e, dof in fits], rtol=1e-10)


def test_adjusted_limits():
    res = mnp.CumulativeRegressogram(X).fit(12, (-0.3, 0.3), "width")
    fits = naive.line_fits(*naive.lagged(X, 1), [EDGES])
    count, dof = np.array([(len(e), dof) for e, dof in fits]).T
    gamma = np.array([e @ e / dof for e, dof in fits])
    overlap = np.clip(0.12 - EDGES[:-1], 0, 0.05)

    terms = overlap**2 * gamma / count
    half = stats.t.isf(0.025, terms.sum() ** 2 / np.sum(terms**2 / dof)) * np.sqrt(terms.sum())
    limits = res.conf_int([0.12]).iloc[0]
    assert limits["upper"] - limits["estimate"] == pytest.approx(half, rel=1e-10)

    own = np.array([stats.kurtosis(e, fisher=False) for e, _ in fits]) * (dof + 2) / dof
    kurtosis = (dof * own + 100 * np.average(own, weights=dof * gamma**2)) / (dof + 100)
    error = gamma**2 * ((kurtosis - 3) / count + 2 / dof)
    centre = overlap @ gamma
    factor = np.exp(stats.norm.isf(0.025) * np.sqrt(overlap**2 @ error) / centre)
    assert_allclose(res.conf_int([0.12], which="variance").iloc[0, 2:], [centre / factor, centre * factor], rtol=1e-10)

    total = 0.05**2 * error.sum()
    rho, outline = 2 * np.sqrt(total) / (0.05 * gamma.sum()), np.sqrt(total) * (1 + 0.05 * overlap @ error / total)
    band = res.conf_band([0.12, 0.3], which="variance")
    critical = np.log(band["upper"][1] / (0.05 * gamma.sum())) / rho
    expected = centre + outline * np.expm1([-critical * rho, critical * rho]) / rho
    assert_allclose(band.iloc[0, 2:], expected, rtol=1e-10)
    paths = np.cumsum(np.random.default_rng(1).normal(0, 0.05 * np.sqrt(error), (40_000, 12)), axis=1)
    maxima = (np.abs(paths) / (np.sqrt(total) * (1 + np.cumsum(error) / error.sum()))).max(axis=1)
    assert np.mean(maxima <= critical) == pytest.approx(0.95, abs=0.012)  # three Monte Carlo errors


@quiet
@pytest.mark.parametrize("lags", [1, 2])
def test_bands_widen_as_alpha_falls(lags):
    res = mnp.CumulativeRegressogram(X, lags).fit()
    uppers = [res.conf_band(alpha=a, method="adjusted")["upper"] for a in (0.9999, 0.5, 0.05, 0.005, 0.004, 1e-12)]
    assert (np.diff(uppers, axis=0) > 0).all()


def test_automatic_bins_have_equal_counts():
    res = mnp.CumulativeRegressogram(X).fit()
    counts = res.regressogram()["count"]
    assert counts.max() - counts.min() <= 1
    assert counts.sum() / res.nobs == pytest.approx(0.95, abs=0.005)


def test_empty_and_thin_bins_are_reported():
    with pytest.warns(mnp.MarkovWarning) as caught:
        res = mnp.CumulativeRegressogram(X).fit(40, (-1, 1), "width")
    assert {type(w.message) for w in caught} == {mnp.NoDataWarning, mnp.ReliabilityWarning}
    with pytest.warns(mnp.NoDataWarning):
        table = res.regressogram()
    assert_array_equal(table["mean"].isna(), table["count"] == 0)
    assert f"leave out {(table['count'] == 0).sum()} of the 40 bins" in str(res.summary())
    with pytest.warns(mnp.NoDataWarning, match="too thin"):
        trimmed = mnp.CumulativeRegressogram(X).fit(40, (-1, 1), "width", min_count=5)
    expected = 0.05 * table["mean"][table["count"] >= 5].sum()
    assert trimmed.predict([1])["estimate"][0] == pytest.approx(expected)


def test_tied_values_share_a_bin():
    series = np.random.default_rng(0).choice([0, 1, 2], 600, p=[0.85, 0.1, 0.05])
    res = mnp.CumulativeRegressogram(series).fit()
    assert_allclose(res.edges, [0, 0.5, 1.5, 2])
    assert_allclose(res.regressogram()["mean"], [series[1:][series[:-1] == k].mean() for k in range(3)])
    assert res.gof_test().df == 1  # three values, two parameters


def test_the_lookup_table_agrees_with_a_search():
    rng = np.random.default_rng(0)
    edges = np.sort(rng.standard_cauchy(50))
    values = np.concatenate([rng.standard_cauchy(40_000), edges, np.nextafter(edges, np.inf), [-1e18, 1e18]])
    expected = np.where(values < edges[0], 49, np.searchsorted(edges[1:], values))
    assert_array_equal(Grid((edges,)).locate(values[:, None]), expected)


def test_a_point_outside_the_interval_is_nan():
    with pytest.warns(mnp.NoDataWarning, match="9 lies outside"):
        band = mnp.CumulativeRegressogram(X).fit().conf_band([0, 9])
    assert_array_equal(band["upper"].isna(), [False, True])


def test_a_biased_variance_is_pointed_out():
    model = mnp.CumulativeRegressogram(X)
    with pytest.warns(mnp.ReliabilityWarning, match="detrend=True"):
        model.fit(2).predict(which="variance")
    assert_allclose(model.fit(2, detrend=True).regressogram()["variance"], 0.01, rtol=0.2)
