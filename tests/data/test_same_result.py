"""Untidy frames that must give the clean frame's result, in every model."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymarkovnp as mnp
from tests.data.models import ALL, FINITE, SERIES, answer, clean_frame, fit, text


@functools.cache
def expected(kind):
    return answer(kind, clean_frame())


def with_blank_rows(frame):
    return frame.set_index(frame.index + frame.index // 50).reindex(range(len(frame) + 6))


FRAMES = {
    "shuffled": lambda f: f.sample(frac=1, random_state=0),
    "duplicated index": lambda f: f.set_index(f.index % 7),
    "multi-level index": lambda f: f.set_index(["id", "t"]),
    "blank rows, which make every column float": with_blank_rows,
    "exact duplicate rows": lambda f: pd.concat([f, f.iloc[::9]]),
    "text ids with spaces": lambda f: f.assign(id=[f"p{i}" + " " * (t % 2) for i, t in zip(f.id, f.t, strict=True)]),
    "gapped ids": lambda f: f.assign(id=f["id"] ** 3 + 2**60),
    "categorical ids": lambda f: f.assign(id=pd.Categorical(f["id"], range(12))),
    "text states with spaces": lambda f: f.assign(
        state=np.where(f["t"] % 2, " ", "") + f["state"].map({1: "a", 2: "b"})
    ),
    "boolean states": lambda f: f.assign(state=f["state"] == 2),
    "categorical states": lambda f: f.assign(state=pd.Categorical(f["state"].map({1: "z", 2: "a"}), ["z", "a"])),
    "mixed spellings of states": lambda f: f.assign(
        state=[[s, float(s), str(s)][t % 3] for s, t in zip(f.state, f.t, strict=True)]
    ),
    "nullable types": lambda f: with_blank_rows(f).convert_dtypes(),
    "arrow types": lambda f: with_blank_rows(f).convert_dtypes(dtype_backend="pyarrow"),
    "everything as text": lambda f: f.astype(str),
    "arrow text": lambda f: f.astype(str).convert_dtypes(dtype_backend="pyarrow"),
    "everything as objects": lambda f: f.astype(object),
}

DAYS = pd.date_range("2021-03-10", periods=30)
TIMES = {
    "datetimes": DAYS,
    "a zone whose clocks change": DAYS.tz_localize("Europe/Paris"),
    "UTC midnights seen from that zone": DAYS.tz_localize("UTC").tz_convert("Europe/Paris"),
    "dates": DAYS.date,
    "arrow dates": pd.Series(DAYS.date, dtype="date32[pyarrow]"),
    "periods": pd.period_range("2020-11", periods=30, freq="M"),
    "timedeltas": pd.to_timedelta(np.arange(30), unit="D"),
    "ISO text": DAYS.strftime("%Y-%m-%d"),
    "text with changing offsets": DAYS.tz_localize("Europe/Paris").astype(str),
    "day first": DAYS.strftime("%d/%m/%Y"),
    "month first": DAYS.strftime("%m/%d/%Y"),
    "month names": DAYS.strftime("%d %b %Y"),
    "a large offset": 1_700_000_000 + np.arange(30),
}


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("change", FRAMES)
def test_frames(kind, change):
    frame = FRAMES[change](clean_frame())
    before = frame.copy(deep=True)
    assert_allclose(answer(kind, frame), expected(kind), rtol=1e-9, atol=1e-12)
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("times", TIMES)
def test_times(kind, times):
    frame, values = clean_frame(), pd.Series(TIMES[times])
    frame = frame.assign(t=values.take(frame["t"]).array).sample(frac=1, random_state=1)
    assert_allclose(answer(kind, frame, third_day=values[2]), expected(kind), rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("kind", ALL)
def test_column_names_with_spaces_and_accents(kind):
    frame = clean_frame().rename(columns={"state": "état civil", "x": "débit (m³/s)"})
    assert_allclose(answer(kind, frame, state="Q('état civil')", x="Q('débit (m³/s)')"), expected(kind))


@pytest.mark.parametrize("kind", FINITE)
@pytest.mark.parametrize("column", ["id", "t", "state"])
def test_a_missing_value_joins_the_gaps_and_is_counted(kind, column):
    frame = clean_frame()
    holes = frame.assign(**{column: frame[column].mask(frame.index.isin([5, 77]))})
    assert_allclose(answer(kind, holes), answer(kind, frame.drop([5, 77])))
    assert f"Dropped, missing {column}: 2" in text(fit(kind, holes))
    with pytest.raises(mnp.DataError, match=f"'{column}' is missing at position 5"):
        fit(kind, holes, missing="raise")


def test_weights_go_with_their_rows():
    frame = clean_frame().assign(w=lambda f: f["id"] * 1.0)
    holes = frame.assign(x=frame["x"].mask(frame.index == 3), w=frame["w"].mask(frame.index == 100))
    shuffled = holes.sample(frac=1, random_state=0)
    clean = answer("panel", frame.drop([3, 100]), weights="w")
    assert_allclose(answer("panel", shuffled, weights=shuffled["w"].to_numpy()), clean)


@pytest.mark.parametrize("kind", SERIES)
def test_a_lag_never_reaches_across_a_missing_value_or_a_subject(kind):
    frame = clean_frame()
    results = fit(kind, frame.assign(x=frame["x"].mask(frame.index == 10)))
    assert results.nobs == (239 if kind == "stationary" else 240 - 8 - 2)
    assert "Dropped, missing x: 1" in text(results)


def test_a_second_lag_needs_the_value_between():
    from pymarkovnp.terms._series import read_series

    series = read_series("x ~ lag(x, 2)", pd.DataFrame({"x": [1, 2, 3, np.nan, 5, 6, 7, 8]}))
    assert np.column_stack([series.numeric, series.response]).tolist() == [[1, 3], [5, 7], [6, 8]]


def test_subjects_seen_once_and_duplicates_are_counted():
    frame = clean_frame()
    summary = text(fit("panel", pd.concat([frame, frame.iloc[:3], frame.iloc[:1].assign(id=99)])))
    assert "exact duplicates: 3" in summary
    assert "8 with transitions, 1 seen once" in summary


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("keep", ["first", "last"])
def test_conflicting_duplicates_can_be_settled(kind, keep):
    frame = clean_frame()
    wrong = frame.iloc[[4]].assign(state=lambda f: 3 - f["state"], x=0.0)
    both = pd.concat([frame, wrong] if keep == "first" else [wrong, frame])
    assert_allclose(answer(kind, both, duplicates=keep), expected(kind))


def test_wide_data():
    frame = clean_frame()
    wide = frame.pivot(index="id", columns="t", values="state").add_prefix("day ").reset_index()
    long = mnp.wide_to_long(wide, {f"day {t}": t for t in range(30)}, subject="id", time="t")
    assert_allclose(answer("inhomogeneous", long), expected("inhomogeneous"))
    dated = pd.DataFrame({"s1": ["a", "b"], "d1": [0, 3], "s2": ["b", None], "d2": [5, 9], "age": [30, 40]})
    long = mnp.wide_to_long(dated, {"s1": "d1", "s2": "d2"}).fillna("-")
    assert long.to_numpy().tolist() == [[0, 30, 0, "a"], [0, 30, 5, "b"], [1, 40, 3, "b"], [1, 40, 9, "-"]]


@pytest.mark.parametrize(("dates", "unit"), [("MS", "month"), ("YE", "years"), ("7D", "week"), ("h", "hour")])
def test_time_units(dates, unit):
    frame = clean_frame()
    times = pd.date_range("2021-03-27", periods=30, freq=dates, tz="Europe/Paris")
    assert_allclose(answer("panel", frame.assign(t=times[frame["t"]]), time_unit=unit), expected("panel"))
