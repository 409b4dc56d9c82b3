"""Transition probabilities by the local likelihood, the test of constancy, and simulation."""

from functools import reduce

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import pymarkovnp as mnp
from pymarkovnp import DataError, InhomogeneousMarkov, NoDataWarning, ReliabilityWarning
from tests.inhomogeneous import naive


def model(data, **options):
    return InhomogeneousMarkov.from_formula("state ~ time", data, **options)


@pytest.fixture(scope="module")
def three():
    return model(naive.sticky(400, 3, keep=0.7, seed=1)).fit(pair_bandwidth=3.0)


def test_one_step_of_a_persistent_chain():
    state = np.cumsum(np.random.default_rng(0).random(5000) < 0.05) % 2
    res = model(pd.DataFrame({"time": np.arange(5000), "state": state})).fit()
    assert res.clock == "discrete"
    for t in (1000, 2500, 4000):
        assert_allclose(res.transition_matrix(t, t + 1), [[0.95, 0.05], [0.05, 0.95]], atol=0.03)


def test_chapman_kolmogorov(three):
    whole = model(naive.sticky(2000, 3, keep=0.99, whole=True, seed=2)).fit()
    for res, (s, t, u) in [
        (three, (1.013, 1.05, 1.111)),
        (three, (0, 4.4, 9)),
        (whole, (17, 18, 95)),
        (whole, (3, 700, 1999)),
    ]:
        assert_allclose(
            res.transition_matrix(s, t) @ res.transition_matrix(t, u), res.transition_matrix(s, u), atol=1e-10
        )
        assert_allclose(res.transition_matrix(t, t), np.eye(3))


def test_matrices_solve_the_forward_equation(three):
    steps = [linalg.expm(0.001 * three.generator(t).to_numpy()) for t in 2.0005 + 0.001 * np.arange(150)]
    assert_allclose(three.transition_matrix(2, 2.15), reduce(np.matmul, steps), atol=1e-4)


def test_discrete_clock_is_a_weighted_logistic_regression():
    data = naive.sticky(30, subjects=300, whole=True, seed=3)
    pairs = data.assign(next=data.groupby("id").state.shift(-1)).dropna()
    found = model(data, subject="id").fit(pair_bandwidth=4).transition_matrix(9, 10)
    for state, rows in pairs.groupby("state"):
        design, weights = sm.add_constant(rows.time - 9.0), naive.gaussian((rows.time - 9) / 4)
        fit = sm.GLM(rows.next, design, sm.families.Binomial(), var_weights=weights).fit()
        assert found.loc[state, 1] == pytest.approx(fit.predict([1, 0])[0], abs=1e-4)


def test_continuous_clock_maximises_the_likelihood():
    data = mnp.datasets.simulate_hall_bura(150, 2, delta=0.02, seed=4)
    time, state = data.time.to_numpy(), data.state.to_numpy()
    gap, middle = np.diff(time), time[:-1] + np.median(np.diff(time)) / 2 - 0.5

    def loss(beta):
        up, down = np.exp(beta[:2] + np.outer(middle, beta[2:])).T
        rates = np.array([[-up, up], [down, -down]]).transpose(2, 0, 1)
        return -np.log(linalg.expm(rates * gap[:, None, None])[np.arange(len(gap)), state[:-1], state[1:]]).sum()

    expected = np.exp(optimize.minimize(loss, [2.5, 2.5, 0, 0]).x[:2])
    found = model(data).fit(pair_bandwidth=np.inf).generator(0.5)
    assert_allclose([found.loc[0, 1], found.loc[1, 0]], expected, rtol=0.01)


def test_spells_give_occurrences_over_exposure():
    spells = mnp.datasets.simulate_hall_bura(process=2, delta=0.02, observed="spells", n_subjects=20, seed=5)
    found = model(spells, subject="subject", end="end").fit(pair_bandwidth=np.inf).generator(0.5)
    for state, rows in spells.groupby("state"):
        jumps = rows.end[rows.end < 1] - 0.5

        def loss(beta, rows=rows, jumps=jumps):
            exposure = (np.exp(beta[1] * (rows.end - 0.5)) - np.exp(beta[1] * (rows.time - 0.5))) / beta[1]
            return np.exp(beta[0]) * exposure.sum() - (beta[0] + beta[1] * jumps).sum()

        assert found.loc[state, 1 - state] == pytest.approx(np.exp(optimize.minimize(loss, [2, 0.1]).x[0]), rel=0.01)


