"""Frames and arguments that must be refused, with a message that names the cause."""

import numpy as np
import pandas as pd
import pytest

import pymarkovnp as mnp
from tests.data.models import ALL, FINITE, SERIES, build, clean_frame, fit

MEASURED = ["panel", *SERIES]


def changed(column, value):
    frame = clean_frame().astype({column: object})
    frame.loc[7, column] = value
    return frame


@pytest.mark.parametrize("kind", ALL)
def test_conflicting_duplicates(kind):
    frame = clean_frame()
    with pytest.raises(mnp.DataError, match=r"subject 2 at time 4, .* duplicates='first'"):
        build(kind, pd.concat([frame, frame.iloc[[34]].assign(state=9, x=0.0)]))


@pytest.mark.parametrize("kind", FINITE)
def test_labels_that_differ_only_by_case(kind):
    frame = clean_frame().assign(state=lambda f: f["state"].map({1: "Wet", 2: "wet"}))
    with pytest.raises(mnp.DataError, match="'Wet' and 'wet', which differ only by case"):
        build(kind, frame)
    assert fit(kind, frame, states=["wet", "Wet"]).states == ["wet", "Wet"]
    with pytest.raises(mnp.DataError, match=r"'Wet' is not a known value.*add it to states="):
        build(kind, frame, states=["wet", "dry"])


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize(
    ("dates", "cause"),
    [
        (pd.date_range("2020-01-01", periods=30, freq="MS").strftime("%d/%m/%Y"), "either day-first or month-first"),
        (["13/01/2020", "01/14/2020"] * 15, "mixes day-first"),
        (pd.date_range("2020-01-01", periods=30).strftime("%d/%m/%y"), "year is not clear"),
        ([f"2021-02-{day:02}" for day in range(1, 31)], "'2021-02-29', which is no valid date"),
    ],
)
def test_unclear_dates(kind, dates, cause):
    with pytest.raises(mnp.DataError, match=cause):
        build(kind, clean_frame().assign(t=lambda f: np.asarray(dates)[f["t"]]))


@pytest.mark.parametrize(("kind", "column"), [(kind, "x") for kind in MEASURED] + [(kind, "t") for kind in ALL])
@pytest.mark.parametrize(("value", "cause"), [("Eqp", "has 'Eqp'"), ("4,5", "decimal comma"), (np.inf, "holds inf")])
def test_values_that_are_no_numbers(kind, column, value, cause):
    with pytest.raises(mnp.DataError, match=f"Column '{column}'.*{cause}"):
        build(kind, changed(column, value))


@pytest.mark.parametrize("kind", MEASURED)
def test_decimal_commas_never_become_strata(kind):
    with pytest.raises(mnp.DataError, match="decimal=','"):
        build(kind, clean_frame().assign(x=lambda f: f["x"].astype(str).str.replace(".", ",")))


@pytest.mark.parametrize("kind", MEASURED)
@pytest.mark.parametrize(
    ("x", "cause"),
    [
        ("I(0 * x)", "constant"),
        ("np.log(x - 5)", "undefined where"),
        ("bs(x, df=4)", "basis"),
        ("I(x - x.mean())", "depends on other rows"),
        ("xx", "no column 'xx'.*Did you mean 'x'"),
    ],
)
def test_terms(kind, x, cause):
    with pytest.raises(mnp.DataError, match=cause):
        build(kind, clean_frame(), x=x)


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("rows", [0, 1])
def test_too_few_rows(kind, rows):
    with pytest.raises(mnp.DataError, match=r"no rows|Too few rows"):
        fit(kind, clean_frame().head(rows))


@pytest.mark.parametrize("kind", FINITE)
def test_a_constant_state_and_a_measurement_as_the_state(kind):
    with pytest.raises(mnp.DataError, match=r"constant|only state|one state"):
        fit(kind, clean_frame().assign(state=1))
    with pytest.raises(mnp.DataError, match=r"limit is 200.*measurement"):
        build(kind, clean_frame().assign(state=lambda f: f["x"]))


@pytest.mark.parametrize("kind", [*FINITE, "transition"])
@pytest.mark.parametrize("bandwidth", [0, -1, np.nan, "wide"])
def test_bandwidths(kind, bandwidth):
    with pytest.raises(mnp.DataError, match="above zero"):
        build(kind, clean_frame()).fit(bandwidth=bandwidth)


@pytest.mark.parametrize(
    ("at", "cause"),
    [
        ({"x": 5, "arm": "c"}, "'c' is not a known value of 'arm'"),
        ({"x": 5}, "no column 'arm'"),
        ({"x": 5, "arm": "a", "age": 3}, "'age', which the formula"),
        ({"x": [4, 5, 6], "arm": ["a", "b"]}, "grid"),
        ({"x": np.nan, "arm": "a"}, "missing value"),
    ],
)
def test_at(at, cause):
    frame = clean_frame().assign(arm=lambda f: np.where(f["id"] % 2, "a", "b"))
    with pytest.raises(mnp.DataError, match=cause):
        fit("panel", frame, x="x + arm").predict(at)


def test_limits_on_strata_and_memory():
    with pytest.raises(mnp.DataError, match=r"strata to \d+; the limit is 200"):
        build("panel", clean_frame(), x="C(x)")
    with pytest.raises(mnp.DataError, match="over the limit of 4 GiB"):
        fit("panel", clean_frame()).conf_band(np.linspace(4, 6, 200_000))


def test_blank_covariates_at_every_death_are_flagged():
    frame = clean_frame()
    frame.loc[frame["t"] == 29, ["state", "x"]] = 3, np.nan
    with pytest.warns(mnp.ReliabilityWarning, match="8 of the 8 rows in state 3 were dropped"):
        build("panel", frame)


@pytest.mark.parametrize("twin", ["wet.", "ｗｅｔ"])
def test_labels_that_differ_only_in_form(twin):
    with pytest.raises(mnp.DataError, match="differ only by case or form"):
        build("panel", clean_frame().assign(state=lambda f: f["state"].map({1: "wet", 2: twin})))


@pytest.mark.parametrize("kind", MEASURED)
def test_an_empty_column_is_named(kind):
    with pytest.raises(mnp.DataError, match="240 for missing x"):
        build(kind, clean_frame().assign(x=np.nan))
