"""Input, output, and what must not matter."""

import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pymarkovnp as mnp
from pymarkovnp import TransitionDistribution
from tests.distribution import naive

X = naive.autoregression(300, 0.6)
FORMULAS = ["x ~ lag(x)", "x ~ lag(x) + lag(x, 2)", "x + z ~ lag(x) + lag(z)", "x ~ lag(x) + C(g)"]


@pytest.fixture(scope="module")
def res():
    return TransitionDistribution(X).fit()


def test_arrays_are_terms_and_dicts_are_columns(res):
    logged = TransitionDistribution.from_formula("np.log(flow) ~ lag(np.log(flow))", pd.DataFrame({"flow": np.exp(X)}))
    fit = pickle.loads(pickle.dumps(logged.fit()))
    assert fit.mean(0.4) == fit.mean({"lag(flow)": np.exp(0.4)}) == pytest.approx(res.mean(0.4))
    assert_allclose(fit.simulate(9, {"flow": np.exp(0.4)}, seed=0), res.simulate(9, 0.4, seed=0))


def test_shapes_and_columns(res):
    assert isinstance(res.cdf(0, 0), float)
    assert res.cdf(np.zeros((4, 1)), [0, 1, 2]).shape == res.quantile(np.ones((4, 1)), {"x": [0, 1, 2]}).shape == (4, 3)
    assert list(res.predict()) == ["lag(x)", "estimate"]
    assert list(res.conf_band(which="cdf")) == ["lag(x)", "y", "estimate", "lower", "upper"]
    assert_array_equal(res.predict([0, 1], q=[0.2, 0.8])["estimate"], res.quantile([0.2, 0.8], [[0], [1]]).ravel())
    named_y = TransitionDistribution(pd.Series(X, name="y")).fit()
    assert list(named_y.predict({"y": 0}, y=[0, 1])) == ["at_y", "y", "estimate"]


def test_far_from_the_data_is_nan(res):
    for ask in (res.mean, lambda x: res.cdf(0, x), lambda x: res.quantile(0.5, x), lambda x: res.conf_band(x)["upper"]):
        with pytest.warns(mnp.NoDataWarning, match="2 of the 3"):
            assert_array_equal(np.isnan(ask([0, 50, -1e308])), [False, True, True])
    with pytest.warns(mnp.NoDataWarning):
        assert np.isnan(res.simulate(3, 50)).all()
    with pytest.warns(mnp.NoDataWarning):
        assert res.forecast(3, 50)["estimate"].isna().all()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda res: TransitionDistribution(X, 0), "lags=0"),
        (lambda res: TransitionDistribution(X, 31), "31 numeric terms"),
        (lambda res: TransitionDistribution.from_formula("x ~ 1", pd.DataFrame({"x": X})), "no numeric term"),
        (lambda res: TransitionDistribution(X).fit("tree"), "centers='tree'"),
        (lambda res: TransitionDistribution(X).fit(10), "n_centers"),
        (lambda res: TransitionDistribution(X).fit([0, np.inf]), "finite"),
        (lambda res: TransitionDistribution(X).fit([0, 1], 3), "disagrees"),
        (lambda res: TransitionDistribution(X, 2).fit([0, 1]), "a column for each"),
        (lambda res: TransitionDistribution(X, 5).fit("grid"), "at least 32"),
        (lambda res: TransitionDistribution(X).fit(n_centers=10**9), "limit"),
        (lambda res: TransitionDistribution(X).fit(min_count=300), "min_count=300"),
        (lambda res: TransitionDistribution(X).fit(family="t"), "family='t'"),
        (lambda res: TransitionDistribution(X, 2).fit().mean([0, 1, 2]), "last axis"),
        (lambda res: res.quantile(50, 0), "q=50"),
        (lambda res: res.cdf([0, 1], [0, 1, 2]), "broadcast"),
        (lambda res: res.cdf("high", 0), "numbers"),
        (lambda res: res.mean(np.nan), "missing"),
        (lambda res: res.predict(y=0, q=0.5), "which"),
        (lambda res: res.conf_band(alpha=95), "alpha"),
        (lambda res: res.simulate(5, [0, 1]), "2 states"),
        (lambda res: res.simulate(10**10), "GiB"),
        (lambda res: res.cdf(np.zeros((10**6, 1)), np.zeros(10**4)), "GiB"),
    ],
)
def test_bad_arguments(res, call, cause):
    with pytest.raises(mnp.DataError, match=cause):
        call(res)