def test_cross_validation_leaves_spells_of_a_homogeneous_chain_smooth():
    options = {"process": 2, "delta": 0.008, "matrix": [[0.7, 0.3], [0.3, 0.7]], "observed": "spells"}
    records = [mnp.datasets.simulate_hall_bura(**options, seed=seed) for seed in range(7)]
    assert np.median([model(spells, end="end").fit(np.inf).pair_bandwidth for spells in records]) > 0.5


def test_derivatives_of_the_product_match_differences():
    res = model(naive.sticky(200, 3, keep=0.8, seed=6)).fit(pair_bandwidth=3.0)
    intensity, times = res._fit.intensity(0, 3.0), np.array([2.1, 2.9, 6.0])
    before, jacobian, knots = intensity.multiply(2.0, times, differentiate=True)
    change = 1e-6 * np.random.default_rng(0).standard_normal((len(knots), 6))
    for knot, step in zip(knots, change, strict=True):
        intensity._fits[knot][0] += step
    assert_allclose((intensity.transitions(2.0, times) - before).reshape(3, 9), jacobian @ change.ravel(), atol=1e-11)


def test_grouping_the_gaps_of_a_long_record_changes_little(monkeypatch):
    data = mnp.datasets.simulate_hall_bura(1500, 2, seed=7)
    exact = model(data).fit(pair_bandwidth=0.4).generator(0.5)
    monkeypatch.setattr("pymarkovnp.models.inhomogeneous._pairs._EXACT_GAPS", 100)
    grouped = model(data).fit(pair_bandwidth=0.4).generator(0.5)
    assert_allclose(grouped, exact, rtol=0.005)
    assert not grouped.equals(exact)


def test_bands_hold_intervals_and_estimates(three):
    band, interval = (three.transition_band(1, [1, 1.05, 1.2, 4, 8], simultaneous=flag) for flag in (True, False))
    assert list(band.columns) == ["time", "from_state", "to_state", "estimate", "lower", "upper"]
    assert_allclose(band.estimate[-9:], three.transition_matrix(1, 8).to_numpy().ravel())
    assert (np.diff([band.lower, interval.lower, band.estimate, interval.upper, band.upper], axis=0) >= 0).all()
    assert (band.lower == band.upper)[:9].all() and (band.lower < interval.lower)[9:].any()


def test_a_periodic_chain():
    res = model(pd.DataFrame({"time": np.arange(90), "state": np.arange(90) % 3})).fit()
    assert_allclose(res.transition_matrix(10, 11), np.roll(np.eye(3), 1, axis=1), atol=1e-6)
    assert_allclose(res.transition_matrix(10, 40), np.eye(3), atol=1e-6)


def test_states_seen_last_or_never():
    data = naive.sticky(8, subjects=40, whole=True, seed=8)
    data.loc[(data.time == 7) & (data.id < 10), "state"] = 2
    with pytest.warns(ReliabilityWarning, match="as absorbing"):
        res = model(data, subject="id", states=[0, 1, 2, 3]).fit()
    with pytest.warns(NoDataWarning, match="from state 3"):
        matrix = res.transition_matrix(6, 7)
    assert matrix.loc[3].isna().all() and (matrix.loc[:2, 3] == 0).all()
    assert matrix.loc[2, 2] == 1 and matrix.loc[0, 2] > 0.05
    text = " ".join(str(res.summary()).split())
    assert "Never seen: 3" in text and "end of a record: 2" in text


@pytest.mark.filterwarnings("ignore:Seen only at the end")
def test_deaths_that_cut_a_gap_short_do_not_crowd_the_first_times():
    deaths = np.random.default_rng(12).exponential(10, 500)
    rows = [(k, year, 0) for k, death in enumerate(deaths) for year in range(min(int(death), 8) + 1)]
    rows += [(k, death, 1) for k, death in enumerate(deaths) if death < 8]
    res = model(pd.DataFrame(rows, columns=["id", "time", "state"]), subject="id").fit()
    assert res.transition_matrix(0, 5).loc[0, 0] == pytest.approx((deaths > 5).mean(), abs=0.04)


