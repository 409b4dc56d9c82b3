"""Two rules that every model shares: a level given in the place of `at`, and a column named like a result's."""

import inspect
import warnings

import numpy as np
import pytest

import pymarkovnp as mnp
from tests.data.models import ALL, clean_frame, fit


@pytest.mark.filterwarnings("ignore::pymarkovnp.MarkovWarning")
@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("method", ["conf_int", "conf_band"])
def test_a_level_in_the_place_of_at_is_pointed_out(kind, method):
    frame = clean_frame()
    call = getattr(fit(kind, frame.assign(x=frame["x"] - 5)), method)
    with pytest.warns(mnp.ReliabilityWarning, match=rf"{method}\(alpha=0.05\)"):
        positional = call(0.05)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert call(at=0.05).equals(positional)
    assert not any("alpha=" in str(warning.message) for warning in caught)
    assert list(inspect.signature(call).parameters)[:2] == ["at", "alpha"]


@pytest.mark.parametrize("method", ["conf_int", "rates", "sojourn_times", "first_passage_times"])
def test_a_refused_level_is_pointed_out(method):
    with pytest.raises(mnp.DataError, match=r"alpha=0\.2"):
        getattr(fit("panel", clean_frame(), x="1"), method)(0.2)


def _with_column(kind, name):
    frame = clean_frame().assign(group=lambda d: np.where(d["id"] > 4, "a", "b")).rename(columns={"state": "s"})
    frame = frame.rename(columns={"group": name})
    if kind == "panel":
        return mnp.PanelMarkov.from_formula(f"s ~ x + {name}", frame, "id", "t").fit(bandwidth=np.inf, degree=1)
    if kind == "inhomogeneous":
        return mnp.InhomogeneousMarkov.from_formula(f"s ~ t + {name}", frame, "id").fit(bandwidth=6, pair_bandwidth=8)
    if kind == "stationary":
        return mnp.StationaryDensity.from_formula(f"x ~ {name}", frame, subject="id").fit(basis="trigonometric")
    if kind == "transition":
        return mnp.TransitionDensity.from_formula(f"x ~ lag(x) + {name}", frame, subject="id").fit(method="kernel")
    model = mnp.CumulativeRegressogram if kind == "cumulative" else mnp.TransitionDistribution
    return model.from_formula(f"x ~ lag(x) + {name}", frame, subject="id").fit()


@pytest.mark.filterwarnings("ignore::pymarkovnp.MarkovWarning")
@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("name", ["estimate", "lower"])
def test_a_column_named_like_a_result_gets_a_prefix(kind, name):
    results = _with_column(kind, name)
    table, plain = results.conf_int(), _with_column(kind, "group").conf_int()
    assert table.equals(plain.rename(columns={"group": f"at_{name}"}))
    assert results.predict().columns.is_unique
    results.summary()
    results.plot()


@pytest.mark.filterwarnings("ignore::pymarkovnp.MarkovWarning")
def test_a_numeric_column_named_like_a_result_gets_a_prefix():
    frame = clean_frame().assign(estimate=lambda d: d["x"].to_numpy()[::-1])
    cumulative = mnp.CumulativeRegressogram.from_formula("x ~ estimate", frame).fit()
    for results in (cumulative, fit("panel", frame, x="estimate"), fit("stationary", frame, x="estimate")):
        table = results.conf_int({"estimate": [4.5, 5.5]})
        assert table.columns.is_unique
        assert set(table["at_estimate"]) == {4.5, 5.5}
        results.summary()
        results.plot()


@pytest.mark.filterwarnings("ignore::pymarkovnp.MarkovWarning")
def test_the_prefix_never_takes_another_columns_name():
    frame = clean_frame().assign(weight=lambda d: d["x"], at_weight=lambda d: d["id"])
    table = fit("panel", frame, x="weight + at_weight").gap_diagnostics({"weight": 5.0, "at_weight": 3})
    assert table.columns.is_unique
    assert table.loc[0, ["at_at_weight", "at_weight"]].tolist() == [5, 3]
