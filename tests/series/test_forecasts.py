"""Dates, covariates ahead and backtests, in both models of the next value."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymarkovnp as mnp
from tests.density.naive import autoregression

pytestmark = pytest.mark.filterwarnings("error")
X = autoregression(360)
MODELS = pytest.mark.parametrize("model", [mnp.TransitionDensity, mnp.TransitionDistribution])


def seasons():
    data = pd.DataFrame({"day": pd.date_range("1990", periods=360, freq="MS")})
    data["month"] = data["day"].dt.month
    data["name"] = data["day"].dt.month_name()
    data["wave"] = np.cos(np.pi * data["month"] / 6)
    data["rain"] = np.random.default_rng(1).uniform(0, 1, 360)
    return data.assign(x=X - 10 * data["wave"], wet=X + 10 * data["rain"].shift(fill_value=0))


@pytest.mark.parametrize(
    "dates",
    [
        pd.date_range("2000-01-31", periods=363, freq="ME"),
        pd.date_range("2000", periods=363, freq="QS"),
        pd.date_range("2000", periods=363, freq="B"),
        pd.date_range("2000", periods=363, freq="4W"),
        pd.date_range("2023-04-01", periods=363, freq="D", tz="Europe/Paris"),
        pd.date_range("2000", periods=363, freq="15min"),
        pd.period_range("1600", periods=363, freq="Y"),
    ],
)
def test_a_forecast_continues_the_dates(dates):
    forecast = mnp.TransitionDistribution(pd.Series(X, dates[:360])).fit().forecast(3)
    assert list(forecast["date"]) == list(dates[360:])


def test_a_forecast_continues_numbers_and_text():
    data = seasons().assign(year=np.arange(1600, 2320, 2), text=lambda d: d["day"].astype(str))
    for time, expected in (("year", 2320), ("text", pd.Timestamp("2020"))):
        assert mnp.TransitionDensity.from_formula("x ~ lag(x)", data, time=time).fit().forecast(1)[time][0] == expected


@MODELS
@pytest.mark.parametrize(
    ("term", "time"), [("C(month)", None), ("name", "day"), ("C(day.dt.month)", "day"), ("wave", None)]
)
def test_a_season_goes_on_by_itself(model, term, time):
    res = model.from_formula(f"x ~ lag(x) + {term}", seasons(), time=time).fit()
    assert_allclose(res.forecast(12)["estimate"], -10 * np.cos(np.pi * np.arange(1, 13) / 6), atol=1.5)
    record = res.plot_forecast(12).lines[0].get_ydata()
    assert_array_equal(record, seasons()["x"][-24:])


@pytest.mark.parametrize("first", ["2020", "2022"])
def test_the_month_follows_daily_dates(first):
    days = pd.date_range(first, "2022-12-30")
    data = pd.DataFrame({"month": days.month, "x": autoregression(len(days)) + 20.0 * (days.month == 1)}, days)
    res = mnp.TransitionDensity.from_formula("x ~ lag(x) + C(month)", data).fit("additive")
    assert np.diff(res.forecast(3)["estimate"])[0] > 5


@MODELS
def test_covariates_ahead(model):
    data = seasons()
    res = model.from_formula("wet ~ lag(wet) + lag(rain)", data).fit()
    state = {"lag(wet)": data["wet"].iloc[-1], "lag(rain)": data["rain"].iloc[-1]}
    assert res.forecast(1)["estimate"][0] == pytest.approx(res.mean(state), abs=0.01)
    dry, rainy = (res.forecast(2, future={"rain": rain})["estimate"] for rain in (0.1, [0.9, 0.9]))
    assert dry[0] == rainy[0] and rainy[1] - dry[1] == pytest.approx(8, abs=2)
    assert_allclose(res.forecast(2, state, future={"rain": 0.1})["estimate"], dry)
    for future, cause in ((None, "future="), ({"rain": [1]}, "1 rows"), ({"snow": 1}, "snow"), ([1, 2], "DataFrame")):
        with pytest.raises(mnp.DataError, match=cause):
            res.forecast(3, future=future)


def test_rows_that_await_their_values_give_the_future():
    data = seasons()
    res = mnp.TransitionDensity.from_formula("x ~ lag(x) + rain", data.assign(x=data["x"][:357])).fit()
    with pytest.warns(mnp.ReliabilityWarning, match="near its end"):
        pd.testing.assert_frame_equal(res.forecast(3), res.forecast(3, future=data[357:]))


@MODELS
def test_a_category_that_cannot_be_foreseen_is_held_with_a_warning(model):
    data = seasons().assign(g=lambda d: np.where(d["rain"] > 0.5, "a", "b"))
    res = model.from_formula("x ~ lag(x) + g", data).fit()
    with pytest.warns(mnp.ReliabilityWarning, match="future="):
        held = res.forecast(3)
    pd.testing.assert_frame_equal(held, res.forecast(3, future={"g": data["g"].iloc[-1]}))


@MODELS
def test_a_backtest_takes_its_lags_from_the_new_data(model):
    res = model(X[:300], 2).fit()
    new = pd.Series(X[300:], pd.date_range("2020", periods=60))
    scores, states = res.backtest(new), np.column_stack([X[301:-1], X[300:-2]])
    assert list(scores) == ["observed", "estimate", "lower", "upper", "pit", "log_score", "crps"]
    assert list(scores.index) == list(new.index[2:]) and list(res.backtest(X[300:]).index) == list(range(2, 60))
    assert_allclose(scores["estimate"], res.mean(states))
    assert_allclose(scores["pit"], res.cdf(X[302:], states), atol=1e-9)
    assert_allclose(scores.iloc[0][["lower", "upper"]], res.forecast(1, states[0]).loc[0, ["lower", "upper"]])


def test_the_scores_are_those_of_a_student_law():
    res = mnp.TransitionDistribution(X).fit(n_centers=1, family="normal")
    law = stats.t(358, X[1:].mean(), X[1:].std(ddof=1) * np.sqrt(1 + 1 / 359))
    scores, grid = res.backtest(X[:6]), np.linspace(-15, 15, 30001)
    assert_allclose(scores["log_score"], law.logpdf(X[1:6]))
    assert_allclose(scores["crps"], np.trapezoid((law.cdf(grid) - (grid >= X[1:6, None])) ** 2, grid), rtol=3e-3)


def test_a_backtest_keeps_the_rows_labels_and_the_response_scale():
    data = seasons().assign(v=np.exp(X)).set_index(pd.Index([f"r{k}" for k in range(360)]))
    res = mnp.TransitionDensity.from_formula("np.log(v) ~ lag(np.log(v))", data, time="day").fit()
    shuffled = data[300:].sample(frac=1, random_state=0)
    scores = res.backtest(shuffled)
    assert list(scores.index) == [label for label in shuffled.index if label != "r300"]
    assert_allclose(scores["observed"], np.log(shuffled["v"][scores.index]))


def test_a_vector_is_backtested_by_component():
    x = np.column_stack([X, X[::-1]])
    scores = mnp.TransitionDistribution(x).fit().backtest(x[:10])
    assert_array_equal(scores["observed"], x[1:10].T.ravel())
    assert list(scores["response"].unique()) == ["x1", "x2"]


@MODELS
def test_a_new_frame_is_not_silently_its_own_state(model):
    data = pd.DataFrame({"x": X})
    res = model.from_formula("x ~ lag(x)", data).fit()
    for request in (res.mean, res.predict):
        with pytest.warns(mnp.ReliabilityWarning, match="backtest"):
            request(data[300:])
    with pytest.raises(mnp.DataError, match="backtest"):
        model(X, 2).fit().mean(data)
    with pytest.raises(mnp.DataError, match="in place of"):
        model.from_formula("x ~ s(lag(x))", data)
    assert_allclose(res.mean(mnp.grid(x=np.linspace(-1, 1, 9))), res.mean(np.linspace(-1, 1, 9)))