def test_no_product_across_a_hole_in_the_data():
    data = naive.sticky(400, whole=True, seed=9)
    data.loc[200:, "time"] += 10**9
    res = model(data).fit(30, 30)
    assert res.transition_matrix(10**9 + 300, 10**9 + 301).notna().all(axis=None)
    with pytest.warns(NoDataWarning):
        assert res.transition_matrix(100, 10**9 + 300).isna().all(axis=None)
    assert model(data).fit().transition_matrix(100, 101).notna().all(axis=None)


def test_constancy_on_the_discrete_clock_is_pearsons_test():
    data = naive.sticky(601, 3, keep=0.3, whole=True, seed=10)
    result = model(data).fit().gof_test(periods=3)
    pairs = data.assign(next=data.state.shift(-1), period=data.time // 200).dropna()
    tests = [stats.chi2_contingency(pd.crosstab(rows.period, rows.next)) for _, rows in pairs.groupby("state")]
    assert result.statistic == pytest.approx(sum(test.statistic for test in tests))
    assert result.df == sum(test.dof for test in tests)
    assert result.table.observed.sum() == pytest.approx(result.table.expected.sum()) == 600


@pytest.mark.parametrize("observed", ["random", "spells"])
def test_constancy_is_rejected_when_rates_change(observed):
    data = mnp.datasets.simulate_hall_bura(8000, 2, observed=observed, seed=11)
    assert model(data, end="end" if observed == "spells" else None).fit(0.2).gof_test().pvalue < 0.001


def test_constancy_of_spells_is_a_poisson_deviance():
    spells = mnp.datasets.simulate_hall_bura(process=2, delta=0.001, observed="spells", seed=13)
    result = model(spells, end="end").fit(0.2).gof_test(periods=2)
    middle, expected = result.table.period_start.max(), 0
    for _, rows in spells.groupby("state"):
        first = (rows.end.clip(upper=middle) - rows.time.clip(upper=middle)).sum()
        jumps = [(rows.end < middle).sum(), rows.end.between(middle, 1, inclusive="left").sum()]
        exposure = [first, (rows.end - rows.time).sum() - first]
        deviance = sm.GLM(jumps, np.ones(2), sm.families.Poisson(), exposure=exposure).fit().deviance
        expected += deviance / (1 + 3 / (6 * sum(jumps)))
    assert (result.statistic, result.df) == (pytest.approx(expected, rel=1e-3), 2)


def test_too_few_changes_cannot_be_tested():
    res = model(pd.DataFrame({"time": range(6), "state": [0, 0, 0, 1, 1, 1]})).fit()
    with pytest.warns(ReliabilityWarning, match="too few"):
        assert np.isnan(res.gof_test().pvalue)


@pytest.mark.parametrize(("method", "times"), [("intensity", [2, 2.05, 2.1]), ("dual", [2, 5, 8])])
def test_simulation_follows_the_matrices(three, method, times):
    paths = three.simulate(times, 20_000, start=1, method=method, seed=0)
    expected = three.transition_matrix(*times[:2], method) @ three.transition_matrix(*times[1:], method)
    assert_allclose(
        paths[paths.time == times[-1]].state.value_counts(normalize=True).sort_index(), expected.loc[1], atol=0.015
    )
    assert three.simulate(times, 3, method=method, seed=1).equals(three.simulate(times, 3, method=method, seed=1))


def test_simulation_stops_where_the_data_do(three):
    with pytest.raises(DataError, match="no data to simulate from at time = 50"):
        three.simulate([1, 50])


def test_the_papers_processes():
    matrix = [[0.6, 0.4], [0.2, 0.8]]
    first = mnp.datasets.simulate_hall_bura(process=1, delta=1e-4, matrix=matrix, observed="spells", seed=0)
    assert_allclose(first.time * 1e4, (first.time * 1e4).round(), atol=1e-6)
    assert_allclose((first.end - first.time).groupby(first.state).mean(), [2.5e-4, 5e-4], rtol=0.08)
    options = {"delta": 1e-4, "matrix": lambda t: matrix, "holding": [2, 0.5], "observed": "spells", "seed": 0}
    second = mnp.datasets.simulate_hall_bura(process=2, **options)
    assert_allclose(
        (second.end - second.time).groupby(second.state).agg(["mean", "std"]), [[5e-4] * 2, [2.5e-4] * 2], rtol=0.12
    )
    with pytest.raises(DataError, match="summing to 1"):
        mnp.datasets.simulate_hall_bura(matrix=[[1, 1], [0, 1]])
