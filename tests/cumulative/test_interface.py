"""Input, output, invariances and refusals."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymarkovnp as mnp

pytestmark = pytest.mark.filterwarnings("ignore::pymarkovnp.MarkovWarning")
Model = mnp.CumulativeRegressogram
FRAME = mnp.datasets.simulate_mckeague_zhang(300, "threshold", seed=0)
X = FRAME["x"].to_numpy()


def test_lynx():
    lynx = mnp.datasets.lynx()
    assert list(lynx["year"]) == list(range(1821, 1935))
    assert lynx["trappings"].agg(["min", "max", "sum"]).tolist() == [39, 6991, 175334]
    res = Model.from_formula("np.log10(trappings) ~ lag(np.log10(trappings)) + lag(np.log10(trappings), 2)", lynx).fit()
    assert_allclose(res.gof_test().params, [1.05, 1.41, -0.77], atol=0.03)  # Moran's fit, as the paper quotes it
    by_column = res.predict({"lag(trappings)": 1000, "lag(trappings, 2)": 100})
    assert by_column["estimate"][0] == pytest.approx(res.predict([[3, 2]])["estimate"][0])


def test_the_simulators_follow_their_equations():
    noise = np.random.default_rng(3).normal(0, 0.1, 250)[201:]
    slopes = {
        "linear": lambda x: 0.8,
        "threshold": lambda x: np.where(x <= 0, -0.3, 0.8),
        "exponential": lambda x: 0.8 - 1.1 * np.exp(-50 * x**2),
    }
    for design, slope in slopes.items():
        x = mnp.datasets.simulate_mckeague_zhang(50, design, seed=3)["x"].to_numpy()
        assert_allclose(x[1:] - slope(x[:-1]) * x[:-1], noise, atol=1e-15)


@given(st.integers(-12, 12), st.floats(-1e6, 1e6), st.sampled_from([1, 2]), st.sampled_from(["count", "width"]))
def test_units_change_no_test(exponent, shift, lags, binning):
    scale = 10.0**exponent
    base, moved = (Model(x, lags).fit(binning=binning) for x in (X, scale * (X + shift)))
    for which in ("mean", "variance"):
        assert moved.gof_test(which=which).statistic == pytest.approx(base.gof_test(which=which).statistic, rel=1e-5)
    upper = base.conf_band(which="variance")["upper"] * scale ** (2 + lags)
    assert_allclose(moved.conf_band(which="variance")["upper"], upper, rtol=1e-5)


@given(st.integers(0, 1000))
def test_order_names_and_types_change_nothing(seed):
    frame = FRAME.sample(frac=1, random_state=seed).astype({"x": object}).rename(columns={"x": "é $y"})
    before = frame.copy()
    res, base = Model.from_formula("Q('é $y') ~ lag(Q('é $y'))", frame, time="time").fit(), Model(X).fit()
    assert_allclose(res.conf_band(), base.conf_band())
    assert res.gof_test("I(lag(Q('é $y'))**2)").pvalue == pytest.approx(base.gof_test("I(lag(x)**2)").pvalue)
    assert frame.equals(before)


def test_lags_stop_at_gaps_and_subjects():
    gapped = FRAME.assign(x=FRAME["x"].mask(FRAME["time"] == 100))
    split = FRAME.assign(run=FRAME["time"] > 100).drop(index=100)
    one, two = Model.from_formula("x ~ lag(x)", gapped), Model.from_formula("x ~ lag(x)", split, subject="run")
    assert one.nobs == two.nobs == 297
    assert one.fit().conf_band().equals(two.fit().conf_band())
    assert "Dropped, missing x" in str(one.fit().summary())
    with pytest.raises(mnp.DataError, match="position 100"):
        Model.from_formula("x ~ lag(x)", gapped, missing="raise")
    doubled = pd.concat([FRAME, FRAME.iloc[[5]].assign(x=9.0)])
    assert Model.from_formula("x ~ lag(x)", doubled, time="time", duplicates="first").nobs == 299


@settings(max_examples=120)
@given(st.data())
def test_messy_frames_give_valid_results_or_a_data_error(data):
    size, rng = data.draw(st.integers(8, 60)), np.random.default_rng(data.draw(st.integers(0, 999)))
    pools = [rng.normal(size=99), [0, 0, 0, 0, 1], [1, 2, 3], [*range(20), None], [0, 1e-9, 1e9], ["1", " 2.5", "7"]]
    values = rng.choice(np.array(data.draw(st.sampled_from(pools)), dtype=object), size)
    frame = pd.DataFrame({"x": values, "g": rng.choice(["a", "a", "b"], size)})
    formula = "x ~ lag(x)" + data.draw(st.sampled_from(["", " + lag(x, 2)", " + g"]))
    bins, binning = data.draw(st.sampled_from(["auto", 1, 3, 30])), data.draw(st.sampled_from(["count", "width"]))
    try:
        res = Model.from_formula(formula, frame).fit(bins, binning=binning)
        other = Model.from_formula(formula, frame.iloc[::-1]).fit()
    except mnp.DataError:
        return
    which = data.draw(st.sampled_from(["mean", "variance"]))
    covariance = data.draw(st.sampled_from(["sandwich", "plugin", "constant"]))
    tests = [res.gof_test(which=which, covariance=covariance), res.band_test(1, which)]
    frames = [res.conf_band(which=which), res.conf_int(which=which), res.conf_band(which=which, method="paper")]
    try:
        comparison = res.compare(other, which)
    except mnp.DataError:
        pass
    else:
        tests.append(comparison.test)
        frames += [comparison.conf_band(), comparison.conf_int()]
    for test in tests:
        assert 0 <= test.pvalue <= 1 or (np.isnan(test.pvalue) and test.notes)
    for limits in frames:
        assert np.isfinite(limits.iloc[:, -3:].to_numpy()).all()
        assert limits["estimate"].between(limits["lower"], limits["upper"]).all()
    assert "Transitions" in str(res.summary())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: Model(X, lags=3), "lags=3"),
        (lambda res: Model(X[:8]), "Too few rows"),
        (lambda res: Model(np.ones(50)), "constant"),
        (lambda res: Model(X * 1e30), "Rescale"),
        (lambda res: Model(np.c_[X, X**2]), "one series"),
        (lambda res: Model.from_formula("x ~ 1", FRAME), "one or two numeric terms"),
        (lambda res: Model.from_formula("x ~ t", FRAME.assign(t=pd.date_range("2000", periods=300))), "time="),
        (lambda res: res.model.fit(0), "bins=0"),
        (lambda res: res.model.fit(2.5), "bins=2.5"),
        (lambda res: res.model.fit(10**9), "limit"),
        (lambda res: res.model.fit([0, 1], (0, 1)), "leave out interval"),
        (lambda res: res.model.fit(interval=(1, 0)), "a < b"),
        (lambda res: res.model.fit(interval=(5, 6)), "Widen interval"),
        (lambda res: res.model.fit(binning="size"), "binning="),
        (lambda res: res.predict(which="sd"), "which="),
        (lambda res: res.conf_band(alpha=95), "alpha="),
        (lambda res: res.conf_band(method="exact"), "method="),
        (lambda res: res.gof_test(cells=0), "cells=0"),
        (lambda res: Model(X, 2).fit().gof_test(cells=6), "square"),
        (lambda res: res.gof_test("x"), "conditions only on"),
        (lambda res: res.gof_test("lag(x, 2)"), "conditions only on"),
        (lambda res: res.gof_test("lag(y)"), "no column"),
        (lambda res: res.gof_test("y ~ lag(x)"), "left side"),
        (lambda res: res.gof_test("lag(x) +"), "cannot be evaluated"),
        (lambda res: res.gof_test("unknown"), "unknown"),
        (lambda res: res.gof_test("np.log(lag(x))"), "undefined where lag"),
        (lambda res: res.gof_test([1, 2]), "null must be"),
        (lambda res: res.gof_test("lag(x)", start=[1]), "start is only"),
        (lambda res: res.gof_test(lambda t, x: t[0] + t[1] * x, start=[1]), "IndexError"),
        (lambda res: res.gof_test(lambda t, x: t[0] * np.log(x)), "not finite"),
        (lambda res: res.gof_test(lambda x: x[:5]), "one number for each row"),
        (lambda res: res.band_test("lag(x)"), "use gof_test"),
        (lambda res: res.compare(X), "result of"),
        (lambda res: res.compare(Model(X + 9).fit()), "do not overlap"),
        (lambda res: res.compare(Model(X, 2).fit()), "same right side"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(mnp.DataError, match=message):
        call(Model(X).fit())


def test_strata_from_a_lag_and_from_unused_categories():
    res = Model.from_formula("x ~ lag(x) + I(lag(x) > 0)", FRAME).fit()
    assert res.predict().groupby("stratum")["lag(x)"].max().gt(0).tolist() == [False, True]
    frame = FRAME.assign(g=pd.Categorical(np.where(FRAME["time"] < 150, "u", "v"), ["v", "unseen", "u"]))
    params = Model.from_formula("x ~ lag(x) + g", frame).fit().gof_test("lag(x) + g").params
    assert list(params.index) == ["Intercept", "g[T.u]", "lag(x)"]


def test_doubtful_data_are_warned_of():
    with pytest.warns(mnp.ReliabilityWarning, match="random walk"):
        Model(np.cumsum(X)).fit()
    with pytest.warns(mnp.ReliabilityWarning, match="independent"):
        Model(X).fit().compare(Model(X).fit())
    with pytest.warns(mnp.NoDataWarning, match="too few data to fit"):
        res = Model.from_formula("x ~ lag(x) + g", FRAME.assign(g=FRAME["time"] > 295)).fit()
    with pytest.warns(mnp.NoDataWarning, match="stratum"):
        assert res.predict({"x": 0.1, "g": [False, True]})["estimate"].isna().tolist() == [False, True]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("lags", [1, 2])
def test_results_pickle_and_print_the_same_twice(lags):
    res = Model(pd.Series(X, name="<b>"), lags).fit()
    comparison = res.compare(Model(mnp.datasets.simulate_mckeague_zhang(300, "threshold", seed=1)["x"], lags).fit())
    for result in (res, comparison):
        text, copy = str(result.summary()), pickle.loads(pickle.dumps(result))
        assert str(copy.summary()) == text == str(result.summary())
        assert copy.conf_band().equals(result.conf_band())
        assert "<b>" not in result.summary().as_html()


def test_the_plot_lays_the_null_over_the_band():
    res = Model(X).fit()
    estimate, null = res.plot(null="0 + lag(x)").lines
    assert_allclose(estimate.get_xydata(), res.predict())
    assert_allclose(null.get_xydata(), res.predict_null(null="0 + lag(x)"))
    assert not res.plot(kind="departure").lines[1].get_ydata().any()
    steps = res.plot(which="variance", kind="regressogram", null=False).lines
    assert_allclose(steps[0].get_ydata()[::2], res.regressogram()["variance"])
    comparison = res.compare(Model(X[::-1]).fit())
    assert_allclose(comparison.plot().lines[0].get_xydata(), comparison.predict())


@pytest.mark.parametrize("which", ["mean", "variance"])
def test_the_default_plot_shows_the_difference_from_the_null(which):
    res = Model(X + 100).fit(detrend=True)
    _, below = res.plot(which=which).figure.axes
    null = res.predict_null(which=which)["estimate"]
    band = res.conf_band(which=which)
    assert_allclose(below.lines[0].get_ydata(), band["estimate"] - null)
    shaded = below.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([shaded.min(), shaded.max()], [(band["lower"] - null).min(), (band["upper"] - null).max()])
    for alone in (res.plot(null=False), res.plot(kind="departure"), res.plot(plt.subplots()[1])):
        assert alone.figure.axes == [alone]


@pytest.mark.filterwarnings("ignore::pymarkovnp.MarkovWarning")
@pytest.mark.parametrize("layout", ["own figure", None, "constrained"])
def test_no_legend_covers_the_axes_of_many_strata(layout):
    res = Model.from_formula("x ~ lag(x) + C(g)", FRAME.assign(g=np.arange(len(FRAME)) % 5)).fit()
    ax = res.plot(None if layout == "own figure" else plt.subplots(layout=layout)[1], kind="departure")
    figure = ax.figure
    figure.draw_without_rendering()
    (legend,) = [*figure.legends, *filter(None, (panel.get_legend() for panel in figure.axes))]
    box = legend.get_window_extent()
    assert not any(box.overlaps(panel.get_window_extent()) for panel in figure.axes)
    assert all(figure.bbox.contains(*corner) for corner in box.corners())


def test_plots_of_two_lags_and_strata():
    frame = FRAME.assign(g=np.where(FRAME["time"] < 150, "$a", "_b"))
    res = Model(X, 2).fit()
    strata = Model.from_formula("x ~ lag(x) + g", frame).fit()
    axes = [res.plot(), res.plot(plt.subplots()[1]), res.plot(kind="regressogram"), strata.plot()]
    assert [ax.name for ax in axes] == ["3d", "rectilinear", "rectilinear", "rectilinear"]
    assert len(axes[3].figure.axes) == 4
    assert len(strata.plot(plt.subplots()[1]).lines) == 4
    for ax in axes:
        ax.figure.canvas.draw()


def test_the_results_know_their_model():
    model = Model(X)
    res = model.fit()
    assert res.model is model
    assert res.formula == "x ~ lag(x)"
