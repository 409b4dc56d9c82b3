"""The cells and their laws, against the paper and against SciPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.cluster.vq import kmeans2, vq

import pymarkovnp as mnp
from pymarkovnp import TransitionDistribution
from tests.distribution import naive


def test_a_series_small_enough_for_paper():
    res = TransitionDistribution([0, 1, 10, 2, 11, 12, 0]).fit(centers=[1, 11])
    assert res.nobs == 6
    assert_allclose(res.mean([0, 12]), [22 / 3, 14 / 3])
    assert_allclose(res.cdf([0.9, 1, 10, 11], 2), [0, 1 / 3, 2 / 3, 1])
    assert_array_equal(res.quantile([0, 1 / 3, 0.34, 1], 11), [0, 0, 2, 12])
    assert res.mean(6) == res.mean(1)  # midway goes to the first centre
    assert_allclose(res.cell_table()["std"], [np.std([1, 10, 11], ddof=1), np.std([2, 12, 0], ddof=1)])


def test_the_papers_estimator_with_its_grid_and_rules():
    x = mnp.datasets.simulate_yakowitz(513, seed=1)["x"].to_numpy()
    states, successors = x[:-1], x[1:]
    grid = states.min() + np.arange(1, 23) / 22 * np.ptp(states)
    res = TransitionDistribution(x).fit("grid", sparse="drop")
    assert res.nobs < 512
    assert "sparse cells" in str(res.summary())
    for given in (0.75, 0.9, 1.0, 1.1, 1.25):
        sample = naive.successors_for(given, states, successors, grid, min_count=8)
        assert res.mean(given) == pytest.approx(sample.mean())
        assert_allclose(res.cdf(successors[:40], given), stats.ecdf(sample).cdf.evaluate(successors[:40]))
        assert_array_equal(res.quantile([0.13, 0.77], given), np.quantile(sample, [0.13, 0.77], method="inverted_cdf"))


@pytest.mark.parametrize("family", ["empirical", "normal"])
def test_a_vector_state_in_unequal_units(family):
    x = np.column_stack([naive.autoregression(300, 0.5), 1000 * naive.autoregression(300, 0.3, seed=1)])
    x[:, 1] += 800 * x[:, 0]
    res = TransitionDistribution(x).fit(family=family)
    for given, y in zip(x[:4], x[10:14], strict=True):
        sample = naive.successors_for(given, x[:-1], x[1:], res.centers, min_count=1)
        assert_allclose(res.mean(given), sample.mean(axis=0))
        if family == "normal":
            joint = stats.multivariate_normal(sample.mean(axis=0), np.cov(sample.T)).cdf(y)
            assert_allclose(res.quantile(0.8, given), stats.norm.ppf(0.8, sample.mean(0), sample.std(0, ddof=1)))
        else:
            joint = (sample <= y).all(axis=1).mean()
        assert res.cdf(y, given) == pytest.approx(joint, abs=1e-4)


@pytest.mark.parametrize("lags", [1, 2])
def test_kmeans_does_as_well_as_scipy(lags):
    x = naive.autoregression(800, 0.6)
    states = np.column_stack([x[lags - k : -k] for k in range(1, lags + 1)])
    ours = TransitionDistribution(x, lags).fit(n_centers=20, min_count=1).centers.reshape(-1, lags)
    theirs = [kmeans2(states, 20, iter=30, minit="++", seed=seed)[0] for seed in range(5)]
    losses = [np.sum(vq(states, centers)[1] ** 2) for centers in (ours, *theirs)]
    assert len(ours) == 20
    assert losses[0] <= max(losses[1:])


def test_merging_keeps_every_transition_and_divides_a_thin_tail():
    x = np.exp(naive.autoregression(3000, 0.5))
    merged, dropped = (TransitionDistribution(x).fit("grid", 400, 15, sparse=how) for how in ("merge", "drop"))
    table = merged.cell_table()
    assert table["count"].min() >= 15
    assert table["count"].sum() == merged.nobs == 2999
    assert np.count_nonzero(merged.centers > dropped.centers.max()) > 3
    assert_array_equal(np.bincount(vq(x[:-1], merged.centers)[0]), table["count"])


def test_a_grid_over_two_terms():
    x = np.random.default_rng(0).random(400)
    res = TransitionDistribution(x, 2).fit("grid", 5)
    assert_allclose(res.centers, [[0.25, 0.25], [0.25, 0.75], [0.75, 0.25], [0.75, 0.75]], atol=0.01)


def test_an_atom_has_its_own_law():
    x = naive.dry_spells(4000)
    res = TransitionDistribution(x).fit()
    assert res.cdf(0, 0) == pytest.approx(np.mean(x[1:][x[:-1] == 0] == 0))
    assert res.cdf(0, 1e-9) < 0.5
    assert res.cdf(-1e-9, 0) == 0
    assert "cell to itself: 0." in " ".join(str(res.summary()).split())


def test_a_finite_chain_gives_its_transition_matrix():
    x = np.random.default_rng(0).choice([1, 2, 5], 500, p=[0.2, 0.3, 0.5])
    res = TransitionDistribution(x).fit()
    expected = pd.crosstab(x[:-1], x[1:], normalize="index").cumsum(axis=1)
    assert_allclose(res.cdf([1, 2, 5], [[1], [2], [5]]), expected)


def test_strata_are_separate_fits():
    one, other = naive.autoregression(200, 0.7), 5 + naive.autoregression(300, -0.5)
    data = pd.DataFrame({"x": np.r_[one, other], "site": ["a"] * 200 + ["b"] * 300})
    res = TransitionDistribution.from_formula("x ~ lag(x) + C(site)", data, subject="site").fit()
    assert res.nobs == 498
    for site, x in (("a", one), ("b", other)):
        assert_allclose(res.mean({"lag(x)": x[:20], "site": site}), TransitionDistribution(x).fit().mean(x[:20]))
    assert res.simulate(200, {"lag(x)": 5, "site": "b"}, seed=0).mean() == pytest.approx(5, abs=0.3)
    assert res.predict()["estimate"].notna().all()


def test_prediction_of_the_sine_chain_is_within_4_percent_of_the_best():
    x = mnp.datasets.simulate_yakowitz(21_500, "sine", seed=0)["x"].to_numpy()
    state, actual = x[19_999:-1], x[20_000:]
    ours = TransitionDistribution(x[:20_000]).fit().mean(state)
    assert np.linalg.norm(actual - ours) < 1.04 * np.linalg.norm(actual - np.sin(np.pi * state))


def test_the_simulators_follow_their_equations():
    x = mnp.datasets.simulate_yakowitz(5000, seed=0)["x"].to_numpy()
    assert stats.kstest((x[1:] - x[:-1] ** 0.8) * (1 + np.exp(x[:-1])) / 0.25, "norm").pvalue > 0.001
    x = mnp.datasets.simulate_yakowitz(5000, "sine", seed=0)["x"].to_numpy()
    noise = x[1:] - np.sin(np.pi * x[:-1])
    shocks = noise[np.abs(noise) > 1e-12]
    assert stats.binomtest(len(shocks), len(noise), 0.2).pvalue > 0.001
    assert stats.kstest(shocks, "uniform", (-0.5, 1)).pvalue > 0.001
