"""Series that would be misread, in all four models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymarkovnp as mnp
from tests.density.naive import autoregression

pytestmark = pytest.mark.filterwarnings("error")
X = autoregression(300)
DAYS = pd.date_range("2020", periods=300)


@pytest.fixture(params=["TransitionDensity", "TransitionDistribution", "StationaryDensity", "CumulativeRegressogram"])
def model(request):
    return getattr(mnp, request.param)


def estimates(model):
    return model.fit().predict()["estimate"]


@pytest.mark.parametrize("code", [-999, 9999, -99.9, 1e20])
def test_a_code_is_a_gap(model, code):
    coded, blank = (np.where(np.arange(300) == 100, value, X) for value in (code, np.nan))
    with pytest.warns(mnp.ReliabilityWarning, match=f"{code:g}".replace("+", ".")):
        read = model(coded)
    assert_allclose(estimates(read), estimates(model(blank)))
    assert coded[100] == code


def test_dates_newest_first_are_sorted(model):
    for index in (DAYS, DAYS.to_period("D")):
        with pytest.warns(mnp.ReliabilityWarning, match="sorted"):
            read = model(pd.Series(X, index)[::-1])
        assert_allclose(estimates(read), estimates(model(X)))


def test_doubtful_dates_are_reported(model):
    right = "1" if model is mnp.StationaryDensity else "lag(x)"
    for build, cause in (
        (lambda: model(pd.Series(X, DAYS).drop(DAYS[50:60])), "skipped"),
        (lambda: model(pd.Series(X, DAYS[:150].append(DAYS[:150]))), "subject="),
        (lambda: model.from_formula(f"x ~ {right}", pd.DataFrame({"x": X, "day": DAYS[::-1]})), "time='day'"),
    ):
        with pytest.warns(mnp.ReliabilityWarning, match=cause):
            build()
    assert model(pd.Series(X, pd.bdate_range("2020", periods=300))).nobs >= 299


def test_text_states_are_sent_to_the_panel_model(model):
    states = list("aabab" * 9)
    for x in (states, pd.Series(states, dtype="category")):
        with pytest.raises(mnp.DataError, match="from_sequences"):
            model(x)
    assert mnp.PanelMarkov.from_sequences(states).nobs == 44


def test_a_list_of_paths_gets_a_remedy_that_works(model):
    for paths in ([X[:150], X[150:]], [X[:100], X[100:]]):
        with pytest.raises(mnp.DataError, match="each row is a path") as caught:
            model(paths)
        remedy = str(caught.value).split("between: ")[1].split(" in x])")[0] + " in x])"
        joined = eval(remedy, {"numpy": np, "x": paths})
        assert model(joined).nobs == (300 if model is mnp.StationaryDensity else 298)


def test_no_observation_has_a_stationary_density_of_zero():
    for x in (np.random.default_rng(0).standard_t(3, 1500), np.random.default_rng(1).lognormal(size=800)):
        res = mnp.StationaryDensity(x).fit()
        grid = np.linspace(*res.support, 20001)
        assert res.pdf(x).min() > 0 and res.support[0] >= min(x.min() * 2, 0)
        assert np.trapezoid(res.pdf(grid), grid) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("model", [mnp.TransitionDensity, mnp.TransitionDistribution, mnp.StationaryDensity])
def test_many_strata_get_a_panel_each(model):
    data = pd.DataFrame({"x": autoregression(600), "g": np.arange(600) % 6})
    right = "" if model is mnp.StationaryDensity else "lag(x) +"
    axes = model.from_formula(f"x ~ {right} C(g)", data).fit().plot().figure.axes
    assert [ax.get_title() for ax in axes] == [f"g={k}" for k in range(6)]
