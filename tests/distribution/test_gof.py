"""The χ² test on probability integral transforms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymarkovnp as mnp
from pymarkovnp import TransitionDistribution
from pymarkovnp.models.distribution._gof import rank_transforms, student_transforms
from pymarkovnp.results.series._pit import null_transforms, pit_test, thirds
from tests.distribution import naive


def test_a_partition_gives_pearsons_statistic():
    rng = np.random.default_rng(0)
    test = pit_test("", "", rng.random(400), thirds(rng.normal(size=400), "x"))
    counts = test.table.iloc[1:, 2:].to_numpy()
    assert test.statistic == pytest.approx(stats.chisquare(counts, axis=1).statistic.sum())
    assert test.df == 12


def test_overlapping_groups_and_nuisance_are_a_difference_of_regressions():
    rng = np.random.default_rng(0)
    u, groups, nuisance = rng.random(300), rng.random((2, 300)) < 0.5, rng.normal(0.5, size=(300, 2))
    indicators = np.eye(4)[(4 * u).astype(int)] - 0.25

    def explained(design):
        return 4 * np.sum((design @ np.linalg.lstsq(design, indicators)[0]) ** 2)

    test = pit_test("", "", u, dict(zip("ab", groups, strict=True)), bins=4, nuisance=nuisance)
    assert test.statistic == pytest.approx(explained(np.c_[np.ones(300), groups.T, nuisance]) - explained(nuisance))
    assert test.df == 9


def test_a_repeated_component_adds_no_degrees_of_freedom():
    u = np.random.default_rng(0).random(400)
    assert pit_test("", "", np.c_[u, u], {}).df == 4


def test_transforms_of_counts_are_uniform():
    rng = np.random.default_rng(0)
    u = null_transforms(stats.poisson(0.7).cdf, rng.poisson(0.7, 3000).astype(float), rng)
    assert stats.kstest(u, "uniform").pvalue > 0.001


def test_each_transform_uses_the_earlier_members_of_its_cell():
    x = naive.autoregression(150, 0.5)
    y, cells = x[1:], TransitionDistribution(x).fit()._cells
    ranked, student = rank_transforms(cells, y, np.random.default_rng(0)), student_transforms(cells, y, 0)
    for t in range(len(y)):
        earlier = y[:t][cells.cell[:t] == cells.cell[t]]
        k = len(earlier)
        assert_array_equal(np.floor(ranked[t] * (k + 1)), np.sum(earlier < y[t]) if k else np.nan)
        law = stats.t.cdf(y[t], k - 1, earlier.mean(), earlier.std(ddof=1) * (1 + 1 / k) ** 0.5) if k > 1 else np.nan
        assert_allclose(student[t], law)


def test_p_values_are_uniform_with_an_atom():
    fits = (TransitionDistribution(naive.dry_spells(400, seed)).fit() for seed in range(100))
    assert stats.kstest([fit.gof_test(seed=k).pvalue for k, fit in enumerate(fits)], "uniform").pvalue > 0.001


def test_it_finds_a_missing_lag_a_change_and_a_wrong_family():
    x = naive.autoregression(3000, 0.3, 0.5)
    assert TransitionDistribution(x).fit().gof_test().pvalue < 1e-6
    assert TransitionDistribution(x, 2).fit().gof_test().pvalue > 0.001
    changed = naive.autoregression(2000, 0.5) * np.repeat([1, 1.6], 1000)
    assert TransitionDistribution(changed).fit().gof_test().pvalue < 1e-6
    skewed = np.random.default_rng(0).exponential(size=1000)
    assert TransitionDistribution(skewed).fit(family="normal").gof_test().pvalue < 1e-6


def test_a_given_law():
    res = TransitionDistribution(naive.autoregression(2000, 0.5)).fit()
    assert res.gof_test(lambda y, x: stats.norm.cdf(y, 0.5 * x)).pvalue > 0.001
    # The stationary law makes the transforms uniform overall, so only the groups can tell.
    assert res.gof_test(lambda y, x: stats.norm.cdf(y, 0, (4 / 3) ** 0.5)).pvalue < 1e-6


def test_a_given_law_sees_the_strata():
    data = pd.DataFrame({"x": naive.autoregression(600, 0), "site": np.tile(["a", "b"], 300)})
    data["x"] += 3 * (data["site"] == "b")
    res = TransitionDistribution.from_formula("x ~ lag(x) + site", data).fit()
    assert res.gof_test(lambda y, given: stats.norm.cdf(y, 3 * (given["site"] == "b"))).pvalue > 0.001


@pytest.mark.parametrize("null", ["norm", lambda y, x: y, lambda y, x: 0.5, lambda y, x: stats.norm(x)])
def test_a_null_that_is_no_distribution_function(null):
    with pytest.raises(mnp.DataError, match="null"):
        TransitionDistribution(naive.autoregression(100, 0.5)).fit().gof_test(null)


def test_it_warns_where_it_cannot_be_trusted():
    with pytest.warns(mnp.ReliabilityWarning, match="needs 30"):
        assert np.isnan(TransitionDistribution(naive.autoregression(20, 0.5)).fit().gof_test().pvalue)
    with pytest.warns(mnp.ReliabilityWarning, match="within its cell"):
        TransitionDistribution(mnp.datasets.simulate_yakowitz(500, "sine", seed=0)["x"]).fit().gof_test()
    with pytest.warns(mnp.ReliabilityWarning, match="persistent"):
        TransitionDistribution(naive.autoregression(300, 1.0)).fit().gof_test()
