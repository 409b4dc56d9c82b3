"""Times as people and files write them: periods as text, and dates as integers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymarkovnp as mnp
from pymarkovnp.data._calendar import integer_date_cautions
from pymarkovnp.data._times import read_times
from tests.data.models import ALL, answer, build, clean_frame, follow, warned

QUARTERS = pd.period_range("2019Q1", periods=30, freq="Q")
MONTHS = pd.period_range("2019-01", periods=30, freq="M")
DAYS = pd.date_range("2019-12-15", periods=30)
WEEKS = pd.date_range("2020-10-05", periods=30, freq="7D")  # 2020 has 53


def timed(times):
    return clean_frame().assign(t=lambda f: np.asarray(times)[f["t"]])


@pytest.mark.parametrize(
    "texts",
    [
        *(QUARTERS.strftime(form) for form in ("%YQ%q", "%Y-q%q", "Q%q %Y", "%qQ%Y")),
        *(MONTHS.strftime(form) for form in ("%m/%Y", "%m-%Y", "%YM%m")),
        [f"{month.year}m{month.month}" for month in MONTHS],
        WEEKS.strftime("%G-W%V"),
    ],
)
def test_periods_as_text_are_a_step_apart(texts):
    assert_allclose(read_times(pd.Series(texts), "t")[0], np.arange(30))


@pytest.mark.parametrize("kind", [*ALL, "additive", "stream"])
def test_quarters_as_text_in_every_model(kind):
    frame = timed(QUARTERS.strftime("Q%q %Y")).sort_values("id", kind="stable", ascending=False)
    expected = clean_frame().sort_values("id", kind="stable", ascending=False)
    assert_allclose(answer(kind, frame, third_day="Q3 2019"), answer(kind, expected))


def test_a_unit_for_periods():
    months = pd.Series(MONTHS.strftime("%m/%Y"))
    assert_allclose(read_times(months, "t", "month")[0], np.arange(30))
    assert_allclose(read_times(months, "t", "year")[0], np.arange(30) / 12)


def test_quarters_as_a_covariate_are_still_groups():
    frame = clean_frame().assign(cohort=lambda f: np.where(f["id"] % 2, "2019Q1", "2019Q2"))
    assert build("panel", frame, x="cohort").fit().bandwidth == {}


def test_mixed_periods_are_refused():
    with pytest.raises(mnp.DataError, match="periods like '2019Q1' but has '03/2019'"):
        read_times(pd.Series(["2019Q1", "2019Q2", "03/2019"]), "t")


@pytest.mark.parametrize(
    "texts",
    [
        *(DAYS.strftime(form) for form in ("%Y%m%d", "%d%m%Y", "%m%d%Y", "%y%m%d", "%d%m%y", "%m%d%y", "%Y%j")),
        *(MONTHS.strftime(form) for form in ("%Y%m", "%m%Y")),
        DAYS.strftime("%Y%m%d0930"),
        QUARTERS.strftime("%Y%q"),
        WEEKS.strftime("%G%V"),
    ],
)
def test_the_conversion_of_integer_dates_works(texts):
    frame = pd.DataFrame({"t": [*map(float, texts), np.nan]})
    (message,) = integer_date_cautions(frame["t"].to_numpy(), "t")
    assert_allclose(np.diff(read_times(follow(message, frame), "t")[0][:-1]), 1)


@pytest.mark.parametrize("kind", [*ALL, "additive", "stream"])
def test_integer_dates_get_a_warning(kind):
    assert "written as YYYYMM." in warned(kind, timed(MONTHS.strftime("%Y%m").astype(int)))[0]


@pytest.mark.parametrize("first", [0, 1990, 10_101, 20_190, 40_101, 42_005, 737_000, 2_458_000, 1_700_000_000])
@pytest.mark.parametrize("step", [1, 7, 10, 30, 100, 365])
def test_years_and_counts_of_days_get_none(first, step):
    uneven = np.cumsum(np.random.default_rng(0).integers(1, 4, 12))
    for steps in (np.arange(4), np.arange(25), uneven):
        assert integer_date_cautions(first + step * steps.astype(float), "t") == []