def test_the_summary_counts_the_data_and_repeats():
    x = X.copy()
    x[100] = np.nan
    fit = TransitionDistribution(x).fit()
    text = " ".join(str(fit.summary()).split())
    for part in ("missing x: 1", "no lagged value: 2", "Transitions: 297", "17 by k-means", "Least count: 6"):
        assert part in text
    assert f"chi2 = {fit.gof_test().statistic:.2f}" in text
    assert str(fit.summary()) == str(fit.summary())


def test_plots_draw_the_estimates(res):
    grid, curve = res.plot().lines[-1].get_data()
    assert_allclose(curve, res.mean(grid))
    grid, curve = res.plot(which="cdf", at=0.5).lines[0].get_data()
    assert_allclose(curve, res.cdf(grid, 0.5))
    assert_allclose(res.plot_forecast(4).lines[-1].get_ydata(), [X[-1], *res.forecast(4)["median"]])
    record, simulation, _ = res.plot_simulation(50).lines
    assert_array_equal(record.get_ydata(), X[-50:])
    assert_array_equal(simulation.get_ydata(), res.simulate(50, seed=0))


def test_a_vector_gets_a_panel_for_each_component():
    fit = TransitionDistribution(pd.DataFrame({"$a_": X, "b$^": X[::-1]})).fit()
    for ax in (fit.plot(), fit.plot_forecast(3, [0, 0])):
        assert len(ax.figure.axes) == 2
    ax.figure.canvas.draw()
    own = plt.subplots()[1]
    assert fit.plot_simulation(ax=own) is own


def test_a_fit_cannot_be_changed_from_outside():
    x, centers = X.copy(), np.array([-1.0, 0.0, 1.0])
    fit = TransitionDistribution(x).fit(centers)
    before = str(fit.summary())
    x[:], centers[:], fit.centers[:] = 0, 0, 0
    assert str(fit.summary()) == before


@given(st.integers(0, 999), st.sampled_from([1e-170, 0.01, 7.0, 1e170]), st.integers(1, 2), st.booleans())
def test_units_change_nothing(seed, unit, lags, rounded):
    x = naive.autoregression(200, 0.3, seed=seed).round(1 if rounded and lags == 1 else 12)
    at = np.column_stack([x[lags - k : -k] for k in range(1, lags + 1)])[:30]
    plain = TransitionDistribution(x, lags).fit().conf_band(at).iloc[:, -3:]
    moved = TransitionDistribution((x + 100) * unit, lags).fit().conf_band((at + 100) * unit).iloc[:, -3:]
    assert_allclose(moved / unit - 100, plain, atol=1e-8)


@given(st.integers(0, 999), st.sampled_from(FORMULAS))
def test_row_order_and_subject_names_change_nothing(seed, formula):
    t = np.arange(240)
    data = pd.DataFrame({"x": naive.autoregression(240, 0.5, seed=seed), "z": X[:240], "id": t // 60, "t": t % 60})
    data["g"] = data["id"] % 2
    other = data.sample(frac=1, random_state=seed).assign(id=lambda d: d["id"].map(dict(enumerate("dcab"))))
    tables = [
        TransitionDistribution.from_formula(formula, frame, subject="id", time="t").fit().cell_table()
        for frame in (data, other)
    ]
    pd.testing.assert_frame_equal(*tables)


VALUES = st.one_of(st.sampled_from([0.0, 0.0, 1.0, np.nan]), st.floats(-1e6, 1e6), st.integers(-3, 3))
ROWS = st.lists(st.tuples(VALUES, VALUES, st.sampled_from(["a", "a", "b", None])), min_size=5, max_size=70)


@settings(max_examples=60)
@given(ROWS, st.sampled_from(FORMULAS), st.sampled_from(["kmeans", "grid"]), st.sampled_from(["empirical", "normal"]))
def test_messy_frames_give_valid_results_or_a_data_error(rows, formula, centers, family):
    data = pd.DataFrame(rows, columns=["x", "z", "g"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mnp.MarkovWarning)
        try:
            fit = TransitionDistribution.from_formula(formula, data).fit(centers, family=family)
        except mnp.DataError:
            return
        for which in ("mean", "quantile", "cdf"):
            band = fit.conf_band(which=which)
            assert ((band["lower"] <= band["estimate"]) & (band["estimate"] <= band["upper"])).all()
        curves = fit.predict(y=[-np.inf, -1, 0, 1, np.inf])["estimate"].to_numpy().reshape(-1, 5)
        assert (np.diff(curves) >= 0).all()
        assert (curves[:, [0, -1]] == [0, 1]).all()
        assert "Transitions" in str(fit.summary())
        ahead = fit.forecast(2, n_paths=50).dropna()
        assert ((ahead["lower"] <= ahead["median"]) & (ahead["median"] <= ahead["upper"])).all()
